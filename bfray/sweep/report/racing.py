"""How a question's race went: the seeds that each configuration got, and what settled it."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl

from bfray.charts import colours, style
from bfray.charts.frames import FrameRow
from bfray.charts.style import Figure
from bfray.sweep.report.study import Study
from bfray.sweep.results.answers import AnswerWording
from bfray.sweep.results.race import Race, Standing
from bfray.sweep.spec.question import Goal

_MOST_RACES = 3
_MOST_BARS = 70
_WORDS = {
    Standing.LEADS: "Leads",
    Standing.OPEN: "Still open",
    Standing.SETTLED: "Not better",
    Standing.BREAKS_A_CONDITION: "Breaks a condition",
    Standing.HAS_FAILED_RUNS: "Has failed runs",
}
_COLOURS = colours.GREEN, colours.ORANGE, colours.GREY, colours.PURPLE, colours.VERMILION


def race_rows(study: Study) -> list[FrameRow]:
    """Give a row for each configuration of each race."""
    if not (inquiry := study.store.inquiry):
        return []
    wording = AnswerWording(study.store, inquiry)
    return [row for race in inquiry.races for row in _rows(race, wording)]


def races(study: Study) -> Iterator[Figure]:
    inquiry = study.store.inquiry
    if not inquiry or inquiry.question.goal is Goal.ESTIMATE:
        return
    wording = AnswerWording(study.store, inquiry)
    judged = [race for race in inquiry.races if race.stage and len(race.seeds) > 1]
    for number, race in enumerate(judged[:_MOST_RACES], 1):
        yield _figure("race" if number == 1 else f"race_{number}", race, wording)


def _rows(race: Race, wording: AnswerWording) -> list[FrameRow]:
    return [
        {
            "answer_for": wording.place(race),
            "config_id": race.contest.config_ids[place],
            "configuration": wording.names[race.contest.config_ids[place]],
            "seeds": int(race.judged_seeds[place]),
            "standing": _WORDS[Standing(race.standings[place])],
            "since_stage": int(race.since_stage[place]),
        }
        for place in np.lexsort((race.since_stage * -1, race.standings, -race.judged_seeds))
    ]


def _figure(name: str, race: Race, wording: AnswerWording) -> Figure:
    rows = _rows(race, wording)
    frame = pl.DataFrame(rows[:_MOST_BARS]).with_columns(
        note=pl.format("{} since stage {}", pl.col("standing").str.to_lowercase(), "since_stage")
    )
    names = frame["configuration"].to_list()
    most = int(race.judged_seeds.max())
    least = int(race.judged_seeds.min()) / 2
    ticks = sorted({*race.judged_seeds.tolist()})
    base = alt.Chart(frame).encode(
        alt.Y("configuration:N", sort=names, title=None, axis=alt.Axis(**style.fitted(names, 330))),
        alt.X(
            "seeds:Q",
            title="Seeds",
            scale=alt.Scale(type="log", domain=[least, 5 * most], nice=False),
            axis=alt.Axis(values=ticks, format=",d", orient="top"),
        ),
    )
    bars = base.mark_bar().encode(
        alt.X2(datum=least),
        style.colour(frame, "standing", "", dict(zip(_WORDS.values(), _COLOURS, strict=True))),
        tooltip=[
            alt.Tooltip("configuration:N", title="Configuration"),
            alt.Tooltip("config_id:N"),
            alt.Tooltip("seeds:Q", title="Seeds", format=",d"),
            alt.Tooltip("note:N", title="Standing"),
        ],
    )
    notes = base.mark_text(align="left", dx=4, fontSize=10, color=colours.INK).encode(text="note:N")
    chart = alt.layer(*style.filtered([bars, notes], "standing")).properties(
        width=560, height=alt.Step(14)
    )
    more = f" The {len(rows) - _MOST_BARS:,} with the fewest seeds are in standings.csv." * (
        len(rows) > _MOST_BARS
    )
    how_to_read = (
        "Each stage doubles the seeds of the configurations that might still be the answer. "
        f"A short bar was ruled out early, and a long one was close.{more}"
    )
    return style.figure(
        name, "When each rival was settled", how_to_read, frame, chart, wording.place(race)
    )
