"""The batch engine: its cost beside the bare batch, its limits, and how well its policies learn."""

import itertools
import math
import sys
import time

import numpy as np

from bfray.bandit.learning import batch_length
from bfray.bandit.merits import policy_of
from bfray.bandit.policies import POLICIES
from bfray.bandit.worlds.delay import read_delay
from bfray.bandit.worlds.world import Change
from bfray.engines.programs import programs_of
from bfray.engines.warm import warm_up
from bfray.sweep.spec.read import read_sweep
from tests.benchmarks.common import HORIZON, PAPERS_POLICIES, clicks, high, measure, row, table
from tests.engines.helpers import drawn, finished, given, own_function, start_simulation
from tests.helpers import CHECKOUT

THREE_LINES = own_function(
    "smoothed",
    """import bfray
def smoothed(seen, prior=1.0):
    estimate = (seen.totals + prior) / (seen.counts + 2 * prior)
    return bfray.by_merit(seen, estimate)
""",
)
SETTINGS = {
    "60 arms": high(),
    "15 arms in [0.05, 0.9]": drawn([5, 10], (0.05, 0.9)),
    "15 arms in [0.002, 0.02]": clicks([5, 10]),
    "2,000 arms in [0.002, 0.02]": clicks([500, 1500]),
}


def bare_seconds(environment, horizon):
    """`rng.binomial(rng.multinomial(L, p), means)`, once for each batch of a run at 1%."""
    means, rng, lengths = environment.means_for(0), np.random.default_rng(0), [0]
    t, chances = 0, means / means.sum()
    while t < horizon:
        lengths.append(min(batch_length(1.0, horizon, len(means), t), horizon - t))
        t += lengths[-1]
    started = time.thread_time()
    for length in lengths[1:]:
        rng.binomial(rng.multinomial(length, chances), means)
    return time.thread_time() - started


def run_seconds(environment, seed, **settings):
    """With setting the run up and making its record."""
    started = time.thread_time()
    finished(environment, seed, **settings)
    return time.thread_time() - started


def speed():
    table("× the bare batch (ms a run), T = 10⁹", "60 arms", "6,000 arms")
    for policy in [*POLICIES, THREE_LINES]:
        cells, settings = [], {"policy": policy, "horizon": 10**9, "beta": 0.2, "batch": "1%"}
        finished(high(), **settings)
        for environment, seeds in (high(), 20), (high(100), 2):
            pairs = [
                (run_seconds(environment, seed, **settings), bare_seconds(environment, 10**9))
                for seed in range(seeds)
            ]
            own, bare = np.mean(pairs, axis=0)
            cells.append(f"{own / bare:.2f} ({own * 1e3:,.0f})")
        row("your three-line function" if policy is THREE_LINES else f"`{policy}`", *cells)


def worlds():
    changes = {"drift": Change(200_000, 0.3), "absence": Change(10_000, 0.3)}
    settings = {"policy": "bf-mean", "horizon": HORIZON, "beta": 0.2, "batch": 2000}
    table("with drift, absence and", "× a still world's batch")
    for name, delay, remedies in (
        ("`delay = 5_000`", 5000, {}),
        ('`delay = "exponential(5000)"`', "exponential(5000)", {}),
        (
            "`delay = 5_000` and steady floors, a half-life and a wait",
            5000,
            {"floors": "steady", "half_life": 10**4},
        ),
    ):
        remedies |= {"wait": 5000} if remedies else {}
        changing = drawn([10, 50], (0.05, 0.9), delay=read_delay(delay), **changes)
        pairs = [
            (
                run_seconds(changing, seed, **settings, **remedies),
                run_seconds(drawn([10, 50], (0.05, 0.9)), seed, **settings),
            )
            for seed in range(8)
        ]
        row(name, f"{np.divide(*np.sum(pairs, axis=0)):.2f}")


def paper():
    seconds = {}
    for overrides in [], ["batch=1%"]:
        sweep = read_sweep(CHECKOUT / "sweeps/paper.toml", overrides)
        for config in sweep.configs:
            for program in programs_of(config.environment, config.settings):
                warm_up(program)
        started = time.thread_time()
        for config, seed in itertools.product(sweep.configs, sweep.seeds):
            run = start_simulation(config.environment, config.settings, seed)
            run.advance(HORIZON)
            run.record()
        seconds[bool(overrides)] = time.thread_time() - started
    print(
        f"\nThe paper sweep's simulation: {seconds[False]:.1f} CPU s round by round, and "
        f"{seconds[True]:.1f} in batches, {seconds[False] / seconds[True]:.0f} times less."
    )


