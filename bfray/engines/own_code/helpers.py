"""Preparing a user's function for Numba, together with every helper that it calls.

Each is copied, and the copies call one another in compiled form, with their indices checked.
The user's own module is left as it was.
"""

import hashlib
import pickle
from contextlib import suppress
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numba

from bfray.bandit.protocol import Arms
from bfray.common.package import PACKAGE
from bfray.engines.compiled.compiler import compile_as_written
from bfray.plugins.installed import is_library


@numba.njit  # type: ignore[untyped-decorator]
def _arms(means: Any, present: Any = None, features: Any = None) -> Arms:
    """Numba does not fill in the defaults of a NamedTuple."""
    return Arms(means, present, features)


class CompilableCopy:
    """`digest` covers all that the machine code depends on, and not the rest of the module."""

    def __init__(self, function: FunctionType) -> None:
        self._copies: dict[FunctionType, Any] = {}
        self._digest = hashlib.sha256()
        self.function = self._of_function(function)
        self.digest = self._digest.hexdigest()

    def _of_function(self, function: FunctionType) -> Any:
        if function in self._copies:
            return self._copies[function]
        code = function.__code__
        scope = {"__name__": __name__, "__builtins__": function.__globals__["__builtins__"]}
        cells = tuple(CellType() for _ in code.co_freevars)
        copy = FunctionType(code, scope, function.__name__, function.__defaults__, cells)
        copy.__kwdefaults__ = function.__kwdefaults__
        compiled = self._copies[function] = numba.njit(copy, boundscheck=True, error_model="numpy")
        names = self._names_in(code)
        self._note((function.__defaults__, function.__kwdefaults__))
        for name in names:
            if name in function.__globals__:
                scope[name] = self._of_value(function.__globals__[name], names)
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            cell.cell_contents = self._of_value(original.cell_contents, names)
        return compiled

    def _of_value(self, value: Any, names: list[str]) -> Any:
        """`names` are those that the calling code uses, which may be a module's attributes."""
        plain = getattr(value, "py_func", value)
        if value is Arms:
            self._note(Arms.__name__)
            return _arms
        if isinstance(value, ModuleType) and value.__name__ == "bfray":
            public = {name: getattr(value, name) for name in names if name in value.__all__}
            return self._module_with(value.__name__, public, names)
        if isinstance(plain, FunctionType):
            file = plain.__code__.co_filename
            if not is_library(file):
                return self._of_function(plain)
            if file.startswith(str(PACKAGE)):
                compile_as_written(plain)
        elif isinstance(value, ModuleType) and not _is_library_module(value):
            return self._module_with(value.__name__, vars(value), names)
        self._note(value)  # Numba freezes the constants that it meets.
        return value

    def _module_with(self, module: str, members: dict[str, Any], names: list[str]) -> ModuleType:
        """Make a module that has a compilable copy of each of these members that is used."""
        copy = ModuleType(module)
        for name in names:
            if name in members:
                others = [other for other in names if other != name]
                setattr(copy, name, self._of_value(members[name], others))
        return copy

    def _names_in(self, code: CodeType) -> list[str]:
        names = list(code.co_names)
        constants = [each for each in code.co_consts if not isinstance(each, CodeType)]
        self._note((code.co_code, code.co_names, code.co_varnames, repr(constants)))
        for inner in code.co_consts:
            if isinstance(inner, CodeType):
                names += self._names_in(inner)
        return list(dict.fromkeys(names))

    def _note(self, value: object) -> None:
        text = repr(value).encode()
        if not _is_plain(value):
            with suppress(Exception):  # Modules cannot be pickled, nor can a user's classes.
                text = pickle.dumps(value)
        self._digest.update(text + b"\0")


def _is_plain(value: object) -> bool:
    """A pickle of these would depend on which of them are one object."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, int | float | str | bytes)


def _is_library_module(module: ModuleType) -> bool:
    file = getattr(module, "__file__", None)
    return file is None or is_library(file)
