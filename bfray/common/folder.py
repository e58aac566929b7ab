"""A folder on this machine or at a remote URI, whose files appear whole or not at all."""

import errno
import os
import sys
import tempfile
import threading
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeVar
from urllib.parse import unquote, urlsplit

from bfray.common.errors import InputError, StorageError

Location = str | os.PathLike[str]

_Result = TypeVar("_Result")

UNFINISHED_SUFFIX = ".unfinished"
PARALLEL_TRANSFERS = 32

_REWRITE_SECONDS = 1.0  # Google Cloud Storage refuses more frequent changes to an object
_OPEN_FILES_BLOCK = sys.platform == "win32"
_BLOCKED_SECONDS = 5.0


class Folder(ABC):
    """Files go by relative names with forward slashes."""

    location: str

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """The file's content, or None if there is no such file."""

    @abstractmethod
    def sizes(self, name: str = "") -> dict[str, int]:
        """The entries of a subfolder, which need not exist."""

    @abstractmethod
    def remove(self, name: str) -> None:
        """Remove a file if it is there."""

    @abstractmethod
    def _replace(self, name: str, durable: bool) -> Iterator[IO[bytes]]: ...

    @contextmanager
    def writing(self, name: str, durable: bool = True) -> Iterator[IO[bytes]]:
        """A `durable` file also outlasts a power cut, which takes longer."""
        try:
            yield from self._replace(name, durable)
        except StorageError:
            raise
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
            cause = "the disk is full" if is_full else error.strerror or error
            fix = "Free some space" if is_full else "Mend that"
            raise StorageError(
                f"cannot write {self.place(name)}: {cause}. {fix} and run the same command "
                "again; what was stored before is kept"
            ) from None

    def write(self, name: str, data: bytes, durable: bool = True) -> None:
        with self.writing(name, durable) as file:
            file.write(data)

    def ready_at(self, name: str) -> float:
        """Until this `time.monotonic()`, a change to the file would have to wait."""
        return 0.0

    def place(self, name: str) -> str:
        return f"{self.location.rstrip('/')}/{name}"


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.location = str(self.path)

    def read(self, name: str) -> bytes | None:
        try:
            return _patiently((self.path / name).read_bytes)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise _unreadable(self.place(name), error.strerror) from None

    def sizes(self, name: str = "") -> dict[str, int]:
        try:
            entries = list(os.scandir(self.path / name))
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise _unreadable(self.place(name), error.strerror) from None
        sizes = {}
        for entry in entries:
            with suppress(FileNotFoundError):  # a running driver has just renamed it
                sizes[entry.name] = entry.stat(follow_symlinks=False).st_size
        return sizes

    def remove(self, name: str) -> None:
        try:
            _patiently(lambda: (self.path / name).unlink(missing_ok=True))
        except OSError as error:
            raise StorageError(
                f"cannot remove {self.place(name)}: {error.strerror}. Close any program that has "
                "it open, check your access to it, and run the same command again"
            ) from None

    def _replace(self, name: str, durable: bool) -> Iterator[IO[bytes]]:
        target = self.path / name
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = target.with_name(f".{uuid.uuid4().hex}{UNFINISHED_SUFFIX}")
        try:
            with draft.open("wb") as file:
                yield file
                if durable:
                    file.flush()
                    os.fsync(file.fileno())
            _patiently(lambda: draft.replace(target))
        finally:
            draft.unlink(missing_ok=True)


class RemoteFolder(Folder):
    """On an object store, where an upload is atomic by itself."""

    def __init__(self, uri: str) -> None:
        import fsspec

        self.location = uri.rstrip("/")
        self._changed_at: dict[str, float] = {}  # of late, the oldest first
        self._noting = threading.Lock()
        options: dict[str, Any] = {"use_listings_cache": False}
        if uri.startswith("s3://"):  # which would keep to ten connections
            configured = fsspec.config.conf.get("s3", {}).get("config_kwargs", {})
            options["config_kwargs"] = {"max_pool_connections": PARALLEL_TRANSFERS} | configured
        try:
            self._files, self._root = fsspec.url_to_fs(self.location, **options)
        except (ImportError, ValueError) as error:
            raise InputError(
                f"{uri}: {error}. Check the URI, and install its fsspec package (s3fs for s3://)"
            ) from None

    def read(self, name: str) -> bytes | None:
        with self._reading(name):
            return bytes(self._files.cat_file(f"{self._root}/{name}"))
        return None

    def sizes(self, name: str = "") -> dict[str, int]:
        with self._reading(name):
            path = f"{self._root}/{name}".rstrip("/")
            return {
                entry["name"].rstrip("/").rpartition("/")[2]: entry["size"] or 0
                for entry in self._files.ls(path, detail=True)
                if entry["name"] != f"{path}/"  # the marker of an empty folder
            }
        return {}

    def remove(self, name: str) -> None:
        with self._reading(name), self._paced(name):
            self._files.rm_file(f"{self._root}/{name}")

    def ready_at(self, name: str) -> float:
        return self._changed_at.get(name, -_REWRITE_SECONDS) + _REWRITE_SECONDS

    def _replace(self, name: str, durable: bool) -> Iterator[IO[bytes]]:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                yield file
            try:  # not through `open`, which would commit half a file when interrupted
                with self._paced(name):
                    self._files.put_file(str(draft), f"{self._root}/{name}")
            except Exception as error:  # each backend has its own kinds
                raise OSError(str(error)) from None

    @contextmanager
    def _paced(self, name: str) -> Iterator[None]:
        time.sleep(max(0.0, self.ready_at(name) - time.monotonic()))
        yield
        with self._noting:
            self._changed_at.pop(name, None)
            self._changed_at[name] = now = time.monotonic()
            while self.ready_at(oldest := next(iter(self._changed_at))) < now:
                del self._changed_at[oldest]

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            pass
        except Exception as error:  # each backend has its own kinds
            raise _unreadable(self.place(name), error) from None


def open_folder(location: Location) -> Folder:
    text = os.fspath(location)
    if text.startswith("file://"):
        return LocalFolder(Path(unquote(urlsplit(text).path)))
    return RemoteFolder(text) if "://" in text else LocalFolder(Path(text))


def _patiently(action: Callable[[], _Result]) -> _Result:
    """Windows refuses to replace a file while a reader has it open, and the other way round."""
    give_up = time.monotonic() + _BLOCKED_SECONDS
    while _OPEN_FILES_BLOCK and time.monotonic() < give_up:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


def _unreadable(place: str, cause: object) -> InputError:
    return InputError(f"cannot read {place}: {cause}. Check the location and your access to it")
