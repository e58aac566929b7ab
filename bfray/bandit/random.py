"""Random numbers from a counter: SplitMix64, whose whole state is the field `stream`."""

from enum import IntEnum
from typing import Protocol

import numpy as np

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIX = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIX = np.uint64(0x94D049BB133111EB)


class Stream(IntEnum):
    """Each use of randomness has a stream of its own. A number here must never change."""

    MEANS = 0
    REWARDS = 1
    POLICY = 2
    DRIFT = 3
    ABSENCE = 4
    ORDER = 5
    SCHEDULE = 6
    KINDS = 7
    WORLD = 8


class HasStream(Protocol):
    stream: np.uint64


def seed_sequence(seed: int, *stream: int) -> np.random.SeedSequence:
    """Streams depend on the seed alone, so that runs which share one are paired."""
    return np.random.SeedSequence(seed, spawn_key=stream)


def first_word(seed: int, stream: int) -> np.uint64:
    return np.uint64(seed_sequence(seed, stream).generate_state(1, np.uint64)[0])


def random_bits(owner: HasStream) -> np.uint64:
    bits: np.uint64 = owner.stream + _STEP
    owner.stream = bits
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIX
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIX
    return bits ^ (bits >> np.uint64(31))


def uniform(owner: HasStream) -> float:
    """A number in [0, 1)."""
    return float(np.int64(random_bits(owner) >> np.uint64(11))) * 2.0**-53


def skip_draws(owner: HasStream, draws: int) -> None:
    owner.stream += _STEP * np.uint64(draws)
