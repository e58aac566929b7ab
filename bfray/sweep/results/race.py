"""Racing configurations for one answer: more seeds go only to those whose case is still open.

The seeds double from stage to stage. The method follows Kim and Nelson, "A fully sequential
procedure for indifference-zone selection in simulation" (2001), and Birattari et al., "A racing
algorithm for configuring metaheuristics" (2002). Those drop a rival for good, and so often crown
a policy that fails only rarely. Here every rival is judged afresh at every stage.

A race is a pure function of the values that it is given, and knows nothing of workers or files.
"""

from collections.abc import Callable, Iterator
from enum import Enum, IntEnum

import numpy as np

from bfray.common.arrays import Booleans, Floats, Integers
from bfray.common.statistics import Estimate
from bfray.sweep.spec.question import FIRST_STAGE, WORST_SLACK, Condition, Contest, Goal, Question

# Given a configuration's id, a metric and a count, this gives the values of its first seeds.
# A run that failed has NaN.
ValuesBySeed = Callable[[str, str, int], Floats]

WINNERS_SEEDS = 256  # With these, a failure in more than about 1% of the runs has shown itself.
ESTIMATES_SEEDS = 64  # With fewer, a narrow interval is too often just a lucky one.


class Status(Enum):
    ANSWERED = "answered"
    UNDECIDED = "undecided"
    IMPOSSIBLE = "impossible"


class Standing(IntEnum):
    LEADS = 0
    OPEN = 1
    SETTLED = 2  # It is not better than the leader by more than `within`.
    BREAKS_A_CONDITION = 3
    HAS_FAILED_RUNS = 4


