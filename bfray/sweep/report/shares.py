"""Figures of who got the rounds: each group against its floor, and each arm against its merit."""

from collections.abc import Iterator, Sequence
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from bfray.charts import style
from bfray.charts.frames import FrameRow, distinct, frame_of
from bfray.charts.quantities import Quantity, tooltip
from bfray.charts.style import Figure
from bfray.common.text import printable
from bfray.sweep.report.curves import group_panels, policy_colour
from bfray.sweep.report.floors import why_kept
from bfray.sweep.report.study import Study, spread_positions
from bfray.sweep.results.entries import Entry

FAIR_SHARE = Quantity("Fair share", is_share=True)

_AVERAGED = (
    " In a changing world the line is an average over time, so a fair policy's dots leave it if "
    "the group's rounds came unevenly."
)
_WHILE_FREE = " With a capacity or quota, an arm earns its share only while it is free."
_ROOT_SCALE = "The shares are on a square-root scale, which spreads out the small ones. "
_ARM_MEAN = Quantity("Arm's mean")
_MOST_GROUPS = 20
_MOST_ARM_ROWS = 2400
_SAME_LINE = 1.05  # Fair shares within this ratio of each other are drawn as one line.
_FAR_ABOVE = 4  # A share this many times the largest fair one would flatten all the others.
_ROOT_TICKS = (0, 0.01, 0.05, 0.1, 0.25, 0.5, 1)


def group_pulls(study: Study) -> Iterator[Figure]:
    rows = []
    for entry in study.typical:
        groups = entry.config.environment.groups
        averages = study.averages(entry)
        kept = spread_positions(len(groups), _MOST_GROUPS)
        mean, low, high = (end[-1, kept] for end in averages["groups.share"].interval())
        rows.append(
            study.heading(entry, study.place(entry))
            | {"group": np.array([printable(groups[g]) for g in kept])}
            | {"floor": averages["groups.last_floor"].mean[kept]}
            | {"mean": mean, "low": low.clip(0), "high": high.clip(max=1)}
        )
    frame = frame_of(rows)
    share = Quantity(f"Share of the {study.unit}", is_share=True)
    is_wide = max(len(row["group"]) for row in rows) > 5
    names = alt.Axis(labelAngle=-35 * is_wide, **style.fitted(frame["group"], 130))
    base = alt.Chart().encode(
        alt.X("group:N", title=None, sort=None, axis=names),
        alt.XOffset("policy:N", sort=study.policies),
        share.y("mean"),
    )
    tips = tooltip(
        configuration="Configuration",
        group="Group",
        **share.with_interval(),
        floor=Quantity("Floor", is_share=True),
    )
    layers = style.bars_against(base, policy_colour(study, frame), tips, "floor", share)
    remark = ""
    if any(why_kept(study, entry) for entry in study.typical if entry.kept_floors):
        remark += " The line is under β where a group could not always take a round."
    if any(len(entry.config.environment.groups) > _MOST_GROUPS for entry in study.typical):
        remark += f" {_MOST_GROUPS} of the groups are shown."
    yield style.figure(
        "group_pulls",
        "Each group's share, against its floor",
        f"A bar is a group's share of the {study.unit}, and the black line across it is its floor. "
        "A bar that ends below its line has broken the floor." + remark,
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
    chosen, remark = group_panels(study)
    most = min(60, max(6, _MOST_ARM_ROWS // len(chosen)))
    frame = frame_of(
        study.heading(entry, panel) | arm_columns(study, entry, g, most)
        for entry, g, panel in chosen
    )
    fair = pl.col("fair_share")
    is_apart = (fair.max() > _SAME_LINE * fair.min()).over("panel", "arm").any()
    has_own_lines = frame.select(is_apart).item()
    is_far = (pl.col("mean").max() > _FAR_ABOVE * fair.max()).over("panel").any()
    has_root_scale = frame.select(is_far).item()
    name = pl.format("under {}", "policy") if has_own_lines else pl.lit("by merit")
    frame = frame.with_columns(fair_line=name)
    if any(
        entry.config.settings.capacity or entry.config.settings.quota for entry in study.typical
    ):
        remark = _WHILE_FREE + remark
    if any(entry.config.environment.changes for entry in study.typical):
        remark = _AVERAGED + remark
    if any(max(entry.config.environment.sizes) > most for entry in study.typical):
        remark += f" At most {most} arms of a group are drawn."
    layers = _arm_layers(study, frame, has_own_lines, has_root_scale)
    yield style.figure(
        "arm_pulls",
        "Each arm's share, against its fair share",
        f"A dot is an arm's share of its group's {study.unit}, and a line is the share that its "
        "merit earns, so dots on the line are fair. Where means are drawn for each seed, arms are "
        "matched by rank." + remark,
        frame,
        style.panels(frame, layers, independent="xy"),
        f"{_ROOT_SCALE * has_root_scale}{study.held(study.typical)}".strip(),
    )


def arm_columns(study: Study, entry: Entry, group: int, most: int) -> FrameRow:
    """Give the shares of at most `most` of a group's arms, from the worst arm to the best."""
    environment = entry.config.environment
    averages = study.averages(entry)
    first = environment.slices[group].start
    kept = [first + at for at in spread_positions(environment.sizes[group], most)]
    mean, low, high = (end[kept] for end in averages["ranked.share"].interval())
    return {
        "arm": np.array(_ranked_names(study, entry, group, kept)),
        "arm_mean": averages["ranked.mean"].mean[kept],
        "fair_share": averages["ranked.fair_share"].mean[kept],
        "mean": mean,
        "low": low.clip(0),
        "high": high.clip(max=1),
    }


def _arm_layers(
    study: Study, frame: pl.DataFrame, has_own_lines: bool, has_root_scale: bool
) -> list[Any]:
    share = Quantity(f"Share of the group's {study.unit}", is_share=True)
    y = share.y("mean")
    if has_root_scale:
        y = share.y("mean", values=_ROOT_TICKS).scale(type="sqrt", nice=False)
    base = alt.Chart().encode(
        _ARM_MEAN.x("arm_mean", tickCount=4).scale(zero=False, nice=False, padding=8), y
    )
    coloured = base.encode(policy_colour(study, frame))
    tips = tooltip(
        configuration="Configuration",
        arm="Arm",
        arm_mean=_ARM_MEAN,
        **share.with_interval(),
        fair_share=FAIR_SHARE,
    )
    dots = coloured.mark_circle(opacity=1).encode(tooltip=tips)
    band = coloured.mark_area(opacity=style.band_opacity(frame, "policy"))
    line = (coloured if has_own_lines else base).mark_line(color="black", strokeWidth=1.1)
    line = line.encode(
        alt.Y("fair_share:Q", title=share.title),
        style.dashes("fair_line", FAIR_SHARE.title, distinct(frame, "fair_line"), False),
        detail="policy:N",
    )
    layers = [
        style.tapered(dots, frame, "policy", lambda at: (5 + 1.5 * at) ** 2),
        band.encode(alt.Y("low:Q", title=share.title), y2="high:Q"),
        *style.filtered([line], "fair_line"),
    ]
    return style.filtered(layers, "policy")


def _ranked_names(study: Study, entry: Entry, group: int, places: Sequence[int]) -> list[str]:
    """Name the arms at these places, with each group's arms sorted from worst to best."""
    environment = entry.config.environment
    if not environment.source.is_known_beforehand:
        return [f"rank {environment.slices[group].stop - at}" for at in places]
    order = np.lexsort((study.averages(entry)["arms.mean"].mean, environment.group_of_arm))
    return [printable(environment.arms[order[at]]) for at in places]
