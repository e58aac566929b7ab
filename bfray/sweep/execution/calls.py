"""What passes between the driver and a worker."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from bfray.bandit.environments import Environment
from bfray.engines.settings import Settings
from bfray.plugins.code import UserCode
from bfray.sweep.execution.heartbeat import HeartbeatReading
from bfray.sweep.results.blocks import Block

FILLED = 0.7  # of a call's time, so that its runs seldom overrun it and break up a block
STALL_SECONDS = 40.0  # without progress, after which a run is named


def call_seconds(workers: int, elapsed: float = 0.0) -> float:
    """The work between two checkpoints, which is the most that a stop can lose.

    Each call costs the driver the same. Calls are therefore longer in a large pool, and in a
    sweep that has run for so long that a few seconds no longer matter.
    """
    return min(max(1.0, workers / 200, elapsed / 20), 10.0)


class Task(NamedTuple):
    """Runs of one configuration, to be played one after another."""

    config_id: str
    environment: int  # its position among the call's environments
    settings: Settings
    seeds: range
    keeps_details: bool
    slowest_round_seconds: float
    checkpoint: bytes | None  # of the first seed
    metrics: tuple[UserCode, ...] = ()


class HeldRun(NamedTuple):
    """The run that a worker is in the middle of. It follows the last one that has ended."""

    round: int
    checkpoint: bytes | None


@dataclass
class Outcome:
    """This is what a worker did in one call."""

    ended: list[int] = field(default_factory=list)  # how many runs, for each task that was begun
    blocks: list[Block] = field(default_factory=list)  # with those that have finished
    failed: dict[int, dict[int, str]] = field(default_factory=dict)  # the cause, by task and seed
    held: HeldRun | None = None
    rounds_played: int = 0
    seconds: float = 0.0  # without compiling
    # The seconds in users' functions that could be compiled, by the names of a run's functions.
    python_seconds: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    warnings: list[str] = field(default_factory=list)
    # These are about a user's code, by configuration. They are stored, and repeated on reuse.
    code_warnings: dict[str, list[str]] = field(default_factory=dict)


@dataclass(frozen=True)
class Lost:
    """The worker is gone, with all that it held."""

    cause: str
    with_node: bool = False  # then it is no fault of its runs
    was_frozen: bool = False  # nor is it then


@dataclass(frozen=True)
class Stalled:
    """A run has made no progress for a while."""

    config_id: str
    seed: int
    seconds: float
    has_timed_out: bool  # The worker is then gone. Otherwise its call is still in flight.


Answer = Outcome | Lost | Stalled


def stall_in(reading: HeartbeatReading, timeout: float | None) -> Stalled | None:
    has_timed_out = timeout is not None and reading.silent_seconds >= timeout
    if not reading.config_id or not (has_timed_out or reading.silent_seconds >= STALL_SECONDS):
        return None
    return Stalled(reading.config_id, reading.seed, reading.silent_seconds, has_timed_out)


class Pool(Protocol):
    """Workers with at most one call in flight each."""

    def idle(self, demand: int) -> list[Hashable]:
        """Grow or shrink to `demand` workers if possible, and return those free for a call."""

    def size(self) -> int:
        """How many workers to share the remaining runs among."""

    def call_seconds(self) -> float:
        """After this long a worker answers, even in the middle of a run."""

    def submit(
        self, worker: Hashable, tasks: Sequence[Task], environments: Sequence[Environment]
    ) -> None: ...

    def release(self, worker: Hashable) -> None:
        """There is no work left for this idle worker."""

    def collect(self, timeout: float) -> list[tuple[Hashable, Answer]]: ...
