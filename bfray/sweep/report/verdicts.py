"""The tables of "Which to take": the fairest configurations, their ties, and what they cost."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from bfray.bandit.shares import named_shares
from bfray.charts.frames import FrameRow, interval
from bfray.common.arrays import Floats
from bfray.common.statistics import Estimate, find_least
from bfray.sweep.report.floors import why_kept
from bfray.sweep.report.study import CLAIM_RISK, UNFAIR, Study
from bfray.sweep.results.entries import Entry, by_seed, grouped
from bfray.sweep.results.labels import label

_FEW_UNSERVED = 0.01


class Tie(NamedTuple):
    """A rival that the seeds cannot tell from the best."""

    entry: Entry
    seeds_needed: float  # NaN if the seeds so far give no hint
    is_identical: bool


class Recommendation(NamedTuple):
    """The configuration that came nearest to one fair policy."""

    best: Entry
    ties: list[Tie]
    rivals: int


class Verdicts:
    """It finds each world's choices once, and makes the three tables from them."""

    def __init__(self, study: Study) -> None:
        self._study = study
        contests = [list(_contests(study, world)) for world in study.worlds]
        comparisons = sum(len(rivals) - 1 for world in contests for rivals in world)
        risk = CLAIM_RISK / max(comparisons, 1)
        self.by_world = [[_choose(rivals, risk) for rivals in world] for world in contests]

    def choices(self) -> list[FrameRow]:
        """For each fair policy, give the configuration that came nearest, and what that costs."""
        rows = []
        for world, choices in zip(self._study.worlds, self.by_world, strict=True):
            unfair = [entry for entry in world if entry.policy == UNFAIR[0]] or world
            baseline = _best_earner(unfair)
            rows += [self._choice_row(choice, baseline) for choice in choices]
        return rows

    def capacities(self) -> list[FrameRow]:
        """Say what each capacity leaves unserved, at worst over the configurations to take."""
        return [row for choices in self.by_world for row in self._capacity_rows(choices)]

    def beta_costs(self) -> list[FrameRow]:
        """Say what each β costs against no floor, at the least capacity that is enough."""
        study = self._study
        if "beta" not in study.tuned:
            return []
        held = [key for key in (*study.yardstick, "floors") if key != "beta"]
        rows = []
        for world, choices in zip(study.worlds, self.by_world, strict=True):
            enough = [r["capacity"] for r in self._capacity_rows(choices) if r["is_least_enough"]]
            families = grouped((choice.best for choice in choices), held)
            wanted = [each for each in families if each[0].settings.get("capacity") in enough]
            family = max(wanted or families or [[]], key=len)
            if len(family) > 1:
                floorless = [entry for entry in world if not any(entry.config.settings.beta)]
                family.sort(key=lambda entry: sum(entry.config.settings.beta))
                rows += [self._beta_row(entry, floorless) for entry in family]
        return rows

    def _capacity_rows(self, choices: list[Recommendation]) -> Iterator[FrameRow]:
        if "capacity" not in self._study.tuned:
            return
        by_capacity = grouped((choice.best for choice in choices), ["capacity"])
        by_capacity.sort(key=lambda same: same[0].config.settings.capacity or math.inf)
        is_settled = False
        for same in by_capacity:
            worst = max(same, key=lambda entry: entry.final("unserved").mean())
            unserved = interval(worst.final("unserved_share"), "unserved_")
            is_enough = bool(np.fmax.reduce([*unserved.values()]) < _FEW_UNSERVED)
            yield (
                {"scenario": self._study.world_name(worst)}
                | {"capacity": worst.settings.get("capacity", "none")}
                | unserved
                | {"is_least_enough": is_enough and not is_settled}
                | {"is_unclear": unserved["unserved_low"] < _FEW_UNSERVED and not is_enough}
            )
            is_settled |= is_enough

    def _beta_row(self, entry: Entry, floorless: list[Entry]) -> FrameRow:
        """Measure the cost against a twin with β = 0, or else work it out from the true means."""
        study = self._study
        others = [key for key in ("policy", *study.tuned) if key != "beta"]
        twins = (each for each in floorless if len(grouped([entry, each], others)) == 1)
        reward = entry.final("reward_per_round")
        if twin := next(twins, None):
            cost = twin.minus(entry, "reward_per_round")
            without_floors = twin.final("reward_per_round")[twin.shared_seeds(entry)[0]]
        else:
            cost = _floors_cost(entry)
            without_floors = reward + cost
        return {
            "scenario": study.world_name(entry),
            "beta": _by_name(entry)["beta"],
            "take": study.name(entry, without=[*study.world_keys, "beta"]),
            "config_id": entry.config.id,
            "least_group_share": float(entry.final("least_group_share").mean()),
            "reward_per_round": float(reward.mean()),
            **interval(_part_of(cost, without_floors), "cost_"),
            "cost_is": "no floor" if twin is entry else "measured" if twin else "worked out",
        }

    def _choice_row(self, choice: Recommendation, baseline: Entry) -> FrameRow:
        study = self._study
        entry = choice.best
        wanted = dict.fromkeys(["beta", *study.yardstick, "floors"])
        settled = [*study.world_keys, *wanted]
        same = [k for k in study.tuned if entry.settings.get(k) == baseline.settings.get(k)]
        reward = entry.final("reward_per_round")
        best_arm = entry.final("best_mean")
        costs = {
            "below_best_arm_": best_arm - reward,
            "merit_cost_": best_arm - entry.final("best_value"),
            "floors_cost_": _floors_cost(entry),
            "learning_cost_": entry.final("regret") / entry.config.settings.horizon,
        }
        share_error = Estimate.of(entry.final("share_error"))
        needed = [tie.seeds_needed for tie in choice.ties if not math.isnan(tie.seeds_needed)]
        below_baseline = baseline.minus(entry, "reward_per_round")
        row = {
            "scenario": study.world_name(entry),
            "yardstick": label(_by_name(entry), wanted),
            "take": study.name(entry, without=settled),
            "config_id": entry.config.id,
            "least_group_share": float(entry.final("least_group_share").mean()),
            "fairness_regret": float(entry.final("fairness_regret").mean()),
            "wrong_arm_share": float(entry.expected_share_error.mean()),
            "share_error": float(share_error.mean),
            "unserved_share": float(entry.final("unserved_share").mean()),
            "reward_per_round": float(reward.mean()),
            "against": study.name(baseline, without=[*study.world_keys, *same]),
            **interval(_part_of(below_baseline, baseline.final("reward_per_round")), "cost_"),
        }
        for prefix, cost in costs.items():
            row |= interval(_part_of(cost, best_arm), prefix)
        return row | {
            "share_error_margin": float(share_error.margin()),
            "is_baseline": entry is baseline,
            "rivals": choice.rivals,
            "ties": [study.name(tie.entry, without=settled) for tie in choice.ties],
            "tied_ids": [tie.entry.config.id for tie in choice.ties],
            "identical_ties": sum(tie.is_identical for tie in choice.ties),
            "seeds_needed": int(max(needed)) if needed else None,
            "why_kept": why_kept(study, entry),
        }


