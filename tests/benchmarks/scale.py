"""Large sweeps: how much of their work is left to single processes, and a million short runs."""

import shutil
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from statistics import median
from typing import NamedTuple

import polars as pl
import psutil

from tests.benchmarks.common import measure, row, table

BARE_RAY = sys.executable, "-c", "import ray; ray.init(); ray.shutdown()"
RUN = "bfray", "run", "large.toml", "--workers", "2"
HELPER, PAINTER = "bfray.sweep.tracking.helper", "bfray.charts.images"
OUT = Path("results/large")


class Cost(NamedTuple):
    wall: float
    simulation: float  # CPU seconds, as are the next two
    driver: float  # with the process that draws its figures
    helper: float
    megabytes: float  # on disk


def write_sweep(configs, seeds, keep="all", horizon=10**6, policy="bf-mean"):
    shutil.rmtree("results", ignore_errors=True)
    Path("large.toml").write_text(
        f'horizon = {horizon}\nseeds = {seeds}\nkeep = "{keep}"\n[environments.high]\n'
        "sizes = [10, 50]\nuniform = [[0.5, 0.8], [0.7, 1.0]]\n"
        f'[[grid]]\npolicy = "{policy}"\nbeta = {[n / (2.5 * configs) for n in range(configs)]}\n'
    )


def cost_of(configs, seeds, keep="all"):
    """On Ray, with MLflow and the report."""
    write_sweep(configs, seeds, keep)
    started, seconds, children = time.monotonic(), {}, {}
    with psutil.Popen(RUN, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as driver:
        while driver.poll() is None:
            with suppress(psutil.Error):
                seconds["driver"] = sum(driver.cpu_times()[:2])
                for child in set(driver.children()) - set(children.values()):
                    children |= dict.fromkeys({HELPER, PAINTER} & set(child.cmdline()), child)
            for module, child in children.items():
                with suppress(psutil.Error):
                    seconds[module] = sum(child.cpu_times()[:2])
            time.sleep(0.1)
    if driver.returncode:
        raise RuntimeError(f"the sweep exited with {driver.returncode}")
    wall, simulation = (
        time.monotonic() - started,
        pl.read_parquet(OUT / "runs.parquet")["cpu_seconds"],
    )
    of_driver = seconds["driver"] + seconds[PAINTER]
    return Cost(wall, simulation.sum(), of_driver, seconds[HELPER], megabytes_on_disk())


def megabytes_on_disk():
    return sum(file.stat().st_size for file in OUT.rglob("*") if file.is_file()) / 1e6


def serial_cpu(sweeps=((200, 50, "all"), (2000, 5, "all"), (200, 500, "finals"))):
    """Serial CPU is the driver's and the MLflow helper's, beyond that of the smallest sweep."""
    cost_of(2, 2)  # compiles, and fills the caches
    bare = median(measure(*BARE_RAY).seconds for _ in range(3))
    smallest = Cost(*map(median, zip(*(cost_of(20, 20) for _ in range(3)), strict=True)))
    table(
        "configurations × seeds",
        *("simulation CPU", "driver CPU", "helper CPU", "wall", "MB"),
        *("serial ÷ simulation", "cores that one driver feeds"),
        f"wall ÷ (half the simulation + a bare Ray's {bare:.1f} s)",
    )
    for configs, seeds, keep in (20, 20, "all"), *sweeps:
        cost = smallest if configs * seeds == 400 else cost_of(configs, seeds, keep)
        serial = cost.driver + cost.helper - smallest.driver - smallest.helper
        share = serial / cost.simulation
        row(
            f'{configs:,} × {seeds}, keep = "{keep}"',
            *(f"{value:,.1f}" for value in (*cost[1:4], cost.wall, cost.megabytes)),
            *(
                (f"{share:.2%}", f"{1 / share:,.0f}")
                if cost is not smallest and share > 0
                else ("", "")
            ),
            f"{cost.wall / (cost.simulation / 2 + bare):.2f}",
        )


def short_runs(counts=(100_000, 1_000_000)):
    load = f"import bfray; r = bfray.load('{OUT}'); print(r.summary.height, r.runs.height)"
    steps = {"run": RUN, "resume": RUN, "load": (sys.executable, "-c", load)}
    table('runs of 1,000 rounds, keep = "finals"', *(f"{s}: seconds, peak MB" for s in steps), "MB")
    for runs in counts:
        write_sweep(20, runs // 20, "finals", 1000, "bf-ucb")
        usages = [measure(*command) for command in steps.values()]
        cells = (f"{usage.seconds:.0f}, {usage.driver_megabytes:,.0f}" for usage in usages)
        row(f"{runs:,}", *cells, f"{megabytes_on_disk():,.0f}")


def main():
    serial_cpu()
    short_runs()
