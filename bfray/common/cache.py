"""The folder in which bfray keeps what it can make again."""

import atexit
import logging
import os
import shutil
import stat
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

from platformdirs import user_cache_path


@cache
def cache_root() -> Path:
    """Return `BFRAY_CACHE_DIR` or the user's cache, or a temporary folder if that is read-only."""
    folder = Path(os.environ.get("BFRAY_CACHE_DIR") or user_cache_path("bfray")).absolute()
    try:
        _make_writable(folder)
    except OSError as error:
        substitute = _temporary_folder()
        logging.getLogger(__name__).warning(
            "Compiled code cannot be kept in %s (%s). It goes to %s instead, and is compiled "
            "again whenever that is cleared. Set BFRAY_CACHE_DIR to a folder that lasts.",
            folder,
            error.strerror or error,
            substitute,
        )
        return substitute
    return folder


def _make_writable(folder: Path, mode: int = 0o777) -> None:
    folder.mkdir(mode, parents=True, exist_ok=True)
    tempfile.TemporaryFile(dir=folder).close()


def _temporary_folder() -> Path:
    """Each account has one, so that all its processes share their compiled code."""
    with suppress(OSError, AttributeError):  # Windows has no `getuid`.
        folder = Path(tempfile.gettempdir(), f"bfray-cache-{os.getuid()}")
        _make_writable(folder, 0o700)
        # Code is loaded from it, so it must not be one that another account could have filled.
        found = folder.lstat()
        if found.st_uid == os.getuid() and stat.S_ISDIR(found.st_mode) and not found.st_mode & 0o22:
            return folder
    private = tempfile.mkdtemp(prefix="bfray-cache-")
    atexit.register(shutil.rmtree, private, ignore_errors=True)
    return Path(private)
