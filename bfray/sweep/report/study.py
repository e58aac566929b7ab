"""A sweep's finished configurations, and which of them belong in a chart together.

No chart averages across settings. Where there are too many configurations to show, a chart
varies one or two settings and holds the others at the *baseline*: each one's commonest value.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.policies import POLICIES
from bfray.common.arrays import Floats
from bfray.common.text import printable
from bfray.engines.reading import default_refresh
from bfray.engines.record import recorded_rounds
from bfray.sweep.results.blocks import Averages
from bfray.sweep.results.labels import describe_all, label, varying
from bfray.sweep.results.reduction import Arrays
from bfray.sweep.results.store import Store
from bfray.sweep.spec.model import Config

Item = TypeVar("Item")

SCENARIO = ("environment", "sizes", "horizon")  # configurations that share these are paired
MOST_SCENARIOS = 6
UNFAIR = ("ts", "ucb1")  # the baselines that only maximise reward, the better first
# The settings that the fair policy depends on, against which a run is scored.
_FAIR_POLICY = ("beta", "merit", "ceiling", "capacity", "quota")


@dataclass(eq=False)
class Entry:
    """A configuration with at least one finished run."""

    config: Config
    settings: dict[str, str]
    seeds: NDArray[np.int64]
    finals: Arrays  # by name and seed

    @property
    def rounds(self) -> NDArray[np.int64]:
        """Those at which its curves were recorded."""
        return recorded_rounds(self.config.settings.horizon)

    @property
    def policy(self) -> str:
        return self.settings["policy"]

    @cached_property
    def scenario(self) -> tuple[str, ...]:
        return tuple(self.settings[key] for key in SCENARIO)

    @property
    def has_default_refresh(self) -> bool:
        settings = self.config.settings
        return settings.refresh == default_refresh(settings.confidence, settings.optimism)

    @property
    def kept_floors(self) -> bool:
        return bool(self.final("min_floor_slack").min() >= 0)

    @property
    def can_go_live(self) -> bool:
        knows_the_means = self.policy in POLICIES and POLICIES[self.policy].knows_the_means
        return not (knows_the_means or self.config.settings.is_class)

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

    def shared_seeds(self, other: "Entry") -> tuple[Any, Any]:
        """Where the seeds that both have finished are, in its own arrays and in the other's."""
        if np.array_equal(self.seeds, other.seeds):
            return slice(None), slice(None)
        _, own, theirs = np.intersect1d(self.seeds, other.seeds, return_indices=True)
        return own, theirs

    def minus(self, other: "Entry", metric: str) -> Floats:
        """Paired, on the seeds that both have finished."""
        own, theirs = self.shared_seeds(other)
        return np.asarray(self.final(metric)[own] - other.final(metric)[theirs])

    def final(self, name: str) -> Floats:
        """By seed. `reward_per_round` is the expected reward, which has less noise."""
        if name == "reward_per_round":
            return self.final("expected_reward") / self.config.settings.horizon
        if name == "unserved_share":
            return self.final("unserved") / self.config.settings.horizon
        return self.finals[name]


