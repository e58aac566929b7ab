"""Finding the source behind `module:name`, and the parameters that it takes."""

import importlib
import inspect
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bfray.common.errors import InputError, unknown
from bfray.plugins.code import UserCode, source_files
from bfray.plugins.decorators import is_compiled, memory_shapes
from bfray.plugins.installed import is_library, module_file, read_source
from bfray.plugins.sources import collect_sources, import_root


def names_code(name: object) -> bool:
    """Say whether it is meant as `module:name`, even if miswritten, so that the error can help."""
    return bool(re.search(r":|^\w+\.\D", name)) if isinstance(name, str) else callable(name)


def find_code(reference: str, folder: Path) -> UserCode:
    """Find the module beside the sweep file, with those that it imports, or an installed one."""
    if not re.fullmatch(r"\w+(\.\w+)*:\w+", reference) or ".py:" in reference:
        raise InputError(
            f"{reference!r} is not of the form module:name. "
            'For mine in my_module.py write "my_module:mine"'
        )
    module = reference.partition(":")[0]
    if any((folder / file).is_file() for file in source_files(module)):
        sources: dict[str, str] = {}
        collect_sources(module, folder, sources)
        return UserCode(reference, sources)
    importlib.invalidate_caches()
    if file := module_file(module):
        return UserCode(reference, _installed_sources(reference, file), installed=True)
    raise InputError(
        f"there is no {source_files(module)[1]} in {folder}, and no such module is installed. "
        "Put the file beside the sweep file"
    )


def parameters_of(code: UserCode, role: str, notes: list[str]) -> Mapping[str, bool] | None:
    """Give the parameters that a user sets, and whether each is required; None if it takes any."""
    module, name = code.reference.split(":")
    try:
        loaded = code.load_module()
    except (Exception, SystemExit) as error:
        # Its runs fail with the traceback, and the other configurations go on.
        notes.append(f"importing {module} raised {error!r}, so its runs will fail")
        return None
    if not hasattr(loaded, name):
        own = [key for key, value in vars(loaded).items() if callable(value) and key[0] != "_"]
        raise unknown(f"name in {module}", name, own)
    target = getattr(loaded, name)
    is_policy = role == "policy"
    if not (_is_function(target) or (is_policy and callable(target) and _has_methods(target))):
        shape = "function"
        shape += " of `seen`, or a class with select(t, arms) and update(arm, reward)" * is_policy
        raise InputError(f"{code.reference} is not a {role}. It must be a {shape}")
    if role == "merit" and memory_shapes(target):
        raise InputError(f"{code.reference}: a merit depends on the mean alone. Remove `remembers`")
    try:
        parameters = list(inspect.signature(target).parameters.values())[1:]
    except (TypeError, ValueError):
        return None
    if any(p.kind in (p.VAR_KEYWORD, p.VAR_POSITIONAL) for p in parameters):
        return None
    return {p.name: p.default is p.empty for p in parameters if p.name not in memory_shapes(target)}


def with_marks(code: UserCode) -> UserCode:
    """Note whether it is to be compiled, so that a driver can tell without loading it again."""
    try:
        return replace(code, is_compiled=is_compiled(code.load()))
    except (Exception, SystemExit):  # It may need a library that only the workers have.
        return code


def as_policy(code: UserCode) -> UserCode:
    """Mark it as a function if it is one."""
    try:
        is_function = _is_function(code.load())
    except (Exception, SystemExit):  # it may need a library that only the workers have
        definition = rf"^def {code.reference.partition(':')[2]}\b"
        is_function = any(re.search(definition, text, re.M) for text in code.sources.values())
    return replace(with_marks(code), is_function=is_function)


def _is_function(target: object) -> bool:
    return callable(target) and not inspect.isclass(target) and not _has_methods(target)


def _has_methods(target: object) -> bool:
    return hasattr(target, "select") and hasattr(target, "update")


def _installed_sources(reference: str, file: Path) -> dict[str, str]:
    """Give the module's text, and its helpers' if it is being edited, by the modules' names."""
    module = reference.partition(":")[0]
    sources = {module: read_source(file)}
    if not is_library(file):
        nearby: dict[str, str] = {}
        collect_sources(module, import_root(module, file), nearby)
        for path, text in nearby.items():
            name = path.removesuffix(".py").removesuffix("/__init__").replace("/", ".")
            sources |= {name: text} if text.strip() else {}
    with suppress(Exception, SystemExit):  # `parameters_of` reports it.
        # The module may only import the function from another.
        target = UserCode(reference, dict(sources), installed=True).load()
        if defining := module_file(target.__module__):
            sources[target.__module__] = read_source(defining)
    return sources
