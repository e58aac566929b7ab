"""A pool of one worker in this process, for debugging and notebooks."""

import ctypes
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future, wait
from contextlib import contextmanager, suppress

from bfray.bandit.environments import Environment
from bfray.plugins.files import Files, working_in
from bfray.sweep.execution.calls import Answer, Outcome, Stalled, Task, call_seconds, stall_in
from bfray.sweep.execution.heartbeat import forget_heartbeat, read_heartbeat
from bfray.sweep.execution.worker import Worker

_LOOK_SECONDS = 0.25


class _Abandoned(BaseException):
    """This is raised in the thread of a run that has timed out."""


class InlinePool:
    """It works in the caller's thread, as a debugger needs, unless there is a `timeout`."""

    def __init__(self, files: Files | None = None, timeout: float | None = None) -> None:
        self._files = files
        self._timeout = timeout
        self._worker = Worker()
        self._call: tuple[Sequence[Task], Sequence[Environment]] | None = None

    def idle(self, demand: int) -> list[Hashable]:
        return [self._worker]

    def size(self) -> int:
        return 1

    def call_seconds(self) -> float:
        return call_seconds(1)

    def submit(
        self, worker: Hashable, tasks: Sequence[Task], environments: Sequence[Environment]
    ) -> None:
        self._call = tasks, environments

    def release(self, worker: Hashable) -> None:
        self._call = None

    def collect(self, timeout: float) -> list[tuple[Hashable, Answer]]:
        if self._call is None:
            return []
        (tasks, environments), worker = self._call, self._worker
        self._call = None

        def work() -> Outcome:
            return worker.work(tasks, self.call_seconds(), *environments)

        with working_in(self._files):
            return [(worker, work() if self._timeout is None else self._within_timeout(work))]

    @contextmanager
    def naming_stalls(self, name: Callable[[Stalled], None]) -> Iterator[None]:
        """The driver's own thread is the one that is stuck, so another has to speak for it."""
        is_over = threading.Event()

        def watch() -> None:
            while not is_over.wait(4 * _LOOK_SECONDS):
                with suppress(OSError):  # The worker has just been replaced.
                    if stall := stall_in(read_heartbeat(self._worker.heartbeat.pulse), None):
                        name(stall)

        threading.Thread(target=watch, daemon=True).start()
        try:
            yield
        finally:
            is_over.set()
            forget_heartbeat(self._worker.heartbeat.pulse)

    def _within_timeout(self, work: Callable[[], Outcome]) -> Outcome | Stalled:
        outcome: Future[Outcome] = Future()

        def run() -> None:
            try:
                outcome.set_result(work())
            except BaseException as error:
                outcome.set_exception(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        try:
            while not wait([outcome], _LOOK_SECONDS).done:
                stall = stall_in(read_heartbeat(self._worker.heartbeat.pulse), self._timeout)
                if stall and stall.has_timed_out:
                    forget_heartbeat(self._worker.heartbeat.pulse)
                    self._worker = Worker()
                    return stall
        finally:
            if not outcome.done():  # It ends as soon as it next runs any Python.
                identity = ctypes.c_ulong(thread.ident or 0)
                error = ctypes.py_object(_Abandoned)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(identity, error)
        return outcome.result()
