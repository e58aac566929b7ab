"""The folder in which bfray keeps what it can make again."""

import hashlib
import os
import sys
import tempfile
from functools import cache
from importlib import metadata
from pathlib import Path

from platformdirs import user_cache_path


@cache
def cache_root() -> Path:
    """`BFRAY_CACHE_DIR`, the user's cache, or a new temporary folder if that is read-only."""
    folder = Path(os.environ.get("BFRAY_CACHE_DIR") or user_cache_path("bfray")).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return Path(tempfile.mkdtemp(prefix="bfray-cache-"))
    return folder


@cache
def kernel_cache() -> Path:
    """Named by every source file of the kernel: Numba's own check misses edits to a callee's."""
    digest = hashlib.sha256(f"{sys.version}{metadata.version('numba')}".encode())
    bandit = Path(__file__).parent / "bandit"
    for source in [*sorted((bandit / "kernel").glob("*.py")), bandit / "merits.py"]:
        digest.update(source.read_bytes())
    folder = cache_root() / f"kernel-{digest.hexdigest()[:16]}"
    folder.mkdir(exist_ok=True)
    return folder


def compiled_marker() -> Path:
    """Exists once the kernel has been compiled on this machine."""
    return kernel_cache() / "compiled"
