"""Figures for pages with slots, and for kinds of work."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl

from bfray.charts import style
from bfray.charts.style import Figure
from bfray.common.text import printable
from bfray.sweep.report.outcomes import ranked_names
from bfray.sweep.report.study import SCENARIO, Entry, Study, spread, spread_positions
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
        panel = f"{study.place(entry)}: {panel}" if len(study.all_scenarios) > 1 else panel
        rows += [
            study.heading(entry, panel)
            | {"slot": kept + 1, "attention": attention, "group": name, "share": shares[kept, g]}
            for g, name in enumerate(names)
        ]
    frame = style.frame_of(rows)
    groups = style.distinct(frame, "group")
    bars = (
        alt.Chart()
        .mark_bar(stroke="white", strokeWidth=0.5)
        .encode(
            alt.Y("slot:O", title="Slot, from the top"),
            alt.X(
                "share:Q", title="Share of the pages", axis=alt.Axis(format="~%", tickCount=4)
            ).scale(domain=[0, 1]),
            alt.Color(
                "group:N",
                title="Group",
                sort=groups,
                legend=alt.Legend(**style.fitted(groups, 160)),
            ).scale(domain=groups, scheme="tableau10"),
            tooltip=style.tooltip(frame),
        )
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
    """Each slot's shares by group, with the least exposed groups joined if there are many."""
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
            environment, averages = entry.config.environment, study.averages(entry)
            first = environment.slices[g].start
            kept = [first + at for at in spread_positions(environment.sizes[g], _MOST_ARMS)]
            mean, low, high = (end[kept] for end in averages["ranked.share"].interval())
            panel = f"{study.place(entry)}: {entry.policy}, {printable(environment.groups[g])}"
            rows.append(
                study.heading(entry, panel, without=SCENARIO)
                | {"adjust": entry.settings["adjust"]}
                | {"arm": np.array(ranked_names(study, entry, g, kept))}
                | {"fair_share": averages["ranked.fair_share"].mean[kept]}
                | {"mean": mean, "low": low.clip(0), "high": high.clip(max=1)}
            )
    if not rows:
        return
    frame = style.frame_of(rows).with_columns(pl.col("arm").cast(pl.String))
    title, values = f"Share of the group's {study.unit}", ["true", "false"]
    base = alt.Chart().encode(
        alt.X(
            "arm:N",
            title="Arm",
            sort=None,
            axis=alt.Axis(labelAngle=0, **style.fitted(frame["arm"], 70)),
        ),
        alt.XOffset("adjust:N", sort=values),
        alt.Y("mean:Q", title=title, axis=alt.Axis(format="~%", tickCount=5)),
    )
    colours = alt.Scale(domain=values, range=["#0072B2", "#E69F00"])
    layers = style.bars_against(
        base, frame, alt.Color("adjust:N", title="adjust", scale=colours), "fair_share", title
    )
    yield style.figure(
        "arms_by_adjust",
        "Each arm's share, with and without allowing for the kinds of work",
        "A bar is an arm's share of its group's work, and the black line is its fair share. With "
        "adjust = false, an arm that takes hard work seems worse than it is, and gets too little.",
        frame,
        style.panels(frame, style.filtered(layers, "adjust"), independent="xy"),
        study.held([entry for same in families for entry in same], "adjust"),
    )