class Study:
    def __init__(self, store: Store) -> None:
        self.store = store
        self.described = describe_all(store.sweep.configs)
        self.entries = [
            Entry(config, settings, store.finished.seeds(config), store.finished.finals(config))
            for config, settings in zip(store.sweep.configs, self.described, strict=True)
            if store.finished.count(config)
        ]
        self.keys = varying(self.described)
        self.tuned = [key for key in self.keys if key not in (*SCENARIO, "policy")]
        self.yardstick = [key for key in self.tuned if key.partition(".")[0] in _FAIR_POLICY]
        self.has_unserved = any(entry.final("unserved").any() for entry in self.entries)
        self.has_slots = any(entry.config.environment.slots for entry in self.entries)
        self.policies = list(dict.fromkeys(c.settings.policy for c in store.sweep.configs))
        self.baseline = {
            key: counts.most_common(1)[0][0]
            for key in self.keys
            if (counts := Counter(e.settings[key] for e in self.entries if key in e.settings))
        }
        self.all_scenarios = list(dict.fromkeys(entry.scenario for entry in self.entries))
        shown = spread(self.all_scenarios, MOST_SCENARIOS)
        self.shown = sorted(
            (entry for entry in self.entries if entry.scenario in shown),
            key=lambda entry: (shown.index(entry.scenario), self.policies.index(entry.policy)),
        )
        self._slices: dict[tuple[str, ...], list[list[Entry]]] = {}
        self._averages: dict[str, Averages] = {}

    @cached_property
    def metrics(self) -> list[str]:
        """The final values that the charts compare. A row of panels has room for four."""
        knows_errors = not any(np.isnan(entry.final("share_error")).any() for entry in self.entries)
        if self.has_unserved:
            return ["reward_per_round", "unserved_share", "share_error", "regret"]
        return ["reward_per_round", "regret", "fairness_regret", *["share_error"] * knows_errors]

    @property
    def unit(self) -> str:
        """What is shared out."""
        return "exposure" if self.has_slots else "rounds"

    @cached_property
    def typical(self) -> list[Entry]:
        """For each scenario shown and policy, the configuration nearest to the baseline."""
        return [family[0] for family in self.slices()]

    def slices(self, *keys: str) -> list[list[Entry]]:
        """For each scenario and policy, the configurations that differ in `keys` alone."""
        if keys in self._slices:
            return self._slices[keys]
        held = [key for key in self.tuned if key not in keys]
        frame = [key for key in (*SCENARIO, "policy") if key not in keys]
        entries = self.entries if set(keys) & set(SCENARIO) else self.shown
        self._slices[keys] = [self._slice(same, keys, held) for same in grouped(entries, frame)]
        return self._slices[keys]

    def has_slice(self, key: str) -> bool:
        """Whether some configurations differ in `key` alone."""
        return any(len(same) > 1 for same in self.slices(key))

    def averages(self, entry: Entry) -> Averages:
        if entry.config.id not in self._averages:
            self._averages[entry.config.id] = self.store.finished.averages(entry.config)
        return self._averages[entry.config.id]

    def name(self, entry: Entry, without: Iterable[str] = ()) -> str:
        """The policy and whatever else varies in the sweep."""
        keys = self.keys if "policy" in self.keys else ["policy", *self.keys]
        return printable(label(entry.settings, [key for key in keys if key not in without]))

    def place(self, entry: Entry, without: Iterable[str] = ()) -> str:
        """The entry's scenario in words."""
        keys = [k for k in SCENARIO if (k in self.keys or k == "environment") and k not in without]
        return printable(label(entry.settings, keys))

    def heading(self, entry: Entry, panel: str, without: Iterable[str] = ()) -> dict[str, Any]:
        """The columns with which every figure's data begins."""
        return {"panel": panel, "policy": entry.policy, "configuration": self.name(entry, without)}

    def held(self, entries: Sequence[Entry], *varied: str) -> str:
        """A sentence on the settings that a chart of `entries` holds still."""
        keys = [key for key in self.tuned if key not in varied]
        common = [k for k in keys if len({e.settings[k] for e in entries if k in e.settings}) == 1]
        values = {key: text for entry in entries for key, text in entry.settings.items()}
        others = [key for key in keys if key not in common and key in values]
        parts = [label(values, common)] if common else []
        parts += dict.fromkeys(
            f"{entry.policy}: {label(entry.settings, others)}"
            for entry in entries
            if label(entry.settings, others)
        )
        return printable(f"Held at {'; '.join(parts)}.") if parts else ""

    def _slice(self, family: list[Entry], keys: Sequence[str], held: list[str]) -> list[Entry]:
        used = {key for entry in family for key in keys if key in entry.settings}
        family = [entry for entry in family if used <= entry.settings.keys()] or family[:1]
        candidates = grouped(family, held)
        if "refresh" in held:  # its default follows other settings, and may follow `keys`
            at_default = [entry for entry in family if entry.has_default_refresh]
            candidates += grouped(at_default, [key for key in held if key != "refresh"])
        return max(candidates, key=lambda same: (len(same), self._nearness(same[0], held)))

    def _nearness(self, entry: Entry, keys: Sequence[str]) -> int:
        return sum(entry.settings.get(key) == self.baseline.get(key) for key in keys)


def grouped(entries: Iterable[Entry], keys: Sequence[str]) -> list[list[Entry]]:
    groups: dict[tuple[str | None, ...], list[Entry]] = defaultdict(list)
    for entry in entries:
        groups[tuple(entry.settings.get(key) for key in keys)].append(entry)
    return list(groups.values())


def spread_positions(count: int, most: int) -> list[int]:
    """At most `most` of `count` positions, evenly spaced, with both ends."""
    return sorted({round(at) for at in np.linspace(0, count - 1, min(count, most)).tolist()})


def spread(items: Sequence[Item], most: int) -> list[Item]:
    return [items[at] for at in spread_positions(len(items), most)]
