"""Looking in on the Ray actors whose calls are overdue."""

import time
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import dataclass
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from bfray.sweep.execution.calls import Lost, Stalled, stall_in
from bfray.sweep.execution.heartbeat import HeartbeatReading, Pulse, end_worker, read_heartbeat

_FIRST_LOOK_SECONDS = 20.0  # No call takes half as long, unless it compiles.
_LOOK_SECONDS = 5.0


@dataclass
class _Call:
    node: str
    pulse: Pulse
    next_look: float


class StallWatch:
    """A task on the actor's node reads its heartbeat, since a stuck actor answers nothing."""

    def __init__(self, timeout: float | None, on_answer: Callable[..., None]) -> None:
        self._timeout = timeout
        self._on_answer = on_answer
        self._read: Any = ray.remote(num_cpus=0, max_retries=0)(read_heartbeat)
        self._end: Any = ray.remote(num_cpus=0, max_retries=0)(end_worker)
        self._calls: dict[Any, _Call] = {}
        self._next_look = 0.0

    def began(self, actor: Any, node: str, pulse: Pulse) -> None:
        wait = min(_FIRST_LOOK_SECONDS, self._timeout or _FIRST_LOOK_SECONDS)
        self._calls[actor] = _Call(node, pulse, time.monotonic() + wait)

    def ended(self, actor: Any) -> None:
        self._calls.pop(actor, None)

    def look(self, report: Callable[[Any, Lost | Stalled], None]) -> None:
        """`report` is later called with each actor that turns out to be frozen or stalled."""
        now = time.monotonic()
        if now < self._next_look:
            return
        self._next_look = now + 0.5
        for actor, call in self._calls.items():
            if now >= call.next_look:
                call.next_look = float("inf")  # until this look has been answered
                reading = _on_node(self._read, call.node).remote(call.pulse)
                self._on_answer(reading, self._have_read, actor, call, report)

    def _have_read(
        self, actor: Any, call: _Call, report: Callable[..., None], answer: Future[HeartbeatReading]
    ) -> None:
        if self._calls.get(actor) is not call:
            return
        call.next_look = time.monotonic() + min(_LOOK_SECONDS, self._timeout or _LOOK_SECONDS)
        if answer.exception():  # Ray itself reports an actor or a node that has died.
            return
        reading = answer.result()
        stall = stall_in(reading, self._timeout)
        if reading.is_frozen or (stall and stall.has_timed_out):
            _on_node(self._end, call.node).remote(call.pulse)
        if reading.is_frozen:
            report(actor, Lost("its process was stopped", was_frozen=True))
        elif stall:
            report(actor, stall)


def _on_node(task: Any, node: str) -> Any:
    return task.options(scheduling_strategy=NodeAffinitySchedulingStrategy(node, soft=False))
