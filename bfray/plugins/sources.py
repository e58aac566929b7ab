"""Gathering the text of a user's module, and of those that it imports from the same folder."""

import ast
import importlib.util
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from bfray.common.errors import InputError
from bfray.plugins.code import source_files
from bfray.plugins.installed import read_source


def collect_sources(module: str, folder: Path, sources: dict[str, str]) -> None:
    """Add each file to `sources`, by its path from `folder`. Other modules are left alone."""
    parent = module.rpartition(".")[0]
    if parent:
        collect_sources(parent, folder, sources)
    file = next((file for file in source_files(module) if (folder / file).is_file()), None)
    if file is None or file in sources:
        return
    sources[file] = read_source(folder / file)
    try:
        tree = ast.parse(sources[file], file)
    except SyntaxError as error:
        raise InputError(f"{file}, line {error.lineno}: {error.msg}. Fix the Python") from None
    for imported in imports_in(tree, module if file.endswith("/__init__.py") else parent):
        collect_sources(imported, folder, sources)


def imports_in(tree: ast.AST, package: str) -> Iterator[str]:
    """Give each name that an import statement may mean as a module."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
                yield from (f"{base}.{alias.name}" for alias in node.names)


def import_root(module: str, file: Path) -> Path:
    """Give the folder from which a module in this file is imported by this name."""
    return file.parents[module.count(".") + (file.name == "__init__.py")]
