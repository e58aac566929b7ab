"""The first start on a new machine, and the later ones, side by side with bfray 0.3.0."""

import os
import resource
import subprocess
import sys
from pathlib import Path

from tests.benchmarks.common import row, table
from tests.helpers import CHECKOUT

RELEASE = "a5eddfe"
SWEEP = """
import bfray
bfray.run(
    {
        "horizon": 5_000,
        "seeds": 20,
        "environments": {"desk": {"means": {"new": [0.5, 0.6], "senior": [0.6, 0.7, 0.8]}}},
        "grid": [
            {"policy": "bf-eb", "beta": [0.1, 0.2, 0.4], "order": "turns", "floors": "steady"},
            {"policy": "ts"},
        ],
    },
    __import__("tempfile").mkdtemp(dir="."),
    executor="inline",
    tracking=False,
    report=False,
)
"""
ALLOCATOR = """
import bfray
arms = {"new": ["ada", "bo"], "senior": ["cy", "di", "ed"]}
desk = bfray.Allocator(arms, policy="bf-eb", beta=0.2, order="turns", floors="steady")
desk.update(desk.select(), 1.0)
"""
RUNS = """
from tests.engines.helpers import drawn, finished
for policy, batch in ("bf-ucb", None), ("bf-eb", "1%"), ("bf-mean", 500):
    settings = {"policy": policy, "batch": batch, "horizon": 10**7, "beta": 0.2}
    print(min(finished(drawn([10, 50]), 0, **settings).cpu_seconds for _ in range(12)))
"""
RUN_NAMES = "`bf-ucb` round by round", '`bf-eb` at "1%"', "`bf-mean` at 500"


def run(script, source, cache):
    """Give the CPU seconds and the output of a script, with bfray from `source`."""
    variables = os.environ | {
        "PYTHONPATH": str(source),
        "BFRAY_CACHE_DIR": str(Path(cache).absolute()),
    }
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output = subprocess.check_output([sys.executable, "-P", "-c", script], env=variables, text=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, output


def main():
    release = Path("release").absolute()
    release.mkdir()
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    sources = {"old": release, "new": CHECKOUT}
    for source in sources.values():
        subprocess.run([sys.executable, "-m", "compileall", "-q", source / "bfray"], check=True)
    table("CPU seconds", "0.3.0", "now", "ratio")
    for name, script in ("a small sweep", SWEEP), ("an allocator", ALLOCATOR):
        for start in "first", "later":
            old, new = (run(script, source, f"{key} {name}")[0] for key, source in sources.items())
            row(f"{name}, {start} start", f"{old:.1f}", f"{new:.1f}", f"{new / old:.2f}")
    outputs = [
        run(RUNS, source, f"{key} a small sweep")[1].split() for key, source in sources.items()
    ]
    for name, old, new in zip(RUN_NAMES, *(map(float, each) for each in outputs), strict=True):
        row(f"10⁷ rounds over 60 arms, {name}", f"{old:.3f}", f"{new:.3f}", f"{new / old:.2f}")
