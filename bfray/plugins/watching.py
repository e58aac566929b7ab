"""Noticing when a user's code depends on something that its id does not cover.

A run must follow from its settings and its seed. It does not if the code reads a file that is not
in `files`, draws from a global random generator, or keeps state in its module.
"""

import ast
import hashlib
import importlib.util
import os
import random
import sys
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from bfray.common.cache import cache_root
from bfray.plugins.code import UserCode
from bfray.plugins.files import absolute_files
from bfray.plugins.installed import is_library, module_file

_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/", "/etc/", "/usr/", "/tmp/ray/")
_MOST_ITEMS = 2000  # Of a longer list or array, an even sample is looked at.
_DEEPEST = 6
_SEEDED_MAKERS = ("default_rng", "RandomState", "Random")
_USE_THE_RUNS_GENERATOR = (
    "so the same id and seed give other numbers each time. Take all randomness from seen.rng "
    "(in a world, world.rng; in a class, problem.rng)"
)

_watching = threading.local()
_imported_by_users_code: set[str] = set()


def warnings_from_text(code: UserCode, folder: Path, declared: Path | None) -> Iterator[str]:
    """Say what the code's text and parameters show, before it runs.

    `folder` holds the sweep file, and `declared` is the copy of its `files`, if it has any.
    """
    texts = list(_texts_in(code.params))
    for source in code.sources.values():
        with suppress(SyntaxError):
            nodes = list(ast.walk(ast.parse(source)))
            texts += [node.value for node in nodes if isinstance(node, ast.Constant)]
            # An installed package has much other code. Only a compiled draw cannot be watched.
            is_in_doubt = code.is_compiled or not code.installed
            if is_in_doubt and any(_is_unseeded(node, code.is_compiled) for node in nodes):
                yield (
                    f"the module of {code.reference} draws random numbers that the run does not "
                    f"seed, {_USE_THE_RUNS_GENERATOR}"
                )
    for text in dict.fromkeys(text for text in texts if isinstance(text, str)):
        with suppress(OSError, ValueError):  # Most texts are no paths.
            is_file = text not in code.sources and (folder / text).is_file()
            if is_file and not _is_declared(text, declared, code.files):
                yield _undeclared(code.reference, text)


@contextmanager
def watching(
    codes: Sequence[UserCode], code_warnings: list[str], generators: bool = True
) -> Iterator[None]:
    """Add to `code_warnings` if the code that runs inside reads a file or a global generator.

    A library may draw from the latter while it is imported, so `generators` can be switched off.
    """
    _listen_for_files()
    before = generators and _global_generators()
    modules = len(sys.modules)
    opened: list[str] = []
    _watching.opened = opened
    try:
        yield
    finally:
        _watching.opened = None
        names = " or ".join(dict.fromkeys(code.reference for code in codes))
        if generators and _global_generators() != before:
            code_warnings.append(
                f"{names} draws from a global random generator, {_USE_THE_RUNS_GENERATOR}"
            )
        code_warnings += [_undeclared(names, file) for file in _not_covered(opened, codes)]
        if len(sys.modules) > modules:
            _imported_by_users_code.update(_own_among(list(sys.modules)[modules:]))


def forget_what_was_imported() -> None:
    """Unload the helpers that users' code imported by itself, so that their edits are seen."""
    for name in _imported_by_users_code:
        file = getattr(sys.modules.pop(name, None), "__file__", None)
        with suppress(OSError):
            Path(importlib.util.cache_from_source(file or name)).unlink()
    _imported_by_users_code.clear()
    for place in [place for place in sys.path_importer_cache if not os.path.isabs(place)]:
        del sys.path_importer_cache[place]


def variables_of(code: UserCode) -> dict[str, dict[str, bytes]]:
    """Fingerprint each variable of the code's modules, to see later whether one has changed."""
    return {
        name: _variables_in(module)
        for name, module in code.loaded_modules().items()
        if not (code.installed and is_library(module.__file__ or ""))
    }


def _variables_in(module: ModuleType) -> dict[str, bytes]:
    return {
        name: _fingerprint(value, module.__name__)
        for name, value in list(vars(module).items())
        if not name.startswith("__") and not isinstance(value, ModuleType)
    }


