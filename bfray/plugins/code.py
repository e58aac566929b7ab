"""A user's policy or merit, carried as source text so that any worker can load it."""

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


@dataclass(frozen=True)
class UserCode:
    """`module:name`, its parameters, and the sources that define it, by relative file name.

    Installed code is imported as usual; its `sources` only identify it.
    """

    reference: str
    sources: Mapping[str, str]
    installed: bool = False
    params: Mapping[str, Any] = field(default_factory=dict)
    is_function: bool = False  # of a policy: it is not a class

    def to_json(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if value or key != "is_function"}

    def load(self) -> Any:
        return getattr(self.load_module(), self.reference.partition(":")[2])

    def load_module(self) -> ModuleType:
        """Runs the module once a process for each version of its source."""
        load = importlib.import_module if self.installed else _Bundle(self.sources).load
        return load(self.reference.partition(":")[0])


def source_files(module: str) -> tuple[str, str]:
    """Where a module's source can be: a package's file, or a plain one."""
    stem = module.replace(".", "/")
    return f"{stem}/__init__.py", f"{stem}.py"


class _Bundle:
    """Modules that import each other under a private prefix, so that versions never mix."""

    def __init__(self, sources: Mapping[str, str]) -> None:
        digest = hashlib.sha256(json.dumps(sources, sort_keys=True).encode()).hexdigest()
        self._sources = sources
        self._prefix = f"bfray_user_{digest[:12]}."

    def load(self, name: str) -> ModuleType:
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
        module.__file__ = file
        vars(module)["__builtins__"] = vars(builtins) | {"__import__": self._import}
        vars(module)["_bfray_package"] = parent if is_plain else name
        # Tracebacks quote the lines even on a worker that has no such file.
        linecache.cache[file] = (len(source), None, source.splitlines(keepends=True), file)
        try:
            exec(compile(source, file, "exec"), vars(module))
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
