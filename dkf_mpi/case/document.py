"""From a TOML file or a dict, and `--set` overrides, to validated settings."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from dkf_mpi.case.keys.model import MODELS, NONLINEAR
from dkf_mpi.case.keys.schema import Settings
from dkf_mpi.case.keys.spelling import models_in, respelt
from dkf_mpi.errors import InputError
from dkf_mpi.formats.limits import CASE_CHARACTERS, NESTING
from dkf_mpi.formats.text import open_text
from dkf_mpi.parallel.handed import Handed

CaseSource: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]
Schema = TypeVar("Schema", bound=BaseModel)

_TOO_DEEP = f"its tables and lists are nested past the limit of {NESTING}. Flatten them."
_TYPOGRAPHY = str.maketrans("“”„‘’−\xa0", '"""\'\'- ')


@dataclass(frozen=True)
class Document:
    content: dict[str, Any]
    folder: Path  # that relative paths start from
    name: str  # for messages

    @classmethod
    def read(cls, source: CaseSource, overrides: Sequence[str] = ()) -> "Document":
        if isinstance(source, Mapping):
            content = source
            folder = Path()
            name = "case"
        elif isinstance(source, str | os.PathLike):
            content = _parsed(Path(source))
            folder = Path(source).parent
            name = str(source)
        else:
            raise InputError(f"a case is a path or a dict, not {type(source).__name__}")
        try:
            document = cls(respelt(_plain(content), [Settings]), folder, name)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        for override in overrides:
            document = document.setting(*parse_override(override))
        return document

    def setting(self, key: str, value: Any) -> "Document":
        """A copy with one dotted key changed. A number in the key picks an entry of a list."""
        content = table = _plain(self.content)
        *sections, last = spelt_key(key)
        for section in sections:
            table = table[_entry(key, table, section)] if isinstance(table, list) else table.setdefault(section, {})
            if not isinstance(table, dict | list):
                raise InputError(f"--set {key}: {section} is a value, not a section")
        table[_entry(key, table, last) if isinstance(table, list) else last] = _plain(value, len(sections))
        return Document(respelt(content, [Settings]), self.folder, self.name)

    def settings(self) -> Settings:
        content = dict(self.content)
        if isinstance(content.get("model"), dict):
            content["model"] = {"kind": "matrices", **content["model"]}
            if content["model"]["kind"] in NONLINEAR:
                content.setdefault("process_noise", {"variance": 0.0})
        return self.validated(Settings, content)

    def validated(self, schema: type[Schema], content: Mapping[str, Any]) -> Schema:
        try:
            return schema.model_validate(content)
        except ValidationError as error:
            # A misspelt key also shows as a missing one, and the spelling is the cause.
            first = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
            raise InputError(f"{self.name}: {_explain(schema, first)}") from None


def _parsed(path: Path) -> dict[str, Any]:
    with open_text(path) as file:
        text = file.read(CASE_CHARACTERS).rstrip("\x1a")
        if file.read(1):
            raise InputError(f"{path}: past the limit of {CASE_CHARACTERS} characters. Put its matrices in files.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        with suppress(ValueError, RecursionError):  # as a word processor leaves it
            return tomllib.loads(text.translate(_TYPOGRAPHY))
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        remedy = "Write decimals with a point." if re.search(r"=\s*-?\d+,\d", line) else "Correct that line."
        raise InputError(f"{path}: not valid TOML: {error}. {remedy}") from None


def _plain(value: Any, depth: int = 0) -> Any:
    """A copy of the tables, with NumPy scalars and tuples as TOML would give them."""
    if depth > NESTING:
        raise InputError(_TOO_DEEP)
    if isinstance(value, Mapping) and not (hasattr(value, "tocsr") or hasattr(value, "data_vars")):
        return {str(key): _plain(item, depth + 1) for key, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, depth + 1) for item in value]
    return value.item() if isinstance(value, np.generic) else Handed.if_petsc(value)


def spelt_key(key: str) -> list[str]:
    """The parts of a dotted key, as the schema spells them."""
    nested: Any = None
    for part in reversed(key.split(".", NESTING)):
        nested = {part: nested}
    parts = []
    nested = respelt(nested, [Settings])
    while nested is not None:
        ((part, nested),) = nested.items()
        parts.append(part)
    return parts


def _entry(key: str, items: list[Any], index: str) -> int:
    if not index.isdecimal() or int(index) >= len(items):
        raise InputError(f"{key}: the case lists no entry {index} there. Its list has {len(items)}, counted from 0.")
    return int(index)


def parse_override(override: str) -> tuple[str, Any]:
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or "." not in key or not all(key.split(".")):
        raise InputError(f"--set {override}: write it as section.key=value, as in filter.bandwidth=20")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except RecursionError:
        raise InputError(f"--set {key}: {_TOO_DEEP}") from None
    except ValueError:
        try:
            return key, float(text)  # TOML has no .5 or 5.
        except ValueError:
            return key, text


def _sections(schema: type[BaseModel], key: str) -> list[type[BaseModel]]:
    return models_in(schema.model_fields[key].annotation)


def _explain(schema: type[BaseModel], problem: Any) -> str:
    path: list[str] = []
    owner = schema
    for part in problem["loc"]:
        if path == ["model"] and part in MODELS:
            owner = MODELS[part]
        elif part in owner.model_fields:
            path.append(part)
            owner = next(iter(_sections(owner, part)), owner)
    key = ".".join(path)
    kind = problem["type"]
    given = problem["input"]
    if kind == "extra_forbidden":
        return _unknown_key(schema, owner, key, str(problem["loc"][-1]))
    if kind == "missing":
        return f"the section [{key}] is missing; add it" if len(path) == 1 else f"{key} is missing; add it"
    if kind == "union_tag_invalid":
        return f"model.kind: {given['kind']!r} is unknown.{_suggestion(str(given['kind']), MODELS)}"
    if kind == "value_error":
        return f"[{key}]: " * bool(key) + str(problem["ctx"]["error"])
    if kind in ("model_type", "model_attributes_type"):
        return f"{key} must be a section; write [{key}] on a line of its own, and its keys below"
    return f"{key}: {problem['msg'].replace('Input should', 'it should')}, but is {given!r:.60}"


def _unknown_key(schema: type[BaseModel], owner: type[BaseModel], section: str, key: str) -> str:
    homes = [f"[{name}]" for name in schema.model_fields for s in _sections(schema, name) if key in s.model_fields]
    what = "key" if "kind" in schema.model_fields or "variance" in schema.model_fields else "section"
    start = f"{section}.{key}: unknown key." if section else f"{key}: unknown {what}."
    if section == "model" and "[model]" in homes:
        kinds = " or ".join(f'"{kind}"' for kind, model in MODELS.items() if key in model.model_fields)
        return f"{start} It belongs to kind = {kinds}."
    if homes:
        return f"{start} It belongs in {' or '.join(dict.fromkeys(homes))}."
    return start + _suggestion(key, owner.model_fields)


def _suggestion(word: str, known: Iterable[str]) -> str:
    names = {name.lower(): name for name in known}
    for nearest in difflib.get_close_matches(word.lower(), names, n=1):
        return f" Did you mean {names[nearest]}?"
    return f" The choices are {', '.join(names.values())}."
