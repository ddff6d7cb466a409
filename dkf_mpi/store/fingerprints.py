"""Digests of Python objects: their data, their code, and the variables and files that the code names.

Each part that has a name gets its own digest too, under a dotted path. What follows a ~ is of no use to a reader.
"""

import copyreg
import dis
import hashlib
import importlib.util
import io
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property, lru_cache
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

OPAQUE = "opaque"  # the digest of an object that does not show what it holds
_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, type(...))
_MOST_NAMED = 100  # items of one container
_LARGEST_READ = 2**30  # bytes; a larger file goes by its size and its time
#: code that uses these may read any attribute
_REFLECTION = {"vars", "getattr", "__dict__", "asdict", "astuple", "attrgetter"}
_CONSTRUCTORS = {"__new__", "__init__", "__post_init__", "__repr__", "__eq__", "__hash__", "__replace__"}


def fingerprints(objects: Mapping[str, object], folder: Path) -> dict[str, str]:
    """`folder` is where a file's name may start from, besides the working one and that of the code."""
    packages = {_package(item.__globals__.get("__name__")) for item in objects.values() if type(item) is FunctionType}
    mentioned: set[str] = set()
    while True:  # code found late may name attributes of an object found early
        known = len(mentioned)
        walk = _Walk(packages, mentioned, folder)
        for key, item in objects.items():
            walk.visit(key, item)
        if len(mentioned) == known:
            return walk.found


