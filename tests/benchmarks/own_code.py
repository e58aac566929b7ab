"""A user's own functions, beside hand-written loops that do the same job with the same floors."""

import time
from dataclasses import replace
from itertools import pairwise

import numba
import numpy as np
import psutil
import pymab

from bfray.engines.reading import read_settings
from bfray.engines.start import start_simulation
from bfray.plugins.code import UserCode
from tests.benchmarks.common import best_of, row, table
from tests.engines.helpers import drawn

BETA = 0.2
SIZES = {15: [5, 10], 60: [10, 50]}
SOURCE = """
import numpy as np
import bfray

def smoothed(seen, prior=1.0):
    estimate = (seen.totals + prior) / (seen.counts + 2 * prior)
    return bfray.by_merit(seen, estimate)

fast = bfray.compiled(smoothed)

@bfray.compiled
@bfray.remembers(average="arms")
def averaging(seen, average):
    average += 0.1 * ((seen.totals + 1) / (seen.counts + 2) - average)
    return bfray.by_merit(seen, average)

@bfray.compiled
def tiring(world, rate=1e-7):
    if world.t == 0:
        return world.rng.uniform(0.6, 0.85, len(world.group))
    return world.means * (1 - rate * world.pulls / world.t)

def jain(run):
    total = run.pulls.sum()
    squares = (run.pulls**2).sum()
    return total**2 / (len(run.pulls) * squares)
"""


def numpy_loop(means, starts, horizon, rng, remembers=False):
    """What a researcher would write: floors first, then the best group, shared by merit."""
    arms, groups = len(means), len(starts) - 1
    counts, totals, average = np.zeros(arms), np.zeros(arms), np.zeros(arms)
    served = np.zeros(groups)
    for t in range(1, horizon + 1):
        estimate = (totals + 1) / (counts + 2)
        if remembers:
            means = means * (1 - 1e-7 * counts / t)
            average += 0.1 * (estimate - average)
            estimate = average
        debts = BETA * t - served
        g = debts.argmax()
        if debts[g] <= 0:
            best = -1.0
            for other in range(groups):
                own = estimate[starts[other] : starts[other + 1]]
                value = (own * own).sum() / own.sum()
                if value > best:
                    g, best = other, value
        ends = estimate[starts[g] : starts[g + 1]].cumsum()
        arm = starts[g] + np.searchsorted(ends, rng.random() * ends[-1])
        served[g] += 1
        counts[arm] += 1
        totals[arm] += rng.random() < means[arm]
    return totals.sum()


compiled_loop = numba.njit(numpy_loop)


class InPymab(pymab.policies.Policy):
    """The same steps for pymab's simulator, which has no floors of its own."""

    def __init__(self, starts):
        super().__init__(n_arms=int(starts[-1]))
        self.starts = starts
        self.reset()

    def reset(self):
        self.counts, self.totals = np.zeros((2, self.n_arms))
        self.served, self.t = np.zeros(len(self.starts) - 1), 0

    def select_action(self, *, rng):
        self.t += 1
        estimate = (self.totals + 1) / (self.counts + 2)
        by_group = [estimate[first:end] for first, end in pairwise(self.starts)]
        debts = BETA * self.t - self.served
        g = debts.argmax()
        if debts[g] <= 0:
            g = np.argmax([(own * own).sum() / own.sum() for own in by_group])
        self.served[g] += 1
        ends = by_group[g].cumsum()
        return int(self.starts[g] + np.searchsorted(ends, rng.random() * ends[-1]))

    def update(self, *, action, reward):
        self.counts[action] += 1
        self.totals[action] += reward

    def recommend_action(self):
        return int(self.totals.argmax())


def in_pymab(environment, horizon):
    world = pymab.BanditEnvironment(environment.means_for(0), pymab.BernoulliReward())
    return pymab.Experiment(
        environment=world,
        policies={"own": InPymab(np.cumsum([0, *environment.sizes]))},
        config=pymab.ExperimentConfig(horizon=horizon, n_replicates=1, seed=0),
    ).run


