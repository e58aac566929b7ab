"""Figures of curves over the rounds."""

from collections.abc import Iterator, Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl
from numpy.typing import NDArray

from bfray.charts import style
from bfray.charts.style import Figure, Row
from bfray.common.arrays import Floats
from bfray.common.statistics import ENDS, Moments
from bfray.common.text import printable
from bfray.sweep.report.study import (
    SCENARIO,
    UNFAIR,
    Entry,
    Study,
    grouped,
    spread,
    spread_positions,
)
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
_MOST_ROWS = 2400
_MOST_REGRET_FIGURES = 3
_MOST_POLICY_PANELS = 24


def regret(study: Study) -> Iterator[Figure]:
    """By β, and again by each of the next swept settings."""
    keys = sorted(study.tuned, key=lambda key: key != "beta")
    varied = [key for key in keys if study.has_slice(key)]
    for number, key in enumerate(varied[:_MOST_REGRET_FIGURES] or [""]):
        families = [same for same in study.slices(key) if number == 0 or len(same) > 1]
        families, cut = _policy_panels(families)
        values = list(dict.fromkeys(e.settings.get(key) for same in families for e in same))
        kept = spread(values, len(style.DASHES))
        cut += _omissions(len(kept), len(values), "values")
        entries = [
            entry for same in families for entry in [e for e in same if e.settings.get(key) in kept]
        ]
        frame = _frame(
            [
                _series(study, entry, f"{study.place(entry)}: {entry.policy}", "regret")
                | ({"line": printable(label(entry.settings, [key])) or "unused"} if key else {})
                for entry in entries
            ],
            is_log=False,
        )
        yield style.figure(
            f"regret_by_{key.replace('.', '_')}" if number else "regret",
            f"Regret over time, by {symbol(key)}" if key else "Regret over time",
            "The reward lost against the best policy that keeps the floors and shares each group "
            "by merit: a curve that flattens is a policy that is learning. Each panel has its own "
            "scale." + on_negatives(frame, study) + cut,
            frame,
            curves(frame, study, "Regret", columns=_policy_columns(entries)),
            study.held(entries, key),
        )


def regret_parts(study: Study) -> Iterator[Figure]:
    families, cut = _policy_panels(study.slices())
    entries = [same[0] for same in families]
    parts = {"regret_within": "within groups", "regret_group": "between groups"}
    frame = _frame(
        [
            _series(study, entry, f"{study.place(entry)}: {entry.policy}", metric) | {"line": part}
            for entry in entries
            for metric, part in parts.items()
        ],
        is_log=False,
    )
    yield style.figure(
        "regret_parts",
        "The two parts of regret",
        "Between groups is the cost of rounds that went to a weaker group beyond its floor; "
        "within groups is the cost of sharing a group's rounds other than by merit. They add up to "
        "the regret." + on_negatives(frame, study) + cut,
        frame,
        curves(frame, study, "Regret", columns=_policy_columns(entries)),
        study.held(entries),
    )


def fairness_regret(study: Study) -> Iterator[Figure]:
    rows = [_series(study, e, study.place(e), "fairness_regret") for e in study.typical]
    frame = _frame(rows, is_log=True)
    yield style.figure(
        "fairness_regret",
        "Fairness regret over time",
        "In each round, the policy's shares within the chosen group are some distance from the "
        "fair shares. Fairness regret adds up those distances, so lower is fairer. A policy that "
        "never becomes fair climbs in a straight line, tenfold for every tenfold of rounds.",
        frame,
        curves(frame, study, "Fairness regret", is_log=True, y_unit=1),
        study.held(study.typical),
    )


def policy_distance(study: Study) -> Iterator[Figure]:
    rows = []
    chosen, cut = group_panels(study)
    for entry, g, panel in chosen:
        distances = study.averages(entry)["groups.policy_distance"]
        ends = [end[:, g].clip(0, 2) for end in distances.interval()]
        rows.append(curve_row(study, entry, panel, entry.rounds, ends))
    frame = _frame(rows, is_log=True)
    yield style.figure(
        "policy_distance",
        "Distance from the fair policy, by group",
        "At 0 a group's rounds are shared exactly by merit; near 2 they all go to one arm. "
        "A fair learner falls towards 0 in every group." + cut,
        frame,
        curves(frame, study, "Distance from the fair shares", is_log=True, y_unit=0.01),
        study.held(study.typical),
    )


def relative_reward(study: Study) -> Iterator[Figure]:
    greedy = {e.scenario: e for name in UNFAIR[::-1] for e in study.typical if e.policy == name}
    entries = [e for e in study.typical if greedy.get(e.scenario, e) is not e]
    name = " or ".join(dict.fromkeys(entry.policy for entry in greedy.values()))
    rows = []
    for entry in entries:
        ratios = _paired_ratios(study, entry, greedy[entry.scenario])
        if ratios.count:
            t = paired_rounds(entry.config.settings.horizon)
            rows.append(curve_row(study, entry, study.place(entry), t, ratios.interval()))
    if rows:
        frame = _frame(rows, is_log=True)
        yield style.figure(
            "relative_reward",
            f"Reward relative to {name}",
            f"The reward so far, divided by that of {name} on the same seed. That policy seeks "
            "only reward, so the gap below 1 is what fairness has cost by then. A value above 1 "
            f"means that {name} is still exploring, which hides that cost.",
            frame,
            curves(frame, study, f"Reward ÷ {name}'s", is_log=True),
            study.held(entries),
        )


