"""Figures of where the runs ended: what fairness cost, and who got the rounds."""

import math
from collections.abc import Iterator, Sequence

import altair as alt
import numpy as np
import polars as pl

from bfray.charts import style
from bfray.charts.style import Figure, Row
from bfray.common.text import printable
from bfray.sweep.report.over_time import group_panels
from bfray.sweep.report.study import SCENARIO, Entry, Study, spread, spread_positions
from bfray.sweep.results.labels import label
from bfray.sweep.results.reduction import earlier_round

_AVERAGED = (
    " In a changing world the line is an average over time, so a fair policy's dots leave it if "
    "the group's rounds came unevenly."
)
_WHILE_FREE = (
    " With a capacity or quota, an arm earns its share only while it is free, so each policy has a "
    "line of its own."
)
_MOST_POINTS = 1000
_MOST_LABELLED_POINTS = 30
_MOST_GROUPS = 20
_MOST_ARM_ROWS = 2400
_MOST_EXPONENTS = 18  # in a panel


def price_of_fairness(study: Study) -> Iterator[Figure]:
    entries = spread(study.shown, _MOST_POINTS)
    others = [key for key in study.tuned if key != "beta"]
    frame = style.frame_of(
        study.heading(entry, study.place(entry))
        | {
            "line": printable(label(entry.settings, others)) or "unused",
            "beta": label(entry.settings, ["beta"]),
            "floors": "kept" if entry.kept_floors else "broken",
        }
        | style.interval(entry.final("least_group_share"), "share_")
        | style.interval(entry.final("reward_per_round"), "reward_")
        for entry in entries
    )
    most_reward = None if study.has_slots else 1
    frame = frame.with_columns(
        pl.col("share_low", "share_high").clip(0, 1),
        pl.col("reward_low", "reward_high").clip(0, most_reward),
    )
    x_title = f"Least-served group's share of the {study.unit}"
    y_title = style.TITLES["reward_per_round"]
    base = alt.Chart().encode(
        alt.X("share_mean:Q", title=x_title, axis=alt.Axis(format=".3~p", tickCount=6)).scale(
            padding=14
        ),
        alt.Y("reward_mean:Q", title=y_title, axis=style.axis()).scale(zero=False, padding=14),
        style.colour(frame, style.palette(study.policies)),
    )
    is_sparse = frame.height <= _MOST_LABELLED_POINTS
    has_dashes = "beta" in study.keys and 1 < frame["line"].n_unique() <= len(style.DASHES)
    shapes = alt.Scale(domain=["kept", "broken"], range=["circle", "cross"])
    legend = alt.Legend(symbolFillColor=style.INK)
    points = base.mark_point(filled=True, opacity=0.9).encode(
        alt.Shape("floors:N", title="Floors", scale=shapes, legend=legend),
        tooltip=style.tooltip(frame.drop("line", "beta")),
    )
    layers = [
        style.tapered(points, frame, lambda at: ((7 if is_sparse else 4) + 2 * at) ** 2),
        base.mark_line(strokeWidth=1.2, opacity=0.7).encode(
            style.dashes(frame, "line") if has_dashes else alt.Detail("line:N")
        ),
        base.mark_rule(opacity=0.6 if is_sparse else 0.15).encode(
            alt.Y("reward_low:Q", title=y_title), y2="reward_high:Q"
        ),
        base.mark_rule(opacity=0.6 if is_sparse else 0.15).encode(
            alt.X("share_low:Q", title=x_title), x2="share_high:Q"
        ),
    ]
    if is_sparse and "beta" in study.keys:
        # The labels of points that lie close together go above and below in turn.
        lift = alt.ExprRef("datum.neighbour % 2 ? -9 : 12")
        text = base.mark_text(align="left", dx=6, dy=lift, fontSize=10).encode(text="beta:N")
        from_top = [alt.SortField("reward_mean", "descending")]
        layers.append(
            text.transform_filter(alt.datum.floors == "kept")
            .transform_window(place="row_number()", sort=from_top, groupby=["beta"])
            .transform_filter(alt.datum.place == 1)
            .transform_calculate(column="round(datum.share_mean * 50)")
            .transform_window(neighbour="row_number()", sort=from_top, groupby=["column"])
        )
    yield style.figure(
        "price_of_fairness",
        "The price of fairness",
        "Each point is a configuration, and a line joins those that differ only in β. Further "
        "right is fairer to the least-served group and higher earns more, so a line's slope is "
        "what a larger guarantee costs.",
        frame,
        style.panels(frame, style.filtered(layers, "policy"), height=280),
    )


