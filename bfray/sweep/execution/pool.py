"""A pool of Ray actors that follows the demand and the cluster's size."""

import logging
import queue
import time
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import ray
from ray.exceptions import RayActorError, RayTaskError
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from bfray.bandit.environments import Environment
from bfray.common.errors import ExecutionError
from bfray.plugins.files import Files
from bfray.sweep.execution.actor import SimulationActor, Started, node_id, simulation_fingerprint
from bfray.sweep.execution.calls import Answer, Lost, Outcome, Stalled, Task, call_seconds
from bfray.sweep.execution.exchange import Exchange
from bfray.sweep.execution.heartbeat import Pulse, forget_heartbeat
from bfray.sweep.execution.stalls import StallWatch

log = logging.getLogger(__name__)

_MOST_FAILED_STARTS = 6
_LEAST_HEADROOM = 8
_LOOK_SECONDS = 4.0
_START_SECONDS = 10.0
_REMIND_SECONDS = 60.0
_BRING_BFRAY = "`ray job submit` with infra/runtime-env.yaml brings them"


class ActorPool:
    """Asks for more actors than the cluster has CPUs for, up to twice as many.

    Those stay pending: the autoscaler sees them as demand, they start as soon as a node joins,
    and unlike a standing request for resources they go away with the driver.
    """

    def __init__(
        self,
        limit: int | None,
        variables: Mapping[str, str],
        files: Files | None = None,
        timeout: float | None = None,
        programs: Sequence[str] = (),
    ) -> None:
        """`programs` are compiled once for the cluster. A private Ray has no need of that."""
        self._exchange = Exchange(programs, self._on_answer, self._prepared)
        self._limit = limit
        self._variables = variables
        self._files = files and ray.put(files)
        self._stalls = StallWatch(timeout, self._on_answer)
        self._pulses: dict[Any, Pulse] = {}
        self._actor_class: Any = ray.remote(num_cpus=1)(SimulationActor)
        self._probe: Any = ray.remote(num_cpus=0, max_retries=0)(node_id)
        self._answers: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self._outcomes: list[tuple[Hashable, Answer]] = []
        self._nodes: dict[Any, str] = {}  # of the actors that have been given a CPU
        self._starting: dict[Any, None] = {}  # the newest last
        self._idle: set[Any] = set()
        self._busy: set[Any] = set()
        self._shipped: dict[Environment, Any] = {}
        self._demand = self._failed_starts = 0
        self._cpus = int(ray.cluster_resources().get("CPU", 0))
        self._created = time.monotonic()
        self._next_look = self._created + _LOOK_SECONDS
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
            self._starting[actor] = None
            self._on_answer(actor.locate.remote(), self._located, actor)
        for _ in range(min(-missing, len(self._starting))):
            self._drop(next(reversed(self._starting)))
        return list(self._idle)

    def size(self) -> int:
        return max(1, min(self._cpus, self._limit or self._cpus))

    def call_seconds(self) -> float:
        return call_seconds(self.size(), time.monotonic() - self._created)

    def submit(
        self, worker: Any, tasks: Sequence[Task], environments: Sequence[Environment]
    ) -> None:
        self._idle.remove(worker)
        self._busy.add(worker)
        shipped = map(self._ship, environments)
        answer = worker.work.remote(tasks, self.call_seconds(), *shipped)
        self._on_answer(answer, self._worked, worker)
        self._stalls.began(worker, self._nodes[worker], self._pulses[worker])

    def release(self, worker: Any) -> None:
        # It is kept unless there are more workers than runs, since a call may hand runs back.
        if len(self._idle) + len(self._busy) > self._demand:
            self._drop(worker)

    def collect(self, timeout: float) -> list[tuple[Hashable, Answer]]:
        self._stalls.look(self._stalled)
        try:
            answers = [self._answers.get(timeout=timeout)]
        except queue.Empty:
            return []
        for handle in answers + [self._answers.get() for _ in range(self._answers.qsize())]:
            handle()
        outcomes = self._outcomes
        self._outcomes = []
        return outcomes

    def close(self) -> None:
        for actor in (*self._starting, *self._idle, *self._busy):
            self._drop(actor)

    def _on_answer(self, answer: Any, handle: Callable[..., None], *arguments: Any) -> None:
        """`collect` calls `handle` with the arguments and the answer's future, once it is done."""
        answer.future().add_done_callback(
            lambda done: self._answers.put(partial(handle, *arguments, done))
        )

    def _located(self, actor: Any, answer: Future[str]) -> None:
        if actor not in self._starting:
            return  # it was no longer wanted
        if (error := answer.exception()) is None:
            self._nodes[actor] = answer.result()
            fingerprint = simulation_fingerprint()
            programs = self._exchange.programs
            start = actor.start.remote(self._variables, fingerprint, self._files, programs)
            self._on_answer(start, self._started, actor)
            return
        self._drop(actor)
        if not isinstance(error, RayActorError) or error.actor_init_failed:
            self._count_failed_start(error)

    def _started(self, actor: Any, answer: Future[Started | str]) -> None:
        if actor not in self._starting:
            return
        if error := answer.exception():
            self._prepared(actor, error)
        elif isinstance(started := answer.result(), str):
            raise ExecutionError(
                f"a worker has other simulation code than this driver: {started}. Its results "
                f"would be wrong. Every node needs the same bfray and dependencies; {_BRING_BFRAY}"
            )
        else:
            self._pulses[actor] = started.pulse
            if self._exchange.programs:
                self._exchange.prepare(actor, started.kind_of_cpu, started.is_warm)
            else:
                self._prepared(actor, None)

    def _prepared(self, actor: Any, error: BaseException | None) -> None:
        if actor not in self._starting:
            return
        if isinstance(error, RayActorError):
            self._ask_node(actor, self._died_starting, error)
        elif error:
            self._drop(actor)
            self._count_failed_start(error)
        else:
            del self._starting[actor]
            self._idle.add(actor)
            self._failed_starts = 0

    def _worked(self, actor: Any, answer: Future[Outcome]) -> None:
        if actor not in self._busy:
            return  # It was given up on.
        self._stalls.ended(actor)
        if error := answer.exception():
            self._ask_node(actor, self._died_working, actor, error)
        else:
            self._busy.remove(actor)
            self._idle.add(actor)
            self._outcomes.append((actor, answer.result()))

    def _stalled(self, actor: Any, answer: Lost | Stalled) -> None:
        if isinstance(answer, Lost) or answer.has_timed_out:
            self._drop(actor)
        self._outcomes.append((actor, answer))

    def _ask_node(self, actor: Any, handle: Callable[..., None], *arguments: Any) -> None:
        """Probe a dead actor's node, since Ray reports the death before it knows of the node's."""
        there = NodeAffinitySchedulingStrategy(self._nodes[actor], soft=False)
        self._drop(actor)  # one that is only unreachable must not come back
        self._on_answer(self._probe.options(scheduling_strategy=there).remote(), handle, *arguments)

    def _died_starting(self, error: BaseException, probe: Future[str]) -> None:
        if probe.exception() is None:
            self._count_failed_start(error)

    def _died_working(self, actor: Any, error: BaseException, probe: Future[str]) -> None:
        self._outcomes.append((actor, Lost(str(error), with_node=probe.exception() is not None)))

    def _drop(self, actor: Any) -> None:
        self._starting.pop(actor, None)
        self._nodes.pop(actor, None)
        self._stalls.ended(actor)
        if pulse := self._pulses.pop(actor, None):
            forget_heartbeat(pulse)  # On another machine, it stays until the folder is cleared.
        self._idle.discard(actor)
        self._busy.discard(actor)
        ray.kill(actor)

    def _ship(self, environment: Environment) -> Any:
        """An environment with data goes through the object store, so each node fetches it once."""
        if not environment.source.has_arrays:
            return environment
        if environment not in self._shipped:
            self._shipped[environment] = ray.put(environment)
        return self._shipped[environment]

    def _count_failed_start(self, error: BaseException) -> None:
        self._failed_starts += 1
        if self._failed_starts >= _MOST_FAILED_STARTS + self._cpus and not self._busy:
            cause = repr(error.cause) if isinstance(error, RayTaskError) else error
            raise ExecutionError(
                f"Ray's workers cannot start: {cause}\n"
                f"Every node needs the same bfray and its dependencies; {_BRING_BFRAY}"
            )

    def _look_at_cluster(self) -> None:
        now = time.monotonic()
        self._next_look = now + max(_LOOK_SECONDS, self.call_seconds())
        if len(self._idle) + len(self._busy) != self._limit:  # A full pool has no use for more.
            self._cpus = int(ray.cluster_resources().get("CPU", 0))
        if self._busy or self._idle:
            self._next_reminder = 0.0
        elif now >= self._next_reminder and self._starting and not self._nodes:
            self._next_reminder = now + _REMIND_SECONDS
            log.warning(
                "Waiting for resources: no worker is running. The cluster has %d CPUs; "
                "asked for %d.",
                self._cpus,
                len(self._starting),
            )
