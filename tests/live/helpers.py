import random
from collections import Counter
from fractions import Fraction
from pathlib import Path

from bfray import Allocator

GROUPS = {"new": ["ana", "bo"], "senior": ["cy", "di", "ed"]}
MEANS = {"ana": 0.3, "bo": 0.5, "cy": 0.6, "di": 0.8, "ed": 0.4, "flo": 0.7}


def make(**options):
    return Allocator(GROUPS, **({"beta": 0.3, "seed": 1} | options))


def serve(allocator, rounds, seed=0, delay=0, waiting=None):
    """Decisions, of which up to `delay` at a time wait for rewards that come in any order."""
    rng, waiting, decisions = random.Random(seed), [] if waiting is None else waiting, []
    for _ in range(rounds):
        decisions.append(allocator.select())
        waiting.append(decisions[-1])
        if len(waiting) > delay:
            answered = waiting.pop(rng.randrange(len(waiting)))
            allocator.update(answered, rng.random() < MEANS[answered.arm])
    return decisions


def assert_floors(decisions, beta):
    counts = Counter()
    for t, decision in enumerate(decisions, 1):
        counts[decision.group] += 1
        assert all(
            counts[g] >= int(Fraction(str(b)) * t) for g, b in zip(GROUPS, beta, strict=True)
        ), t


def state_of(allocator):
    allocator.save("look.json")
    return Path("look.json").read_text()


def choices(decisions):
    return [decision[1:] for decision in decisions]


class Clock:
    def __init__(self):
        self.now = 1.7e9

    def __call__(self):
        return self.now
