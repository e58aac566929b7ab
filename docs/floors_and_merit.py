"""Draws floors_and_merit.png, for concepts.md."""

import tempfile
from pathlib import Path

import altair as alt
import polars as pl

import bfray
from bfray.charts import render, style
from bfray.charts.images import draw

MEANS = {"new": [0.23, 0.48], "senior": [0.37, 0.47, 0.80]}
NAMES = ["ana", "bo", "cy", "di", "ed"]
PANELS = {
    "Neither": {"policy": "ucb1", "beta": 0},
    "Floors alone": {"policy": "gef", "beta": 0.3},
    "Merit alone": {"policy": "bf-ucb", "beta": 0},
    "Floors and merit": {"policy": "bf-ucb", "beta": 0.3},
}


def shares(title: str, grid: dict) -> pl.DataFrame:
    sweep = {"horizon": 10**7, "seeds": 1, "environments": {"e": {"means": MEANS}}, "grid": grid}
    with tempfile.TemporaryDirectory() as out:
        results = bfray.run(sweep, out, executor="inline", tracking=False, report=False)
    return results.arms.select(
        pl.col("group").cast(pl.String),
        panel=pl.lit(f"{title}: earns {results.runs['expected_reward'][0] / 10**7:.2f} a round"),
        arm=pl.Series(NAMES) + pl.col("mean").map_elements(" {:.2f}".format, pl.String),
        share=pl.col("pulls") / pl.col("pulls").sum(),
    )


frame = pl.concat(shares(title, grid) for title, grid in PANELS.items())
base = alt.Chart().encode(
    alt.X("arm:N", title="Arm and its mean", axis=alt.Axis(labelAngle=0, ticks=False)),
    alt.Y(
        "share:Q", title="Share of the rounds", axis=alt.Axis(format="%", values=[0, 0.5, 1])
    ).scale(domain=[0, 1.12], nice=False),
)
colour = alt.Color("group:N", title="Group", scale=alt.Scale(range=["#E69F00", "#0072B2"]))
layers = [
    base.mark_bar().encode(colour),
    base.mark_text(dy=-7, color=style.INK).encode(alt.Text("share:Q", format=".0%")),
]
figure = style.figure("", "", "", frame, style.panels(frame, layers, 130, 2, independent=""))
images, _ = draw(render.spec_of(figure))
Path(__file__).with_suffix(".png").write_bytes(images["png"])