def group_pulls(study: Study) -> Iterator[Figure]:
    rows = []
    for entry in study.typical:
        groups = entry.config.environment.groups
        averages, kept = study.averages(entry), spread_positions(len(groups), _MOST_GROUPS)
        mean, low, high = (end[-1, kept] for end in averages["groups.share"].interval())
        rows.append(
            study.heading(entry, study.place(entry))
            | {"group": np.array([printable(groups[g]) for g in kept])}
            | {"floor": averages["groups.last_floor"].mean[kept]}
            | {"mean": mean, "low": low.clip(0), "high": high.clip(max=1)}
        )
    frame = style.frame_of(rows)
    title, is_wide = f"Share of the {study.unit}", max(len(row["group"]) for row in rows) > 5
    base = alt.Chart().encode(
        alt.X(
            "group:N",
            title=None,
            sort=None,
            axis=alt.Axis(labelAngle=-35 * is_wide, **style.fitted(frame["group"], 130)),
        ),
        alt.XOffset("policy:N", sort=study.policies),
        alt.Y("mean:Q", title=title, axis=alt.Axis(format="~%", tickCount=5)),
    )
    colours = style.colour(frame, style.palette(study.policies))
    layers = style.bars_against(base, frame, colours, "floor", title)
    is_cut = any(len(entry.config.environment.groups) > _MOST_GROUPS for entry in study.typical)
    yield style.figure(
        "group_pulls",
        "Each group's share, against its floor",
        f"A bar is a group's share of the {study.unit}, and the black line across it is its floor. "
        "A bar that ends below its line has broken the floor."
        + (f" {_MOST_GROUPS} of the groups are shown." if is_cut else ""),
        frame,
        style.panels(
            frame,
            style.filtered(layers, "policy"),
            columns=1 if is_wide else None,
            independent="xy",
        ),
        study.held(study.typical),
    )