def mean_finals(environment, seeds, *names, **settings):
    settings = {"horizon": HORIZON, "beta": 0.2} | settings
    records = [finished(environment, seed, **settings) for seed in range(seeds)]
    return np.mean([[record.curves[name][-1] for name in names] for record in records], axis=0)


def agreement():
    table("batches against rounds", "reward", "fairness regret")
    for policy in (*PAPERS_POLICIES, "bf-ts", "mf-ts"):
        rounds, batches = (
            mean_finals(high(), 30, "reward", "fairness_regret", policy=policy, batch=batch)
            for batch in (None, "1%")
        )
        row(f"`{policy}`", *(f"{change:+.3%}" for change in batches / rounds - 1))


def limit(environment, record):
    """The fairness regret of plain sample means, had pulls followed π* from the start."""
    total = 0.0
    for arms, pulls in zip(environment.slices, record.groups[0, -1], strict=True):
        means = record.arms[0, arms]
        variances, fair = (1 - means) * means.sum(), policy_of(means)
        errors = np.sqrt(variances * (1 - 2 * fair) + fair**2 * variances.sum())
        total += 2 * math.sqrt(2 * pulls / math.pi) * errors.sum() / means.sum()
    return total


def learning():
    learners, seeds = ("bf-ucb", "bf-ts", "bf-mean", "bf-eb"), 100
    table("fairness regret, thousands", *(f"`{p}`" for p in learners), "the limit")
    for name, environment in SETTINGS.items():
        count = seeds if sum(environment.sizes) < 100 else 10
        regrets = [
            mean_finals(environment, count, "fairness_regret", policy=policy, batch="1%")[0]
            for policy in learners
        ]
        settings = {"policy": "bf-mean", "batch": "1%", "horizon": HORIZON, "beta": 0.2}
        best = np.mean(
            [limit(environment, finished(environment, s, **settings)) for s in range(count)]
        )
        row(name, *(f"{r / 1e3:,.1f}" for r in (*regrets, best)))
    table("`bf-mean` ÷ `bf-ts`", "`power(4)`", "`exp(20)`")
    for name, environment in SETTINGS.items():
        count, cells = 20 if sum(environment.sizes) < 100 else 3, []
        for merit in "power(4)", "exp(20)":
            own, other = (
                mean_finals(
                    environment, count, "fairness_regret", policy=p, batch="1%", merit=merit
                )
                for p in ("bf-mean", "bf-ts")
            )
            cells.append(f"{own[0] / other[0]:.2f}")
        row(name, *cells)


def lessons():
    """For docs/guides/worlds.md, beside the shipped sweeps."""
    settings = {"policy": "bf-mean", "horizon": 2 * 10**6, "batch": 2000}

    def unfairness(environment, **remedies):
        return f"{mean_finals(environment, 20, 'fairness_regret', **settings, **remedies)[0]:,.0f}"

    late = drawn([5, 10], (0.05, 0.9), delay=read_delay({"failure": 100_000}))
    table("still", "failures 100,000 late", "with that `wait`")
    row(unfairness(drawn([5, 10], (0.05, 0.9))), unfairness(late), unfairness(late, wait=100_000))
    means, rng = drawn([5, 10], (0.05, 0.9)).means_for(0), np.random.default_rng(0)
    table("rewards an arm in each of 20 periods", "no half-life", "`half_life = 10_000`")
    for count in 10, 100, 1000, None:
        history = (
            {"period_means": rng.binomial(count, means, (20, 15)).ravel() / count} if count else {}
        )
        replay = given(means[:5], means[5:], **history)
        row(count or "the true means", unfairness(replay), unfairness(replay, half_life=10_000))


def limits():
    table("`bfray run --executor inline`, T = 10¹²", "seconds", "peak MB")
    for name, sizes, beta in (
        ("10⁶ arms in 2 groups", [200_000, 800_000], 0.2),
        ("10,000 arms in 1,000 groups", [10] * 1000, 0.0005),
    ):
        with open("limit.toml", "w") as file:
            file.write(
                f"horizon = 1e12\n[environments.e]\nsizes = {sizes}\nuniform = [0.05, 0.9]\n"
                f'[[grid]]\nbeta = {beta}\nbatch = "1%"\n'
            )
        flags = "--executor", "inline", "--no-tracking", "--no-report", "--out", f"out{len(sizes)}"
        usage = measure(sys.executable, "-m", "bfray", "run", "limit.toml", *flags)
        row(name, f"{usage.seconds:.0f}", f"{usage.driver_megabytes:.0f}")


def main():
    for part in speed, worlds, paper, agreement, learning, lessons, limits:
        part()
