"""A folder on this machine or at a remote URI, whose files appear whole or not at all."""

import errno
import os
import tempfile
import uuid
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO
from urllib.parse import unquote, urlsplit

from bfray.common.errors import InputError, StorageError

Location = str | os.PathLike[str]

UNFINISHED_SUFFIX = ".unfinished"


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

    def place(self, name: str) -> str:
        return f"{self.location.rstrip('/')}/{name}"


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.location = str(self.path)

    def read(self, name: str) -> bytes | None:
        try:
            return (self.path / name).read_bytes()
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
        (self.path / name).unlink(missing_ok=True)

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
            draft.replace(target)
        finally:
            draft.unlink(missing_ok=True)


class RemoteFolder(Folder):
    """On an object store, where an upload is atomic by itself."""

    def __init__(self, uri: str) -> None:
        import fsspec

        self.location = uri.rstrip("/")
        try:
            self._files, self._root = fsspec.url_to_fs(self.location, use_listings_cache=False)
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
        with self._reading(name):
            self._files.rm_file(f"{self._root}/{name}")

    def _replace(self, name: str, durable: bool) -> Iterator[IO[bytes]]:
        with tempfile.TemporaryDirectory() as folder:
            draft = Path(folder, "draft")
            with draft.open("wb") as file:
                yield file
            try:  # not through `open`, which would commit half a file when interrupted
                self._files.put_file(str(draft), f"{self._root}/{name}")
            except Exception as error:  # each backend has its own kinds
                raise OSError(str(error)) from None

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


def _unreadable(place: str, cause: object) -> InputError:
    return InputError(f"cannot read {place}: {cause}. Check the location and your access to it")
