"""Importing a user's module from `sys.path`, in just the version that an id was made from."""

import importlib
import importlib.util
import site
import sys
import sysconfig
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

from bfray.common.errors import InputError
from bfray.common.package import PACKAGE
from bfray.common.text import decode, read_bytes

_imported_from: dict[str, Mapping[str, str]] = {}  # the sources of each module's last import


def is_library(path: Path | str) -> bool:
    """Say whether a file is part of Python, of bfray, or of a package that is not being edited."""
    return str(Path(path).resolve()).startswith(_library_folders())


def module_file(module: str) -> Path | None:
    """Find a module's Python file without running it, or the packages above it."""
    spec = None
    with suppress(ImportError, ValueError):
        top, *parts = module.split(".")
        spec = importlib.util.find_spec(top)
        for part in parts:
            places = spec.submodule_search_locations if spec else None
            spec = PathFinder.find_spec(part, list(places)) if places else None
    return Path(spec.origin) if spec and spec.origin and spec.origin.endswith(".py") else None


def read_source(path: Path) -> str:
    data = read_bytes(path)
    try:
        return importlib.util.decode_source(data)
    except (SyntaxError, UnicodeDecodeError):
        return decode(data)


def import_as_identified(module: str, sources: Mapping[str, str]) -> ModuleType:
    """Import it afresh if this process may hold another version of any of `sources`.

    Those are the texts that went into the id, by the names of their modules.
    """
    before = _imported_from.get(module)
    if sources and before != sources:
        for name, text in sources.items():
            file = module_file(name)
            if file and read_source(file) != text:
                raise InputError(
                    f"{file} is not the text that this run's id was made from. Install the same "
                    "version on every machine, and do not edit it while the sweep runs"
                )
            is_edited = before is not None and before.get(name, text) != text
            if file and (is_edited or not is_library(file)):
                _forget(name, file)
        _imported_from[module] = sources
    return importlib.import_module(module)


def _forget(module: str, file: Path) -> None:
    sys.modules.pop(module, None)
    parent, _, leaf = module.rpartition(".")
    with suppress(KeyError, AttributeError):
        delattr(sys.modules[parent], leaf)
    # Python trusts its bytecode if the file has the same size, and was saved in the same second.
    with suppress(OSError):
        Path(importlib.util.cache_from_source(str(file))).unlink()


@cache
def _library_folders() -> tuple[str, ...]:
    named = (sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib"))
    on_path = (place for place in map(str, sys.path) if place.endswith("-packages"))
    folders = [*named, *on_path, site.getusersitepackages(), str(PACKAGE)]
    return tuple(str(Path(folder).resolve() / "_")[:-1] for folder in folders)
