"""A function from a script or a notebook, as the text of a module that any worker can load.

The module holds the function, each helper that it calls, and the present value of each constant
that they use. So an edit to any of those makes new runs, and an edit to anything else does not.
"""

import ast
import builtins
import dis
import os
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path, PurePath
from types import CodeType, FunctionType, ModuleType
from typing import Any

from bfray.common.errors import InputError
from bfray.plugins.code import UserCode
from bfray.plugins.constants import UnwritableError, constant_text
from bfray.plugins.decorators import is_compiled, memory_shapes
from bfray.plugins.definitions import find_definition, text_of
from bfray.plugins.installed import is_library, module_file
from bfray.plugins.sources import collect_sources, import_root, imports_in

LAMBDA_NAME = "unnamed"
_IN_A_FILE = 'Put it in a file, and name it as "module:name"'


def capture(function: Any, module: str) -> UserCode:
    """Give the function as code under this `module` name. A partial's keywords are its `params`."""
    params = {}
    if isinstance(function, partial):
        if function.args:
            raise InputError("this partial has positional arguments. Give them by keyword")
        function, params = function.func, dict(function.keywords)
    plain = getattr(function, "py_func", function)
    if not isinstance(plain, FunctionType):
        name = getattr(function, "__qualname__", f"a {type(function).__name__}")
        raise InputError(f"{name} cannot be passed as it is, since it is no function. {_IN_A_FILE}")
    name = plain.__name__ if plain.__name__.isidentifier() else LAMBDA_NAME
    writer = _ModuleWriter()
    writer.define(name, function, plain.__name__)
    return UserCode(f"{module}:{name}", writer.sources(module), params=params, is_captured=True)


def check_helper_modules(code: UserCode) -> None:
    """Refuse a captured function, once it is loaded, if a module that it uses has been altered.

    Such a module travels as its file's text, which lacks whatever the script has assigned to it.
    """
    used = {name for source in code.sources.values() for name in _names_in_functions(source)}
    for name, from_text in code.loaded_modules().items():
        if name == code.module or name not in sys.modules:
            continue
        for variable, value in vars(sys.modules[name]).items():
            if variable in used and _has_another_value(value, vars(from_text), variable):
                raise InputError(
                    f"{code.reference} cannot be captured, since {name}.{variable} has another "
                    f"value here than its file gives it. Pass the value as a parameter. If you "
                    f"have edited the file, import {name} again"
                )


def _names_in_functions(source: str) -> Iterator[str]:
    for function in ast.walk(ast.parse(source)):
        if isinstance(function, ast.FunctionDef | ast.Lambda):
            for node in ast.walk(function):
                if isinstance(node, ast.Name | ast.Attribute):
                    yield node.id if isinstance(node, ast.Name) else node.attr


def _has_another_value(value: object, from_text: dict[str, object], variable: str) -> bool:
    """Only constants compare. A path may follow from where the module is."""
    if variable not in from_text:
        return not isinstance(value, ModuleType)
    if isinstance(value, FunctionType):
        return value.__name__ != getattr(from_text[variable], "__name__", None)
    if isinstance(value, PurePath) or (isinstance(value, str) and os.path.isabs(value)):
        return False
    try:
        return constant_text(value) != constant_text(from_text[variable])
    except UnwritableError:
        return False


