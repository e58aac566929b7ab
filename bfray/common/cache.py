"""The folder in which bfray keeps what it can make again."""

import os
import tempfile
from functools import cache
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
