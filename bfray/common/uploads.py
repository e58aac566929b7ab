"""Writing to a folder beside the caller's own work, many files at a time."""

import heapq
import threading
import time
from dataclasses import dataclass

from bfray.common.folder import PARALLEL_TRANSFERS, Folder

_MOST_BYTES = 1 << 28


@dataclass
class Upload:
    data: bytes | None  # None removes the file
    durable: bool
    is_done: bool = False


class Uploads:
    """Of the contents that wait for one file, only the latest is written.

    After a write has failed, every later call raises its error.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._waiting: dict[str, Upload] = {}
        self._active: dict[str, Upload] = {}
        self._due: list[tuple[float, str]] = []  # a heap of the waiting names that are not active
        self._bytes = 0
        self._threads = 0
        self._error: BaseException | None = None
        lock = threading.RLock()
        self._more_due = threading.Condition(lock)
        self._one_done = threading.Condition(lock)

    def put(self, name: str, data: bytes | None, durable: bool = True) -> Upload:
        """Queue a write. This waits only if the contents in memory have reached their limit."""
        with self._one_done:
            self._one_done.wait_for(lambda: self._bytes < _MOST_BYTES)
            self.check()
            if (upload := self._waiting.get(name)) is None:
                upload = self._waiting[name] = Upload(None, durable)
                if name not in self._active:
                    self._make_due(name)
            self._bytes += len(data or b"") - len(upload.data or b"")
            upload.data = data
            return upload

    def unwritten(self, name: str) -> bytes | None:
        """Return the file's latest content, if the folder does not have it yet."""
        with self._one_done:
            upload = self._waiting.get(name) or self._active.get(name)
            return upload.data if upload else None

    def wait(self) -> None:
        with self._one_done:
            self._one_done.wait_for(lambda: not self._due and not self._active)
        self.check()

    def check(self) -> None:
        if self._error:
            raise self._error

    def _make_due(self, name: str) -> None:
        heapq.heappush(self._due, (self._folder.ready_at(name), name))
        if self._threads < min(PARALLEL_TRANSFERS, len(self._due) + len(self._active)):
            threading.Thread(target=self._work, daemon=True).start()
            self._threads += 1
        self._more_due.notify()

    def _work(self) -> None:
        while name := self._take():
            upload = self._active[name]
            try:
                if upload.data is None:
                    self._folder.remove(name)
                else:
                    self._folder.write(name, upload.data, upload.durable)
                upload.is_done = True
            except BaseException as error:  # It is raised in the caller's thread.
                self._error = self._error or error
            with self._one_done:
                self._bytes -= len(upload.data or b"")
                upload.data = None
                del self._active[name]
                if name in self._waiting:
                    self._make_due(name)
                self._one_done.notify_all()

    def _take(self) -> str | None:
        """Return the next name whose turn has come. With none left, the thread ends."""
        with self._more_due:
            while self._due:
                if (early := self._due[0][0] - time.monotonic()) <= 0:
                    name = heapq.heappop(self._due)[1]
                    self._active[name] = self._waiting.pop(name)
                    return name
                self._more_due.wait(early)
            self._threads -= 1
            return None