def group_panels(study: Study) -> tuple[list[tuple[Entry, int, str]], str]:
    """Each typical entry with each group that has a panel, and a sentence if some have none."""
    scenarios = grouped(study.typical, SCENARIO)
    most = max(2, style.MOST_PANELS // len(scenarios))
    chosen = [
        (entry, g, f"{study.place(entry)}: {printable(entry.config.environment.groups[g])}")
        for entries in scenarios
        for g in spread_positions(len(entries[0].config.environment.groups), most)
        for entry in entries
    ]
    largest = max(len(entry.config.environment.groups) for entry in study.typical)
    return chosen, _omissions(most, largest, "groups")


def curves(
    frame: pl.DataFrame,
    study: Study,
    title: str,
    is_log: bool = False,
    y_unit: float | None = None,
    columns: int | None = None,
    is_share: bool = False,
) -> Any:
    """Lines with bands. With `y_unit`, the y axis is logarithmic above it and linear below."""
    x_scale = alt.Scale(type="log" if is_log else "linear", nice=False)
    x_ticks = _decades(frame["round"], 1) if is_log else {"tickCount": 4}
    y_scale, y_ticks = alt.Scale(zero=not is_log), {}
    if y_unit:
        y_scale = alt.Scale(type="symlog", constant=y_unit, nice=False)
        y_ticks = _decades(frame["mean"], y_unit)
    y_axis = alt.Axis(format="~%", tickCount=5) if is_share else style.axis(**y_ticks)
    base = alt.Chart().encode(
        alt.X("round:Q", title="Round", scale=x_scale, axis=style.axis(**x_ticks)),
        alt.Y("mean:Q", title=title, scale=y_scale, axis=y_axis),
        style.colour(frame, style.palette(study.policies)),
    )
    line = base.mark_line(strokeWidth=1.8, strokeJoin="round")
    band = base.mark_area(opacity=style.band_opacity(frame)).encode(
        alt.Y("low:Q", title=title), y2="high:Q"
    )
    fields = ["policy"]
    if "line" in frame.columns:
        line, band = line.encode(style.dashes(frame, "line")), band.encode(detail="line:N")
        fields.append("line")
    else:
        line = style.tapered(line, frame, lambda at: 1.4 + at)
    is_single = frame["round"].n_unique() == 1
    hover = base.mark_circle(size=70, opacity=int(is_single)).encode(tooltip=style.tooltip(frame))
    layers = style.filtered([line, band, hover], *fields)
    if "floor" in frame.columns:
        floor = alt.Chart().mark_line(color="black", strokeDash=[4, 3], strokeWidth=1)
        layers.append(floor.encode(x="round:Q", y=alt.Y("min(floor):Q", title=title)))
    return style.panels(frame, layers, columns=columns, independent="" if is_share else "y")


def _decades(values: pl.Series, least: float) -> dict[str, Any]:
    first, last = np.log10(least), np.log10(max(least, *values.drop_nulls()))
    return {"values": (10 ** np.arange(first, last + 0.01, 1 + (last - first) // 8)).tolist()}


def _series(study: Study, entry: Entry, panel: str, metric: str) -> Row:
    ends = list(study.averages(entry)[f"curves.{metric}"].interval())
    if metric == "fairness_regret":
        ends[1] = ends[1].clip(0)
    return curve_row(study, entry, panel, entry.rounds, ends)


def curve_row(
    study: Study, entry: Entry, panel: str, t: NDArray[np.int64], ends: Sequence[Floats]
) -> Row:
    columns = dict(zip(ENDS, ends, strict=True))
    return study.heading(entry, panel) | {"round": t} | columns


def _frame(rows: list[Row], is_log: bool) -> pl.DataFrame:
    """Thinned evenly along the axis. A logarithmic one starts after the noisiest rounds."""
    count = min(80, max(8, _MOST_ROWS // len(rows)))
    thinned = []
    for row in rows:
        t = row["round"]
        first = 10 if t[-1] >= 1000 else 1
        wanted = np.geomspace(first, t[-1], count) if is_log else np.linspace(1, t[-1], count)
        kept = np.unique(t.searchsorted(wanted.round()).clip(max=len(t) - 1))
        thinned.append({k: v[kept] if isinstance(v, np.ndarray) else v for k, v in row.items()})
    return style.frame_of(thinned)


def _paired_ratios(study: Study, entry: Entry, reference: Entry) -> Moments:
    own, greedy = (
        study.store.finished.paired_rewards(e.config)[shared]
        for e, shared in zip((entry, reference), entry.shared_seeds(reference), strict=True)
    )
    # A round at a time, since with many seeds a copy of all rounds would be large.
    by_round = [
        Moments.of(rewards / np.where(theirs > 0, theirs, np.nan).astype(float))
        for rewards, theirs in zip(own.T, greedy.T, strict=True)
    ]
    means, squares = np.array([(moments.mean, moments.squares) for moments in by_round]).T
    return Moments(len(own), means, squares)


def _policy_columns(entries: Sequence[Entry]) -> int | None:
    """A column a policy, where that makes a full grid."""
    policies, scenarios = {e.policy for e in entries}, {e.scenario for e in entries}
    is_grid = len({(e.policy, e.scenario) for e in entries}) == len(policies) * len(scenarios)
    return len(policies) if is_grid and 1 < len(policies) <= 4 else None


def _policy_panels(families: list[list[Entry]]) -> tuple[list[list[Entry]], str]:
    """Those that get a panel, and a sentence if some get none."""
    return families[:_MOST_POLICY_PANELS], _omissions(_MOST_POLICY_PANELS, len(families), "panels")


def on_negatives(frame: pl.DataFrame, study: Study) -> str:
    text = _NEGATIVE_REGRET + _BANKED * any(entry.banks_rounds for entry in study.shown)
    return text if (frame["mean"] < -1e-6).any() else ""


def _omissions(shown: int, total: int, things: str) -> str:
    return f" {shown} of the {total:,} {things} are shown." if shown < total else ""
