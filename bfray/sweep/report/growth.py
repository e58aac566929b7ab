"""The figure of how fast regret grows."""

import math
from collections.abc import Iterator

import altair as alt

from bfray.charts import style
from bfray.charts.colours import GREY
from bfray.charts.frames import FrameRow, frame_of
from bfray.charts.quantities import Quantity, tooltip
from bfray.charts.style import Figure
from bfray.common.statistics import growth_exponent_margin
from bfray.common.text import counted
from bfray.sweep.report.curves import policy_colour
from bfray.sweep.report.study import Study
from bfray.sweep.results.entries import Entry
from bfray.sweep.results.reduction import earlier_round
from bfray.sweep.results.summary import exponents

_EXPONENT = Quantity("Growth exponent of regret")
_MOST_NAMED = 60  # Past this many configurations, each policy's share a row.


def growth_exponent(study: Study) -> Iterator[Figure]:
    fitted = {entry: exponents(study.store, entry.config)["regret"] for entry in study.entries}
    entries = [entry for entry in study.entries if not math.isnan(fitted[entry])]
    if not entries:
        return
    is_named = len(entries) <= _MOST_NAMED
    has_few_places = len(study.scenarios) <= style.MOST_PANELS
    rows: list[FrameRow] = []
    for entry in sorted(entries, key=lambda entry: study.policies.index(entry.policy)):
        mean = fitted[entry]
        margin = _margin(entry) if is_named else math.nan
        if has_few_places:
            heading = study.heading(entry, study.place(entry), without=study.scenario_keys)
        else:
            heading = study.heading(entry, "every environment")
        rows.append(heading | {"mean": mean, "low": mean - margin, "high": mean + margin})
    frame = frame_of(rows)
    across = "configuration" if is_named else "policy"
    names = alt.Axis(**style.fitted(frame[across], 330))
    base = alt.Chart().encode(
        _EXPONENT.x("mean").scale(padding=10, zero=False),
        alt.Y(f"{across}:N", title=None, sort=None, axis=names),
        policy_colour(study, frame),
    )
    has_intervals = bool(frame["low"].count())
    measures = _EXPONENT.with_interval() if has_intervals else {"mean": _EXPONENT}
    dots = base.mark_circle(size=70, opacity=1 if is_named else 0.35)
    layers = [dots.encode(tooltip=tooltip(configuration="Configuration", **measures))]
    if has_intervals:
        layers.append(base.mark_rule().encode(alt.X("low:Q", title=_EXPONENT.title), x2="high:Q"))
    guide = alt.Chart().transform_aggregate(rows="count()").mark_rule(strokeDash=[4, 3], color=GREY)
    guides = [guide.encode(x=alt.datum(value)) for value in (0.5, 1)]
    height = 20 * max(frame.unique(["panel", across])["panel"].unique_counts()) + 10
    remark = " The whiskers are approximate." if has_intervals else ""
    if lacking := len(study.entries) - len(entries):
        remark += (
            f" There is none for {counted(lacking, 'configuration')}, "
            "whose mean regret is not positive in all those rounds."
        )
    yield style.figure(
        "growth_exponent",
        "How fast regret grows",
        "The exponent a in regret ∝ tᵃ, fitted to the mean curve over the last nine tenths of the "
        "rounds. 1 is a policy that has stopped learning, and 0.5 is the paper's bound. Each dot "
        "is a configuration." + remark,
        frame,
        style.panels(
            frame, [*style.filtered(layers, "policy"), *guides], height, 1, independent="y"
        ),
    )


def _margin(entry: Entry) -> float:
    horizon = entry.config.settings.horizon
    span = horizon / earlier_round(horizon)
    return growth_exponent_margin(entry.final("earlier_regret"), entry.final("regret"), span)
