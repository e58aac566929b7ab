"""A configuration with its finished runs, and its differences from another on shared seeds."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np

from bfray.common.arrays import Floats, Integers
from bfray.common.statistics import Estimate
from bfray.engines.reading import default_refresh
from bfray.engines.record import recorded_rounds
from bfray.sweep.results.labels import describe_all, is_environment_axis
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.results.store import Store
from bfray.sweep.spec.model import Config

WORLD = ("environment", "sizes", "horizon")

_FAIR_POLICY = ("beta", "merit", "ceiling", "capacity", "quota")
# The report's own measures, each of which is a metric divided by the rounds.
_PER_ROUND = {"reward_per_round": "expected_reward", "unserved_share": "unserved"}
_NUMBER = re.compile(r"-?[0-9][0-9,]*((\.[0-9]+)?(e[-+]?[0-9]{1,3})?|/[1-9][0-9]*)")


@dataclass(eq=False)
class Entry:
    """A configuration with at least one finished run."""

    config: Config
    settings: dict[str, str]
    seeds: Integers
    finals: Arrays  # by name and seed
    has_failed_runs: bool  # The others may then be the lucky ones, so it is never called the best.

    @property
    def rounds(self) -> Integers:
        """The rounds at which its curves were recorded."""
        return recorded_rounds(self.config.settings.horizon)

    @property
    def policy(self) -> str:
        return self.settings["policy"]

    @property
    def has_default_refresh(self) -> bool:
        settings = self.config.settings
        return settings.refresh == default_refresh(settings.confidence, settings.optimism)

    @property
    def kept_floors(self) -> bool:
        return bool(self.final("min_floor_slack").min() >= 0)

    @property
    def banks_rounds(self) -> bool:
        """Whether a lead in one stretch can pay for a floor in another."""
        settings = self.config.settings
        return self.config.environment.changes and any(settings.beta) and not settings.floors

    @property
    def expected_share_error(self) -> Floats:
        """The fairness regret as a share, which is the share error without the luck of the draw."""
        environment = self.config.environment
        attention = sum((environment.slots or [1.0])[: sum(environment.sizes)])
        return self.final("fairness_regret") / (2 * self.config.settings.horizon * attention)

    def final(self, name: str) -> Floats:
        """Give a metric's value at the end of each seed's run."""
        if name in _PER_ROUND:
            return self.final(_PER_ROUND[name]) / self.config.settings.horizon
        return self.finals[name]

    def shared_seeds(self, other: "Entry") -> tuple[Any, Any]:
        """Find the seeds that both have finished, in its own arrays and in the other's."""
        if self.seeds.tobytes() == other.seeds.tobytes():
            return slice(None), slice(None)
        _, own, theirs = np.intersect1d(self.seeds, other.seeds, return_indices=True)
        return own, theirs

    def minus(self, other: "Entry", metric: str) -> Floats:
        """Subtract the other's value on each seed that both have finished."""
        own, theirs = self.shared_seeds(other)
        return np.asarray(self.final(metric)[own] - other.final(metric)[theirs])


Pair = tuple[Entry, Entry]


def entries_of(store: Store, described: Sequence[dict[str, str]] | None = None) -> list[Entry]:
    """Read the configurations that have a finished run. `described` has each one's settings."""
    configs = store.sweep.configs
    finished = store.finished
    return [
        Entry(
            config,
            settings,
            finished.seeds(config),
            finished.finals(config),
            bool(store.failures_of(config)),
        )
        for config, settings in zip(configs, described or describe_all(configs), strict=True)
        if finished.count(config)
    ]


def world_keys(varied: Sequence[str]) -> list[str]:
    """List the keys that make a world: the environment, its sizes, its varied keys, the horizon."""
    return [*WORLD, *filter(is_environment_axis, varied)]


def yardstick_keys(varied: Sequence[str]) -> list[str]:
    """List the varied settings that change the fair policy, against which a run is scored."""
    return [key for key in varied if key.partition(".")[0] in _FAIR_POLICY]


def grouped(entries: Iterable[Entry], keys: Sequence[str]) -> list[list[Entry]]:
    """Put together the entries that agree in these settings."""
    groups: dict[tuple[str | None, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[tuple(map(entry.settings.get, keys))].append(entry)
    return list(groups.values())


def in_order(texts: Iterable[str], key: str) -> list[str]:
    """List a key's distinct values: by size if all are numbers, and otherwise as they come."""
    values = list(dict.fromkeys(texts))
    if all(text == "none" or _NUMBER.fullmatch(text) for text in values):
        none = -math.inf if key in ("batch", "wait") else math.inf  # Otherwise it means no limit.
        values.sort(key=lambda text: none if text == "none" else Fraction(text.replace(",", "")))
    return values


def by_seed(entries: Sequence[Entry], values: Sequence[Floats]) -> Floats:
    """Give a row for each entry and a column for each seed, with NaN where an entry lacks one."""
    if all(entry.seeds.tobytes() == entries[0].seeds.tobytes() for entry in entries):
        return np.array(values, float)
    seeds = np.unique(np.concatenate([entry.seeds for entry in entries]))
    table = np.full((len(entries), len(seeds)), np.nan)
    for row, entry, own in zip(table, entries, values, strict=True):
        row[seeds.searchsorted(entry.seeds)] = own
    return table


def means(entries: Sequence[Entry], metric: str) -> Estimate:
    """Estimate each entry's mean."""
    values = [entry.final(metric) for entry in entries]
    return _estimates(values, [np.zeros(len(own)) for own in values])


def differences(pairs: Sequence[Pair], metric: str) -> Estimate:
    """Estimate each pair's first less its second, on the seeds that both have."""
    firsts = []
    seconds = []
    for first, second in pairs:
        own, theirs = first.shared_seeds(second)
        firsts.append(first.final(metric)[own])
        seconds.append(second.final(metric)[theirs])
    return _estimates(firsts, seconds)


def _estimates(firsts: Sequence[Floats], seconds: Sequence[Floats]) -> Estimate:
    """Take those with equally many seeds in one step, since there may be thousands."""
    by_length = defaultdict(list)
    for place, values in enumerate(firsts):
        by_length[len(values)].append(place)
    count = len(firsts)
    every = Estimate(np.zeros(count, np.int64), np.zeros(count), np.zeros(count))
    for places in by_length.values():
        some = Estimate.of_differences(
            np.array([firsts[place] for place in places], float),
            np.array([seconds[place] for place in places], float),
        )
        every.seeds[places] = some.seeds
        every.mean[places] = some.mean
        every.error[places] = some.error
    return every
