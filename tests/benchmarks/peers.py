"""Other ways to play a round at 60 arms, and the live allocator."""

import random
import time

import numpy as np
from mabwiser.mab import MAB, LearningPolicy
from river import bandit

from bfray import Allocator
from bfray.engines.warm import warm_up
from tests.benchmarks.common import HORIZON, PAPERS_POLICIES, high, round_cost, row, table
from tests.engines.helpers import reference_for, simulation

MEANS = high().means_for(0).tolist()
ARMS = list(range(len(MEANS)))


def reward_of(arm):
    return float(random.random() < MEANS[arm])


def river_round():
    policy = bandit.UCB(delta=1, seed=0)

    def play():
        arm = policy.pull(ARMS)
        policy.update(arm, reward_of(arm))

    return play


def mabwiser_round():
    policy = MAB(ARMS, LearningPolicy.UCB1(), seed=0)
    policy.fit(ARMS, [reward_of(arm) for arm in ARMS])

    def play():
        arm = policy.predict()
        policy.partial_fit([arm], [reward_of(arm)])

    return play


def reference_round():
    reference = reference_for(simulation(high(), horizon=HORIZON, beta=0.4))
    rng = np.random.default_rng(0)

    def play():
        arm = rng.choice(len(ARMS), p=reference.probabilities())
        reference.update(arm, reward_of(arm))

    return play


def allocator_round(policy):
    names = list(map(str, ARMS))
    allocator = Allocator({"minority": names[:10], "majority": names[10:]}, policy, 0.4, seed=0)

    def play():
        decision = allocator.select()
        allocator.update(decision, reward_of(int(decision.arm)))

    return play


def nanoseconds(play, rounds=2000):
    started = time.thread_time()
    for _ in range(rounds):
        play()
    return (time.thread_time() - started) / rounds * 1e9


def main():
    warm_up()
    random.seed(0)
    plays = {"River's UCB": river_round(), "MABWiser's UCB1": mabwiser_round()}
    plays["the plain reference, `bf-ucb`"] = reference_round()
    plays |= {f"`Allocator`, `{policy}`": allocator_round(policy) for policy in ("bf-ucb", "ucb1")}
    turns = []
    for _ in range(5):  # in turns, so that a change in the machine's speed meets all
        costs = {name: nanoseconds(play) for name, play in plays.items()}
        for policy in PAPERS_POLICIES:
            costs[f"simulation, `{policy}`"] = round_cost(high(), 3, policy=policy)[0]
        turns.append(costs)
    table("a round at 60 arms", "ns", "River's ÷ this")
    river = np.mean([costs["River's UCB"] for costs in turns])
    for name in turns[0]:
        cost = np.mean([costs[name] for costs in turns])
        row(name, f"{cost:,.0f}", f"{river / cost:,.{0 if river / cost > 100 else 2}f}")
