"""The audit's charts."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from bfray.auditing import arms as verdicts
from bfray.auditing.findings import Findings
from bfray.auditing.groups import Case
from bfray.auditing.wording import Wording
from bfray.charts import style
from bfray.charts.style import Figure
from bfray.common.arrays import Integers
from bfray.common.text import cut, printable
from bfray.data.times import as_dates

_MOST_GROUPS, _MOST_ARMS, _STRETCHES = 12, 20, 200
_PULLS_IN_A_BAR = 15  # that a group gets at its floor, so that chance does not swamp the bars
_BLUE, _PALE_BLUE, _RED, _AMBER = "#0072B2", "#8fc1e0", "#D55E00", "#E69F00"
# A day, or the time of day between midnights.
_DATE_TICKS = (
    "utcFormat(datum.value, utchours(datum.value) + utcminutes(datum.value) + "
    "utcseconds(datum.value) ? '%H:%M:%S' : '%-d %b %Y')"
)
_MINUTE = timedelta(minutes=1)  # A shorter log is drawn by its rounds.
_COLOURS = {
    verdicts.TOO_FEW: _RED,
    verdicts.TOO_MANY: _AMBER,
    verdicts.EXPLORING: "#CC79A7",
    verdicts.UNSETTLED: "#5b6370",
    verdicts.FAIR: _BLUE,
    verdicts.UNKNOWN: "#b9bfc7",
}


def figures(found: Findings) -> Iterator[Figure]:
    shown = [case.group for case in found.worst_cases[:_MOST_GROUPS]]
    is_cut = len(found.log.groups) > _MOST_GROUPS
    remark = f" The {_MOST_GROUPS} groups that fared worst are shown." if is_cut else ""
    if len(found.log.groups) > 1:
        axis = _Axis(found)
        yield _slack(axis, _course(found, axis, shown, _STRETCHES), remark)
        floor = float(max(found.latest[g].beta for g in shown)) or 1 / len(found.log.groups)
        stretches = int(np.clip(found.log.rounds * floor / _PULLS_IN_A_BAR, 10, _STRETCHES // 2))
        yield _shares(axis, _course(found, axis, shown, stretches), remark)
    if found.judgement.alone < found.arms.height and found.arms["fair_share"].count():
        yield _arms(found, [found.log.groups[g] for g in shown], remark)


class _Axis:
    """The log's own times, if it has enough of them to draw, and otherwise its rounds."""

    def __init__(self, found: Findings) -> None:
        log = self.log = found.log
        self.words, self.timeline = Wording(found), found.cases[0].service.timeline
        self.checks, self.values = self.timeline.checks, None
        moments = log.moments
        # Times of day, and the ranks that stand for several columns, would make a poor axis.
        is_drawable = moments is not None and moments.dtype not in (pl.Duration, pl.UInt32)
        if moments is not None and is_drawable and moments[0] < moments[-1]:
            self.values = as_dates(moments)
            if log.time_ends is not None:
                self.checks = np.concatenate([[0], log.time_ends])
        self.is_dated = self.values is not None and self.values.dtype == pl.Datetime
        if self.values is not None and self.is_dated and self.values[-1] - self.values[0] < _MINUTE:
            self.values, self.is_dated = None, False

    def cuts(self, case: Case, stretches: int) -> Integers:
        """Rows at which to cut the case's part of the log, about evenly spaced."""
        first, end = case.rows
        count = max(round(stretches * (end - first) / self.log.rows), 1)
        cuts = np.linspace(first, end, count + 1).round().astype(np.int64)
        if self.checks is not None:
            cuts[1:-1] = self.checks[np.searchsorted(self.checks, cuts[1:-1])].clip(first, end)
        # A drought gets bars of its own, or the rounds around it could hide it.
        episodes = filter(None, [case.drought, case.excess])
        edges = np.array(
            [end for each in episodes for end in (each.first - 1, each.last)], np.int64
        )
        if self.timeline.rounds is not None:
            edges = np.searchsorted(self.timeline.rounds, edges)
        return np.unique(np.concatenate([cuts, edges]))

    def places(self, cuts: Integers) -> Any:
        """Where on the axis each cut lies. Dates are in milliseconds."""
        if self.values is None:
            return self.timeline.rounds_by(cuts)
        ends = self.values.gather([*np.minimum(cuts, self.log.rows - 1), 0, self.log.rows - 1])
        *places, first, last = (ends.dt.epoch("ms") if self.is_dated else ends).cast(pl.Float64)
        # The last time is given the usual length of one.
        step = (last - first) / max(
            self.log.rows if self.checks is None else len(self.checks) - 2, 1
        )
        exact = np.array(places) + step * (cuts == self.log.rows)
        # A page rounds its floats to six digits, which would move a date by hours.
        return exact if self.values.dtype.is_float() else np.ceil(exact).astype(np.int64)

    def bars(self, frame: pl.DataFrame) -> Any:
        title = self.words.round.title() if self.values is None else self.log.titles.time
        title = cut(printable(title), 40)
        if self.is_dated:
            labels = alt.Axis(tickCount=4, labelExpr=_DATE_TICKS, labelOverlap=True)
            x = alt.X("start:T", title=title, axis=labels, scale=alt.Scale(type="utc"))
        else:
            x = alt.X("start:Q", title=title, axis=style.axis(tickMinStep=1))
            x = x.scale(nice=False, zero=False)
        tips = style.tooltip(frame.drop("start", "end", "is_flagged"))
        return alt.Chart().encode(x, x2="end:T" if self.is_dated else "end:Q", tooltip=tips)


