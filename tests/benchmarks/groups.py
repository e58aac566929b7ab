"""How an allocator's costs grow with its groups, and how well `bfray plan` knows large pages."""

import random
import time

import numpy as np

from bfray import Allocator
from bfray.engines.start import start_simulation
from bfray.sweep.spec.cost import run_seconds
from bfray.sweep.spec.read import read_sweep
from tests.benchmarks.common import row, table

COUNTS = (1000, 10_000)
ARMS = ["a", "b", "c"]


def milliseconds(call, *arguments):
    """Return the CPU time of a call, and its answer."""
    started = time.thread_time()
    answer = call(*arguments)
    return (time.thread_time() - started) * 1e3, answer


def attention(slots):
    return (1 / np.log2(np.arange(slots) + 2)).tolist()


def desk(count, policy="bf-eb", **options):
    """Return an allocator whose floors are uneven and add up to a half, and its groups."""
    groups = {f"g{g}": ARMS for g in range(count)}
    beta = [f"{1 + g % 3}/{4 * count}" for g in range(count)]
    return Allocator(groups, policy, beta, seed=0, **options), groups


def first_select(count, **options):
    return min(milliseconds(desk(count, **options)[0].select)[0] for _ in range(3))


def select_with_an_offer(count, **options):
    allocator, groups = desk(count, **options)
    costs = []
    for _ in range(15):
        offer = {group: arms for group, arms in groups.items() if random.random() < 0.9}
        cost, decision = milliseconds(allocator.select, offer)
        allocator.update(decision, random.random())
        costs.append(cost)
    return np.median(costs)


def pages(count, summary, **options):
    allocator, costs = desk(count, slots=attention(1000), batch=1, **options)[0], []
    for _ in range(10):
        cost, page = milliseconds(allocator.select_page)
        for decision in page:
            allocator.update(decision, float(random.random() < 0.2))
        costs.append(cost)
    return summary(costs)


def growth():
    cases = {
        "the first `select`, steady floors": lambda n: first_select(n, floors="steady"),
        "the same, total floors": first_select,
        "the same, `bf-ucb`": lambda n: first_select(n, policy="bf-ucb"),
        "a `select` with an offer, steady floors": lambda n: select_with_an_offer(
            n, floors="steady"
        ),
        "the same, with ceilings and turns": lambda n: select_with_an_offer(
            n, floors="steady", ceiling=f"3/{n}", order="turns"
        ),
        "a page of 1,000 slots with a new plan, median": lambda n: pages(n, np.median),
        "the same, slowest of 10": lambda n: pages(n, max),
        "the same, with ceilings": lambda n: pages(n, max, ceiling=f"3/{n}"),
    }
    table("CPU ms, 3 arms in a group", *(f"{count:,} groups" for count in COUNTS), "ratio")
    for name, cost in cases.items():
        few, many = map(cost, COUNTS)
        row(name, f"{few:,.2f}", f"{many:,.2f}", f"{many / few:.1f}")


def estimates():
    table("pages: slots, groups, arms in each", "batch", "pages", "CPU s", "÷ the estimate")
    for slots, groups, size, batch, horizon in [
        (10, 2, 30, "1%", 20_000),
        (10, 2, 30, 1, 5000),
        (10, 10, 3, 1, 2000),
        (10, 1000, 3, 1, 200),
        (100, 2, 300, 1, 500),
        (100, 100, 3, "1%", 2000),
        (100, 100, 3, 1, 100),
        (100, 30, 10, 1, 100),
        (1000, 2, 3000, 1, 100),
        (1000, 100, 30, 1, 20),
        (1000, 1000, 3, "1%", 300),
        (1000, 1000, 3, 1, 8),
        (1000, 1000, 1, 1, 30),
    ]:
        shop = {"sizes": [size] * groups, "uniform": [0.05, 0.4], "slots": attention(slots)}
        grid = {"policy": "bf-eb", "beta": f"1/{2 * groups}", "batch": batch}
        sweep = {"horizon": horizon, "environments": {"shop": shop}, "grid": grid}
        (config,) = read_sweep(sweep).configs
        run = start_simulation(config.environment, config.settings, 0)
        run.advance(1)  # This may compile.
        seconds = milliseconds(run.advance, horizon)[0] / 1e3
        ratio = seconds / run_seconds(config)
        shape = f"{slots:,}, {groups:,}, {size:,}"
        row(shape, batch, f"{horizon:,}", f"{seconds:.2f}", f"{ratio:.1f}")


def main():
    random.seed(0)
    growth()
    estimates()
