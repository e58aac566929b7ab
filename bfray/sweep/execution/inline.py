"""A pool of one worker in this process, for debugging and notebooks."""

from collections.abc import Hashable, Sequence

from bfray.bandit.environments import Environment
from bfray.sweep.execution.calls import Lost, Outcome, Task, call_seconds
from bfray.sweep.execution.worker import Worker


class InlinePool:
    def __init__(self) -> None:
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

    def collect(self, timeout: float) -> list[tuple[Hashable, Outcome | Lost]]:
        if self._call is None:
            return []
        tasks, environments = self._call
        return [(self._worker, self._worker.work(tasks, self.call_seconds(), *environments))]
