"""The report's tables: what to take, who kept the floors, and paired differences."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from bfray.bandit.shares import named_shares
from bfray.charts import style
from bfray.charts.style import Row
from bfray.common.arrays import Floats
from bfray.sweep.report.study import SCENARIO, UNFAIR, Entry, Study, grouped
from bfray.sweep.results.labels import label

_FEW_UNSERVED = 0.01


def choices(study: Study) -> list[Row]:
    """For each fair policy, the configuration that came nearest to it, and what that costs."""
    rows = []
    for scenario in grouped(study.entries, SCENARIO):
        unfair = [entry for entry in scenario if entry.policy == UNFAIR[0]] or scenario
        baseline = max(unfair, key=lambda entry: entry.final("reward_per_round").mean())
        rows += [_choice(study, entry, baseline) for entry in _fairest(study, scenario)]
    return rows


def _fairest(study: Study, entries: Iterable[Entry]) -> Iterator[Entry]:
    """Of those that kept every floor and can go live, the one with the least share error."""
    for rivals in grouped((e for e in entries if e.can_go_live), study.yardstick):
        for floors in dict.fromkeys(entry.config.settings.floors for entry in rivals):
            kept = [e for e in rivals if e.kept_floors and e.config.settings.floors == floors]
            errors = [entry.final("share_error").mean() for entry in kept]
            if np.isnan(errors).any():  # An earlier release did not count it in a changing world.
                errors = [entry.expected_share_error.mean() for entry in kept]
            if kept:
                yield kept[int(np.argmin(errors))]


def capacities(study: Study) -> list[Row]:
    """What each capacity leaves unserved, at worst over the configurations that are recommended."""
    rows: list[Row] = []
    for scenario in grouped(study.entries, SCENARIO) if "capacity" in study.tuned else ():
        by_capacity = grouped(_fairest(study, scenario), ["capacity"])
        is_settled = False
        for same in sorted(by_capacity, key=lambda e: e[0].config.settings.capacity or math.inf):
            worst = max(same, key=lambda entry: entry.final("unserved").mean())
            is_enough = bool(worst.final("unserved_share").mean() < _FEW_UNSERVED)
            rows.append(
                {"scenario": study.place(worst), "capacity": worst.settings.get("capacity", "none")}
                | style.interval(worst.final("unserved_share"), "unserved_")
                | {"is_least_enough": is_enough and not is_settled}
            )
            is_settled |= is_enough
    return rows


def beta_costs(study: Study) -> list[Row]:
    """What each β earns against the smallest, at the least capacity that is enough."""
    rows: list[Row] = []
    enough = {r["scenario"]: r["capacity"] for r in capacities(study) if r["is_least_enough"]}
    held = [key for key in (*study.yardstick, "floors") if key != "beta"]
    for scenario in grouped(study.entries, SCENARIO) if "beta" in study.tuned else ():
        families = grouped(_fairest(study, scenario), held)
        wanted = enough.get(study.place(scenario[0]))
        families = [f for f in families if f[0].settings.get("capacity") == wanted] or families
        family = max(families, key=len) if families else []
        family.sort(key=lambda entry: sum(entry.config.settings.beta))
        for entry in family if len(family) > 1 else ():
            most = family[0].final("reward_per_round").mean() or 1
            rows.append(
                {"scenario": study.place(entry), "beta": _by_name(entry)["beta"]}
                | {"take": study.name(entry, without=[*SCENARIO, "beta"])}
                | {"config_id": entry.config.id}
                | {"least_group_share": float(entry.final("least_group_share").mean())}
                | {"reward_per_round": float(entry.final("reward_per_round").mean())}
                | style.interval(family[0].minus(entry, "reward_per_round") / most, "cost_")
            )
    return rows


def _choice(study: Study, entry: Entry, baseline: Entry) -> Row:
    wanted = dict.fromkeys(["beta", *study.yardstick, "floors"])
    horizon, reward = entry.config.settings.horizon, entry.final("reward_per_round")
    learning, top = entry.final("regret") / horizon, entry.final("best_mean").mean() or 1
    most = baseline.final("reward_per_round").mean() or 1
    same = [k for k in study.tuned if entry.settings.get(k) == baseline.settings.get(k)]
    return (
        {
            "scenario": study.place(entry),
            "yardstick": label(_by_name(entry), wanted),
            "take": study.name(entry, without=[*SCENARIO, *wanted]),
            "config_id": entry.config.id,
            "least_group_share": float(entry.final("least_group_share").mean()),
            "fairness_regret": float(entry.final("fairness_regret").mean()),
            "wrong_arm_share": float(entry.expected_share_error.mean()),
            "share_error": float(entry.final("share_error").mean()),
            "unserved_share": float(entry.final("unserved_share").mean()),
            "reward_per_round": float(reward.mean()),
            "against": study.name(baseline, without=[*SCENARIO, *same]),
        }
        | style.interval(baseline.minus(entry, "reward_per_round") / most, "cost_")
        | style.interval((entry.final("best_mean") - reward) / top, "below_best_arm_")
        | _part((entry.final("best_mean") - entry.final("best_value")) / top, "merit")
        | _part((entry.final("best_value") - reward - learning) / top, "floors")
        | _part(learning / top, "learning")
    )


def _part(cost: Floats, name: str) -> Row:
    """Rounded, so that a cost of nothing is not shown as a difference of rounding errors."""
    return style.interval(cost.round(13) + 0.0, f"{name}_cost_")


def floors(study: Study) -> list[Row]:
    """The worst breaches first."""
    slacks = {entry: entry.final("min_floor_slack") for entry in study.entries}
    rows: list[Row] = [
        {
            "configuration": study.name(entry),
            "runs": len(slack),
            "runs_with_a_breach": int((slack < 0).sum()),
            "worst_breach": int(max(0, -slack.min())),
            "worst_seed": int(entry.seeds[slack.argmin()]) if slack.min() < 0 else None,
        }
        for entry, slack in slacks.items()
    ]
    return sorted(rows, key=lambda row: -row["worst_breach"])


def paired_differences(study: Study) -> list[Row]:
    rows = []
    for entry, reference in _pairs(study):
        row: Row = {"configuration": study.name(entry), "minus": reference.policy}
        if unshared := [k for k in study.tuned if k in reference.settings.keys() - entry.settings]:
            row["minus"] += f", {label(reference.settings, unshared)}"
        row["seeds"] = len(entry.minus(reference, "regret"))
        for metric in ("reward_per_round", "regret", "fairness_regret", "share_error"):
            row |= style.interval(entry.minus(reference, metric), f"{metric}_")
        rows += [row] if row["seeds"] else []
    return rows


def _by_name(entry: Entry) -> dict[str, str]:
    """Its settings, with the groups' names in an uneven β."""
    beta, groups = entry.config.settings.beta, entry.config.environment.groups
    named = {"beta": f"({named_shares(beta, groups)})"} if len(set(beta)) > 1 else {}
    return entry.settings | named


def _pairs(study: Study) -> Iterator[tuple[Entry, Entry]]:
    """Each configuration with one of the first-listed policy that has the same settings."""
    for rivals in grouped(study.entries, [*SCENARIO, *study.yardstick]):
        first = [entry for entry in rivals if entry.policy == rivals[0].policy]
        for entry in rivals:
            if entry.policy != rivals[0].policy:
                yield from ((entry, other) for other in first if _agree(study, entry, other))


def _agree(study: Study, entry: Entry, other: Entry) -> bool:
    keys = [key for key in study.tuned if key in entry.settings and key in other.settings]
    return all(entry.settings[key] == other.settings[key] for key in keys)
