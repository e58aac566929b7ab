"""Figures of curves over the rounds."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from bfray.charts import colours, style
from bfray.charts.frames import FrameRow
from bfray.charts.quantities import Quantity, as_title
from bfray.charts.style import Figure
from bfray.common.statistics import Moments
from bfray.common.text import printable
from bfray.sweep.report.curves import (
    curve_row,
    curves,
    group_panels,
    metric_row,
    omissions,
    thinned,
)
from bfray.sweep.report.study import UNFAIR, Study, spread
from bfray.sweep.results.entries import Entry, grouped
from bfray.sweep.results.labels import label, symbol
from bfray.sweep.results.reduction import paired_rounds

_NEGATIVE_REGRET = (
    " Negative regret means that a policy earned more than the fair optimum, by breaking a floor "
    "or by favouring a group's best arms; in a fair policy it is a small effect of chance or of "
    "optimism."
)
_BANKED = (
    " In a changing world it can be large even so: total floors let a group's earlier lead pay for "
    "its later floor, while the optimum pays every floor as it goes."
)
_MOST_REGRET_FIGURES = 3
_MOST_POLICY_PANELS = 24
_MOST_LINES = 9  # in a panel of a figure that shows every configuration
_MOST_PANELS = 12  # in such a figure


def regret(study: Study) -> Iterator[Figure]:
    """Draw it by β, and again by each of the next keys that are swept."""
    keys = sorted(study.holdable, key=lambda key: key != "beta")
    varied = [key for key in keys if key == study.in_step(key)[0] and study.has_slice(key)]
    for number, key in enumerate(varied[:_MOST_REGRET_FIGURES] or [""]):
        families = [same for same in study.slices(key) if number == 0 or len(same) > 1]
        families, remark = _policy_panels(families)
        values = list(dict.fromkeys(e.settings.get(key) for same in families for e in same))
        kept = spread(values, len(colours.DASHES))
        remark += omissions(len(kept), len(values), "values")
        entries = [e for same in families for e in same if e.settings.get(key) in kept]
        rows = [
            metric_row(study, entry, f"{study.place(entry)}: {entry.policy}", "regret")
            | ({"line": printable(label(entry.settings, [key])) or "unused"} if key else {})
            for entry in entries
        ]
        frame = thinned(rows, is_log=False)
        yield style.figure(
            f"regret_by_{key}" if number else "regret",
            f"Regret over time, by {as_title(symbol(key))}" if key else "Regret over time",
            "The reward lost against the best policy that keeps the floors and shares each group "
            "by merit: a curve that flattens is a policy that is learning. Each panel has its own "
            "scale." + on_negatives(frame, study) + remark,
            frame,
            curves(frame, study, study.quantity("regret"), columns=_policy_columns(study, entries)),
            study.held(entries, key),
        )


def regret_parts(study: Study) -> Iterator[Figure]:
    families, remark = _policy_panels(study.slices())
    entries = [same[0] for same in families]
    parts = {"regret_within": "within groups", "regret_group": "between groups"}
    rows = [
        metric_row(study, entry, f"{study.place(entry)}: {entry.policy}", metric) | {"line": part}
        for entry in entries
        for metric, part in parts.items()
    ]
    frame = thinned(rows, is_log=False)
    yield style.figure(
        "regret_parts",
        "The two parts of regret",
        "Between groups is the cost of rounds that went to a weaker group beyond its floor; "
        "within groups is the cost of sharing a group's rounds other than by merit. They add up to "
        "the regret." + on_negatives(frame, study) + remark,
        frame,
        curves(frame, study, study.quantity("regret"), columns=_policy_columns(study, entries)),
        study.held(entries),
    )


def fairness_regret(study: Study) -> Iterator[Figure]:
    rows, subtitle = _every_curve(study, "fairness_regret")
    frame = thinned(rows, is_log=True)
    quantity = study.quantity("fairness_regret")
    yield style.figure(
        "fairness_regret",
        "Fairness regret over time",
        "In each round, the policy's shares within the chosen group are some distance from the "
        "fair shares. Fairness regret adds up those distances, so lower is fairer. A policy that "
        "never becomes fair climbs in a straight line, tenfold for every tenfold of rounds.",
        frame,
        curves(frame, study, quantity, is_log=True, y_unit=1, shares_y=True),
        subtitle,
    )


def own_metrics(study: Study) -> Iterator[Figure]:
    for metric in study.own_metrics:
        rows, subtitle = _every_curve(study, metric)
        frame = thinned(rows, is_log=False)
        quantity = study.quantity(metric)
        if frame["mean"].count():
            yield style.figure(
                f"metric_{metric}",
                f"{quantity.title} over time",
                "Your own metric, as a mean over the seeds at each recorded round.",
                frame,
                curves(frame, study, quantity, shares_y=True),
                subtitle,
            )


def policy_distance(study: Study) -> Iterator[Figure]:
    rows = []
    chosen, remark = group_panels(study)
    for entry, g, panel in chosen:
        distances = study.averages(entry)["groups.policy_distance"]
        ends = [end[:, g].clip(0, 2) for end in distances.interval()]
        rows.append(curve_row(study, entry, panel, entry.rounds, ends))
    frame = thinned(rows, is_log=True)
    yield style.figure(
        "policy_distance",
        "Distance from the fair policy, by group",
        "At 0 a group's rounds are shared exactly by merit; near 2 they all go to one arm. "
        "A fair learner falls towards 0 in every group." + remark,
        frame,
        curves(frame, study, Quantity("Distance from the fair shares"), is_log=True, y_unit=0.01),
        study.held(study.typical),
    )


def relative_reward(study: Study) -> Iterator[Figure]:
    rows = []
    entries = []
    references = {}
    for rivals in grouped(study.typical, study.world_keys):
        greedy = next((e for name in UNFAIR for e in rivals if e.policy == name), None)
        for entry in rivals:
            if greedy and greedy is not entry and (ratios := _ratios(study, entry, greedy)).count:
                t = paired_rounds(entry.config.settings.horizon)
                rows.append(curve_row(study, entry, study.place(entry), t, ratios.interval()))
                entries.append(entry)
                references[greedy.policy] = greedy
    if rows:
        name = " or ".join(references)
        frame = thinned(rows, is_log=True)
        yield style.figure(
            "relative_reward",
            f"Reward relative to {name}",
            f"The reward so far, divided by that of {name} on the same seed. That policy seeks "
            "only reward, so the gap below 1 is what fairness has cost by then. A value above 1 "
            f"means that {name} is still exploring, which hides that cost.",
            frame,
            curves(frame, study, Quantity(f"Reward ÷ {name}'s"), is_log=True),
            study.held(entries),
        )


def on_negatives(frame: pl.DataFrame, study: Study) -> str:
    text = _NEGATIVE_REGRET + _BANKED * any(entry.banks_rounds for entry in study.shown)
    return text if (frame["mean"] < -1e-6).any() else ""


def _every_curve(study: Study, metric: str) -> tuple[list[FrameRow], str]:
    """Give a curve for every configuration if all can be told apart, and else for typical ones."""
    panel_keys = _panel_keys(study)
    if panel_keys is None:
        rows = [metric_row(study, entry, study.place(entry), metric) for entry in study.typical]
        return rows, study.held(study.typical)
    line_keys = [key for key in study.keys if key not in (*study.scenario_keys, *panel_keys)]
    rows = []
    for same in grouped(study.entries, [*study.scenario_keys, *panel_keys]):
        parts = study.place(same[0]), printable(label(same[0].settings, panel_keys))
        for entry in same:
            row = metric_row(study, entry, ": ".join(filter(None, parts)), metric)
            if set(line_keys) - {"policy"}:
                row["line"] = printable(label(entry.settings, line_keys)) or entry.policy
            rows.append(row)
    return rows, ""


def _panel_keys(study: Study) -> list[str] | None:
    """Choose keys to give panels to, so that few enough lines are left. There may be no way."""

    def count(keys: Sequence[str]) -> int:
        return len(grouped(study.entries, keys))

    if "policy" in study.keys and count([*study.scenario_keys, *study.holdable]) <= _MOST_PANELS:
        return study.holdable
    keys = [key for key in study.keys if key not in study.scenario_keys]
    keys.sort(key=lambda key: count([key]))
    for split in range(len(keys)):
        if count([*study.scenario_keys, *keys[:split]]) > _MOST_PANELS:
            break
        if count(keys[split:]) <= _MOST_LINES:
            return keys[:split]
    return None


def _ratios(study: Study, entry: Entry, reference: Entry) -> Moments:
    """Divide the entry's reward so far by the reference's, on each seed that both have."""
    own_seeds, their_seeds = entry.shared_seeds(reference)
    own = study.store.finished.paired_rewards(entry.config)[own_seeds]
    greedy = study.store.finished.paired_rewards(reference.config)[their_seeds]
    # It goes a round at a time, since with many seeds a copy of all rounds would be large.
    by_round = [
        Moments.of(rewards / np.where(theirs > 0, theirs, np.nan).astype(float))
        for rewards, theirs in zip(own.T, greedy.T, strict=True)
    ]
    means, squares = np.array([(moments.mean, moments.squares) for moments in by_round]).T
    return Moments(len(own), means, squares)


def _policy_columns(study: Study, entries: Sequence[Entry]) -> int | None:
    """Give each policy a column, where that makes a full grid."""
    policies = len(grouped(entries, ["policy"]))
    scenarios = len(grouped(entries, study.scenario_keys))
    is_grid = len(grouped(entries, ["policy", *study.scenario_keys])) == policies * scenarios
    return policies if is_grid and 1 < policies <= 4 else None


def _policy_panels(families: list[list[Entry]]) -> tuple[list[list[Entry]], str]:
    """Give those that get a panel, and a remark if some get none."""
    return families[:_MOST_POLICY_PANELS], omissions(_MOST_POLICY_PANELS, len(families), "panels")
