"""`compare`, `plot` and `table` on 2,000 configurations, and how often the report errs."""

import sys
from pathlib import Path
from statistics import median

from bfray.sweep.report.study import Study
from tests.benchmarks.common import measure, row, table
from tests.helpers import run_inline, sweep
from tests.sweep.report.test_claims import DESK, claims_of

LARGE = {
    "policy": ["bf-ucb", "mf"],
    "beta": [step / 50 for step in range(1, 21)],
    "delta": [0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2, 0.3, 0.5],
    "merit": ["linear", "power(2)", "power(3)", "power(4)", "affine(1)"],
}
LOAD_AND_IMAGE = """
import altair, bfray
bfray.load("out")
points = altair.Data(values=[{"x": 1, "y": 1}, {"x": 2, "y": 3}])
altair.Chart(points).mark_line().encode(x="x:Q", y="y:Q").save("plain.pdf")
"""
COMMANDS = (
    "compare out share_error --against policy=mf",
    "plot out fairness_regret --x beta --color policy --out f.pdf",
    "plot out regret --x beta --y delta --out f.pdf",
    "table out regret share_error --out t.tex",
)
PLACEBO = """
import bfray

def same(seen, placebo):
    seen.rng.random(placebo)  # This burns random numbers, and changes nothing else.
    return bfray.by_merit(seen, seen.rng.beta(1 + seen.totals, 1 + seen.counts - seen.totals))
"""
TRIALS = 200
SEEDS = 10


def commands():
    run_inline(sweep(1000, SEEDS, **LARGE) | {"keep": "finals"})
    every = [(sys.executable, "-c", LOAD_AND_IMAGE), *(("bfray", *c.split()) for c in COMMANDS)]
    turns = [[measure(*command).seconds for command in every] for _ in range(3)]
    yardstick, *others = map(median, zip(*turns, strict=True))
    table("on 2,000 configurations", "seconds", "÷ `bfray.load` and one image")
    row("`bfray.load` and one image", f"{yardstick:.1f}", "")
    for command, seconds in zip(COMMANDS, others, strict=True):
        row(f"`bfray {command}`", f"{seconds:.1f}", f"{seconds / yardstick:.2f}")


def false_claims():
    """Report on eight equal policies again and again, each time with ten other seeds."""
    Path("placebo.py").write_text(PLACEBO)
    grid = {"policy": "placebo:same", "policy_params": {"placebo": [*range(8)]}, "batch": 20}
    source = sweep(500, TRIALS * SEEDS, DESK, **grid) | {"keep": "finals"}
    study = Study(run_inline(source, "placebo")._store)
    all_runs = [(entry.seeds, entry.finals) for entry in study.entries]
    claims = []
    for first in range(0, TRIALS * SEEDS, SEEDS):
        block = slice(first, first + SEEDS)
        for entry, (seeds, finals) in zip(study.entries, all_runs, strict=True):
            entry.seeds = seeds[block]
            entry.finals = {name: values[block] for name, values in finals.items()}
        claims.append(claims_of(study))
    table(f"of {TRIALS} reports on equal policies", "have one")
    row("a sole winner", sum(bool(winners) for winners, _, _ in claims))
    row("a real effect", sum(bool(effects) for _, effects, _ in claims))


def main():
    commands()
    false_claims()
