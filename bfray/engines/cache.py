"""Where compiled code is kept, and compiling it ahead of the workers."""

import hashlib
import logging
import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import NamedTuple

from llvmlite import binding

from bfray.common.cache import cache_root
from bfray.common.folder import LocalFolder
from bfray.common.package import source_digest
from bfray.common.processes import start_module

_MARKER = "compiled-"
_MOST_OWN_FILES = 100  # Only the latest of a user's compiled functions go to other machines.
# Numba freezes the constants that it meets, so the modules that hold those count too.
_COMPILED_SOURCES = (
    "bandit/**/*.py",
    "common/limits.py",
    "engines/**/*.py",
    "live/deciding/compiled.py",
    "plugins/toolkit.py",
)


class CompiledCode(NamedTuple):
    """These are the files of one cache folder, on their way to another machine."""

    folder: str  # Its name says for which source, and which kind of CPU, they were made.
    files: dict[str, bytes]


@cache
def kernel_cache() -> Path:
    """Give this machine's folder of compiled code.

    It is named by every compiled source file, since Numba's own check misses edits to a callee.
    It is also named by the kind of CPU, so code is never run on a CPU that it was not made for.
    """
    inputs = [sys.version, metadata.version("numba"), source_digest(_COMPILED_SOURCES)]
    digest = hashlib.sha256("".join(inputs).encode())
    folder = cache_root() / f"kernel-{digest.hexdigest()[:16]}-{_cpu_kind()}"
    with suppress(OSError):  # Saving into it reports the cause.
        folder.mkdir(exist_ok=True)
    return folder


def compiled_marker(program: str, folder: str | None = None) -> Path:
    """This file exists once the program is compiled, here or in another CPU's `folder`."""
    return (cache_root() / folder if folder else kernel_cache()) / f"{_MARKER}{program}"


def missing_programs(programs: Iterable[str], folder: str | None = None) -> list[str]:
    return [name for name in dict.fromkeys(programs) if not compiled_marker(name, folder).exists()]


def pack_compiled(folder: str) -> CompiledCode:
    """Read the markers first, so that each one's code is complete by the time that it is read."""
    paths = sorted((cache_root() / folder).iterdir(), key=_order_of_writing, reverse=True)
    own = sorted((path for path in paths if "own_" in path.name), key=os.path.getmtime)
    left_out = set(own[:-_MOST_OWN_FILES])
    kept = (path for path in paths if _order_of_writing(path) >= 0 and path not in left_out)
    return CompiledCode(folder, {path.name: path.read_bytes() for path in kept})


def unpack_compiled(code: CompiledCode) -> None:
    """Add the files that are missing. Each function has its own, so none is ever replaced."""
    folder = LocalFolder(cache_root() / Path(code.folder).name)
    for name in sorted(code.files, key=lambda name: _order_of_writing(Path(name))):
        if not (folder.path / name).exists():
            with suppress(OSError):  # The machine then compiles for itself.
                folder.write(Path(name).name, code.files[name], durable=False)


def _order_of_writing(path: Path) -> int:
    """Machine code comes first, then Numba's index of it, and then the marker. A lock has none."""
    if path.name.startswith(_MARKER) and not path.suffix:
        return 2
    return {".nbc": 0, ".nbi": 1}.get(path.suffix, -1)


def _cpu_kind() -> str:
    """With NUMBA_CPU_NAME, Numba compiles for that CPU and not for this one."""
    name = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None and name != "generic":
        with suppress(RuntimeError):  # Some platforms do not say.
            features = binding.get_host_cpu_features().flatten()
    kind = f"{binding.get_process_triple()} {name or binding.get_host_cpu_name()} {features or ''}"
    return hashlib.sha256(kind.encode()).hexdigest()[:8]


def uncached(error: OSError) -> str:
    return (
        f"Compiled code cannot be kept in {kernel_cache().parent} ({error.strerror or error}), so "
        "every process compiles it again. Make room, or set BFRAY_CACHE_DIR to another folder."
    )


@contextmanager
def compiling_meanwhile(programs: Iterable[str]) -> Iterator[None]:
    """A first compile takes longer than Ray does to start, so it begins before the actors."""
    if not (missing := missing_programs(programs)):
        yield
        return
    logging.getLogger(__name__).info(
        "Compiling the engine while Ray starts. This happens once on a machine."
    )
    # The workers will start from the front, so the others go last first.
    arguments = [missing[0], *missing[:0:-1]]
    with start_module("bfray.engines.warm", *arguments, stderr=subprocess.DEVNULL) as compiler:
        try:
            yield
        finally:
            compiler.kill()
