"""The report's tables: what to take, who kept the floors, and paired differences."""

from collections.abc import Iterator

import numpy as np

from bfray.bandit.merits import Floats
from bfray.bandit.shares import named_shares
from bfray.report import style
from bfray.report.study import SCENARIO, Entry, Study, grouped
from bfray.report.style import Row
from bfray.results.labels import label


def choices(study: Study) -> list[Row]:
    """For each yardstick, the fairest configuration that kept every floor, and what it costs."""
    yardstick = study.yardstick
    rows = []
    for scenario in grouped(study.entries, SCENARIO):
        richest = max(scenario, key=lambda entry: entry.final("reward_per_round").mean())
        most = richest.final("reward_per_round").mean()
        for rivals in grouped(scenario, yardstick):
            kept = [entry for entry in rivals if entry.kept_floors]
            if not kept:
                continue
            best = min(kept, key=lambda entry: entry.final("fairness_regret").mean())
            loss = _differences(richest, best, "reward_per_round")
            shortfall = best.best_means - best.final("reward_per_round")
            rows.append(
                {
                    "scenario": study.place(best),
                    "yardstick": label(_by_name(best), dict.fromkeys(["beta", *yardstick])),
                    "take": study.name(best, without=[*SCENARIO, *yardstick]),
                    "config_id": best.config.id,
                    "least_group_share": float(best.final("least_group_share").mean()),
                    "fairness_regret": float(best.final("fairness_regret").mean()),
                    "reward_per_round": float(best.final("reward_per_round").mean()),
                    "against": study.name(richest, without=SCENARIO),
                }
                | style.interval(loss / (most or 1), "cost_")
                | style.interval(shortfall / (best.best_means.mean() or 1), "below_best_arm_")
            )
    return rows


def floors(study: Study) -> list[Row]:
    """The worst breaches first."""
    slacks = {entry: entry.final("min_floor_slack") for entry in study.entries}
    rows: list[Row] = [
        {
            "configuration": study.name(entry),
            "runs": len(slack),
            "runs_with_a_breach": int((slack < 0).sum()),
            "worst_breach": int(max(0, -slack.min())),
            "worst_seed": entry.seeds[slack.argmin()] if slack.min() < 0 else None,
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
        row["seeds"] = len(set(entry.seeds) & set(reference.seeds))
        for metric in style.TITLES:
            row |= style.interval(_differences(entry, reference, metric), f"{metric}_")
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


def _differences(entry: Entry, other: Entry, metric: str) -> Floats:
    """On the seeds that both have finished."""
    _, own, theirs = np.intersect1d(entry.seeds, other.seeds, return_indices=True)
    return np.asarray(entry.final(metric)[own] - other.final(metric)[theirs])
