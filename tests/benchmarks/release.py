"""The first start on a new machine, and the speed afterwards, side by side with bfray 0.3.0."""

import os
import resource
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.benchmarks.common import row, table
from tests.benchmarks.studies import LARGE
from tests.helpers import CHECKOUT, sweep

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
WARM = """
import random, time
import bfray
from tests.engines.helpers import drawn, finished

for policy, batch in ("bf-ucb", None), ("bf-eb", "1%"), ("bf-mean", 500):
    settings = {"policy": policy, "batch": batch, "horizon": 10**7, "beta": 0.2}
    print(min(finished(drawn([10, 50]), 0, **settings).cpu_seconds for _ in range(4)) * 1e3)

groups = {"few": list(map(str, range(10))), "many": list(map(str, range(50)))}
offers = [{group: random.sample(arms, 8) for group, arms in groups.items()} for _ in range(100)]
rules = {"order": "turns", "floors": "steady", "ceiling": 0.7, "capacity": 3}
for policy, options, offered in (
    ("bf-eb", {}, [None]), ("bf-ucb", {}, [None]), ("bf-eb", rules, [None]), ("bf-eb", {}, offers)
):
    allocator, costs = bfray.Allocator(groups, policy, 0.2, seed=0, **options), []
    for _ in range(5):
        started = time.thread_time()
        for t in range(5000):
            allocator.update(allocator.select(offered[t % len(offered)]), float(t % 3 > 0))
        costs.append((time.thread_time() - started) / 5000 * 1e6)
    print(min(costs))
"""
WARM_NAMES = (
    "10⁷ rounds of `bf-ucb`, round by round, ms",
    '10⁷ rounds of `bf-eb` at "1%", ms',
    "10⁷ rounds of `bf-mean` in batches of 500, ms",
    "a live decision of `bf-eb`, µs",
    "a live decision of `bf-ucb`, µs",
    "one of `bf-eb` with turns, steady floors, ceilings and a capacity, µs",
    "one of `bf-eb` with another offer each time, µs",
)
LARGE_SWEEP = f"""
import bfray
source = {sweep(1000, 10, **LARGE) | {"keep": "finals"}}
bfray.run(source, bfray.__version__, executor="inline", tracking=False, report=False)
"""
REPORT = """
import sys
import bfray, bfray.cli
sys.argv[1:] = "report", bfray.__version__
bfray.cli.main()
"""


def run(script, source, cache):
    """Give the CPU seconds and the output of a script, with bfray from `source`."""
    variables = os.environ | {
        "PYTHONPATH": str(source),
        "BFRAY_CACHE_DIR": str(Path(f"{cache} of {source.name}").absolute()),
    }
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    output = subprocess.check_output([sys.executable, "-P", "-c", script], env=variables, text=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, output


def compare(names, sources, measure, turns):
    """The two take turns, and each figure is the least, so that a busy spell does not count."""
    figures = [[measure(source, turn) for source in sources] for turn in range(turns)]
    for name, old, new in zip(names, *np.min(figures, axis=0), strict=True):
        row(name, f"{old:.3g}", f"{new:.3g}", f"{new / old:.2f}")


def main():
    release = Path("release").absolute()
    release.mkdir()
    archive = subprocess.check_output(["git", "-C", CHECKOUT, "archive", RELEASE])
    subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
    sources = release, CHECKOUT
    for source in sources:
        subprocess.run([sys.executable, "-m", "compileall", "-q", source / "bfray"], check=True)
    table("CPU time", "0.3.0", "now", "ratio")
    for name, script in ("a small sweep", SWEEP), ("an allocator", ALLOCATOR):

        def starts(source, turn, name=name, script=script):
            return [run(script, source, f"{name} {turn}")[0] for _ in range(2)]

        compare([f"{name}, first start, s", f"{name}, later start, s"], sources, starts, 3)

    def warm(source, _turn):
        return list(map(float, run(WARM, source, "a small sweep 0")[1].split()))

    def report(source, _turn):
        return [run(REPORT, source, "a small sweep 0")[0]]

    compare(WARM_NAMES, sources, warm, 8)
    for source in sources:
        run(LARGE_SWEEP, source, "a small sweep 0")
    compare(["the report of 2,000 configurations, s"], sources, report, 5)