def arm_pulls(study: Study) -> Iterator[Figure]:
    chosen, cut = group_panels(study)
    most = min(60, max(6, _MOST_ARM_ROWS // len(chosen)))
    rows = []
    for entry, g, panel in chosen:
        environment = entry.config.environment
        arms = environment.slices[g]
        kept = arms.start + np.array(spread_positions(environment.sizes[g], most))
        averages, names = study.averages(entry), ranked_names(study, entry, g, kept.tolist())
        mean, low, high = (end[kept] for end in averages["ranked.share"].interval())
        rows.append(
            study.heading(entry, panel)
            | {"arm": np.array(names), "arm_mean": averages["ranked.mean"].mean[kept]}
            | {"fair_share": averages["ranked.fair_share"].mean[kept]}
            | {"mean": mean, "low": low.clip(0), "high": high.clip(max=1)}
        )
    frame = style.frame_of(rows)
    title = f"Share of the group's {study.unit}"
    unit = 10.0 ** math.floor(
        math.log10(0.1 / max(max(e.config.environment.sizes) for e in study.typical))
    )
    ticks = [0, *(unit * 10**power for power in range(1 - round(math.log10(unit))))]
    base = alt.Chart().encode(
        alt.X("arm_mean:Q", title="Arm's mean", axis=style.axis(tickCount=4)).scale(
            zero=False, nice=False, padding=8
        ),
        alt.Y("mean:Q", title=title, axis=alt.Axis(format=".2~p", values=ticks)).scale(
            type="symlog", constant=unit, nice=False
        ),
    )
    coloured = base.encode(style.colour(frame, style.palette(study.policies)))
    dots = coloured.mark_circle(opacity=1).encode(tooltip=style.tooltip(frame))
    layers = [
        style.tapered(dots, frame, lambda at: (5 + 1.5 * at) ** 2),
        coloured.mark_area(opacity=style.band_opacity(frame)).encode(
            alt.Y("low:Q", title=title), y2="high:Q"
        ),
        base.mark_line(color="black", strokeWidth=0.8).encode(
            alt.Y("fair_share:Q", title=title), detail="policy:N"
        ),
    ]
    changing = _AVERAGED * any(entry.config.environment.changes for entry in study.typical)
    limits = (e.config.settings.capacity or e.config.settings.quota for e in study.typical)
    changing += _WHILE_FREE * any(limits)
    yield style.figure(
        "arm_pulls",
        "Each arm's share, against its fair share",
        f"A dot is an arm's share of its group's {study.unit}, and the line is the share that its "
        "merit earns, so dots on the line are fair. Where means are drawn for each seed, arms are "
        f"matched by rank; at most {most} arms a group are drawn." + changing + cut,
        frame,
        style.panels(frame, style.filtered(layers, "policy"), independent="xy"),
        study.held(study.typical),
    )


def ranked_names(study: Study, entry: Entry, group: int, places: Sequence[int]) -> list[str]:
    """The names of the arms at these places, with each group's arms sorted from worst to best."""
    environment = entry.config.environment
    if not environment.source.is_known_beforehand:
        return [f"rank {environment.slices[group].stop - at}" for at in places]
    order = np.lexsort((study.averages(entry)["arms.mean"].mean, environment.group_of_arm))
    return [printable(environment.arms[order[at]]) for at in places]


def growth_exponent(study: Study) -> Iterator[Figure]:
    nearby = [entry for key in study.tuned for same in study.slices(key) for entry in same]
    chosen = {*study.typical, *nearby}
    by_place: dict[str, list[Row]] = {}
    for entry in study.shown:
        if entry in chosen and (exponent := _exponent(entry)):
            place = study.place(entry)
            row = study.heading(entry, place, without=SCENARIO) | exponent
            by_place.setdefault(place, []).append(row)
    if not by_place:
        return
    kept = [spread(rows, _MOST_EXPONENTS) for rows in by_place.values()]
    frame = style.frame_of(row for rows in kept for row in rows)
    title = "Growth exponent of regret"
    names = alt.Axis(**style.fitted(frame["configuration"], 330))
    base = alt.Chart().encode(
        alt.X("mean:Q", title=title).scale(padding=10, zero=False),
        alt.Y("configuration:N", title=None, sort=None, axis=names),
        style.colour(frame, style.palette(study.policies)),
    )
    layers = [
        base.mark_circle(size=70, opacity=1).encode(tooltip=style.tooltip(frame)),
        base.mark_rule().encode(alt.X("low:Q", title=title), x2="high:Q"),
    ]
    guide = (
        alt.Chart().transform_aggregate(rows="count()").mark_rule(strokeDash=[4, 3], color="#888")
    )
    guides = [guide.encode(x=alt.datum(value)) for value in (0.5, 1)]
    height = 20 * max(map(len, kept)) + 10
    yield style.figure(
        "growth_exponent",
        "How fast regret grows",
        "The exponent a in regret ∝ tᵃ over the last nine tenths of the rounds: 1 is a policy that "
        "has stopped learning, and 0.5 is the paper's bound. Configurations whose regret is not "
        "clearly positive have none, and of a large grid only the most typical are shown.",
        frame,
        style.panels(frame, [*style.filtered(layers, "policy"), *guides], height, columns=1),
    )


def _exponent(entry: Entry) -> Row | None:
    """The growth exponent of the mean regret, with an interval by the delta method."""
    late, early = entry.final("regret"), entry.final("earlier_regret")
    horizon = entry.config.settings.horizon
    span = math.log(horizon / earlier_round(horizon))
    ends = [style.interval(regret) for regret in (late, early)]
    if span <= 0 or any(end["mean"] <= 1e-6 or end["low"] <= 0 for end in ends):
        return None
    influence = late / late.mean() - early / early.mean()
    return style.interval((math.log(late.mean() / early.mean()) + influence) / span)
