"""A folder on this machine or at a remote URI, whose files appear whole or not at all."""

import errno
import os
import sys
import time
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeVar

from bfray.common.errors import InputError, StorageError

Location = str | os.PathLike[str]

_Outcome = TypeVar("_Outcome")

UNFINISHED_SUFFIX = ".unfinished"
PARALLEL_TRANSFERS = 32

_OPEN_FILES_BLOCK = sys.platform == "win32"
_BLOCKED_SECONDS = 5.0


class Folder(ABC):
    """Files go by relative names with forward slashes."""

    location: str

    @abstractmethod
    def read(self, name: str) -> bytes | None:
        """Return the file's content, or None if there is no such file."""

    @abstractmethod
    def sizes(self, name: str = "") -> dict[str, int]:
        """Return the size of each entry of a subfolder, which need not exist."""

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

    def stop_waiting(self) -> None:  # noqa: B027
        """From now on, a store that does not answer is an error at once."""

    def place(self, name: str) -> str:
        return f"{self.location.rstrip('/')}/{name}"


class LocalFolder(Folder):
    def __init__(self, path: Path) -> None:
        self.path = path.expanduser().absolute()
        self.location = str(self.path)

    def read(self, name: str) -> bytes | None:
        try:
            return _retry_while_blocked((self.path / name).read_bytes)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            return None
        except OSError as error:
            raise unreadable(self.place(name), error.strerror) from None

    def sizes(self, name: str = "") -> dict[str, int]:
        try:
            entries = list(os.scandir(self.path / name))
        except FileNotFoundError:
            return {}
        except OSError as error:
            raise unreadable(self.place(name), error.strerror) from None
        sizes = {}
        for entry in entries:
            with suppress(FileNotFoundError):  # A running driver may have just renamed it.
                sizes[entry.name] = entry.stat(follow_symlinks=False).st_size
        return sizes

    def remove(self, name: str) -> None:
        try:
            _retry_while_blocked(lambda: (self.path / name).unlink(missing_ok=True))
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
            _retry_while_blocked(lambda: draft.replace(target))
        finally:
            draft.unlink(missing_ok=True)


def _retry_while_blocked(action: Callable[[], _Outcome]) -> _Outcome:
    """Windows refuses to replace a file while a reader has it open, and the other way round."""
    give_up = time.monotonic() + _BLOCKED_SECONDS
    while _OPEN_FILES_BLOCK and time.monotonic() < give_up:
        with suppress(PermissionError):
            return action()
        time.sleep(0.02)
    return action()


def unreadable(place: str, cause: object) -> InputError:
    return InputError(f"cannot read {place}: {cause}. Check the location and your access to it")
