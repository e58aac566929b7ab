"""A folder on an object store."""

import errno
import logging
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeVar

from bfray.common.errors import InputError, StorageError
from bfray.common.folder import PARALLEL_TRANSFERS, Folder, unreadable

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")

_REWRITE_SECONDS = 1.0  # Google Cloud Storage refuses more frequent changes to an object.
_OUTAGE_SECONDS = 600.0
_FIRST_PAUSE_SECONDS = 0.25
_LONGEST_PAUSE_SECONDS = 4.0
_REFUSALS = {errno.EINVAL, errno.ENOSPC, errno.EDQUOT, errno.EROFS}


class RemoteFolder(Folder):
    """This folder is on an object store, where an upload is atomic by itself.

    Once the store has answered, it is known to be the right place, and an outage is waited out.
    """

    def __init__(self, uri: str) -> None:
        import fsspec

        self.location = uri.rstrip("/")
        self._changed_at: dict[str, float] = {}  # recent changes only, the oldest first
        self._state_lock = threading.Lock()
        self._has_answered = False
        self._is_down = False
        self._has_given_up = threading.Event()
        # Called before each try at a change. It raises if this process may make no more.
        self.before_change: Callable[[], None] = lambda: None
        options: dict[str, Any] = {"use_listings_cache": False}
        if uri.startswith("s3://"):  # By default, s3fs keeps to ten connections.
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
            return bytes(self._request(lambda: self._files.cat_file(f"{self._root}/{name}")))
        return None

    def sizes(self, name: str = "") -> dict[str, int]:
        with self._reading(name):
            path = f"{self._root}/{name}".rstrip("/")
            return {
                entry["name"].rstrip("/").rpartition("/")[2]: entry["size"] or 0
                for entry in self._request(lambda: self._files.ls(path, detail=True))
                if entry["name"] != f"{path}/"  # the marker of an empty folder
            }
        return {}

    def remove(self, name: str) -> None:
        with self._reading(name), self._paced(name):
            self._change(lambda: self._files.rm_file(f"{self._root}/{name}"))

    def stop_waiting(self) -> None:
        self._has_given_up.set()

    def ready_at(self, name: str) -> float:
        return self._changed_at.get(name, -_REWRITE_SECONDS) + _REWRITE_SECONDS

    def _replace(self, name: str, durable: bool) -> Iterator[IO[bytes]]:
        with tempfile.TemporaryDirectory() as folder:
            # The content type goes by the suffix, and a browser downloads a page that has none.
            draft = Path(folder, f"draft{PurePosixPath(name).suffix}")
            with draft.open("wb") as file:
                yield file
            try:  # `open` would commit half a file when it is interrupted.
                with self._paced(name):
                    self._change(lambda: self._files.put_file(str(draft), f"{self._root}/{name}"))
            except StorageError:
                raise
            except Exception as error:  # Each backend has its own kinds.
                raise OSError(str(error)) from None

    def _change(self, change: Callable[[], object]) -> None:
        def checked() -> None:
            self.before_change()
            change()

        self._request(checked)

    def _request(self, request: Callable[[], _Result]) -> _Result:
        pause = _FIRST_PAUSE_SECONDS
        first_try = time.monotonic()
        while True:
            try:
                result = request()
            except FileNotFoundError:
                self._note_answer()
                raise
            except Exception as error:  # Each backend has its own kinds.
                if not self._has_answered or self._has_given_up.is_set() or _is_refusal(error):
                    raise
                self._note_outage(error)
                if time.monotonic() - first_try >= _OUTAGE_SECONDS:
                    self.stop_waiting()
                if self._has_given_up.wait(pause):
                    raise
                pause = min(2 * pause, _LONGEST_PAUSE_SECONDS)
            else:
                self._note_answer()
                return result

    def _note_outage(self, error: Exception) -> None:
        with self._state_lock:
            if not self._is_down:
                message = "%s does not answer (%s). Trying again for up to %d minutes."
                log.warning(message, self.location, error, _OUTAGE_SECONDS // 60)
            self._is_down = True

    def _note_answer(self) -> None:
        with self._state_lock:
            if self._is_down:
                log.info("%s answers again.", self.location)
            self._has_answered = True
            self._is_down = False

    @contextmanager
    def _paced(self, name: str) -> Iterator[None]:
        time.sleep(max(0.0, self.ready_at(name) - time.monotonic()))
        yield
        with self._state_lock:
            self._changed_at.pop(name, None)
            now = time.monotonic()
            self._changed_at[name] = now
            while self.ready_at(oldest := next(iter(self._changed_at))) < now:
                del self._changed_at[oldest]

    @contextmanager
    def _reading(self, name: str) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            pass
        except StorageError:
            raise
        except Exception as error:  # Each backend has its own kinds.
            raise unreadable(self.place(name), error) from None


def _is_refusal(error: Exception) -> bool:
    """Return whether trying again cannot help."""
    is_final = isinstance(error, PermissionError | InputError | StorageError)
    return is_final or getattr(error, "errno", None) in _REFUSALS
