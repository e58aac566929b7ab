"""The allocator against a plain model, under any order of calls."""

import math
import random
import tempfile
from collections import Counter, defaultdict, deque
from dataclasses import dataclass
from datetime import timedelta
from fractions import Fraction
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

from bfray import Allocator, InputError, NobodyFree
from tests.live.helpers import GROUPS, Clock

WAIT = 100
DECLINING, CALM = 150, 50  # rounds
# With these, the model knows every share, and so whose turn it is.
BY_WEIGHT = {"merit": "constant", "weights": {"senior": {"cy": 3, "di": 0.5}}}
OPTIONS = st.sampled_from(
    [
        {"policy": "bf-ucb"},
        {"policy": "bf-eb", "order": "turns", "floors": "steady"},
        {"policy": "bf-mean", "capacity": 2, "ceiling": 0.7},
        {"policy": "bf-eb", "floors": "steady", "ceiling": 0.6, "order": "turns"} | BY_WEIGHT,
        {"policy": "bf-eb", "floors": "steady", "capacity": 2, "order": "turns"} | BY_WEIGHT,
        {"policy": "gef", "floors": "steady", "weights": {"senior": {"di": 0}}},
        {"policy": "bf-eb", "wait": timedelta(seconds=WAIT)},
        {"policy": "bf-mean", "quota": "2 per 6", "order": "turns", "batch": 5},
        {"policy": "bf-eb", "wait": timedelta(seconds=WAIT), "capacity": 3},
        {"policy": "bf-ts", "wait": timedelta(seconds=WAIT), "quota": (3, timedelta(seconds=50))},
        {"policy": "bf-eb", "slots": [1, 0.5], "weights": {"new": {"bo": 0.5}}},
    ]
)


@dataclass(eq=False)
class Arm:
    group: str
    name: str
    capacity: float
    weight: float = 1.0
    is_paused: bool = False
    selected: int = 0
    count: float = 0
    total: float = 0
    owed: float = 0  # its shares of its group's rounds, less those that it got


@dataclass(eq=False)
class Made:
    arm: Arm
    time: float
    round: int
    attention: float
    present: set
    epoch: int
    shares: dict  # of the free arms of its group, by weight
    was_forced: bool  # Some group was absent, so a ceiling may have had to give way.
    reward: float | None = None
    is_open: bool = True
    is_cancelled: bool = False
    is_closed: bool = False  # Its reward has been counted.