def _course(found: Findings, axis: _Axis, shown: list[int], stretches: int) -> pl.DataFrame:
    log, rows = found.log, []
    for case in sorted(
        (c for c in found.cases if c.group in shown), key=lambda c: shown.index(c.group)
    ):
        cuts = axis.cuts(case, stretches)
        slack, share = case.service.course(case.beta, cuts)
        places, rounds = axis.places(cuts), axis.timeline.rounds_by(cuts)
        is_flagged = np.full(len(share), case.is_short)
        for episode in filter(None, [case.drought, case.excess]):
            is_flagged |= (episode.first <= rounds[:-1] + 1) & (rounds[1:] <= episode.last)
        row = {"panel": printable(log.groups[case.group]), "start": places[:-1], "end": places[1:]}
        row |= {"after": rounds[:-1], "round": rounds[1:], "slack": slack, "share": share}
        row |= {
            "floor": float(case.beta),
            "ceiling": float(case.ceiling) if case.ceiling < 1 else np.nan,
        }
        row |= {"is_flagged": is_flagged}
        if log.times is not None:
            row["time"] = np.array([axis.words.time(max(end, 1)) for end in rounds[1:].tolist()])
        rows.append(row)
    frame = style.frame_of(rows)
    return frame if frame["ceiling"].count() else frame.drop("ceiling")


def _slack(axis: _Axis, course: pl.DataFrame, remark: str) -> Figure:
    frame = course.drop("share", "floor", "ceiling", strict=False)
    unit = "Top slots" if axis.log.pages else "Pulls"
    y = alt.Y("slack:Q", title=f"{unit} above the floor", axis=style.axis(tickMinStep=1))
    colour = (
        alt.when("datum.slack >= 0")
        .then(alt.value(_BLUE))
        .when("datum.is_flagged")
        .then(alt.value(_RED))
        .otherwise(alt.value(_AMBER))
    )
    bars = axis.bars(frame).mark_rect(strokeWidth=0.6)
    layers = [
        bars.encode(y, y2=alt.datum(0), color=colour, stroke=colour),
        alt.Chart().mark_rule(color=style.INK).encode(y=alt.datum(0)),
    ]
    return style.figure(
        "slack",
        "Ahead of the floor, or behind it",
        "This is what a group has had so far, less what its floor asks. Each bar is the lowest "
        "point in its stretch, so no break is hidden. Below the line the group is behind: in red "
        "where chance does not explain it, and otherwise in amber." + remark,
        frame,
        style.panels(frame, layers),
    )


