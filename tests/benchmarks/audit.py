"""How often the audit is right on simulated logs, and its time against `bfray plan`."""

import resource
from pathlib import Path
from statistics import median

import numpy as np
import polars as pl

from bfray.auditing.arms import ACCUSED
from bfray.auditing.groups import BEYOND_CHANCE
from tests.auditing.helpers import cases, drawn_log, drought, unfair_verdicts
from tests.benchmarks.common import measure, row, table

ROWS, LOGS = 10**7, 1000


def write_log(file, arms, is_timed):
    """With times, the rows are shuffled, and nearly each has a time of its own."""
    rng = np.random.default_rng(0)
    arm = rng.integers(0, arms, ROWS)
    log = pl.DataFrame({"group": arm % 4, "arm": arm, "reward": rng.integers(0, 2, ROWS)})
    moments = pl.Series(rng.integers(17 * 10**11, 18 * 10**11, ROWS)).cast(pl.Datetime("ms"))
    log = log.with_columns(time=moments) if is_timed else log
    (log.write_csv if file.endswith(".csv") else log.write_parquet)(file)


def cost(*arguments):
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    usage = measure("bfray", *arguments)
    cpu = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return usage.seconds, cpu, usage.driver_megabytes


def accuracy():
    rng = np.random.default_rng(1)

    def rate(name, happens):
        row(name, f"{np.mean([happens() for _ in range(LOGS)]):.1%}")

    def has_finding(groups, beta, rounds):
        found = cases(rng.integers(0, groups, rounds), groups, beta)
        return any(case.finding in BEYOND_CHANCE for case in found)

    def is_far(shares_of):
        means = rng.uniform(0.002, 0.02, 40)
        return drawn_log(rng, shares_of(means), means, 10_000).groups["merit_verdict"][0] == "far"

    table(f"of {LOGS:,} simulated logs", "share")
    for setting in (2, "1/2", 100), (2, "1/2", 3000), (8, "1/10", 2000), (20, "1/20", 5000):
        name = "fair, {} groups, β {}, {:,} rounds: short or drought".format(*setting)
        rate(name, lambda setting=setting: has_finding(*setting))
    rate("a drought is found", lambda: drought(rng, rng.integers(2700)).finding == "drought")
    for ends in (0.3, 0.7), (0.2, 0.4):
        name = "10 arms with means from {} to {}".format(*ends)
        rate(
            f"{name}, fair: any accused",
            lambda e=ends: unfair_verdicts(rng, 1, *e).is_in(ACCUSED).any(),
        )
        for factor in 1.6, 0.55:
            rate(
                f"{name}, one at {factor} times: found",
                lambda f=factor, e=ends: unfair_verdicts(rng, f, *e)[0] in ACCUSED,
            )
    rate("40 click rates, fair: far from merit", lambda: is_far(lambda means: means))
    rate("40 click rates, equal shares: far", lambda: is_far(np.ones_like))
    rate(
        "40 click rates, shares at random: far", lambda: is_far(lambda _: rng.exponential(size=40))
    )


def main():
    accuracy()
    table("log", "plan, s", "audit, s", "ratio", "ratio of CPU time", "the audit's peak, MB")
    logs = {
        "CSV, 1,000 arms": ("log.csv", 1000, ["--beta", 0.01]),
        "without `--beta`": ("log.csv", 1000, []),
        "Parquet": ("log.parquet", 1000, ["--beta", 0.01]),
        "100,000 arms": ("log.csv", 100_000, ["--beta", 0.01]),
        "shuffled, with `--time`": ("log.csv", 1000, ["--beta", 0.01, "--time", "time"]),
    }
    for name, (file, arms, options) in logs.items():
        write_log(file, arms, is_timed := "--time" in options)
        history = 'time = "time"\nperiods = 8' * is_timed  # so that both read the same columns
        Path("log.toml").write_text(f'horizon = 1e6\n[environments.e]\nfile = "{file}"\n{history}')
        turns = [cost("plan", "log.toml") + cost("audit", file, *options) for _ in range(3)]
        plan, plan_cpu, _, audit, audit_cpu, peak = map(median, zip(*turns, strict=True))
        figures = plan, audit, audit / plan, audit_cpu / plan_cpu
        row(name, *(f"{figure:.1f}" for figure in figures), f"{peak:,.0f}")