def code(name, source=SOURCE, **marks):
    return UserCode(f"mine:{name}", {"mine.py": source}, **marks)


def engine(environment, policy, horizon, batch=1, metrics=()):
    settings = read_settings(
        environment.groups, policy=policy, horizon=horizon, beta=BETA, batch=batch
    )

    def play():
        run = start_simulation(environment, settings, 0, metrics)
        run.advance(horizon)
        run.record()

    return play


def by_hand(loop, environment, horizon, remembers=False):
    means, starts = environment.means_for(0), np.cumsum([0, *environment.sizes])
    return lambda: loop(means, starts, horizon, np.random.default_rng(0), remembers)


def a_round():
    table("a round at `batch = 1`", "arms", "bfray, µs", "the other, µs", "ratio")
    for arms, sizes in SIZES.items():
        still = drawn(sizes)
        changing = replace(still, uniform=None, means_code=code("tiring").to_json(), means_every=1)
        fast, slow = 300_000, 20_000
        cases = {
            "a compiled function, and the loop under njit": (
                engine(still, code("fast", is_function=True), fast),
                by_hand(compiled_loop, still, fast),
                fast,
            ),
            "a plain function, and the plain NumPy loop": (
                engine(still, code("smoothed", is_function=True), slow),
                by_hand(numpy_loop, still, slow),
                slow,
            ),
            "a plain function, and a class in pymab's simulator": (
                engine(still, code("smoothed", is_function=True), slow),
                in_pymab(still, slow),
                slow,
            ),
            "compiled, with memory and a changing world, and the same under njit": (
                engine(changing, code("averaging", is_function=True), fast),
                by_hand(compiled_loop, still, fast, remembers=True),
                fast,
            ),
        }
        for name, (ours, theirs, horizon) in cases.items():
            own, other = (seconds / horizon * 1e6 for seconds in best_of(ours, theirs))
            row(name, arms, f"{own:.2f}", f"{other:.2f}", f"{own / other:.2f}")


def a_metric():
    environment = drawn(SIZES[60])
    table("10⁷ rounds over 60 arms, in batches of 1%", "ms", "with a metric", "ratio")
    for policy in "bf-eb", "bf-ucb":
        runs = (engine(environment, policy, 10**7, "1%", own) for own in ((), [code("jain")]))
        without, with_one = (seconds * 1e3 for seconds in best_of(*runs, repeats=30))
        row(f"`{policy}`", f"{without:.2f}", f"{with_one:.2f}", f"{with_one / without:.2f}")


def an_edit():
    edited = SOURCE.replace("2 * prior", f"2 * prior + {time.time()} * 1e-20")
    table("compiling", "CPU s")
    for name, prior in ("an edited function", 1.0), ("a new value of its parameter", 2.0):
        policy = code("fast", edited, is_function=True, params={"prior": prior})
        started = time.process_time()
        engine(drawn(SIZES[15]), policy, 10)()
        row(name, f"{time.process_time() - started:.2f}")


def memory():
    plain = SOURCE.replace("@bfray.compiled", "")
    table("a policy with memory, a world and a metric", "rounds", "growth after a tenth, MB")
    for name, source, horizon in ("compiled", SOURCE, 10**7), ("plain", plain, 300_000):
        world = code("tiring", source).to_json()
        environment = replace(drawn(SIZES[60]), uniform=None, means_code=world, means_every=1)
        policy = code("averaging", source, is_function=True)
        settings = read_settings(environment.groups, policy=policy, horizon=horizon, batch=1)
        run = start_simulation(environment, settings, 0, [code("jain")])
        run.advance(horizon // 10)
        before = psutil.Process().memory_info().rss
        run.advance(horizon)
        row(name, f"{horizon:,}", f"{(psutil.Process().memory_info().rss - before) / 1e6:.1f}")


def main():
    for part in a_round, a_metric, an_edit, memory:
        part()
