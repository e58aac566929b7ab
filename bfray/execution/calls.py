"""What passes between the driver and a worker."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from bfray.bandit.environments import Environment
from bfray.engines.settings import Settings


def call_seconds(workers: int) -> float:
    """The work between two checkpoints. More in a large pool, so that one driver keeps up."""
    return min(max(1.0, workers / 200), 5.0)


class Task(NamedTuple):
    run_id: str
    environment: int  # its position among the call's environments
    settings: Settings
    seed: int
    slowest_round_seconds: float
    checkpoint: bytes | None


@dataclass
class Outcome:
    """A task that is in none of these was not started."""

    finished: dict[str, bytes] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)
    held: str | None = None  # the run that the worker is in the middle of
    held_round: int = 0
    checkpoint: bytes | None = None
    rounds_played: int = 0
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Lost:
    """The worker is gone, with all that it held."""

    cause: str
    with_node: bool = False  # then it is no fault of its runs


class Pool(Protocol):
    """Workers with at most one call in flight each."""

    def idle(self, demand: int) -> list[Hashable]:
        """Grow or shrink to `demand` workers if possible, and return those free for a call."""

    def size(self) -> int:
        """How many workers to share the remaining runs among."""

    def submit(
        self, worker: Hashable, tasks: Sequence[Task], environments: Sequence[Environment]
    ) -> None: ...

    def release(self, worker: Hashable) -> None:
        """There is no work left for this idle worker."""

    def collect(self, timeout: float) -> list[tuple[Hashable, Outcome | Lost]]: ...