def _undeclared(names: str, file: str) -> str:
    return (
        f"{names} seems to read {file}, which is not in `files`. An edit to it makes no new runs, "
        f'and a cluster\'s workers may lack it. Add files = ["{Path(file).as_posix()}"] at the top '
        "of the sweep file"
    )


def _is_declared(text: str, declared: Path | None, digest: str) -> bool:
    if os.path.isabs(text):
        return is_library(text) or str(Path(text).resolve()) in absolute_files(digest)
    return declared is not None and (declared / text).is_file()


def _texts_in(value: object) -> Iterator[object]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts_in(item)
    else:
        yield value


def _is_unseeded(node: ast.AST, is_compiled: bool) -> bool:
    """Compiled code has global generators of its own, which cannot be watched from Python."""
    if isinstance(node, ast.ImportFrom) and node.module in ("random", "numpy.random"):
        imported = {alias.name for alias in node.names}
        return is_compiled and bool(imported - {*_SEEDED_MAKERS, "Generator"})
    if not isinstance(node, ast.Call):
        return False
    *owners, name = ast.unparse(node.func).split(".")
    if name in _SEEDED_MAKERS:
        return not node.args and not node.keywords
    return is_compiled and owners in (["random"], ["np", "random"], ["numpy", "random"])


@cache
def _listen_for_files() -> None:
    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (opened := getattr(_watching, "opened", None)) is not None:
            path, _, flags = arguments
            is_read = not flags & (os.O_WRONLY | os.O_CREAT)
            if is_read and isinstance(path, str | os.PathLike) and path not in opened[-20:]:
                opened.append(os.fspath(path))

    sys.addaudithook(note)


def _not_covered(opened: Sequence[str], codes: Sequence[UserCode]) -> Iterator[str]:
    if not opened:
        return
    covered = {Path(file) for code in codes for file in absolute_files(code.files)}
    for code in codes:
        files = map(module_file, code.sources) if code.installed else map(Path, code.sources)
        covered |= {file.resolve() for file in files if file}
    found = set()
    for name in dict.fromkeys(opened):
        with suppress(ValueError):  # Any file but bytecode raises this.
            name = importlib.util.source_from_cache(name)
        path = Path(name).resolve()
        is_ours = path.is_relative_to(cache_root().resolve()) or is_library(path)
        is_of_the_system = str(path).startswith(_SYSTEM_FOLDERS) and not path.is_relative_to(
            Path.cwd()
        )
        if not is_ours and not is_of_the_system and path not in covered and path.is_file():
            found.add(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)
    yield from map(str, sorted(found))


def _own_among(modules: Sequence[str]) -> Iterator[str]:
    for name in modules:
        file = getattr(sys.modules.get(name), "__file__", None)
        if file and file.endswith(".py") and not is_library(file):
            yield name


def _global_generators() -> tuple[object, ...]:
    _, words, *position = np.random.get_state()
    return np.asarray(words).tobytes(), position, random.getstate()


def _fingerprint(value: object, module: str) -> bytes:
    digest = hashlib.blake2b(digest_size=8)
    for part in _parts(value, module, _DEEPEST):
        digest.update(part)
    return digest.digest()


def _parts(value: Any, module: str, depth: int) -> Iterator[bytes]:
    """Go through what a variable holds. A library's objects are not looked into."""
    inner: Any = ()
    if isinstance(value, int | float | str | bytes | np.generic) or value is None:
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield value.flat[:: 1 + value.size // _MOST_ITEMS].tobytes()
    elif isinstance(value, np.random.Generator):
        inner = [value.bit_generator.state]
    elif isinstance(value, np.random.RandomState | random.Random):
        inner = value.getstate() if isinstance(value, random.Random) else value.get_state()
    elif isinstance(value, list | tuple | dict | set | deque):
        yield str(len(value)).encode()
        items = value.values() if isinstance(value, dict) else value
        inner = islice(items, 0, None, 1 + len(value) // _MOST_ITEMS)
    elif isinstance(value, FunctionType) and value.__module__ == module:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        inner = [value.__defaults__, value.__kwdefaults__, vars(value), cells]
    elif getattr(value, "__module__", None) == module and hasattr(value, "__dict__"):
        inner = [item for name, item in vars(value).items() if not name.startswith("_abc")]
    for item in inner if depth else ():
        yield from _parts(item, module, depth - 1)
