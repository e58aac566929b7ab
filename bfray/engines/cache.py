"""Where compiled code is kept, and compiling it ahead of the workers.

A *program* is what is compiled in one go: one of `ENGINES`, or a built-in policy.
"""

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

from bfray.bandit.environments import Environment
from bfray.bandit.slots import has_pages
from bfray.common.cache import cache_root
from bfray.common.package import source_digest
from bfray.common.processes import start_module
from bfray.engines.scheduling import is_dealt_singly
from bfray.engines.settings import Settings

ENGINES = ROUNDS, BATCHES, SINGLY, PAGES = "rounds", "batches", "singly", "pages"
# Numba freezes the constants that it meets, so the modules that hold those count too.
_COMPILED_SOURCES = (
    "bandit/**/*.py",
    "common/limits.py",
    "engines/batches/**/*.py",
    "engines/compiled/**/*.py",
    "engines/rounds/kernel/**/*.py",
    "live/deciding/compiled.py",
)


def programs_of(environment: Environment, settings: Settings) -> tuple[str, ...]:
    """The engine that a run needs, and then its policy if that is compiled apart."""
    if not settings.is_batched:
        return (ROUNDS,)
    engine = SINGLY if is_dealt_singly(environment, settings) else BATCHES
    engine = PAGES if has_pages(environment.slots) else engine
    return (engine,) if settings.policy_code else (engine, settings.policy)


@cache
def kernel_cache() -> Path:
    """Named by every compiled source file: Numba's own check misses edits to a callee's."""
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
