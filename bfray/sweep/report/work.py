"""Figures for pages with slots, and for kinds of work."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl

from bfray.charts import colours, style
from bfray.charts.frames import distinct, frame_of
from bfray.charts.quantities import Quantity, tooltip
from bfray.charts.style import Figure
from bfray.common.text import printable
from bfray.sweep.report.shares import FAIR_SHARE, arm_columns
from bfray.sweep.report.study import Study, spread, spread_positions
from bfray.sweep.results.entries import Entry
from bfray.sweep.results.labels import label

_MOST_PANELS = 12
_MOST_SLOTS = 20
_MOST_GROUPS = 9  # with a colour of their own
_MOST_ARMS = 16  # of a group


def slots_by_group(study: Study) -> Iterator[Figure]:
    entries = [entry for same in study.slices("beta") for entry in same]
    entries = spread([e for e in entries if e.config.environment.slots], _MOST_PANELS)
    if not entries:
        return
    rows = []
    for entry in entries:
        shares, names = _by_slot(study, entry)
        kept = np.array(spread_positions(len(shares), _MOST_SLOTS))
        attention = np.array(entry.config.environment.slots)[kept]
        panel = printable(label(entry.settings, ["policy", "beta"]))
        panel = f"{study.place(entry)}: {panel}" if len(study.scenarios) > 1 else panel
        rows += [
            study.heading(entry, panel)
            | {"slot": kept + 1, "attention": attention, "group": name, "share": shares[kept, g]}
            for g, name in enumerate(names)
        ]
    frame = frame_of(rows)
    share = Quantity("Share of the pages", is_share=True)
    groups = distinct(frame, "group")
    bars = alt.Chart().mark_bar(stroke="white", strokeWidth=0.5)
    bars = bars.encode(
        alt.Y("slot:O", title="Slot, from the top"),
        share.x("share", tickCount=4).scale(domain=[0, 1]),
        style.colour(frame, "group", "Group", colours.in_turn(groups)).sort(groups),
        tooltip=tooltip(
            group="Group", slot="Slot, from the top", share=share, attention=Quantity("Attention")
        ),
    )
    height = min(240, 26 * frame["slot"].n_unique())
    yield style.figure(
        "slots_by_group",
        "Who gets which slots",
        "Each bar is one slot of the page, split by how often each group filled it. A floor is a "
        "share of the attention, so a group can meet it with a few top slots or many low ones.",
        frame,
        style.panels(frame, style.filtered([bars], "group"), height, independent=""),
        study.held(entries, "beta"),
    )


def _by_slot(study: Study, entry: Entry) -> tuple[np.ndarray, list[str]]:
    """Give each slot's shares by group, with the least exposed groups joined if there are many."""
    shares = study.averages(entry)["slots.share"].mean
    names = [printable(name) for name in entry.config.environment.groups]
    if len(names) <= _MOST_GROUPS + 1:
        return shares, names
    kept = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[:_MOST_GROUPS])
    others = np.delete(shares, kept, axis=1).sum(axis=1)
    return np.column_stack([shares[:, kept], others]), [*(names[g] for g in kept), "(the others)"]


def arms_by_adjust(study: Study) -> Iterator[Figure]:
    families = [same for same in study.slices("adjust") if len(same) > 1]
    panels = [(same, g) for same in families for g in range(len(same[0].config.environment.sizes))]
    rows = []
    for same, g in spread(panels, _MOST_PANELS):
        for entry in same:
            group = printable(entry.config.environment.groups[g])
            panel = f"{study.place(entry)}: {entry.policy}, {group}"
            rows.append(
                study.heading(entry, panel, without=study.scenario_keys)
                | {"adjust": entry.settings["adjust"]}
                | arm_columns(study, entry, g, _MOST_ARMS)
            )
    if not rows:
        return
    frame = frame_of(rows).with_columns(pl.col("arm").cast(pl.String))
    share = Quantity(f"Share of the group's {study.unit}", is_share=True)
    by_adjust = {"true": colours.BLUE, "false": colours.ORANGE}
    names = alt.Axis(labelAngle=0, **style.fitted(frame["arm"], 70))
    base = alt.Chart().encode(
        alt.X("arm:N", title="Arm", sort=None, axis=names),
        alt.XOffset("adjust:N", sort=list(by_adjust)),
        share.y("mean"),
    )
    colour = style.colour(frame, "adjust", "adjust", by_adjust)
    tips = tooltip(
        configuration="Configuration", arm="Arm", **share.with_interval(), fair_share=FAIR_SHARE
    )
    layers = style.bars_against(base, colour, tips, "fair_share", share)
    yield style.figure(
        "arms_by_adjust",
        "Each arm's share, with and without allowing for the kinds of work",
        "A bar is an arm's share of its group's work, and the black line is its fair share. With "
        "adjust = false, an arm that takes hard work seems worse than it is, and gets too little.",
        frame,
        style.panels(frame, style.filtered(layers, "adjust"), independent="xy"),
        study.held([entry for same in families for entry in same], "adjust"),
    )
