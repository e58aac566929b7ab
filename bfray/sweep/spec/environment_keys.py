"""The table of the keys that any environment may have, whatever its source of means.

The sweep file, the grid, the choice of engine and the words of the report all read it.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from bfray.bandit.environments import Environment
from bfray.common.numbers import shown
from bfray.common.text import counted
from bfray.sweep.spec import work, world


@dataclass(frozen=True)
class EnvironmentKey:
    # Checks the value as a user writes it, and gives the environment that has it.
    apply: Callable[[Environment, Any], Environment]
    # Says what it does in an environment, or nothing if that lacks it.
    in_words: Callable[[Environment], Iterable[str]] = lambda _: ()
    # Whether an environment uses it in a way that only the batch engine plays.
    needs_batches: Callable[[Environment], object] = lambda _: False


# They are applied in this order.
ENVIRONMENT_KEYS = {
    "rewards": EnvironmentKey(world.with_rewards, needs_batches=lambda e: e.noise),
    "noise": EnvironmentKey(world.with_noise, world.noise_in_words),
    "concentration": EnvironmentKey(world.with_concentration),
    "drift": EnvironmentKey(world.with_drift, world.drift_in_words, lambda e: e.drift),
    "absence": EnvironmentKey(world.with_absence, world.absence_in_words, lambda e: e.absence),
    "delay": EnvironmentKey(world.with_delay, world.delay_in_words, lambda e: e.delay),
    "weights": EnvironmentKey(work.with_weights, work.weights_in_words, lambda e: e.has_weights),
    "busy": EnvironmentKey(work.with_busy, work.busy_in_words),
    "slots": EnvironmentKey(work.with_slots, work.slots_in_words, lambda e: e.slots),
    "kinds": EnvironmentKey(work.with_kinds, work.kinds_in_words, lambda e: e.kinds),
}


def world_lines(environment: Environment) -> Iterator[str]:
    """Say what happens in an environment, in a line for each feature."""
    if environment.periods > 1:
        yield f"its history is replayed in {environment.periods:,} periods"
    if environment.is_uncertain:
        yield "each seed draws the means from what the data leaves possible"
    if code := environment.means_code:
        every = environment.means_every
        when = f"every {counted(every, 'round')}" if every else "at the start of each run"
        params = "".join(f", {name} = {shown(value)}" for name, value in code["params"].items())
        yield f"{code['reference']} gives the means {when}{params}"
    for key in ENVIRONMENT_KEYS.values():
        yield from key.in_words(environment)


def batch_feature(environment: Environment) -> str | None:
    """Name a key of the environment that only the batch engine plays, if it has one."""
    features = {name: key.needs_batches(environment) for name, key in ENVIRONMENT_KEYS.items()}
    features["means"] = environment.means_code
    features["time"] = environment.periods > 1
    features["uncertain"] = environment.is_uncertain and environment.rewards == "resampled"
    return next((f"`{name}`" for name, is_used in features.items() if is_used), None)