class Race:
    def __init__(self, question: Question, contest: Contest, most_seeds: int) -> None:
        self.question = question
        self.contest = contest
        self.most_seeds = most_seeds
        count = len(contest.config_ids)
        self.seeds: Integers = np.full(count, min(FIRST_STAGE, most_seeds))
        self.judged_seeds = self.seeds  # as they were in the last `judge`
        self.standings: Integers = np.full(count, Standing.OPEN)
        self.since_stage: Integers = np.zeros(count, np.int64)  # of each one's standing
        self.stage = 0  # how many have been judged
        self.is_over = False
        self.status = Status.UNDECIDED
        self.leader: int | None = None
        self.seeds_needed = np.nan  # by the hardest open case, where that can be told
        self._sign = -1.0 if question.goal is Goal.MAXIMIZE else 1.0  # Lower is then better.
        # The risk is shared among all the one-sided claims that could make the answer wrong.
        looks = 1 + max(0, int(np.ceil(np.log2(most_seeds / FIRST_STAGE))))
        on_means = sum(condition.metric != WORST_SLACK for condition in question.conditions)
        claims = (0 if contest.known_values else count - 1) + count * on_means
        self.risk = (1 - question.confidence) / (looks * max(claims, 1))

    def wanted(self) -> dict[str, int]:
        """Give the seeds that each configuration must have before the next `judge`, by id."""
        return self._with_baselines(self.seeds)

    @property
    def judged_runs(self) -> int:
        """How many runs the last `judge` went by."""
        return sum(self._with_baselines(self.judged_seeds).values())

    def _with_baselines(self, seeds: Integers) -> dict[str, int]:
        """A baseline needs as many seeds as any configuration that is set against it."""
        own = dict(zip(self.contest.config_ids, seeds.tolist(), strict=True))
        counts = dict(own)
        if self.question.baselines:
            for config_id, count in own.items():
                baseline = self.question.baselines[config_id]
                counts[baseline] = max(counts.get(baseline, 0), count)
        return counts

    def judge(self, values: ValuesBySeed) -> None:
        """Judge one stage, and either end the race or raise some `seeds`."""
        self.stage += 1
        self.judged_seeds = self.seeds.copy()
        if self.question.goal is Goal.ESTIMATE:
            self._judge_estimate(values)
            return
        own = self._objective(values)
        is_met, is_broken, has_failed, needed = self._conditions(values)
        has_failed |= np.isnan(own.mean)
        is_alive = ~is_broken & ~has_failed
        self.leader = leader = self._choose_leader(own, is_alive, is_met)
        is_open = is_alive.copy()
        if leader is not None:
            could_be_better, to_tell_apart = self._could_be_better(values, own, leader, is_alive)
            is_open &= could_be_better
            is_open[leader] = False
            needed = np.fmin(np.where(is_met, np.nan, needed), to_tell_apart)
        self._note_standings(is_open, is_broken, has_failed)
        self.seeds_needed = float(np.fmax.reduce(needed[is_open], initial=np.nan))
        is_sure = leader is not None and bool(is_met[leader])
        if not self._raise_seeds(is_open, is_sure):
            self.is_over = True
            if is_sure and not is_open.any():
                self.status = Status.ANSWERED
            elif is_broken.any() and not is_alive.any():
                self.status = Status.IMPOSSIBLE

    def _judge_estimate(self, values: ValuesBySeed) -> None:
        question = self.question
        seeds = int(self.seeds[0])
        samples = values(self.contest.config_ids[0], question.objective, seeds)
        if np.isnan(samples).any():
            self.standings[0] = Standing.HAS_FAILED_RUNS
            self.is_over = True
            return
        estimate = Estimate.of(samples)
        wanted = self._tolerance(float(estimate.mean))
        margin = float(estimate.margin(self.risk))
        self.leader = 0
        if margin <= wanted and seeds >= min(ESTIMATES_SEEDS, self.most_seeds):
            self.standings[0] = Standing.LEADS
            self.since_stage[0] = self.stage
            self.status = Status.ANSWERED
            self.is_over = True
        elif seeds == self.most_seeds:
            self.seeds_needed = np.ceil(seeds * (margin / wanted) ** 2) if wanted else np.nan
            self.is_over = True
        else:
            self.seeds[0] = min(2 * seeds, self.most_seeds)

    def _tolerance(self, best: float) -> float:
        return self.question.within * (abs(best) if self.question.is_relative else 1)

    def _by_seeds(self, chosen: Booleans, counts: Integers) -> Iterator[tuple[Integers, int]]:
        """Give the places of those that have equally many seeds, so that they form one array."""
        for count in np.unique(counts[chosen]).tolist():
            yield np.flatnonzero(chosen & (counts == count)), count

    def _rows(self, values: ValuesBySeed, metric: str, places: Integers, count: int) -> Floats:
        ids = self.contest.config_ids
        return np.array([values(ids[place], metric, count) for place in places.tolist()])

    def _objective(self, values: ValuesBySeed) -> Estimate:
        """Give each one's mean, turned so that lower is better. It is NaN if a run has failed."""
        if self.contest.known_values:
            known = self._sign * np.array(self.contest.known_values)
            return Estimate(self.seeds, known, np.zeros(len(known)))
        means = np.empty(len(self.seeds))
        for places, count in self._by_seeds(self.seeds > 0, self.seeds):
            means[places] = self._rows(values, self.question.objective, places, count).mean(axis=1)
        return Estimate(self.seeds, self._sign * means, np.full(len(means), np.nan))

    def _conditions(self, values: ValuesBySeed) -> tuple[Booleans, Booleans, Booleans, Floats]:
        """Say who surely meets them all, who surely breaks one, and who has failed runs.

        The last array has about the seeds that each would need to settle its open conditions.
        """
        count = len(self.seeds)
        is_met = np.ones(count, bool)
        is_broken = np.zeros(count, bool)
        has_failed = np.zeros(count, bool)
        needed = np.full(count, np.nan)
        for condition in self.question.conditions:
            for places, seeds in self._by_seeds(self.seeds > 0, self.seeds):
                room = self._room(values, condition, places, seeds)
                has_failed[places] |= np.isnan(room).any(axis=1)
                if condition.metric == WORST_SLACK:
                    low = high = room.min(axis=1)
                else:
                    estimate = Estimate.of(room)
                    _, low, high = estimate.interval(2 * self.risk)
                    still = np.where(low < 0, estimate.seeds_needed(2 * self.risk), np.nan)
                    needed[places] = np.fmax(needed[places], still)
                is_met[places] &= low >= 0
                is_broken[places] |= high < 0
        return is_met, is_broken & ~has_failed, has_failed, needed

    def _room(
        self, values: ValuesBySeed, condition: Condition, places: Integers, count: int
    ) -> Floats:
        """Say for each seed by how much the condition is met. It is negative where it is not."""
        metric = "min_floor_slack" if condition.metric == WORST_SLACK else condition.metric
        bounds: Floats | float = condition.bound
        if condition.is_of_baseline:
            baselines = (self.question.baselines[self.contest.config_ids[at]] for at in places)
            bounds = bounds * np.array([values(each, metric, count) for each in baselines])
        above = self._rows(values, metric, places, count) - bounds
        return above if condition.is_at_least else -above

    def _choose_leader(self, own: Estimate, is_alive: Booleans, is_met: Booleans) -> int | None:
        if self.contest.known_values:
            places = np.flatnonzero(is_alive & is_met)
            order = np.lexsort((-self.seeds[places], own.mean[places]))
        else:
            # One whose conditions can no longer be settled stays a rival.
            places = np.flatnonzero(is_alive & (is_met | (self.seeds < self.most_seeds)))
            # A good mean of a few seeds must first prove itself on as many as the leader has.
            order = np.lexsort((own.mean[places], -self.seeds[places]))
        return int(places[order[0]]) if len(places) else None

    def _could_be_better(
        self, values: ValuesBySeed, own: Estimate, leader: int, is_alive: Booleans
    ) -> tuple[Booleans, Floats]:
        """Say who may beat the leader by more than `within`, and what seeds would rule that out."""
        tolerance = self._tolerance(own.mean[leader])
        # This also catches a leader that was lucky on the few seeds that a rival shares with it.
        could_be = own.mean < own.mean[leader] - tolerance * (1 + 1e-12)
        needed = np.full(len(could_be), np.nan)
        if self.contest.known_values:
            return could_be, needed
        objective = self.question.objective
        shared = np.minimum(self.seeds, self.seeds[leader])
        for places, count in self._by_seeds(is_alive, shared):
            leaders = values(self.contest.config_ids[leader], objective, count)
            gaps = Estimate.of_differences(self._rows(values, objective, places, count), leaders)
            room = Estimate(gaps.seeds, self._sign * gaps.mean + tolerance, gaps.error)
            could_be[places] |= room.mean < room.margin(2 * self.risk)
            needed[places] = room.seeds_needed(2 * self.risk)
        return could_be, needed

    def _note_standings(self, is_open: Booleans, is_broken: Booleans, has_failed: Booleans) -> None:
        standings = np.where(is_open, Standing.OPEN, Standing.SETTLED)
        standings[is_broken] = Standing.BREAKS_A_CONDITION
        standings[has_failed] = Standing.HAS_FAILED_RUNS
        if self.leader is not None:
            standings[self.leader] = Standing.LEADS
        self.since_stage[standings != self.standings] = self.stage
        self.standings = standings

    def _raise_seeds(self, is_open: Booleans, is_sure: bool) -> bool:
        """Double the seeds of those that need them most. Return False if nobody's can help."""
        seeds = self.seeds
        leader = self.leader
        may_grow = seeds < self.most_seeds
        growing = is_open & may_grow
        if leader is not None:
            is_proven = is_sure and seeds[leader] >= WINNERS_SEEDS
            if self.contest.known_values:  # Only its own conditions matter to the leader.
                growing[leader] = not is_proven and not growing.any()
            elif (is_behind := growing & (seeds < seeds[leader])).any():
                growing = is_behind
            else:
                growing[leader] = not is_proven or is_open.any()
        growing &= may_grow
        self.seeds = np.where(growing, np.minimum(2 * seeds, self.most_seeds), seeds)
        return bool(growing.any())
