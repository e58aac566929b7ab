"""`bfray.Allocator`: a policy over named groups and arms."""

import json
import math
import os
import threading
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from datetime import datetime, timedelta
from fractions import Fraction
from pathlib import Path
from time import monotonic
from types import EllipsisType
from typing import TYPE_CHECKING, Any, Self, SupportsFloat

from bfray.common.errors import InputError, check_format_version
from bfray.live.deciding import cancelling, changes, tables
from bfray.live.deciding.clock import Clock
from bfray.live.deciding.decisions import Decision as Decision
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.events import RosterChange
from bfray.live.deciding.past_rewards import PastRewards, read_reward
from bfray.live.deciding.roster import Names, by_group, read_name
from bfray.live.deciding.saved import FORMAT_VERSION, SavedState
from bfray.live.deciding.saving import state_of
from bfray.live.storing import opening
from bfray.live.storing.database import is_allocator_file, write_backup
from bfray.live.storing.event_file import EventFile
from bfray.live.storing.migrations import upgraded
from bfray.live.storing.state_file import File, full_path, write_state

if TYPE_CHECKING:
    import polars as pl

ShareLike = float | str | Fraction
SharesLike = ShareLike | Sequence[ShareLike] | Mapping[str, ShareLike]
QuotaLike = str | tuple[int, int | timedelta]

# Asking for the process id can take a third of a round, and no fork is as quick as this.
_FORK_SECONDS = 200e-6


