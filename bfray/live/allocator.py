"""`bfray.Allocator`: a built-in policy over named groups and arms."""

import os
import secrets
import threading
from collections import OrderedDict
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple, Self

from bfray.bandit.shares import floors_at, share_text
from bfray.common.errors import InputError, located
from bfray.common.limits import MAX_SEED
from bfray.common.numbers import whole
from bfray.engines.settings import Settings, read_settings
from bfray.live.engine import Engine
from bfray.live.log import Log, read_log, read_reward
from bfray.live.roster import Name, Roster
from bfray.live.state_file import caches_of, read_state, restore_caches, write_state
from bfray.plugins.find import find_code, names_code

Share = float | str | Fraction


class Decision(NamedTuple):
    id: int  # the round, counted from 1
    group: str
    arm: str
    probability: float  # of this arm, given that its group was chosen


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
        groups: Mapping[str, Iterable[str]],
        policy: str = "bf-ucb",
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
        log: Log | None = None,
        max_pending: int = 100_000,
    ) -> None:
        roster = Roster(groups)
        settings = read_settings(
            list(roster.groups),
            policy=policy,
            beta=beta,
            merit=find_code(str(merit), Path.cwd()) if names_code(merit) else merit,
            delta=delta,
            confidence=confidence,
            optimism=optimism,
            refresh=refresh,
            mean_range=mean_range,
            horizon=horizon,
        )
        with located("seed"):
            seed = secrets.randbits(63) if seed is None else whole(seed, 0, MAX_SEED)
        with located("max_pending"):
            max_pending = whole(max_pending, 1, 10**9)
        counts = None if log is None else read_log(log, roster)
        self._begin(roster, settings, seed, max_pending)
        if counts:
            self._engine.start_from(counts)

    def select(self) -> Decision:
        """Who gets the next round. Past `max_pending` unanswered decisions, the oldest expires."""
        with self._lock:
            arm, probability = self._engine.decide()
            name = self._roster.names[arm]
            self._decisions += 1
            self._selected[name[0]] += 1
            self._pending[self._decisions] = name
            if len(self._pending) > self._max_pending:
                self._pending.popitem(last=False)
            return Decision(self._decisions, *name, probability)

    def update(self, decision: Decision | int, reward: float) -> None:
        """Give a decision, or its id, its reward from 0 to 1; once, at any time."""
        reward = read_reward(reward)
        with self._lock:
            arm = self._roster.numbers.get(self._pending.pop(self._pending_id(decision)))
            if arm is not None:  # or it has retired since
                self._engine.observe(arm, reward)

    def add_arm(self, group: str, arm: str) -> None:
        """A new arm, which is tried soon."""
        with self._lock:
            self._reseat(self._roster.with_arm(group, arm))

    def retire_arm(self, group: str, arm: str) -> None:
        """It is never selected again. Its late rewards are accepted and not used."""
        with self._lock:
            self._reseat(self._roster.without_arm(group, arm))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state as JSON. The file is replaced whole or not at all."""
        with self._saving:  # so that an older state cannot overtake a newer one
            with self._lock:
                state = self._state()
            write_state(Path(path), state)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, run_code: bool = False) -> Self:
        """Continue exactly as the saved allocator would have.

        A state with a merit of your own holds that code, and loads only with `run_code=True`.
        """
        state = read_state(Path(path))
        settings = Settings.from_json(state["settings"])
        if settings.merit_code and not run_code:
            raise InputError(
                f"{path} holds the code of the merit {settings.merit}. "
                "If you trust the file, load it with run_code=True"
            )
        self = cls.__new__(cls)
        self._begin(Roster(dict(state["groups"])), settings, 0, state["max_pending"])
        self._decisions, self._selected = sum(state["selected"].values()), state["selected"]
        self._pending.update((key, (group, arm)) for key, group, arm in state["pending"])
        engine = self._engine
        engine.resume(state["counts"], self._selections(), state["position"])
        engine.stood_in, engine.just_tried = set(state["stood_in"]), state["just_tried"]
        restore_caches(engine.learner, state["caches"])
        return self

    def __repr__(self) -> str:
        with self._lock:
            roster, selected = self._roster, self._selections()
            rounds, waiting = self._decisions, len(self._pending)
        settings = self._settings
        rows = [["group", "arms", "beta", "floor", "selected", "share", "slack"]]
        floors = floors_at(settings.beta, [rounds])[0]
        for g, (group, count) in enumerate(zip(roster.groups, selected, strict=True)):
            rows.append([group, f"{roster.sizes[g]:,}", share_text(settings.beta[g])])
            rows[-1] += [f"{floors[g]:,}", f"{count:,}", f"{count / (rounds or 1):.1%}"]
            rows[-1].append(f"{count - floors[g]:,}")
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in rows]
        head = f"Allocator({settings.policy}, {settings.merit}): {rounds:,} decisions"
        return "\n".join([f"{head}, {waiting:,} awaiting a reward", *lines])

    def _begin(self, roster: Roster, settings: Settings, seed: int, max_pending: int) -> None:
        self._roster, self._settings, self._max_pending = roster, settings, max_pending
        self._engine = Engine(settings, roster.sizes, seed)
        self._decisions = 0
        self._selected = dict.fromkeys(roster.groups, 0)
        self._pending: OrderedDict[int, Name] = OrderedDict()
        self._lock, self._saving = threading.Lock(), threading.Lock()

    def _selections(self) -> list[int]:
        return [self._selected[group] for group in self._roster.groups]

    def _pending_id(self, decision: Any) -> int:
        if type(decision) is Decision and self._pending.get(decision[0]) == decision[1:3]:
            return decision[0]
        key = decision.id if isinstance(decision, Decision) else decision
        is_ours = isinstance(key, Integral) and not isinstance(key, bool)
        if is_ours and key is decision and key in self._pending:
            return int(key)
        if is_ours and 1 <= key <= self._decisions and key not in self._pending:
            raise InputError(
                f"decision {key} already has its reward, or expired behind "
                f"{self._max_pending:,} unanswered ones. Reward each once, or raise max_pending"
            )
        raise InputError(
            f"unknown decision {decision!r}. Pass one from this allocator's select(), "
            "or its id as an integer"
        )

    def _reseat(self, roster: Roster) -> None:
        old, names = self._engine, self._roster.names
        counts = dict(zip(names, old.counts(), strict=True))
        engine = Engine(self._settings, roster.sizes, 0)
        kept = [counts.get(name, (0, 0.0)) for name in roster.names]
        engine.resume(kept, self._selections(), old.position())
        engine.stood_in = {
            roster.numbers[names[a]] for a in old.stood_in if names[a] in roster.numbers
        }
        if old.just_tried is not None:
            engine.just_tried = roster.numbers.get(names[old.just_tried])
        self._roster, self._engine = roster, engine

    def _state(self) -> dict[str, Any]:
        engine = self._engine
        return {
            "settings": self._settings.to_json(),
            "groups": list(self._roster.groups.items()),  # a list, since their order matters
            "max_pending": self._max_pending,
            "selected": dict(self._selected),
            "pending": [[key, *name] for key, name in self._pending.items()],
            "counts": engine.counts(),
            "position": engine.position(),
            "stood_in": sorted(engine.stood_in),
            "just_tried": engine.just_tried,
            "caches": caches_of(engine.learner),
        }