class _Walk:
    """Follows the user's code, but not a library's. Of the user's objects it takes the attributes that code names."""

    def __init__(self, own_packages: set[str], mentioned: set[str], folder: Path) -> None:
        self.found: dict[str, str] = {}
        self._own_packages = own_packages
        self._mentioned = mentioned
        self._folders = [Path(), folder]
        self._seen: dict[int, tuple[object, str]] = {}  # holding the object keeps its id from being used again

    def visit(self, path: str, item: Any, named: bool = True) -> str:
        if type(item) in _PLAIN:
            digest = _digest(repr(item))
        elif isinstance(item, str | os.PathLike):
            digest = _digest(repr(os.fspath(item)))
            self._note_file(path, os.fsdecode(item))
        else:
            if id(item) not in self._seen:
                self._seen[id(item)] = item, "cycle"
                try:
                    self._seen[id(item)] = item, _digest(*self._parts(path, item))
                except Exception:  # any foreign code may have run
                    self._seen[id(item)] = item, OPAQUE
            digest = self._seen[id(item)][1]
        if (named and "[]" not in path) or digest == OPAQUE:
            self.found[path] = digest
        return digest

    def _parts(self, path: str, item: Any) -> list[Any]:
        if isinstance(item, np.ndarray | np.generic):
            return self._array(path, item)
        if sp.issparse(item):
            matrix = sp.csr_array(item, copy=True)
            matrix.sum_duplicates()
            return [str(matrix.shape), matrix.indptr.astype("<i8"), matrix.indices.astype("<i8"), matrix.data]
        if isinstance(item, list | tuple):
            few = len(item) <= _MOST_NAMED
            return [
                self.visit(f"{path}[{at if few else ''}]", each, type(each) not in _PLAIN)
                for at, each in enumerate(item)
            ]
        if isinstance(item, set | frozenset):
            return sorted(self.visit(f"{path}[]", each) for each in item)
        if isinstance(item, dict):
            return self._members(path, item)
        if isinstance(item, FunctionType):
            return self._function(path, item)
        if isinstance(item, MethodType):
            return self._members(path, {item.__name__: item.__func__, "self": item.__self__})
        if isinstance(item, property):
            return [self.visit(f"{path}~get", item.fget)]
        if isinstance(item, cached_property):
            return [self.visit(f"{path}~get", item.func)]
        if isinstance(item, ModuleType):
            return self._members(path, self._named(vars(item))) if self._is_own(item.__name__) else [item.__name__]
        if isinstance(item, type):
            return [item.__qualname__, *self._members(path, self._of_class(item, set()))]
        return self._instance(path, item)

    def _array(self, path: str, array: Any) -> list[Any]:
        if array.dtype.hasobject or array.dtype.kind == "T":
            return [self.visit(f"{path}[]", array.tolist())]
        masked = [np.ma.getmaskarray(array)] if np.ma.is_masked(array) else []
        return [f"{array.dtype} {array.shape}", np.ma.filled(array), *masked]

    def _members(self, path: str, members: Mapping[Any, Any]) -> list[str]:
        few = len(members) <= _MOST_NAMED
        return sorted(
            self.visit(f"{path}~[]", name)
            + self.visit(f"{path}.{name}" if few and type(name) is str else f"{path}[]", item)
            for name, item in list(members.items())
        )

    def _function(self, path: str, function: FunctionType) -> list[str]:
        code = function.__code__
        members: dict[str, Any] = {}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # not yet assigned
                members[name] = cell.cell_contents
        if not self._is_own(function.__globals__.get("__name__")):  # a decorator holds the user's function
            return [function.__qualname__, *self._members(f"{path}~closure", members)]
        if (home := Path(code.co_filename).parent) not in self._folders:
            self._folders.append(home)
        for instruction in _instructions(code):
            name = instruction.argval
            if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                members[name] = function.__globals__[name]
            elif instruction.opname == "IMPORT_NAME":
                self._note_import(f"{path}.{name}", name)
        members.pop("__file__", None)  # the script may well be edited, if only to say resume=True
        members |= zip(
            reversed(code.co_varnames[: code.co_argcount]), reversed(function.__defaults__ or ()), strict=False
        )
        members |= (function.__kwdefaults__ or {}) | self._named(vars(function))
        self.found[f"{path}~code"] = digest = self._code(path, code)
        return [digest, *self._members(path, members)]

    def _code(self, path: str, code: CodeType) -> str:
        """Without the lines' numbers, so that comments and layout do not count."""
        self._mentioned.update(code.co_names, (text for text in code.co_consts if isinstance(text, str)))
        constants = (
            self._code(path, each) if isinstance(each, CodeType) else self.visit(f"{path}~[]", each)
            for each in code.co_consts
        )
        return _digest(code.co_code, repr((code.co_names, code.co_varnames, code.co_freevars)), *constants)

    def _instance(self, path: str, item: Any) -> list[str]:
        kind = type(item)
        behaviour = self._of_class(kind, _CONSTRUCTORS)
        if "__wrapped__" in getattr(item, "__dict__", ()) and not self._is_own_class(kind):  # cached, or compiled
            return [self.visit(f"{path}~wrapped", item.__wrapped__)]
        if isinstance(item, io.IOBase):
            return [self.visit(f"{path}~name", getattr(item, "name", None))]
        bases = [base for base in kind.__mro__ if base.__module__ not in ("abc", "argparse", "typing")][:-1]
        if all(base is SimpleNamespace or self._is_own_class(base) for base in bases):
            slots = object.__getstate__(item) if hasattr(kind, "__slots__") else None
            state = getattr(item, "__dict__", {}) | (slots[1] if isinstance(slots, tuple) else {})
            given = path.startswith("model.parameters")  # so it all belongs to the model
            return [kind.__qualname__, *self._members(path, behaviour | (state if given else self._named(state)))]
        recipe: Any = copyreg.dispatch_table[kind](item) if kind in copyreg.dispatch_table else item.__reduce_ex__(4)
        if not isinstance(recipe, str):
            recipe = [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]
        return [kind.__qualname__, self.visit(f"{path}~state", recipe), *self._members(path, behaviour)]

    def _of_class(self, kind: type, unused: set[str]) -> dict[str, Any]:
        members: dict[str, Any] = {}
        for base in reversed(kind.__mro__):
            if self._is_own_class(base):
                special = {
                    name: item for name, item in vars(base).items() if name.startswith("__") and name not in unused
                }
                own = self._named(vars(base)) | {
                    name: item for name, item in special.items() if type(item) is FunctionType
                }
                members |= {f"{name}~{base.__name__}": getattr(item, "__func__", item) for name, item in own.items()}
        return members

    def _named(self, members: Mapping[str, Any]) -> dict[str, Any]:
        everything = not self._mentioned.isdisjoint(_REFLECTION)
        return {
            name: item
            for name, item in members.items()
            if (everything or name in self._mentioned) and not name.startswith("__")
        }

    def _is_own_class(self, kind: type) -> bool:
        """One that `exec` made claims to be built in, but has methods or data of its own."""
        return self._is_own(kind.__module__) or (
            kind.__module__ == "builtins" and "__module__" in vars(kind) and kind is not type
        )

    def _is_own(self, module: str | None) -> bool:
        package = _package(module)
        if package in sys.stdlib_module_names or package == "dkf_mpi":
            return False
        return package in self._own_packages or not _is_installed(getattr(sys.modules.get(package), "__file__", None))

    def _note_import(self, path: str, module: str) -> None:
        """One inside a function may not have happened yet, so its file stands for it."""
        with suppress(ImportError, ValueError):
            if _package(module) not in sys.stdlib_module_names and (spec := importlib.util.find_spec(module)):
                self._note_file(path, "" if _is_installed(spec.origin) else spec.origin or "")

    def _note_file(self, path: str, name: str) -> None:
        for folder in self._folders if "." in name or "/" in name else ():
            with suppress(OSError, ValueError):
                if (file := folder / name).is_file():
                    facts = file.stat()
                    digest = _file_digest(file.resolve(), facts.st_size, facts.st_mtime_ns, facts.st_ctime_ns)
                    self.found[f"{path.partition('~')[0]}~file {file.name}"] = digest
                    return


def _package(module: str | None) -> str:
    return (module or "").partition(".")[0]


def _is_installed(file: str | None) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(Path(file or "").parts)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


@lru_cache(maxsize=1024)
def _file_digest(path: Path, size: int, modified: int, _changed: int) -> str:
    if size > _LARGEST_READ:
        return _digest(f"{size} {modified}")
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


def _digest(*parts: Any) -> str:
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray | np.generic):
            part = np.ascontiguousarray(part).reshape(-1).view(np.uint8)
        state.update(part.encode(errors="replace") if isinstance(part, str) else part)
    return state.hexdigest()[:16]
