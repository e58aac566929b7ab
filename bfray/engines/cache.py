"""Where compiled code is kept, and compiling it ahead of the workers."""

import hashlib
import logging
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import metadata
from pathlib import Path

from bfray.common.cache import cache_root
from bfray.common.children import start_module
from bfray.engines.settings import Settings


@cache
def kernel_cache() -> Path:
    """Named by every source file of the kernel: Numba's own check misses edits to a callee's."""
    digest = hashlib.sha256(f"{sys.version}{metadata.version('numba')}".encode())
    package = Path(__file__).parent.parent
    patterns = "engines/rounds/kernel/*.py", "engines/compiled/*.py", "bandit/merits.py"
    for source in sorted(file for pattern in patterns for file in package.glob(pattern)):
        digest.update(source.read_bytes())
    folder = cache_root() / f"kernel-{digest.hexdigest()[:16]}"
    folder.mkdir(exist_ok=True)
    return folder


def compiled_marker() -> Path:
    """Exists once the kernel has been compiled on this machine."""
    return kernel_cache() / "compiled"


@contextmanager
def compiling_meanwhile(settings: Iterable[Settings]) -> Iterator[None]:
    """A first compile takes longer than Ray does to start, so it begins before the actors."""
    if compiled_marker().exists():
        yield
        return
    logging.getLogger(__name__).info("Compiling the engine, which happens once on a machine.")
    with start_module("bfray.engines.warm", stderr=subprocess.DEVNULL) as compiler:
        try:
            yield
        finally:
            compiler.kill()