def _best_earner(entries: list[Entry]) -> Entry:
    """Go by the seeds that all have. Other seeds may have drawn better means."""
    rewards = by_seed(entries, [entry.final("reward_per_round") for entry in entries])
    is_shared = ~np.isnan(rewards).any(axis=0)
    compared = rewards[:, is_shared] if is_shared.any() else rewards
    return entries[int(np.nanmean(compared, axis=1).argmax())]


def _contests(study: Study, world: Iterable[Entry]) -> Iterator[list[Entry]]:
    """Put together the rivals for each fair policy that never failed and can go live."""
    sound = (entry for entry in world if entry.kept_floors and not entry.has_failed_runs)
    able = (entry for entry in sound if entry.config.can_go_live)
    for rivals in grouped(able, study.yardstick):
        for floors in dict.fromkeys(entry.config.settings.floors for entry in rivals):
            yield [entry for entry in rivals if entry.config.settings.floors == floors]


def _choose(rivals: list[Entry], risk: float) -> Recommendation:
    if len(rivals) == 1:
        return Recommendation(rivals[0], [], 0)
    errors = [entry.final("share_error") for entry in rivals]
    if any(np.isnan(own).any() for own in errors):  # Early releases did not always count it.
        errors = [entry.expected_share_error for entry in rivals]
    least = find_least(by_seed(rivals, errors), risk)
    tied = sorted(np.flatnonzero(least.is_tied), key=lambda at: errors[at].mean())
    ties = [Tie(rivals[at], least.seeds_needed[at], bool(least.is_identical[at])) for at in tied]
    return Recommendation(rivals[least.leader], ties, len(rivals) - 1)


def _floors_cost(entry: Entry) -> Floats:
    """Give what the fair policy loses in a round by its floors and ceilings, for each seed."""
    learning = entry.final("regret") / entry.config.settings.horizon
    return entry.final("best_value") - entry.final("reward_per_round") - learning


def _part_of(cost: Floats, whole: Floats) -> Floats:
    """Divide by the mean of `whole`. Rounding keeps a cost of nothing from showing as 1e-17."""
    return np.asarray((cost / (abs(Estimate.of(whole).mean) or 1)).round(13) + 0.0)


def _by_name(entry: Entry) -> dict[str, str]:
    """Give its settings, with the groups' names in an uneven β."""
    beta = entry.config.settings.beta
    if len(set(beta)) == 1:
        return entry.settings
    return entry.settings | {"beta": f"({named_shares(beta, entry.config.environment.groups)})"}
