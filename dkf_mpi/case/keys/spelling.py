"""Keys and choices in any letter case, or with stray spaces, as the schema spells them."""

from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from dkf_mpi.errors import InputError


def models_in(annotation: Any) -> list[type[BaseModel]]:
    if isinstance(annotation, type) and not get_args(annotation) and issubclass(annotation, BaseModel):
        return [annotation]
    return [model for part in get_args(annotation) for model in models_in(part)]


def _choices_in(annotation: Any) -> list[Any]:
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [choice for part in get_args(annotation) for choice in _choices_in(part)]


def respelt(value: Any, annotations: list[Any]) -> Any:
    """`annotations` are the types that the value may have."""
    if isinstance(value, str):
        choices = [choice for annotation in annotations for choice in _choices_in(annotation)]
        return value.strip().lower() if value.strip().lower() in choices else value
    fields: dict[str, list[Any]] = {}
    for model in (model for annotation in annotations for model in models_in(annotation)):
        for name, field in model.model_fields.items():
            fields.setdefault(name, []).append(field.annotation)
    if not isinstance(value, dict) or not fields:
        return value
    names = {name.lower(): name for name in fields}
    table = {}
    for key, item in value.items():
        name = names.get(key.strip().lower()) or key
        if name in table:
            raise InputError(f"the key {name} is given twice, in different spellings. Keep one.")
        table[name] = respelt(item, fields.get(name, []))
    return table
