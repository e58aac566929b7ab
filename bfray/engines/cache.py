"""Where compiled code is kept, and compiling it ahead of the workers."""

import hashlib
import logging
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import metadata
from pathlib import Path

from llvmlite import binding

from bfray.common.cache import cache_root
from bfray.common.package import source_digest
from bfray.common.processes import start_module

# Numba freezes the constants that it meets, so the modules that hold those count too.
_COMPILED_SOURCES = (
    "bandit/**/*.py",
    "common/limits.py",
    "engines/batches/**/*.py",
    "engines/compiled/**/*.py",
    "engines/own_code/compil*.py",
    "engines/own_code/helpers.py",
    "engines/rounds/kernel/**/*.py",
    "live/deciding/compiled.py",
)


@cache
def kernel_cache() -> Path:
    """Name it by every compiled source file, since Numba's own check misses edits to a callee."""
    inputs = [sys.version, metadata.version("numba"), source_digest(_COMPILED_SOURCES)]
    digest = hashlib.sha256("".join(inputs).encode())
    folder = cache_root() / f"kernel-{digest.hexdigest()[:16]}"
    with suppress(OSError):  # saving into it reports the cause
        folder.mkdir(exist_ok=True)
    return folder


def compiled_marker(program: str) -> Path:
    """Exists once it is compiled for this kind of CPU, which a shared home folder may not know."""
    return kernel_cache() / f"compiled-{program}-{_cpu_kind()}"


@cache
def _cpu_kind() -> str:
    kind = binding.get_host_cpu_name()
    with suppress(RuntimeError):  # some platforms do not say
        kind += binding.get_host_cpu_features().flatten()
    return hashlib.sha256(kind.encode()).hexdigest()[:8]


def uncached(error: OSError) -> str:
    return (
        f"Compiled code cannot be kept in {kernel_cache().parent} ({error.strerror or error}), so "
        "every process compiles it again. Make room, or set BFRAY_CACHE_DIR to another folder."
    )


@contextmanager
def compiling_meanwhile(programs: Iterable[str]) -> Iterator[None]:
    """A first compile takes longer than Ray does to start, so it begins before the actors."""
    missing = [
        program for program in dict.fromkeys(programs) if not compiled_marker(program).exists()
    ]
    if not missing:
        yield
        return
    logging.getLogger(__name__).info("Compiling the engine, which happens once on a machine.")
    # The workers will start from the front, so the others go last first.
    arguments = [missing[0], *missing[:0:-1]]
    with start_module("bfray.engines.warm", *arguments, stderr=subprocess.DEVNULL) as compiler:
        try:
            yield
        finally:
            compiler.kill()
