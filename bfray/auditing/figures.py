"""The audit's charts."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any, NamedTuple

import altair as alt
import numpy as np
import polars as pl

from bfray.auditing.arms import ACCUSED, Verdict
from bfray.auditing.findings import Findings
from bfray.auditing.groups import Case
from bfray.auditing.wording.phrases import Phrases
from bfray.charts import style
from bfray.charts.colours import BLUE, GREEN, GREY, INK, PURPLE, VERMILION
from bfray.charts.frames import frame_of
from bfray.charts.quantities import Quantity, as_title, tooltip
from bfray.charts.style import Figure
from bfray.common.arrays import Integers
from bfray.common.text import printable
from bfray.data.times import as_dates

_MOST_GROUPS = 12
_MOST_ARMS = 20
_STRETCHES = 200
_PULLS_IN_A_BAR = 15  # that a group gets at its floor, so that chance does not swamp the bars
_PALE_BLUE = "#8fc1e0"
# A day, or the time of day between midnights.
_DATE_TICKS = (
    "utcFormat(datum.value, utchours(datum.value) + utcminutes(datum.value) + "
    "utcseconds(datum.value) ? '%H:%M:%S' : '%-d %b %Y')"
)
_MINUTE = timedelta(minutes=1)  # A shorter log is drawn by its rounds.


class _Dot(NamedTuple):
    colour: str
    shape: str


_DOTS = {
    Verdict.TOO_FEW: _Dot(VERMILION, "triangle-left"),
    Verdict.TOO_MANY: _Dot(PURPLE, "triangle-right"),
    Verdict.EXPLORING: _Dot(GREEN, "diamond"),
    Verdict.UNSETTLED: _Dot(INK, "square"),
    Verdict.FAIR: _Dot(BLUE, "circle"),
    Verdict.UNKNOWN: _Dot("#b9bfc7", "circle"),
}


def figures(found: Findings) -> Iterator[Figure]:
    shown = [case.group for case in found.worst_cases[:_MOST_GROUPS]]
    is_cut = len(found.log.groups) > _MOST_GROUPS
    remark = f" The {_MOST_GROUPS} groups that fared worst are shown." if is_cut else ""
    if len(found.log.groups) > 1:
        axis = _Axis(found)
        if found.has_beta:
            yield _slack(axis, _course(found, axis, shown, _STRETCHES), remark)
        floor = float(max(found.latest[g].beta for g in shown)) or 1 / len(found.log.groups)
        stretches = int(np.clip(found.log.rounds * floor / _PULLS_IN_A_BAR, 10, _STRETCHES // 2))
        yield _shares(axis, _course(found, axis, shown, stretches), found.has_beta, remark)
    if found.judgement.alone < found.arms.height and found.arms["fair_share"].count():
        yield _arms(found, [found.log.groups[g] for g in shown], remark)


class _Axis:
    """The log's own times, if it has enough of them to draw, and otherwise its rounds."""

    def __init__(self, found: Findings) -> None:
        log = self.log = found.log
        self.words = Phrases(found)
        self.grid = found.cases[0].service.grid
        self.checks = self.grid.checks
        self.values = None
        moments = log.moments
        # Times of day, and the ranks that stand for several columns, would make a poor axis.
        is_drawable = moments is not None and moments.dtype not in (pl.Duration, pl.UInt32)
        if moments is not None and is_drawable and moments[0] < moments[-1]:
            self.values = as_dates(moments)
            if log.time_ends is not None:
                self.checks = np.concatenate([[0], log.time_ends])
        self.is_dated = self.values is not None and self.values.dtype == pl.Datetime
        if self.values is not None and self.is_dated and self.values[-1] - self.values[0] < _MINUTE:
            self.values = None
            self.is_dated = False

    def cuts(self, case: Case, stretches: int) -> Integers:
        """Choose rows at which to cut the case's part of the log, about evenly spaced."""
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
        if self.grid.rounds is not None:
            edges = np.searchsorted(self.grid.rounds, edges)
        return np.unique(np.concatenate([cuts, edges]))

    def places(self, cuts: Integers) -> Any:
        """Say where on the axis each cut lies. Dates are in milliseconds."""
        if self.values is None:
            return self.grid.rounds_by(cuts)
        ends = self.values.gather([*np.minimum(cuts, self.log.rows - 1), 0, self.log.rows - 1])
        *places, first, last = (ends.dt.epoch("ms") if self.is_dated else ends).cast(pl.Float64)
        # The last time is given the usual length of one.
        step = (last - first) / max(
            self.log.rows if self.checks is None else len(self.checks) - 2, 1
        )
        exact = np.array(places) + step * (cuts == self.log.rows)
        # A page rounds its floats to six digits, which would move a date by hours.
        return exact if self.values.dtype.is_float() else np.ceil(exact).astype(np.int64)

    def bars(self, **measures: Quantity) -> Any:
        """Start a chart with a bar for each stretch, whose tooltip shows these measures."""
        time = as_title(self.log.titles.time, 40)
        title = self.words.round.title() if self.values is None else time
        if self.is_dated:
            labels = alt.Axis(tickCount=4, labelExpr=_DATE_TICKS, labelOverlap=True)
            x = alt.X("start:T", title=title, axis=labels, scale=alt.Scale(type="utc"))
        else:
            x = Quantity(title).x("start", tickMinStep=1).scale(nice=False, zero=False)
        tips = tooltip(
            **({} if self.log.times is None else {"time": f"Up to ({time})"}),
            after=Quantity(f"After {self.words.round}", is_count=True),
            round=Quantity(f"Up to {self.words.round}", is_count=True),
            **measures,
        )
        return alt.Chart().encode(x, x2="end:T" if self.is_dated else "end:Q", tooltip=tips)


