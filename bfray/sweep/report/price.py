"""The figure of what fairness costs: reward against the least-served group's share."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import polars as pl

from bfray.charts import colours, style
from bfray.charts.frames import distinct, frame_of, rows_of
from bfray.charts.quantities import Quantity, tooltip
from bfray.charts.style import Figure
from bfray.sweep.report.curves import policy_colour
from bfray.sweep.report.study import REWARD_PER_ROUND, Study, spread
from bfray.sweep.results.entries import means
from bfray.sweep.results.labels import label

_MOST_POINTS = 1000
_MOST_LABELLED_POINTS = 30


def price_of_fairness(study: Study) -> Iterator[Figure]:
    entries = spread(study.shown, _MOST_POINTS)
    shares = rows_of(means(entries, "least_group_share"), "share_")
    rewards = rows_of(means(entries, "reward_per_round"), "reward_")
    frame = frame_of(
        study.heading(entry, study.place(entry))
        | {
            "line": study.name(entry, without=[*study.world_keys, "beta"]),
            "beta": label(entry.settings, ["beta"]),
            "floors": "kept" if entry.kept_floors else "broken",
        }
        | share
        | reward
        for entry, share, reward in zip(entries, shares, rewards, strict=True)
    )
    frame = frame.with_columns(pl.col("share_low", "share_high").clip(0, 1))
    lines = distinct(frame, "line")
    names_lines = frame["policy"].n_unique() < len(lines) <= len(colours.COLOURS)
    series = "line" if names_lines else "policy"
    if names_lines:
        colour = style.colour(frame, "line", "Line", colours.in_turn(lines))
    else:
        colour = policy_colour(study, frame)
    # A line must have a name in the legend, so with many, each policy keeps only its typical one.
    joined = {study.name(entry) for same in study.slices("beta") for entry in same}
    is_crowded = len(lines) > frame[series].n_unique()
    frame = frame.with_columns(is_joined=pl.col("configuration").is_in(joined) | (not is_crowded))
    which = "each policy's most typical ones" if is_crowded else "those"
    yield style.figure(
        "price_of_fairness",
        "The price of fairness",
        f"Each point is a configuration, and a line joins {which} that differ only in β. Further "
        "right is fairer to the least-served group and higher earns more, so a line's slope is "
        "what a larger guarantee costs.",
        frame,
        style.panels(frame, _layers(study, frame, series, colour), height=280),
        study.held(entries, *study.tuned),
    )


def _layers(study: Study, frame: pl.DataFrame, series: str, colour: alt.Color) -> list[Any]:
    share = Quantity(f"Least-served group's share of the {study.unit}", is_share=True)
    base = alt.Chart().encode(
        share.x("share_mean", tickCount=6).scale(padding=24, nice=False),
        REWARD_PER_ROUND.y("reward_mean").scale(zero=False, padding=14),
        colour,
    )
    is_sparse = frame.height <= _MOST_LABELLED_POINTS
    shapes = alt.Scale(domain=["kept", "broken"], range=["circle", "cross"])
    legend = alt.Legend(symbolFillColor=colours.INK)
    tips = tooltip(
        configuration="Configuration",
        floors="Floors",
        **share.with_interval("share_"),
        **REWARD_PER_ROUND.with_interval("reward_"),
    )
    points = base.mark_point(filled=True, opacity=0.9).encode(
        alt.Shape("floors:N", title="Floors", scale=shapes, legend=legend), tooltip=tips
    )
    smallest = 7 if is_sparse or series == "line" else 4
    whisker = base.mark_rule(opacity=0.6 if is_sparse else 0.15)
    layers = [
        style.tapered(points, frame, series, lambda at: (smallest + 2 * at) ** 2),
        base.mark_line(strokeWidth=1.2, opacity=0.7).transform_filter("datum.is_joined"),
        whisker.encode(alt.Y("reward_low:Q", title=REWARD_PER_ROUND.title), y2="reward_high:Q"),
        whisker.encode(alt.X("share_low:Q", title=share.title), x2="share_high:Q"),
    ]
    if (is_sparse or series == "line") and "beta" in study.keys:
        layers.append(_beta_labels(base))
    return style.filtered(layers, series, "floors")


def _beta_labels(base: Any) -> Any:
    """Label the highest point of each β. Labels that lie close go above and below in turn."""
    lift = alt.ExprRef("datum.neighbour % 2 ? -11 : 14")
    text = base.mark_text(align="left", dx=8, dy=lift, fontSize=10)
    from_top = [alt.SortField("reward_mean", "descending")]
    return (
        text.encode(text="beta:N", color=alt.value(colours.INK))
        .transform_filter(alt.datum.floors == "kept")
        .transform_window(place="row_number()", sort=from_top, groupby=["beta"])
        .transform_filter(alt.datum.place == 1)
        .transform_calculate(column="round(datum.share_mean * 50)")
        .transform_window(neighbour="row_number()", sort=from_top, groupby=["column"])
    )
