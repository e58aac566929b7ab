"""`bfray.Allocator`: a policy over named groups and arms."""

import os
import threading
import weakref
from collections.abc import Callable, Mapping, Sequence
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self, SupportsFloat

from bfray.common.errors import InputError
from bfray.live.book import Book, Clock
from bfray.live.book import Decision as Decision
from bfray.live.database import is_allocator_file
from bfray.live.journal import Journal
from bfray.live.log import Log, read_reward
from bfray.live.opening import loaded_book, new_book, open_journal, restored_book
from bfray.live.roster import Names
from bfray.live.state_file import File, write_state
from bfray.live.tables import arm_columns, describe, group_columns

if TYPE_CHECKING:
    import polars as pl

Share = float | str | Fraction


class Allocator:
    """Shares out rounds so that every group keeps its floor. Safe across threads.

    The settings are those of a sweep file. `horizon` is used by `mf` alone.

    >>> allocator = Allocator({"new": ["ana", "bo"], "senior": ["cy"]}, beta=0.3, seed=0)
    >>> for _ in range(1000):
    ...     decision = allocator.select()
    ...     allocator.update(decision, reward=1.0 if decision.arm == "cy" else 0.2)
    >>> allocator
    Allocator(bf-ucb, linear): 1,000 decisions, 0 awaiting a reward
    group   arms  beta  floor  selected  share  slack
    new        2   0.3    300       300  30.0%      0
    senior     1   0.3    300       700  70.0%    400
    """

    def __init__(
        self,
        groups: Names,
        policy: str | Callable[..., Any] = "bf-ucb",
        beta: Share | Sequence[Share] | Mapping[str, Share] = 0,
        *,
        seed: int | None = None,
        merit: str = "linear",
        delta: float = 0.01,
        confidence: str = "paper",
        optimism: str = "upper",
        refresh: float | None = None,
        mean_range: Sequence[float] = (0, 1),
        horizon: int = 1_000_000,
        batch: int | str | None = None,
        floors: str = "total",
        half_life: float | timedelta | None = None,
        wait: int | timedelta | None = None,
        policy_params: Mapping[str, Any] | None = None,
        log: Log | None = None,
        max_pending: int = 100_000,
        clock: Clock | None = None,
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "groups", "log", "clock")}
        self._begin(new_book(groups, given, log, clock))

    @classmethod
    def open(
        cls,
        path: File,
        groups: Names | None = None,
        policy: str | Callable[..., Any] | None = None,
        beta: Share | Sequence[Share] | Mapping[str, Share] | None = None,
        *,
        state: File | None = None,
        run_code: bool = False,
        log: Log | None = None,
        clock: Clock | None = None,
        **settings: Any,
    ) -> Self:
        """The allocator in an SQLite file, which the processes of one machine can share.

        A new file starts from `groups`, `log` and the settings, or from a saved `state`. For an
        existing one, the settings that are given must be the file's.
        """
        settings |= {k: v for k, v in (("policy", policy), ("beta", beta)) if v is not None}
        journal = open_journal(path, groups, settings, log, state, run_code, clock)
        return cls._around(journal.book, journal)

    def select(self, available: Names | None = None) -> Decision:
        """Who gets the next round, of the arms that are `available` and not paused."""
        with self._lock:
            return self._book.select(available)

    def update(self, decision: Decision | int, reward: SupportsFloat) -> None:
        """Give a decision, or its id, its reward from 0 to 1; once, at any time."""
        if type(reward) is not float or not 0.0 <= reward <= 1.0:
            reward = read_reward(reward)
        with self._lock:
            self._book.update(decision, reward)

    def add_arm(self, group: str, arm: str) -> None:
        self.add_arms({group: [arm]})

    def add_arms(self, arms: Names) -> None:
        """New arms, with empty records: all of them, or none."""
        self._change("add", arms)

    def retire_arm(self, group: str, arm: str) -> None:
        self.retire_arms({group: [arm]})

    def retire_arms(self, arms: Names) -> None:
        """Their records are dropped. Their late rewards are accepted and not used."""
        self._change("retire", arms)

    def pause(self, group: str, arm: str) -> None:
        """It is not selected until it resumes. It keeps its record, and takes late rewards."""
        self._change("pause", {group: [arm]})

    def resume(self, group: str, arm: str) -> None:
        self._change("resume", {group: [arm]})

    @property
    def arms(self) -> "pl.DataFrame":
        """group, arm, selected, rewards, mean, share (of its group's rounds so far), paused."""
        import polars as pl

        with self._lock:
            self._book.look_at_clock()
            columns = arm_columns(self._book)
        return pl.DataFrame(columns, schema_overrides={"mean": pl.Float64})

    @property
    def groups(self) -> "pl.DataFrame":
        """group, beta, selected, floor, slack."""
        import polars as pl

        with self._lock:
            columns = group_columns(self._book)
        return pl.DataFrame(columns)

    def decisions(self) -> "pl.DataFrame":
        """The file's log: id, time, group, arm, probability, reward."""
        from bfray.live.history import read_history

        path = self._journal_for("decisions").path
        with self._lock:
            self._book.look_at_clock()
        return read_history(path).decisions

    def prune(self, before: datetime | timedelta) -> int:
        """Delete the decisions before a time, or older than an age, from the file's log.

        Returns how many. No later decision changes, and their rewards are still accepted.
        """
        journal = self._journal_for("prune")
        if isinstance(before, timedelta):
            if before < timedelta(0):
                raise InputError(f"an age of {before} would delete everything. Drop the minus sign")
            return journal.prune(self._book.now() - before.total_seconds())
        if not isinstance(before, datetime):
            raise InputError(f"{before!r} is not a time. Pass a datetime, or timedelta(days=90)")
        return journal.prune(before.timestamp())

    def save(self, path: File) -> None:
        """Write the whole state as JSON. The file is replaced whole or not at all."""
        if is_allocator_file(path):
            raise InputError(f"{path} is an allocator's database. Save to another path")
        with self._saving:  # so that an older state cannot overtake a newer one
            write_state(path, self._state())

    @classmethod
    def load(
        cls, path: File, *, run_code: bool = False, clock: Clock | None = None, **settings: Any
    ) -> Self:
        """Go on with the choices that the saved allocator would have made, under new ids.

        A state with code of your own loads only with `run_code=True`, or if you pass that code.
        """
        return cls._around(loaded_book(path, settings, run_code, clock))

    def close(self) -> None:
        """Let go of the file, if there is one. Every call is stored whether or not it is closed."""
        if self._journal:
            self._journal.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Like `save` and `load`. For a file, another way into the same file."""
        source = self._journal.path if self._journal else self._state()
        return self._rebuilt, (source, self._book.options.function, self._book.clock, True)

    def __deepcopy__(self, _memo: object = None) -> Self:
        rebuild, arguments = self.__reduce__()
        return rebuild(*arguments[:-1], False)  # type: ignore[no-any-return]

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        if self._journal and self._journal.is_closed:
            return f"Allocator({self._journal.path}): closed"
        with self._lock:
            return describe(self._book)

    @classmethod
    def _rebuilt(cls, source: Any, function: Any, clock: Clock | None, leaps: bool) -> Self:
        given: dict[str, Any] = {"policy": function} if function else {}
        if isinstance(source, Path):
            return cls.open(source, run_code=True, clock=clock, **given)
        book = restored_book("the copy", source, given, True, clock)
        if leaps:
            book.leap()
        return cls._around(book)

    @classmethod
    def _around(cls, book: Book, journal: Journal | None = None) -> Self:
        self = cls.__new__(cls)
        self._begin(book, journal)
        return self

    def _begin(self, book: Book, journal: Journal | None = None) -> None:
        self._book, self._journal, self._saving = book, journal, threading.Lock()
        self._lock: Any = journal or threading.Lock()
        _allocators.add(self)

    def _change(self, kind: str, arms: Names) -> None:
        with self._lock:
            self._book.change(kind, arms)

    def _state(self) -> dict[str, Any]:
        with self._lock:
            return self._book.state()

    def _journal_for(self, method: str) -> Journal:
        if not self._journal:
            raise InputError(
                f"{method}() needs a file, and this allocator is in memory, where it keeps no log. "
                "Make it with Allocator.open(path, groups, ...)"
            )
        return self._journal


class _Forked:
    """Stands in for the lock in a child, which would repeat its parent's ids and choices."""

    def __enter__(self) -> None:
        raise InputError(
            "this allocator was made before the process forked, so each process would give out "
            "the same ids and keep floors of its own. Share one with Allocator.open(path, ...), "
            "or make or load it after the fork"
        )

    def __exit__(self, *_error: object) -> None: ...


def _after_fork() -> None:
    for allocator in _allocators:
        allocator._saving, allocator._lock = threading.Lock(), allocator._journal or _Forked()


_allocators: "weakref.WeakSet[Allocator]" = weakref.WeakSet()
os.register_at_fork(after_in_child=_after_fork)