class Desk(RuleBasedStateMachine):
    @initialize(options=OPTIONS, on_file=st.booleans())
    def start(self, options, on_file):
        self.folder = tempfile.TemporaryDirectory()
        self.path = Path(self.folder.name, "desk.db") if on_file else None
        self.options, self.clock = options, Clock()
        self.given = {"groups": GROUPS, "beta": 0.25, "seed": 0, "clock": self.clock} | options
        self.handles = [self.opened(), self.opened()] if on_file else [Allocator(**self.given)]
        # It makes the same calls, but is never saved, reopened or shared.
        self.twin, self.twin_ids = Allocator(**self.given), {}
        self.arms = [self.new_arm(group, name) for group in GROUPS for name in GROUPS[group]]
        for group, weights in options.get("weights", {}).items():
            for arm in self.arms:
                arm.weight = weights.get(arm.name, 1.0) if arm.group == group else arm.weight
        self.beta = dict.fromkeys(GROUPS, Fraction(1, 4))
        self.made, self.pruned, self.names = {}, set(), iter(range(10**6))
        self.time = self.rounds = self.epoch = 0
        self.kept = defaultdict(list)  # each arm's decisions that were not cancelled
        self.groups_with_known_turns = set(GROUPS) if "merit" in options else set()
        self.jump(0)

    def teardown(self):
        for handle in getattr(self, "handles", ()):
            handle.close()
        if hasattr(self, "folder"):
            self.folder.cleanup()

    def opened(self):
        return Allocator.open(self.path, **self.given)

    def new_arm(self, group, name):
        return Arm(group, name, self.options.get("capacity", math.inf))

    def both(self):
        """The handles take turns."""
        self.handles.reverse()
        return self.handles[0], self.twin

    def live(self):
        return [made for made in self.made.values() if not made.is_cancelled]

    def is_full(self, arm):
        own = self.kept[arm]
        quota = self.options.get("quota")
        if isinstance(quota, tuple):
            is_used_up = sum(made.time + 50 > self.time for made in own) >= 3
        else:
            is_used_up = bool(quota) and sum(made.round + 6 > self.rounds for made in own) >= 2
        return is_used_up or sum(made.is_open for made in own) >= arm.capacity

    def count(self, made):
        made.is_closed = True
        made.arm.count += made.attention
        made.arm.total += made.reward or 0

    @rule(
        data=st.data(),
        has_offer=st.booleans(),
        kind=st.sampled_from([None, None, "easy", "hard"]),
        times=st.integers(1, 6),
    )
    def select(self, data, has_offer, kind, times):
        offered = (
            data.draw(st.lists(st.sampled_from(self.arms), unique=True)) if has_offer else self.arms
        )
        offer = (
            {g: [a.name for a in offered if a.group == g] for g in self.beta} if has_offer else None
        )
        for _ in range(times):
            self.select_once(offered, offer, kind)

    def select_once(self, offered, offer=None, kind=None):
        """Return the id of the last decision that it made, if any."""
        free = [arm for arm in offered if not arm.is_paused and not self.is_full(arm)]
        slots = self.options.get("slots")
        calls = [each.select_page if slots else each.select for each in self.both()]
        if not free:
            for call in calls:
                with pytest.raises(NobodyFree):
                    call(offer, kind)
            self.rounds += 1
            return None
        page, twins = ([call(offer, kind)] if not slots else call(offer, kind) for call in calls)
        assert [d[1:3] for d in page] == [d[1:3] for d in twins]
        assert len({d[1:3] for d in page}) == len(page) == min(len(slots or [1]), len(free))
        for decision, twin, attention in zip(page, twins, slots or [1], strict=False):
            (arm,) = (a for a in free if (a.group, a.name) == decision[1:3])
            assert decision.id > max(self.made, default=0)
            present = {a.group for a in free}
            peers = [a for a in free if a.group == arm.group]
            if not arm.weight:
                on_page = {d[1:3] for d in page}
                assert all((a.group, a.name) in on_page for a in peers if a.weight)
            shares = self.take_turn(arm, peers)
            was_forced = present != set(self.beta)
            made = Made(
                arm, self.time, self.rounds, attention, present, self.epoch, shares, was_forced
            )
            self.made[decision.id] = made
            self.kept[arm].append(made)
            self.twin_ids[decision.id] = twin.id
            arm.selected += 1
        self.rounds += 1
        return decision.id

    def take_turn(self, arm, peers):
        weights = {a: a.weight for a in peers if a.weight} or dict.fromkeys(peers, 1)
        shares = {a: weight / sum(weights.values()) for a, weight in weights.items()}
        for other, share in shares.items():
            other.owed += share
        if arm.group in self.groups_with_known_turns:
            assert arm.owed > max(other.owed for other in shares) - 1e-5
        arm.owed -= 1
        return shares

    def take_back(self, key):
        made = self.made[key]
        self.settle("cancel", key)
        made.is_cancelled, made.is_open = True, False
        self.kept[made.arm].remove(made)
        made.arm.selected -= 1
        made.arm.owed += 1
        for other, share in made.shares.items():
            other.owed -= share
        self.rounds -= 1
        for later in self.made.values():
            later.round -= later.round > made.round

    def answer(self, key, reward):
        made = self.made[key]
        self.settle("update", key, reward)
        made.is_open = False
        if not made.is_closed:
            made.reward = reward
            if "wait" not in self.options:
                self.count(made)

    @precondition(lambda self: "slots" not in self.options and len(self.made) < 300)
    @rule(seed=st.integers(0, 99), lag=st.sampled_from([0, 3, 12]), offers=st.booleans())
    def work_for_long(self, seed, lag, offers):
        """One group declines half of its work, some rounds late. Then all is calm for a while."""
        rng, waiting = random.Random(seed), deque()
        decliner = rng.choice(list(GROUPS))
        for t in range(DECLINING + CALM):
            offered = self.arms
            if offers and t < DECLINING and rng.random() < 0.3:
                offered = rng.sample(self.arms, 2)
            offer = {g: [a.name for a in offered if a.group == g] for g in self.beta}
            waiting.append(self.select_once(offered, offer))
            while len(waiting) > (lag if t < DECLINING else 0):
                if (key := waiting.popleft()) is None:
                    continue
                group = self.made[key].arm.group
                if t < DECLINING and group == decliner and rng.random() < 0.5:
                    self.take_back(key)
                else:
                    self.answer(key, float(group != decliner))
        self.check_floors_and_ceilings()

    def check_floors_and_ceilings(self):
        """What cancellations took from a group has been made up, if it was there to take it."""
        counted = [made for made in self.live() if made.epoch == self.epoch]
        if len(counted) < CALM or any(made.was_forced for made in counted[-CALM // 2 :]):
            return
        for group in GROUPS:
            own = [made for made in counted if made.arm.group == group]
            assert len(own) >= int(self.beta[group] * sum(group in m.present for m in counted))
            if "ceiling" in self.options:
                chosen_freely = sum(not made.was_forced for made in own)
                assert chosen_freely < self.options["ceiling"] * len(counted) + 1

    def settle(self, method, key, *rest):
        handle, twin = self.both()
        getattr(handle, method)(key, *rest)
        getattr(twin, method)(self.twin_ids[key], *rest)

    def open_ids(self):
        return [key for key, made in self.made.items() if made.is_open and made.arm in self.arms]

    def draw_decision(self, data):
        key = data.draw(st.sampled_from(sorted({*list(self.made)[-12:], *self.open_ids()[:6]})))
        return key, self.made[key]

    @precondition(lambda self: self.made)
    @rule(data=st.data(), reward=st.sampled_from([0.0, 0.25, 1.0]))
    def update(self, data, reward):
        key, made = self.draw_decision(data)
        has_wait = "wait" in self.options
        if made.is_cancelled or (made.reward is not None and not (has_wait and made.is_closed)):
            if not has_wait or made.time + WAIT >= self.time:
                with pytest.raises(InputError, match="already has its reward"):
                    self.handles[0].update(key, reward)
            return
        self.answer(key, reward)

    @precondition(lambda self: self.made)
    @rule(data=st.data())
    def finish(self, data):
        key, made = self.draw_decision(data)
        self.settle("finish", key)
        made.is_open = False

    @precondition(lambda self: self.made and "slots" not in self.options)
    @rule(data=st.data())
    def cancel(self, data):
        key, made = self.draw_decision(data)
        if made.is_cancelled or made.reward is not None:
            with pytest.raises(InputError, match="too late"):
                self.handles[0].cancel(key)
        elif not made.is_closed:
            self.take_back(key)

    @rule(data=st.data(), is_paused=st.booleans())
    def pause(self, data, is_paused):
        arm = data.draw(st.sampled_from(self.arms))
        arm.is_paused = is_paused
        for each in self.both():
            (each.pause if is_paused else each.resume)(arm.group, arm.name)

    @rule(group=st.sampled_from([*GROUPS, "contractors"]))
    def add(self, group):
        self.arms.append(arm := self.new_arm(group, f"arm {next(self.names)}"))
        self.beta.setdefault(group, 0)
        self.arms.sort(key=lambda each: list(self.beta).index(each.group))
        for each in self.both():
            each.add_arms({group: [arm.name]})

    @rule(data=st.data())
    def retire(self, data):
        arm = data.draw(st.sampled_from(self.arms))
        if sum(other.group == arm.group for other in self.arms) > 1:
            self.arms.remove(arm)
            self.groups_with_known_turns.discard(arm.group)  # Its credit is handed on.
            for each in self.both():
                each.retire_arm(arm.group, arm.name)

    @rule(
        data=st.data(), weight=st.sampled_from([0, 0.5, 3]), capacity=st.sampled_from([None, 1, 4])
    )
    def set_arm(self, data, weight, capacity):
        arm = data.draw(st.sampled_from(self.arms))
        limits = {} if "slots" in self.options else {"capacity": capacity}
        arm.weight, arm.capacity = weight, (capacity or math.inf) if limits else arm.capacity
        for each in self.both():
            each.set_arm(arm.group, arm.name, weight=weight, **limits)

    @rule(percent=st.sampled_from([0, 10, 30]))
    def set_rules(self, percent):
        self.beta, self.epoch = dict.fromkeys(self.beta, Fraction(percent, 100)), self.epoch + 1
        for each in self.both():
            each.set_rules(beta=percent / 100)

    @rule(seconds=st.sampled_from([7, 60, 10**4, -500]), is_a_glitch=st.booleans())
    def move_the_clock(self, seconds, is_a_glitch):
        if seconds > 0:
            self.clock.now += seconds
            return self.jump(seconds)
        # It goes back and returns, or it goes far ahead and returns.
        step = 1e9 if is_a_glitch else seconds
        self.clock.now += step
        self.jump(max(step, 0))
        self.clock.now -= step
        return self.jump(0)

    def jump(self, seconds):
        self.time += seconds
        for each in self.both():
            assert each.arms.height == len(self.arms)
        for made in self.live() if "wait" in self.options else ():
            if not made.is_closed and made.time + WAIT < self.time:
                self.count(made)

    @rule()
    def start_again(self):
        if self.path:
            self.handles[0].close()
            self.handles[0] = self.opened()
        else:
            self.handles[0].save(state := Path(self.folder.name, "state.json"))
            self.handles[0] = Allocator.load(state, clock=self.clock)

    @precondition(lambda self: self.path)
    @rule()
    def prune(self):
        self.clock.now += 2
        self.jump(2)
        self.pruned |= set(self.made) - set(self.handles[0].decisions()["id"])
        before = self.handles[0].decisions()["id"].to_list()
        count = self.handles[0].prune(timedelta(seconds=1))
        assert self.handles[0].decisions()["id"].to_list() == before[count:]
        self.pruned |= set(before[:count])

    @precondition(lambda self: self.path)
    @rule()
    def read_the_log(self):
        log = self.handles[0].decisions().select("id", "arm", "reward", "cancelled").rows()
        kept = {key: made for key, made in self.made.items() if key not in self.pruned}
        rewards = [0.0 if m.is_closed and m.reward is None else m.reward for m in kept.values()]
        assert log == [
            (key, m.arm.name, r, m.is_cancelled)
            for (key, m), r in zip(kept.items(), rewards, strict=True)
        ]

    @invariant()
    def the_tables_are_the_models(self):
        handle = self.both()[0]
        open_ones = Counter(made.arm for made in self.live() if made.is_open)
        assert handle.arms.select(
            "arm", "selected", "rewards", "mean", "paused", "weight", "open"
        ).rows() == [
            (
                a.name,
                a.selected,
                a.count,
                a.total / a.count if a.count else None,
                a.is_paused,
                a.weight,
                open_ones[a],
            )
            for a in self.arms
        ]
        assert handle.unfinished["id"].to_list() == self.open_ids()
        counted = [made for made in self.live() if made.epoch == self.epoch]
        for group, floor, slack in handle.groups.select("group", "floor", "slack").rows():
            if "slots" in self.options:
                assert slack > -2
            elif group in GROUPS or self.beta[group] == 0 or self.epoch:
                assert floor == int(self.beta[group] * sum(group in m.present for m in counted))
                assert slack + floor == sum(made.arm.group == group for made in counted)
                assert slack >= -sum(made.is_cancelled for made in self.made.values())
        for group, row in zip(self.beta, handle.groups.to_dicts(), strict=True):
            forced = sum(made.was_forced and made.arm.group == group for made in counted)
            assert row.get("excess", 0) <= forced


TestDesk = Desk.TestCase
TestDesk.settings = settings(max_examples=50, stateful_step_count=30)