def _course(found: Findings, axis: _Axis, shown: list[int], stretches: int) -> pl.DataFrame:
    """Follow each group through the log, with a row for each stretch."""
    log = found.log
    cases = [case for case in found.cases if case.group in shown]
    rows = []
    for case in sorted(cases, key=lambda case: shown.index(case.group)):
        cuts = axis.cuts(case, stretches)
        slack, share = case.service.course(case.beta, cuts)
        places = axis.places(cuts)
        rounds = axis.grid.rounds_by(cuts)
        is_flagged = np.full(len(share), case.is_short)
        for episode in filter(None, [case.drought, case.excess]):
            is_flagged |= (episode.first <= rounds[:-1] + 1) & (rounds[1:] <= episode.last)
        row = {
            "panel": printable(log.groups[case.group]),
            "start": places[:-1],
            "end": places[1:],
            "after": rounds[:-1],
            "round": rounds[1:],
            "slack": slack,
            "share": share,
            "ceiling": float(case.ceiling) if case.ceiling < 1 else np.nan,
            "is_flagged": is_flagged,
        }
        row |= {"floor": float(case.beta)} if found.has_beta else {"overall_share": case.share}
        if log.times is not None:
            row["time"] = np.array([axis.words.time(max(end, 1)) for end in rounds[1:].tolist()])
        rows.append(row)
    frame = frame_of(rows)
    return frame if frame["ceiling"].count() else frame.drop("ceiling")


def _slack(axis: _Axis, course: pl.DataFrame, remark: str) -> Figure:
    frame = course.drop("share", "floor", "ceiling", strict=False)
    unit = "Top slots" if axis.log.pages else "Pulls"
    slack = Quantity(f"{unit} above the floor", is_count=True)
    colour = (
        alt.when("datum.slack >= 0")
        .then(alt.value(BLUE))
        .when("datum.is_flagged")
        .then(alt.value(VERMILION))
        .otherwise(alt.value(GREY))
    )
    bars = axis.bars(slack=slack).mark_rect(strokeWidth=0.6)
    layers = [
        bars.encode(slack.y("slack", tickMinStep=1), y2=alt.datum(0), color=colour, stroke=colour),
        alt.Chart().mark_rule(color=INK).encode(y=alt.datum(0)),
    ]
    return style.figure(
        "slack",
        "Ahead of the floor, or behind it",
        "This is what a group has had so far, less what its floor asks. Each bar is the lowest "
        "point in its stretch, so no break is hidden. Below the line the group is behind: in red "
        "where chance does not explain it, and otherwise in grey." + remark,
        frame,
        style.panels(frame, layers),
    )


