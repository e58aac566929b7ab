"""A pool of Ray actors that follows the demand and the cluster's size."""

import logging
import os
import queue
import time
from collections.abc import Hashable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import ray

from bfray.bandit.environments import Environment
from bfray.common.errors import ExecutionError
from bfray.execution.calls import Lost, Outcome, Task, call_seconds

log = logging.getLogger(__name__)

_MOST_FAILED_STARTS = 6
_LEAST_HEADROOM = 8
_LOOK_SECONDS = 4.0
_START_SECONDS = 10.0
_REMIND_SECONDS = 60.0


class SimulationActor:
    def start(self, variables: Mapping[str, str]) -> None:
        os.environ.update(variables)
        from bfray.execution.worker import Worker  # the driver has no need of Numba

        self._worker = Worker()

    def work(self, tasks: Sequence[Task], seconds: float, *environments: Environment) -> Outcome:
        return self._worker.work(tasks, seconds, *environments)


class ActorPool:
    """Asks for more actors than the cluster has CPUs for, up to twice as many.

    Those stay pending: the autoscaler sees them as demand, they start as soon as a node joins,
    and unlike a standing request for resources they go away with the driver.
    """

    def __init__(self, limit: int | None, variables: Mapping[str, str]) -> None:
        self._limit, self._variables = limit, variables
        self._actor_class: Any = ray.remote(num_cpus=1)(SimulationActor)
        self._answers: queue.SimpleQueue[tuple[Any, Future[Any]]] = queue.SimpleQueue()
        self._starting: dict[Any, Any] = {}  # for each, an answer that comes once it has a CPU
        self._idle: set[Any] = set()
        self._busy: set[Any] = set()
        self._shipped: dict[Environment, Any] = {}
        self._demand = self._failed_starts = 0
        self._cpus = int(ray.cluster_resources().get("CPU", 0))
        self._next_look = time.monotonic() + _LOOK_SECONDS
        # Where there are CPUs, the actors may only be slow to start.
        self._next_reminder = time.monotonic() + (_START_SECONDS if self._cpus else 0)

    def idle(self, demand: int) -> list[Hashable]:
        self._demand = demand
        if time.monotonic() >= self._next_look:
            self._look_at_cluster()
        wanted = min(demand, self._limit or demand, self._cpus + max(self._cpus, _LEAST_HEADROOM))
        missing = wanted - len(self._starting) - len(self._idle) - len(self._busy)
        for _ in range(missing):
            actor = self._actor_class.remote()
            self._starting[actor] = actor.__ray_ready__.remote()
            self._await(actor, actor.start.remote(self._variables))
        for _ in range(min(-missing, len(self._starting))):
            ray.kill(self._starting.popitem()[0])
        return list(self._idle)

    def size(self) -> int:
        return max(1, min(self._cpus, self._limit or self._cpus))

    def submit(
        self, worker: Any, tasks: Sequence[Task], environments: Sequence[Environment]
    ) -> None:
        self._idle.remove(worker)
        self._busy.add(worker)
        shipped = map(self._ship, environments)
        self._await(worker, worker.work.remote(tasks, call_seconds(self.size()), *shipped))

    def release(self, worker: Any) -> None:
        # Up to the demand it stays, since a batch may still hand runs back.
        if len(self._idle) + len(self._busy) > self._demand:
            self._idle.remove(worker)
            ray.kill(worker)

    def collect(self, timeout: float) -> list[tuple[Hashable, Outcome | Lost]]:
        try:
            answers = [self._answers.get(timeout=timeout)]
        except queue.Empty:
            return []
        answers += [self._answers.get() for _ in range(self._answers.qsize())]
        outcomes: list[tuple[Hashable, Outcome | Lost]] = []
        for actor, answer in answers:
            error = answer.exception()
            if actor in self._busy:
                self._busy.remove(actor)
                outcomes.append((actor, Lost(str(error)) if error else answer.result()))
            elif actor in self._starting:
                del self._starting[actor]
                self._note_start(error)
            else:
                continue  # it was no longer wanted
            if error:
                ray.kill(actor)  # one that is only unreachable must not come back
            else:
                self._idle.add(actor)
        return outcomes

    def close(self) -> None:
        for actor in (*self._starting, *self._idle, *self._busy):
            ray.kill(actor)

    def _await(self, actor: Any, answer: Any) -> None:
        answer.future().add_done_callback(lambda done: self._answers.put((actor, done)))

    def _ship(self, environment: Environment) -> Any:
        """Data goes through the object store, once a node."""
        if environment.uniform:
            return environment
        if environment not in self._shipped:
            self._shipped[environment] = ray.put(environment)
        return self._shipped[environment]

    def _note_start(self, error: BaseException | None) -> None:
        self._failed_starts = self._failed_starts + 1 if error else 0
        if self._failed_starts >= _MOST_FAILED_STARTS + self._cpus and not self._busy:
            raise ExecutionError(
                f"Ray's workers cannot start: {error}\nEvery node needs bfray and its "
                "dependencies; `ray job submit` with infra/runtime-env.yaml brings them"
            )

    def _look_at_cluster(self) -> None:
        now = time.monotonic()
        self._next_look = now + _LOOK_SECONDS
        self._cpus = int(ray.cluster_resources().get("CPU", 0))
        if self._busy or self._idle:
            self._next_reminder = 0.0
        elif now >= self._next_reminder and self._starting and not self._has_a_cpu():
            self._next_reminder = now + _REMIND_SECONDS
            log.warning(
                "Waiting for resources: no worker has started yet. The cluster has %d CPUs; "
                "asked for %d.",
                self._cpus,
                len(self._starting),
            )

    def _has_a_cpu(self) -> bool:
        """Whether an actor has been placed, and is only slow to start."""
        return bool(ray.wait(list(self._starting.values()), timeout=0)[0])