class _ModuleWriter:
    def __init__(self) -> None:
        self._defined: dict[str, object] = {}
        self._statements: list[str] = []
        self._helper_files: dict[str, str] = {}

    def sources(self, module: str) -> dict[str, str]:
        return {**self._helper_files, f"{module}.py": "\n\n".join(self._statements) + "\n"}

    def define(self, name: str, value: Any, user: str) -> None:
        """Write what gives `name` this value. `user` is the function that needs it."""
        if name in self._defined:
            if not _is_same(self._defined[name], value):
                raise InputError(
                    f"{user} cannot be captured, since it and its helpers use two different things "
                    f"that are both called {name}. Rename one of them"
                )
            return
        self._defined[name] = value
        if isinstance(value, ModuleType):
            self._import(value.__name__)
            self._statements.append(_import_statement(value.__name__, name))
        elif statement := _library_import(value, name):
            self._statements.append(statement)
        elif isinstance(value, FunctionType):
            self._define_function(name, value)
        elif isinstance(plain := getattr(value, "py_func", None), FunctionType):
            self._define_function(name, plain)
            self._statements.append(f"{name} = __import__('numba').njit({name})")
        elif hasattr(value, "cache_info") and isinstance(value.__wrapped__, FunctionType):
            self._define_function(name, value.__wrapped__)
            self._statements.append(f"{name} = __import__('functools').cache({name})")
        else:
            self._statements.append(f"{name} = {_constant(value, name, user)}")

    def _define_function(self, name: str, function: FunctionType) -> None:
        definition = _definition(function, name)
        for used, value in _outer_values(function):
            self.define(used, value, function.__name__)
        for imported in imports_in(definition, ""):
            self._import(imported)
        self._fix_defaults(definition, function)
        self._statements.append(ast.unparse(ast.fix_missing_locations(definition)))
        for attribute, value in vars(function).items():
            if not attribute.startswith("__"):
                text = _constant(value, f"{name}.{attribute}", function.__name__)
                self._statements.append(f"{name}.{attribute} = {text}")
        if shapes := dict(memory_shapes(function)):
            self._statements.append(f"{name} = __import__('bfray').remembers(**{shapes})({name})")
        if is_compiled(function):
            self._statements.append(f"{name} = __import__('bfray').compiled({name})")

    def _fix_defaults(self, definition: ast.FunctionDef, function: FunctionType) -> None:
        """Write each default as the value that it got when the function was defined."""

        def written(value: object, parameter: str) -> ast.expr:
            if callable(value):
                self.define(text := f"_{definition.name}_{parameter}", value, function.__name__)
            else:
                text = _constant(value, f"the default of {parameter}", function.__name__)
            return ast.parse(text, mode="eval").body

        arguments = definition.args
        values = function.__defaults__ or ()
        positional = [*arguments.posonlyargs, *arguments.args]
        with_default = positional[len(positional) - len(values) :]
        arguments.defaults = [written(v, p.arg) for p, v in zip(with_default, values, strict=True)]
        by_keyword = function.__kwdefaults__ or {}
        arguments.kw_defaults = [
            written(by_keyword[p.arg], p.arg) if p.arg in by_keyword else None
            for p in arguments.kwonlyargs
        ]

    def _import(self, module: str) -> None:
        """A module of the user's own travels as text. A library must be on the workers."""
        file = module_file(module) or module_file(module := module.rpartition(".")[0] or module)
        if file and not is_library(file):
            collect_sources(module, import_root(module, file), self._helper_files)


def _definition(function: FunctionType, name: str) -> ast.FunctionDef:
    """Find the function in its file or cell, and give it as a plain `def` of this name."""
    if not text_of(function):
        raise InputError(f"Python has not kept the text of {function.__name__}. {_IN_A_FILE}")
    found = find_definition(function)
    if found is None:
        raise InputError(
            f"{function.__code__.co_filename} no longer has the text from which "
            f"{function.__name__} was made. Import it or run its cell again"
        )
    body: list[ast.stmt] = [ast.Return(found.body)] if isinstance(found, ast.Lambda) else found.body
    for parameter in ast.walk(found.args):
        # What a parameter is said to be decides how it is compiled, if it is a float.
        if isinstance(parameter, ast.arg) and getattr(parameter.annotation, "id", "") != "float":
            parameter.annotation = None
    return ast.FunctionDef(name, found.args, body, [], None)


def _outer_values(function: FunctionType) -> Iterator[tuple[str, object]]:
    """Give each variable from outside the function that it reads, with its present value."""
    code = function.__code__
    cells = function.__closure__ or ()
    for step in _instructions(code):
        is_outer = step.opname == "STORE_DEREF" and step.argval in code.co_freevars
        if is_outer or step.opname == "STORE_GLOBAL":
            raise InputError(
                f"{function.__name__} assigns to the outer variable {step.argval}, so each run "
                "would depend on the one before. Keep its state with bfray.remembers"
            )
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
            yield step.argval, function.__globals__[step.argval]
        elif step.opname == "LOAD_GLOBAL" and not hasattr(builtins, step.argval):
            raise InputError(
                f"{function.__name__} uses {step.argval}, which is not defined. Define it"
            )
    yield from zip(code.co_freevars, (cell.cell_contents for cell in cells), strict=True)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _constant(value: object, name: str, user: str) -> str:
    try:
        return constant_text(value)
    except UnwritableError as error:
        raise InputError(
            f"{user} cannot be captured, since {name} is or holds {error}. A script's function "
            "may use modules, functions, numbers, text, arrays, and lists or dicts of values. Take "
            "random numbers from the `rng` that it is given, and read larger data from `files`"
        ) from None


def _is_same(first: object, second: object) -> bool:
    try:
        return first is second or constant_text(first) == constant_text(second)
    except UnwritableError:
        return False


def _import_statement(module: str, name: str) -> str:
    return f"import {module}" if module == name else f"import {module} as {name}"


def _library_import(value: Any, name: str) -> str | None:
    """Give the statement that imports a library's function or class, if that is what it is."""
    own_name = getattr(value, "__name__", None)
    if not callable(value) or not isinstance(own_name, str):
        return None
    # NumPy's and SciPy's universal functions do not say where they are from.
    for module in getattr(value, "__module__", None), "numpy", "scipy.special":
        home = sys.modules.get(module or "")
        if home and module != "__main__" and getattr(home, own_name, None) is value:
            file = getattr(home, "__file__", None)
            if is_library(Path(file)) if file else module in sys.builtin_module_names:
                return f"from {module} import {own_name} as {name}"
    return None
