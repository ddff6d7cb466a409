"""A case file written again, in another folder and with some keys changed. Its comments stay."""

import os
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError

from dkf_mpi.case.document import Document
from dkf_mpi.formats.text import open_text


def rewritten(source: Path, document: Document, paths: set[str], folder: Path, remarks: Mapping[str, str]) -> str:
    """`document` is the source with its changes; `paths` are the values that were read as paths."""

    def is_path(value: str) -> bool:
        """Other subcommands read files that this one has not."""
        return value in paths or (
            "." in value and len(value) < 200 and (document.folder / value.split(":")[0]).is_file()
        )

    content = _moved(document.content, is_path, os.path.relpath(document.folder.resolve(), folder.resolve()))
    try:
        with open_text(source) as file:
            table = tomlkit.parse(file.read())
        _update(table, content)
    except TOMLKitError:
        table = tomlkit.document()
    if table.unwrap() != content:
        table = tomlkit.parse(tomlkit.dumps(content))
    for key, remark in remarks.items():
        for item in _item(table, key):
            item.comment(remark)
    return tomlkit.dumps(table)


def _moved(value: Any, is_path: Callable[[str], bool], way_back: str) -> Any:
    if isinstance(value, dict):
        return {key: _moved(item, is_path, way_back) for key, item in value.items()}
    if isinstance(value, list):
        return [_moved(item, is_path, way_back) for item in value]
    if isinstance(value, str) and way_back != "." and not value.startswith("~") and is_path(value):
        return str(Path(way_back, value.strip()))
    return value


def _update(table: Any, content: Mapping[str, Any]) -> None:
    for key in [key for key in table if key not in content]:
        del table[key]
    for key, value in content.items():
        if isinstance(value, dict) and isinstance(table.get(key), dict):
            _update(table[key], value)
        elif key not in table or table[key] != value:
            table[key] = value


def _item(table: Any, key: str) -> Iterator[Any]:
    """The key's value, if it has a line of its own."""
    *sections, name = key.split(".")
    for section in sections:
        table = table.get(section) if isinstance(table, dict) else None
    if isinstance(table, tomlkit.items.Table) and name in table:
        yield table[name]
