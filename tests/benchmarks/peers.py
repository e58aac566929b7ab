"""UCB1 simulated four ways: by bfray round by round and in batches, in plain C, and in JAX.

Each player takes an environment, a horizon and seeds, and returns each seed's pulls of each arm.
"""

import ctypes
import subprocess
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from bfray.engines.warm import warm_up
from tests.benchmarks.common import clicks, high, row, table
from tests.engines.helpers import drawn, finished

CHUNK = 1000  # rounds whose random numbers JAX draws at once
TURNS, SEEDS, JAX_SEEDS = 3, 4, 32
LONGEST_PEER_RUN = 10**7


def in_bfray(environment, horizon, seeds, **settings):
    runs = (finished(environment, s, policy="ucb1", horizon=horizon, **settings) for s in seeds)
    return np.array([record.arms[1] for record in runs])


def compile_c():
    source, library = Path(__file__).with_name("ucb1.c"), Path("ucb1.so").absolute()
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    flags += ["-fno-math-errno", "-ffinite-math-only", "-fno-signed-zeros", "-fno-trapping-math"]
    subprocess.run(["cc", *flags, source, "-o", library, "-lm"], check=True)
    loop, array = ctypes.CDLL(str(library)).ucb1, np.ctypeslib.ndpointer(np.float64)
    loop.argtypes = ctypes.c_int64, array, ctypes.c_int64, ctypes.c_uint64, array
    loop.restype = None
    return loop


def in_c(loop, environment, horizon, seeds):
    pulls = np.zeros((len(seeds), sum(environment.sizes)))
    for seed, own in zip(seeds, pulls, strict=True):
        loop(len(own), environment.means_for(seed), horizon, seed, own)
    return pulls


def jax_round(means, state, chance, t):
    pulls, wins, estimates, widths = state
    indices = estimates + jnp.sqrt(2 * jnp.log(jnp.maximum(t, 2))) * widths
    # On a CPU, jnp.argmax would double the cost of a round.
    arm = jnp.where(indices == indices.max(), jnp.arange(len(means)), len(means)).min()
    count, won = pulls[arm] + 1, wins[arm] + (chance < means[arm])
    values = count, won, won / count, jax.lax.rsqrt(count.astype(jnp.float32))
    return tuple(array.at[arm].set(value) for array, value in zip(state, values, strict=True))


@jax.jit
def jax_chunk(means, state, start):
    """A scan over rounds of a vmap over seeds, in JAX's usual 32 bits."""
    step = jax.vmap(jax_round, (0, 0, 0, None))
    chances = jax.random.uniform(jax.random.key(start), (CHUNK, len(means)))
    rounds = chances, start + jnp.arange(CHUNK)
    return jax.lax.scan(lambda state, now: (step(means, state, *now), None), state, rounds)[0]


def in_jax(environment, horizon, seeds):
    means = jnp.array(means_of(environment, seeds), jnp.float32)
    counts, zeros = jnp.zeros(means.shape, jnp.int32), jnp.zeros(means.shape, jnp.float32)
    state = counts, counts, zeros, zeros + jnp.inf
    for start in range(0, horizon, CHUNK):
        state = jax_chunk(means, state, start)
    return np.array(state[0])


def means_of(environment, seeds):
    return np.array([environment.means_for(seed) for seed in seeds])


def race(players, environment, horizon, turns):
    """Each player's CPU seconds a run, and its loss against the best arm on the shared seeds."""
    seconds, losses = {name: [] for name in players}, {}
    means = means_of(environment, range(SEEDS))
    for turn in range(turns + 1):  # in turns, so that a change in the machine's speed meets all
        for name, play in players.items():
            seeds, started = range(JAX_SEEDS if play is in_jax else SEEDS), time.process_time()
            pulls = play(environment, horizon if turn else CHUNK, seeds)  # turn 0 compiles
            if turn:
                seconds[name].append((time.process_time() - started) / len(seeds))
                assert (pulls.sum(1) == horizon).all(), name
                losses[name] = ((means.max(1, keepdims=True) - means) * pulls[:SEEDS]).sum() / SEEDS
    return {name: np.median(times) for name, times in seconds.items()}, losses


def figure(value):
    return f"{float(f'{value:.2g}'):,.10g}"


def main():
    warm_up()
    own = {"bfray": in_bfray, 'bfray, `batch = "1%"`': partial(in_bfray, batch="1%")}
    players = {"C": partial(in_c, compile_c()), "JAX": in_jax} | own
    cases = [("60 arms", high(), power) for power in (5, 7, 9)]
    cases += [("4 arms", drawn([4]), 5), ("60 click rates", clicks([60]), 5)]
    cases += [("600 arms", high(10), 5)]
    table("", "T", *(f"{name}: ms a run (C's ÷ this)" for name in players), "losses, in that order")
    longest = {}
    for name, environment, power in cases:
        horizon, turns = 10**power, TURNS if power <= 7 else 1
        if horizon <= LONGEST_PEER_RUN:
            longest, losses = seconds, _ = race(players, environment, horizon, turns)
        else:  # a peer's round costs the same at any horizon
            seconds, losses = race(own, environment, horizon, turns)
            seconds = {p: s * horizon / LONGEST_PEER_RUN for p, s in longest.items()} | seconds
        cells = [
            f"{figure(1e3 * spent)}{'' if player in losses else ', scaled'} "
            f"({figure(seconds['C'] / spent)})"
            for player, spent in seconds.items()
        ]
        row(name, f"10^{power}", *cells, "; ".join(f"{loss:,.0f}" for loss in losses.values()))
