"""A user's function or class, carried as source text so that any worker can load it."""

import builtins
import hashlib
import importlib
import importlib.util
import json
import linecache
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

from bfray.plugins.files import folder_of
from bfray.plugins.installed import import_as_identified

_PREFIX = "bfray_user_"
_OPTIONAL = ("is_function", "is_compiled", "is_captured", "files")


@dataclass(frozen=True)
class UserCode:
    """`module:name`, its parameters, and the sources that define it, by relative file name.

    Installed code is imported as usual. Its `sources` go by module name, and only identify it.
    """

    reference: str
    sources: Mapping[str, str]
    installed: bool = False
    params: Mapping[str, Any] = field(default_factory=dict)
    # These are no part of an id unless they are set.
    is_function: bool = False  # of a policy: it is not a class
    is_compiled: bool = False
    is_captured: bool = False  # bfray wrote its module, from a function that was passed as it is.
    files: str = ""  # the digest of the sweep's `files`

    @property
    def module(self) -> str:
        return self.reference.partition(":")[0]

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value or key not in _OPTIONAL}

    def load(self) -> Any:
        return getattr(self.load_module(), self.reference.partition(":")[2])

    def load_module(self) -> ModuleType:
        """Run the module, once in a process for each version of its source and its files."""
        if self.installed:
            return import_as_identified(self.module, self.sources)
        # Many captured functions have a module called `script`, and tracebacks go by the name.
        shown_as = f"<{self.reference}, as captured>" if self.is_captured else None
        return _Bundle(self.sources, self.files).load(self.module, shown_as)

    def loaded_modules(self) -> dict[str, ModuleType]:
        """Give those of its own modules that this process has run, by name."""
        if self.installed:
            return {name: sys.modules[name] for name in self.sources if name in sys.modules}
        return _Bundle(self.sources, self.files).loaded()

    def unload(self) -> None:
        """Have the next `load` run its modules again, which resets their variables."""
        for module in self.loaded_modules().values():
            del sys.modules[module.__name__]


def unload_all() -> None:
    """Do the same for all code that travels as text, since what it read may have changed."""
    for name in [name for name in sys.modules if name.startswith(_PREFIX)]:
        del sys.modules[name]


def source_files(module: str) -> tuple[str, str]:
    """Give the places where a module's source can be: a package's file, or a plain one."""
    stem = module.replace(".", "/")
    return f"{stem}/__init__.py", f"{stem}.py"


class _Bundle:
    """Modules that import each other under a private prefix, so that versions never mix."""

    def __init__(self, sources: Mapping[str, str], files: str) -> None:
        digest = hashlib.sha256(json.dumps([sources, files], sort_keys=True).encode()).hexdigest()
        self._sources = sources
        self._files = files
        self._prefix = f"{_PREFIX}{digest[:12]}."

    def loaded(self) -> dict[str, ModuleType]:
        stems = (file.removesuffix(".py").removesuffix("/__init__") for file in self._sources)
        names = (stem.replace("/", ".") for stem in stems)
        return {name: found for name in names if (found := sys.modules.get(self._prefix + name))}

    def load(self, name: str, shown_as: str | None = None) -> ModuleType:
        parent, _, leaf = name.rpartition(".")
        package = self.load(parent) if parent else None
        if self._prefix + name in sys.modules:
            return sys.modules[self._prefix + name]
        if not self._holds(name):
            raise ModuleNotFoundError(f"No module named {name!r}", name=name)
        package_file, plain_file = source_files(name)
        is_plain = plain_file in self._sources
        file = plain_file if is_plain else package_file
        source = self._sources.get(file, "")
        module = sys.modules[self._prefix + name] = ModuleType(self._prefix + name)
        module.__file__ = str(folder_of(self._files) / file) if self._files else file
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        vars(module)["_bfray_package"] = parent if is_plain else name
        # Tracebacks quote the lines even on a worker that has no such file.
        shown = shown_as or file
        linecache.cache[shown] = (len(source), None, source.splitlines(keepends=True), shown)
        try:
            exec(compile(source, shown, "exec"), vars(module))
        except BaseException:
            del sys.modules[self._prefix + name]
            raise
        if package:
            setattr(package, leaf, module)
        return module

    def _holds(self, name: str) -> bool:
        stem = name.replace(".", "/")
        return any(file == f"{stem}.py" or file.startswith(f"{stem}/") for file in self._sources)

    def _import(
        self,
        name: str,
        globals: Mapping[str, Any] | None = None,
        locals: Mapping[str, Any] | None = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        if level:
            name = importlib.util.resolve_name(
                "." * level + name, (globals or {})["_bfray_package"]
            )
        top = name.partition(".")[0]
        if not self._holds(top):
            return builtins.__import__(name, globals, locals, fromlist or (), 0)
        module = self.load(name)
        for item in fromlist or ():
            if self._holds(f"{name}.{item}"):
                self.load(f"{name}.{item}")
        return module if fromlist else self.load(top)
