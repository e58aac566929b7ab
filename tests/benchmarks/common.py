import itertools
import subprocess
import time
from contextlib import suppress
from typing import NamedTuple

import numba
import numpy as np
import psutil

from bfray.bandit.environments import Environment
from bfray.bandit.random import random_bits
from tests.engines.helpers import drawn, simulation

HORIZON = 10**7
PAPERS_POLICIES = ("bf-ucb", "ucb1", "mf", "gef")


def high(scale=1):
    """The paper's 60-arm setting, or the same with `scale` times the arms."""
    sizes = (10 * scale, 50 * scale)
    return Environment("high", ("minority", "majority"), sizes, ((0.5, 0.8), (0.7, 1.0)))


def clicks(sizes):
    return drawn(sizes, (0.002, 0.02))


@numba.njit
def _bare_loop(generator, thresholds, pulls, totals, rounds):
    """Pick an arm uniformly, draw a reward, add to two counters; with the kernel's generator."""
    for _ in range(rounds):
        arm = (random_bits(generator[0]) >> np.uint64(32)) * np.uint64(len(pulls)) >> np.uint64(32)
        pulls[arm] += 1
        totals[arm] += (random_bits(generator[0]) >> np.uint64(11)) < thresholds[arm]


def round_cost(environment, seeds=5, **settings):
    """Nanoseconds a round of whole runs, and of the bare loop.

    The two take turns, a million rounds each, so that a change in the machine's speed meets both.
    """
    thresholds = (high().means_for(0) * 2**53).astype(np.uint64)
    bare = np.zeros(1, [("stream", "u8")]), thresholds, np.zeros(60, np.int64), np.zeros(60)
    _bare_loop(*bare, 1)
    own_seconds = bare_seconds = 0.0
    for seed in range(seeds):
        run = simulation(environment, seed, **({"horizon": HORIZON, "beta": 0.4} | settings))
        while not run.is_finished:
            run.advance(10**6)
            started = time.thread_time()
            _bare_loop(*bare, 10**6)
            bare_seconds += time.thread_time() - started
        own_seconds += run.cpu_seconds
    return own_seconds / seeds / HORIZON * 1e9, bare_seconds / seeds / HORIZON * 1e9


def best_of(*jobs, repeats=5):
    """Each job's least CPU seconds. They take turns, so that a busy spell meets them all."""
    times = np.zeros((repeats + 1, len(jobs)))
    for repeat, (number, job) in itertools.product(range(repeats + 1), enumerate(jobs)):
        started = time.thread_time()
        job()
        times[repeat, number] = time.thread_time() - started
    return times[1:].min(axis=0)


class Usage(NamedTuple):
    seconds: float
    driver_megabytes: float
    all_megabytes: float  # proportional set sizes, so that shared pages count once


def measure(*command, **options):
    started, driver_peak, all_peak = time.monotonic(), 0, 0
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with psutil.Popen([str(part) for part in command], **quiet, **options) as process:
        next_look = started + 5
        while process.poll() is None:
            time.sleep(0.05)
            with suppress(psutil.Error):
                driver_peak = max(driver_peak, process.memory_info().rss)
                if time.monotonic() > next_look:  # costly, so seldom
                    family = [process, *process.children(recursive=True)]
                    all_peak = max(all_peak, sum(p.memory_full_info().pss for p in family))
                    next_look += 10
    if process.returncode:
        raise RuntimeError(f"{command} exited with {process.returncode}")
    return Usage(time.monotonic() - started, driver_peak / 1e6, all_peak / 1e6)


def table(*headers):
    print(f"\n| {' | '.join(headers)} |\n{'|---' * len(headers)}|", flush=True)


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