def _shares(axis: _Axis, course: pl.DataFrame, remark: str) -> Figure:
    frame, title = course.drop("slack"), f"Share of the {axis.words.shared}"
    y = alt.Y("share:Q", title=title, axis=alt.Axis(format="~%", tickCount=5))
    is_outside = (
        "datum.share < datum.floor || (isValid(datum.ceiling) && datum.share > datum.ceiling)"
    )
    is_marked = alt.when(f"datum.is_flagged && ({is_outside})")
    colour = is_marked.then(alt.value(_RED)).otherwise(alt.value(_PALE_BLUE))
    bars = axis.bars(frame)
    layers = [
        # A stretch with no pulls at all has no bar to colour.
        bars.mark_rect(color="#fbe6d8").encode(
            opacity=is_marked.then(alt.value(1)).otherwise(alt.value(0))
        ),
        bars.mark_rect(strokeWidth=0.6).encode(y, y2=alt.datum(0), color=colour, stroke=colour),
        bars.mark_rule(color=style.INK).encode(alt.Y("floor:Q", title=title)),
    ]
    lines = "The black line is its floor."
    if "ceiling" in frame:
        layers.append(bars.mark_rule(color="#5B2A9D").encode(alt.Y("ceiling:Q", title=title)))
        lines = "The black line is its floor, and the purple line its ceiling."
    return style.figure(
        "shares",
        f"{title}, over time",
        f"Each bar is a group's share in one stretch. {lines} Bars dip under the floor by chance "
        "too. Red marks a group's worst stretch, if chance does not explain it." + remark,
        frame,
        style.panels(frame, layers, independent=""),
    )


def _arms(found: Findings, groups: list[str], remark: str) -> Figure:
    arms = found.arms.filter(pl.col("group").is_in(groups))
    doubt = (pl.col("share") - pl.col("fair_share")).abs()
    is_accused = pl.col("verdict").is_in(verdicts.ACCUSED)
    frame = (
        arms.sort(is_accused, doubt, descending=True, nulls_last=True, maintain_order=True)
        .filter(pl.int_range(pl.len()).over("group") < _MOST_ARMS)
        .sort(pl.col("group").cast(pl.Enum(groups)), -pl.col("fair_share"), nulls_last=True)
        .rename({"group": "panel"})
    )
    frame = frame.with_columns(
        pl.Series(name, map(printable, frame[name]), pl.String) for name in ("panel", "arm")
    )
    if frame.height < arms.height:
        remark += (
            f" Of a large group, the {_MOST_ARMS} arms furthest from their fair share are shown."
        )
    title = f"Share of the group's {'attention' if found.log.pages else 'pulls'}"
    labels = alt.Axis(
        ticks=False, labelPadding=8, domain=False, grid=True, **style.fitted(frame["arm"], 110)
    )
    base = alt.Chart().encode(
        alt.Y("arm:N", title=None, sort=None, axis=labels), tooltip=style.tooltip(frame)
    )
    scale = alt.Scale(domain=[*_COLOURS], range=[*_COLOURS.values()])
    layers = [
        base.mark_bar(color="#dde1e6", height=10).encode(
            alt.X("fair_share_low:Q", title=title, axis=alt.Axis(format="~%", tickCount=5)),
            x2="fair_share_high:Q",
        ),
        base.mark_tick(color=style.INK, size=14, opacity=1).encode(
            alt.X("fair_share:Q", title=title)
        ),
        base.mark_circle(size=70, opacity=1).encode(
            alt.X("share:Q", title=title), alt.Color("verdict:N", title="Verdict", scale=scale)
        ),
    ]
    columns, rows = min(len(groups), 2), max(frame["panel"].unique_counts())
    chart = style.panels(frame, layers, 18 * rows + 10, columns, independent="xy")
    chart.spec.width = 360 if columns > 1 else 560  # the arms' names take the rest
    return style.figure(
        "arms",
        "Each arm's share, beside its fair share",
        "A dot is the share that an arm got. The black mark is the share that its merit earns, and "
        "the grey bar is that share's 95% interval. A hardly tried arm has no mark." + remark,
        frame,
        chart,
    )
