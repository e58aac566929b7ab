from collections import defaultdict

import numpy as np
import pytest

from bfray.engines.start import start_simulation
from tests.helpers import run_inline, sweep

HORIZON, EVERY, LATE, SEEDS = 30_000, 5000, 600, 6
WORLD = {
    "groups": ["few", "many"],
    "sizes": [3, 5],
    "uniform": [[0.05, 0.9], [0.05, 0.9]],
    "drift": {"every": EVERY, "share": 0.5},
    "delay": {"success": 50, "failure": LATE},
}


def means_by_step(config, seed):
    simulation, steps = start_simulation(config.environment, config.settings, seed), {}
    while not simulation.is_finished:
        step = simulation.round // EVERY
        simulation.advance(1)
        steps.setdefault(step, simulation.state.world.means.tolist())
    return steps.values()


def live_figures(allocator, steps, seed):
    """Reward, fairness regret and the first group's rounds."""
    places = {name: i for i, name in enumerate(allocator.arms.select("group", "arm").rows())}
    luck, due = np.random.default_rng(seed).random(HORIZON).tolist(), defaultdict(list)
    earned = unfairness = t = 0
    for means in steps:
        fair = [mean / sum(own) for own in (means[:3], means[3:]) for mean in own]
        for _ in range(EVERY):
            decision = allocator.select()
            arm = places[decision[1:3]]
            reward = float(luck[t] < means[arm])
            earned += means[arm]
            unfairness += abs(1 - fair[arm] / decision.probability)  # on average, the L1 distance
            due[t + (50 if reward else LATE)].append((decision, reward))
            for answer in due.pop(t, ()):
                allocator.update(*answer)
            t += 1
    return earned, unfairness, allocator.groups["selected"][0]


@pytest.mark.parametrize("remedies", [{}, {"half_life": 800, "wait": LATE, "floors": "steady"}])
def test_a_drifting_delayed_world_gives_the_sweeps_figures(remedies):
    grid = {"policy": "bf-mean", "batch": 100, "beta": 0.2} | remedies
    results = run_inline(sweep(HORIZON, SEEDS, WORLD, **grid))
    (config,) = results._store.sweep.configs
    live = [
        live_figures(results.allocator(config.id, seed=seed), means_by_step(config, seed), seed)
        for seed in range(SEEDS)
    ]
    reward, unfairness, first = np.mean(live, axis=0)
    assert reward == pytest.approx(results.runs["reward"].mean(), rel=0.01)
    assert unfairness == pytest.approx(results.runs["fairness_regret"].mean(), rel=0.06)
    assert first == pytest.approx(
        results.groups.filter(group="few", t=HORIZON)["pulls"].mean(), rel=0.06
    )
