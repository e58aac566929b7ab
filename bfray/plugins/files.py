"""The files that a sweep names in `files`, which its own code may read.

They travel as one archive. A process that runs the code unpacks it into the cache, and runs the
code with that copy as its current folder. So it reads just the content that went into the ids.
"""

import hashlib
import io
import json
import os
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from bfray.common.cache import cache_root
from bfray.common.errors import InputError
from bfray.common.text import read_bytes

_MOST_BYTES = 500 * 10**6
_LAYOUT = "layout.json"
_LEVEL = "_"  # It stands for each folder above the sweep file's, so that "../x" works in the copy.


@dataclass(frozen=True)
class Files:
    digest: str
    archive: bytes

    def unpack(self) -> None:
        """Make the copy, unless this machine has it. Several processes may do so at once."""
        target = _copy_of(self.digest)
        if target.exists():
            return
        target.parent.mkdir(exist_ok=True)
        staging = Path(tempfile.mkdtemp(dir=target.parent))
        zipfile.ZipFile(io.BytesIO(self.archive)).extractall(staging)
        depth = json.loads((staging / _LAYOUT).read_text())["depth"]
        staging.joinpath(*[_LEVEL] * depth).mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # Another process was first.
            staging.rename(target)
        shutil.rmtree(staging, ignore_errors=True)


def pack_files(names: Sequence[str], folder: Path) -> Files:
    """Read the named files, and all those in the named folders. Names start from `folder`.

    A file with an absolute path is only hashed, since the code will open it where it is.
    """
    relative: dict[str, bytes] = {}
    absolute: dict[str, str] = {}
    size = 0
    for name in names:
        for path in _files_under(name, folder):
            size += path.stat().st_size
            if size > _MOST_BYTES:
                raise InputError(f"they are past the limit of {_MOST_BYTES:,} bytes. List fewer")
            if Path(name).expanduser().is_absolute():
                absolute[str(path.resolve())] = hashlib.sha256(read_bytes(path)).hexdigest()
            else:
                relative[Path(os.path.relpath(path, folder)).as_posix()] = read_bytes(path)
    depth = 1 + max((PurePosixPath(name).parts.count("..") for name in relative), default=0)
    entries = {
        Path(os.path.normpath(Path(*[_LEVEL] * depth, name))).as_posix(): content
        for name, content in relative.items()
    }
    entries[_LAYOUT] = json.dumps({"depth": depth, "absolute": absolute}, sort_keys=True).encode()
    digest = hashlib.sha256()
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in sorted(entries.items()):
            digest.update(f"{name}\0{len(content)}\0".encode() + content)
            archive.writestr(name, content)
    return Files(digest.hexdigest()[:16], file.getvalue())


def folder_of(digest: str) -> Path:
    """Give the copy's counterpart of the sweep file's folder."""
    return _copy_of(digest).joinpath(*[_LEVEL] * _layout(digest)["depth"])


def absolute_files(digest: str) -> list[str]:
    return list(_layout(digest)["absolute"]) if digest else []


@contextmanager
def working_in(files: Files | None) -> Iterator[None]:
    """Run a user's code in the copy of its files, from which it may also import."""
    if files is None:
        yield
        return
    files.unpack()
    folder = str(folder_of(files.digest))
    sys.path.insert(0, folder)
    try:
        with chdir(folder):
            yield
    finally:
        with suppress(ValueError):
            sys.path.remove(folder)


def _copy_of(digest: str) -> Path:
    return cache_root() / "files" / digest


def _layout(digest: str) -> dict[str, Any]:
    return dict(json.loads((_copy_of(digest) / _LAYOUT).read_text()))


def _files_under(name: str, folder: Path) -> Iterator[Path]:
    path = folder / Path(name).expanduser()
    if path.is_file():
        yield path
        return
    if not path.is_dir():
        raise InputError(f"there is no {name} in {folder}. Correct the name, or remove it")
    for place, folders, files in os.walk(path):
        folders[:] = [each for each in folders if not _is_generated(Path(place, each))]
        yield from (Path(place, file) for file in files if not file.startswith("."))


def _is_generated(folder: Path) -> bool:
    """These change whenever a sweep runs, and would then change its ids."""
    has_results = (folder / ".bfray").exists() or (folder / "mlflow.db").exists()
    return has_results or folder.name.startswith(".") or folder.name == "__pycache__"