class Allocator:
    """Decides who gets each piece of work, so that every group keeps its floor.

    This one lives in memory and is safe across threads. To keep it in a file that several
    processes share, use `Allocator.open`. A wrong call raises `InputError` and changes nothing.

    >>> allocator = Allocator({"new": ["ana", "bo"], "senior": ["cy"]}, beta=0.3, seed=0)
    >>> for _ in range(1000):
    ...     decision = allocator.select()
    ...     allocator.update(decision, reward=1.0 if decision.arm == "cy" else 0.2)
    >>> allocator
    Allocator(bf-ucb, linear): 1,000 decisions, 0 awaiting a reward
    group   arms  beta  floor  selected  share  slack
    new        2   0.3    300       300  30.0%      0
    senior     1   0.3    300       700  70.0%    400

    Args:
        groups: The names of each group's arms, such as `{"new": ["ana", "bo"], "senior": ["cy"]}`.
        policy: The rule that decides what share each arm deserves. "bf-eb" is recommended. It may
            also be a function of your own, given as itself or as "module:name". That may use
            `bfray.remembers` and `bfray.compiled`.
        beta: The share of the rounds that each group is guaranteed: one number for every group, a
            list by position, or a dict by name in which "*" stands for the groups not named.
        ceiling: The largest share that each group may get, written like `beta`.
        floors: "total" counts floors and ceilings from the first round. "steady" also holds them
            in every stretch of rounds, which is better wherever people wait for work. "scored"
            only measures the floors, for a policy that keeps its own.
        order: "random" draws each round's arm. "turns" gives it to the arm furthest behind.
        merit: What a mean reward earns an arm: "linear", "power(p)", "exp(c)", "affine(a)",
            "constant" or "module:function".
        weights: Numbers that multiply some arms' merits, such as `{"new": {"bo": 0.5}}`.
        capacity: The most decisions that an arm may have open. See `finish`.
        quota: The most work for an arm: "20 per 500" rounds, or `(20, timedelta(days=1))`.
        slots: The attention of each slot on a page, such as `[1, 0.63, 0.5]`, or a number of equal
            slots. See `select_page`.
        scale: The worst reward and the best, such as `(1, 5)` for stars or `(60, 0)` for minutes.
            Without it, rewards are from 0 to 1.
        adjust: False makes the estimates ignore the kinds of work that `select` is told.
        half_life: The rounds, or the `timedelta`, after which a reward counts half.
        wait: The rounds, or the `timedelta`, after which each reward is counted. If it has not
            come by then, it counts as the worst reward.
        batch: How often the policy learns: every so many rounds, or a share such as "1%" of the
            rounds since the newest arm joined. By default it learns often while any arm is little
            known.
        log: Past rewards to start the estimates from: (group, arm, reward) rows, which may end
            with a kind of work; a frame or a path with those columns; or a dict of file options.
        seed: Makes the decisions repeatable. By default it is random.
        max_pending: The most unanswered decisions to remember. Past it, the oldest expires.
            With a `wait`, it limits the open decisions that are past their wait.
        clock: A function that gives the time in seconds or as a `datetime`, for tests.
        policy_params: The arguments that your own policy function takes after `seen`.
        delta: The chance that a confidence interval of "bf-ucb" or "mf" may be wrong.
        confidence: Their formula for that interval: "paper", "authors" or "kl".
        optimism: The point of the intervals that they believe: "upper" or "exact".
        mean_range: The range in which every mean is known to lie, for those two, "bf-ts" and
            "mf-ts".
        refresh: The fraction by which a group's rounds grow before those four estimate again.
        horizon: The number of rounds that "mf" plans for.
    """

    def __init__(
        self,
        groups: Names,
        policy: str | Callable[..., Any] = "bf-ucb",
        beta: SharesLike = 0,
        *,
        ceiling: SharesLike | None = None,
        floors: str = "total",
        order: str = "random",
        merit: str = "linear",
        weights: Mapping[str, Mapping[str, float] | Sequence[float]] | None = None,
        capacity: int | None = None,
        quota: QuotaLike | None = None,
        slots: int | Sequence[float] | None = None,
        scale: Sequence[float] | None = None,
        adjust: bool = True,
        half_life: float | timedelta | None = None,
        wait: int | timedelta | None = None,
        batch: int | str | None = None,
        log: PastRewards | None = None,
        seed: int | None = None,
        max_pending: int = 100_000,
        clock: Clock | None = None,
        policy_params: Mapping[str, Any] | None = None,
        delta: float = 0.01,
        confidence: str = "paper",
        optimism: str = "upper",
        mean_range: Sequence[float] = (0, 1),
        refresh: float | None = None,
        horizon: int = 1_000_000,
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "groups", "log", "clock")}
        self._begin(opening.created(groups, given, log, clock))

    @classmethod
    def open(
        cls,
        path: File,
        groups: Names | None = None,
        policy: str | Callable[..., Any] | None = None,
        beta: SharesLike | None = None,
        *,
        state: File | None = None,
        run_code: bool = False,
        log: PastRewards | None = None,
        clock: Clock | None = None,
        **settings: Any,
    ) -> Self:
        """The allocator in the SQLite file at `path`, which one machine's processes can share.

        A new file starts from `groups`, `policy`, `beta`, `log` and the other `settings` of
        `Allocator`, or from a `state` that `save` wrote. An existing file needs none of them, and
        those that you give must be the ones that it was made with or has now. A file that holds
        your own code runs it only if `run_code` is True, or if you name that code. `clock` is as
        for `Allocator`.
        """
        settings |= {k: v for k, v in (("policy", policy), ("beta", beta)) if v is not None}
        file = opening.opened(path, groups, settings, log, state, run_code, clock)
        return cls._around(file.dispatcher, file)

    def select(self, available: Names | None = None, kind: str | None = None) -> Decision:
        """Decide who gets the next round. Raises `NobodyFree` if no arm can take it.

        `available` names the arms that can take this round, by group; by default all can. `kind`
        names its kind of work, such as "hard", so that an arm is not judged by what it was given.
        """
        if monotonic() > self._checked_until:
            self._check_process()
        with self._lock:
            return self._dispatcher.select(available, kind)

    def select_page(
        self, available: Names | None = None, kind: str | None = None
    ) -> list[Decision]:
        """Fill the `slots` of one page, top slot first and with no arm twice.

        Each decision takes a reward of its own. With fewer arms than slots, the page is short.
        `available` and `kind` are as for `select`.
        """
        with self._locked():
            if not self._dispatcher.options.slots:
                raise InputError(
                    "this allocator has no slots. Make it with them, such as slots=[1, 0.63, 0.5]"
                )
            return self._dispatcher.select_general(available, kind)

    def update(self, decision: Decision | int, reward: SupportsFloat) -> None:
        """Give a `decision`, or its id, its one `reward`, which also finishes it.

        A reward that comes after its `wait` is accepted and not used.
        """
        if self._scale or type(reward) is not float or not 0.0 <= reward <= 1.0:
            reward = read_reward(reward, self._scale)
        if monotonic() > self._checked_until:
            self._check_process()
        with self._lock:
            self._dispatcher.update(decision, reward)

    def finish(self, decision: Decision | int) -> None:
        """The work of this `decision` is done, which frees its arm's capacity.

        Its reward may come later. Finishing it again does nothing.
        """
        with self._locked():
            self._dispatcher.pass_time()
            self._dispatcher.finish(decision)

    def cancel(self, decision: Decision | int) -> None:
        """The work was declined or reassigned, so take the `decision` back as if it had never been.

        Its arm is then next in line again. To pass it over, leave it out of `available`.
        """
        with self._locked():
            self._dispatcher.pass_time()
            cancelling.cancel(self._dispatcher, decision)

    def add_arm(self, group: str, arm: str) -> None:
        """Add one `arm`, with an empty record, to a `group` that exists."""
        if read_name(group) not in self._dispatcher.roster.groups:
            with self._locked():  # Another process may have added the group.
                self._dispatcher.roster.arms_of(read_name(group))
        self._change("add", {group: [arm]})

    def add_arms(self, arms: Names) -> None:
        """Add `arms`, by group: all of them, or none. A new group has no floor and no ceiling."""
        self._change("add", arms)

    def retire_arm(self, group: str, arm: str) -> None:
        """Remove one `arm` of a `group`, as `retire_arms` does."""
        self.retire_arms({read_name(group): [arm]})

    def retire_arms(self, arms: Names) -> None:
        """Remove `arms`, by group, with their records. Their late rewards are accepted, unused."""
        self._change("retire", arms)

    def pause(self, group: str, arm: str) -> None:
        """This `arm` of the `group` is not chosen until it resumes. It keeps its record."""
        self._change("pause", {read_name(group): [arm]})

    def resume(self, group: str, arm: str) -> None:
        """A paused `arm` of the `group` can be chosen again. It gets no backlog."""
        self._change("resume", {read_name(group): [arm]})

    def set_arm(
        self,
        group: str,
        arm: str,
        *,
        weight: float | EllipsisType = ...,
        capacity: int | EllipsisType | None = ...,
        quota: QuotaLike | EllipsisType | None = ...,
    ) -> None:
        """Change the `weight`, `capacity` or `quota` of one `arm` of a `group`.

        What you leave out stays as it is, and None removes a limit. A quota counts the decisions
        that were made while the arm had one.
        """
        given = _stated(weight=weight, capacity=capacity, quota=quota)
        with self._locked():
            (found,) = self._dispatcher.roster.find({read_name(group): [arm]})
            detail = changes.read_arm_settings(self._dispatcher, given)
            self._dispatcher.pass_time()
            changes.set_arm(self._dispatcher, found, detail)

    def set_rules(
        self,
        *,
        beta: SharesLike | EllipsisType = ...,
        ceiling: SharesLike | EllipsisType | None = ...,
    ) -> None:
        """Change `beta` or the `ceiling`. Both count afresh from here, and what was learned stays.

        What you leave out stays as it is, and `ceiling=None` removes the ceilings.
        """
        given = _stated(beta=beta, ceiling=ceiling)
        with self._locked():
            self._dispatcher.pass_time()
            changes.set_rules(self._dispatcher, given)

    @property
    def arms(self) -> "pl.DataFrame":
        """A row for each arm, with rewards from 0 to 1 and after any forgetting.

        The columns are group, arm, selected, rewards (how many), mean, share (of its group's
        rounds), paused, weight, open (unfinished decisions) and adjusted_mean (on the average mix
        of work). Slots add exposure.
        """
        return self._frame(tables.arm_columns, mean=float, adjusted_mean=float)

    @property
    def groups(self) -> "pl.DataFrame":
        """A row for each group.

        The columns are group, beta, selected, floor (what it is due under the present rules) and
        slack (how far it is above that). Slots add exposure. Ceilings add ceiling, and excess,
        which counts the rounds that it got past its ceiling because no other group was there.
        """
        return self._frame(tables.group_columns)

    @property
    def unfinished(self) -> "pl.DataFrame":
        """The id, group and arm of each open decision, for `finish` or `cancel` to clear."""
        return self._frame(tables.open_columns, id=int, group=str, arm=str)

    def decisions(self) -> "pl.DataFrame":
        """The file's log: id, time, group, arm, probability, reward and cancelled.

        It also has the columns kind and slot, if any of its decisions has one.
        """
        from bfray.live.storing.history import read_history

        path = self._file_for("decisions").path
        with self._locked():
            self._dispatcher.pass_time()
        log = read_history(path, with_spells=False).decisions
        return log.drop(name for name in ("kind", "slot") if log[name].is_null().all())

    def prune(self, before: datetime | timedelta) -> int:
        """Delete from the file's log the decisions `before` a time, or older than an age.

        Returns how many. No later decision changes, and their rewards are still accepted.
        """
        file = self._file_for("prune")
        if isinstance(before, timedelta):
            if before < timedelta(0):
                raise InputError(f"an age of {before} would delete everything. Drop the minus sign")
            return file.prune(self._dispatcher.read_clock() - before.total_seconds())
        if not isinstance(before, datetime):
            raise InputError(f"{before!r} is not a time. Pass a datetime, or timedelta(days=90)")
        return file.prune(before.timestamp())

    def backup(self, path: File) -> None:
        """Copy the allocator's file to `path` as of one moment, while other calls go on.

        The backup is replaced whole or not at all. `Allocator.open` opens it.
        """
        file = self._file_for("backup")
        write_backup(file.path, full_path(path))

    def save(self, path: File) -> None:
        """Write the whole state to `path` as JSON. The file is replaced whole or not at all."""
        if is_allocator_file(path):
            raise InputError(f"{path} is an allocator's database. Save to another path")
        self._check_process()
        with self._saving:  # An older state must not overtake a newer one.
            write_state(path, self._state())

    @classmethod
    def load(
        cls, path: File, *, run_code: bool = False, clock: Clock | None = None, **settings: Any
    ) -> Self:
        """Go on from the state that `save` wrote to `path`, with the same choices under new ids.

        `run_code`, `clock` and any `settings` are as for `Allocator.open`.
        """
        return cls._around(opening.loaded(path, settings, run_code, clock))

    def close(self) -> None:
        """Let go of the file, if there is one. Every call is stored whether or not it is closed."""
        if self._file:
            self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_error: object) -> None:
        self.close()

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle it as `save` and `load` would. An allocator in a file opens that file again."""
        source = self._file.path if self._file else (FORMAT_VERSION, json.dumps(self._state()))
        dispatcher = self._dispatcher
        return self._rebuilt, (source, dispatcher.options.function, dispatcher.clock, True)

    def __deepcopy__(self, _memo: object = None) -> Self:
        rebuild, arguments = self.__reduce__()
        return rebuild(*arguments[:-1], False)  # type: ignore[no-any-return]

    __copy__ = __deepcopy__

    def __repr__(self) -> str:
        if self._file and self._file.is_closed:
            return f"Allocator({self._file.path}): closed"
        with self._locked():
            return tables.describe(self._dispatcher)

    @classmethod
    def _rebuilt(cls, source: Any, function: Any, clock: Clock | None, skips_ids: bool) -> Self:
        given: dict[str, Any] = {"policy": function} if function else {}
        if isinstance(source, Path):
            return cls.open(source, run_code=True, clock=clock, **given)
        if isinstance(source, dict):  # bfray 0.2 pickled the bare state of format 2.
            state = upgraded(source, 2)
        else:
            version, text = source
            check_format_version("the pickle", version, FORMAT_VERSION, "Load an earlier copy")
            state = upgraded(json.loads(text), version)
        dispatcher = opening.restored("the copy", state, given, True, clock)
        if skips_ids:
            dispatcher.decisions.skip_ids()
        return cls._around(dispatcher)

    @classmethod
    def _around(cls, dispatcher: Dispatcher, file: EventFile | None = None) -> Self:
        self = cls.__new__(cls)
        self._begin(dispatcher, file)
        return self

    def _begin(self, dispatcher: Dispatcher, file: EventFile | None = None) -> None:
        self._dispatcher = dispatcher
        self._file = file
        self._scale = dispatcher.options.scale
        self._lock: AbstractContextManager[Any] = file or threading.Lock()
        self._saving = threading.Lock()
        self._process = os.getpid()
        self._checked_until = 0.0

    def _check_process(self) -> None:
        """A child of a fork would repeat its parent's ids and choices, unless they share a file."""
        checked_until = monotonic() + _FORK_SECONDS
        if self._process != os.getpid():
            if not self._file:
                raise InputError(
                    "this allocator was made before the process forked, so each process would give "
                    "out the same ids and keep floors of its own. Share one with "
                    "Allocator.open(path, ...), or make or load it after the fork"
                )
            self._saving = threading.Lock()
            self._process = os.getpid()
        self._checked_until = math.inf if self._file else checked_until

    def _locked(self) -> AbstractContextManager[Any]:
        if monotonic() > self._checked_until:
            self._check_process()
        return self._lock

    def _change(self, change: RosterChange, arms: Names) -> None:
        with self._locked():
            self._dispatcher.pass_time()
            if self._dispatcher.has_pages:
                arms = by_group(arms, is_ordered=change == "add")
                changes.check_sizes(self._dispatcher, change, arms)
            changes.change_roster(self._dispatcher, change, arms)

    def _frame(
        self, columns: Callable[[Dispatcher], tables.FrameColumns], **types: Any
    ) -> "pl.DataFrame":
        import polars as pl  # A service that only decides need not install it.

        with self._locked():
            self._dispatcher.pass_time()
            return pl.DataFrame(columns(self._dispatcher), schema_overrides=types)

    def _state(self) -> SavedState:
        with self._locked():
            return state_of(self._dispatcher)

    def _file_for(self, method: str) -> EventFile:
        if not self._file:
            raise InputError(
                f"{method}() needs a file, and this allocator is in memory, where it keeps no log. "
                "Make it with Allocator.open(path, groups, ...)"
            )
        return self._file


def _stated(**values: object) -> dict[str, object]:
    given = {key: value for key, value in values.items() if value is not ...}
    if not given:
        raise InputError(f"there is nothing to set. Give {' or '.join(values)}")
    return given