def _shares(axis: _Axis, course: pl.DataFrame, has_floors: bool, remark: str) -> Figure:
    """Draw the shares against the floors or, where none was given, against the overall shares."""
    frame = course.drop("slack")
    share = Quantity(f"Share of the {axis.words.shared}", is_share=True)
    line = "floor" if has_floors else "overall_share"
    line_name = "floor" if has_floors else "share of the whole log"
    is_outside = (
        f"datum.share < datum.{line} || (isValid(datum.ceiling) && datum.share > datum.ceiling)"
    )
    is_marked = alt.when(f"datum.is_flagged && ({is_outside})")
    colour = is_marked.then(alt.value(VERMILION)).otherwise(alt.value(_PALE_BLUE))
    bars = axis.bars(share=share, **{line: Quantity(line_name.capitalize(), is_share=True)})
    layers = [
        # A stretch with no pulls at all has no bar to colour.
        bars.mark_rect(color="#fbe6d8").encode(
            opacity=is_marked.then(alt.value(1)).otherwise(alt.value(0))
        ),
        bars.mark_rect(strokeWidth=0.6).encode(
            share.y("share"), y2=alt.datum(0), color=colour, stroke=colour
        ),
        bars.mark_rule(color=INK).encode(share.y(line)),
    ]
    lines = f"The black line is its {line_name}"
    if "ceiling" in frame:
        layers.append(bars.mark_rule(color=PURPLE).encode(share.y("ceiling")))
        lines += ", and the purple line its ceiling"
    return style.figure(
        "shares",
        f"{share.title}, over time",
        f"Each bar is a group's share in one stretch. {lines}. Bars dip under the black line by "
        "chance too. Red marks a group's worst stretch, if chance does not explain it." + remark,
        frame,
        style.panels(frame, layers, independent=""),
    )


def _arms(found: Findings, groups: list[str], remark: str) -> Figure:
    arms = found.arms.filter(pl.col("group").is_in(groups))
    gap = (pl.col("share") - pl.col("fair_share")).abs()
    is_accused = pl.col("verdict").is_in(ACCUSED)
    frame = (
        arms.sort(is_accused, gap, descending=True, nulls_last=True, maintain_order=True)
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
    shared = "attention" if found.log.pages else "pulls"
    share = Quantity(f"Share of the group's {shared}", is_share=True)
    labels = alt.Axis(
        ticks=False, labelPadding=8, domain=False, grid=True, **style.fitted(frame["arm"], 110)
    )
    tips = tooltip(
        arm="Arm",
        verdict="Verdict",
        share=share,
        fair_share=Quantity("Fair share", is_share=True),
        fair_share_low=Quantity("Fair share, interval from", is_share=True),
        fair_share_high=Quantity("Fair share, interval to", is_share=True),
        pulls=Quantity("Pulls", is_count=True),
        mean=Quantity("Mean reward"),
    )
    base = alt.Chart().encode(alt.Y("arm:N", title=None, sort=None, axis=labels), tooltip=tips)
    present = {str(verdict): dot for verdict, dot in _DOTS.items() if verdict in frame["verdict"]}
    colours = alt.Scale(domain=[*present], range=[dot.colour for dot in present.values()])
    shapes = alt.Scale(domain=[*present], range=[dot.shape for dot in present.values()])
    dots = base.mark_point(size=90, opacity=1, filled=True).encode(
        share.x("share"),
        alt.Color("verdict:N", title="Verdict", scale=colours),
        alt.Shape("verdict:N", title="Verdict", scale=shapes),
    )
    layers = [
        base.mark_bar(color="#dde1e6", height=10).encode(
            share.x("fair_share_low"), x2="fair_share_high:Q"
        ),
        base.mark_tick(color=INK, size=14, opacity=1).encode(share.x("fair_share")),
        *style.filtered([dots], "verdict"),
    ]
    columns = min(len(groups), 2)
    rows = max(frame["panel"].unique_counts())
    chart = style.panels(frame, layers, 18 * rows + 10, columns, independent="xy")
    chart.spec.width = 360 if columns > 1 else 560  # The arms' names take the rest.
    return style.figure(
        "arms",
        "Each arm's share, beside its fair share",
        "A dot is the share that an arm got. The black mark is the share that its merit earns, and "
        "the grey bar is that share's 95% interval. A hardly tried arm has no mark." + remark,
        frame,
        chart,
    )
