"""A built-in policy's own text, compiled together with the loop that asks it for plans."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from bfray.bandit.policies import POLICIES
from bfray.bandit.seen import Seen
from bfray.engines.batches.loops import CompiledMerit
from bfray.engines.batches.play import NEEDS_PLAN, play
from bfray.engines.batches.state import State
from bfray.engines.compiled.compiler import compile_as_written, entry_point

Program = Callable[[State, np.random.Generator, tuple[Any, ...], int], int]


@cache
def program_for(policy: str) -> Program:
    """It plays past a given round, and returns why it stopped."""
    function = POLICIES[policy].function
    compile_as_written(function)

    def run(state: State, rng: np.random.Generator, parameters: tuple[Any, ...], until: int) -> int:
        (counts, totals, pulls, owed), world = state.known, state.world
        merit = CompiledMerit(
            state.merit[0].merit_family, state.merit[0].merit_parameter, state.merit
        )
        weights = shares = counts  # stand-ins: the first call takes no choice
        while True:
            status, t, free = play(state, weights, shares, until)
            if status != NEEDS_PLAN:
                return status
            group, present, starts = world.group, world.present, world.starts
            seen = Seen(counts, totals, pulls, group, present, t, rng, owed, free, starts, merit)
            weights, shares = function(seen, *parameters)

    run.__qualname__ = run.__name__ = f"run_{function.__name__}"  # names its files in the cache
    return entry_point(run, allocates=True)
