"""A sweep's finished configurations, and which of them belong in a chart together.

No chart averages across settings. Where there are too many configurations to show, a chart
varies one or two settings and holds each of the others at its commonest value.

A *world* is an environment with its sizes, its varied keys and a horizon. Only configurations in
one world are rivals. A *scenario* is the part of a world that gets panels of its own. The other
keys of a world are varied or held, just as settings are.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from bfray.bandit.metrics import METRICS
from bfray.charts.frames import FrameRow
from bfray.charts.quantities import Quantity, as_title
from bfray.common.statistics import RISK
from bfray.common.text import printable
from bfray.sweep.results.blocks import Averages
from bfray.sweep.results.entries import (
    WORLD,
    Entry,
    entries_of,
    grouped,
    world_keys,
    yardstick_keys,
)
from bfray.sweep.results.labels import describe_all, label, varying
from bfray.sweep.results.store import Store

Item = TypeVar("Item")

MOST_SCENARIOS = 6
UNFAIR = ("ts", "ucb1")  # the baselines that only maximise reward, the better first
# The report makes three kinds of claim: a sole winner, an effect and a difference. Each has a third
# of the risk, so that all its claims hold together.
CLAIM_RISK = RISK / 3
REWARD_PER_ROUND = Quantity("Reward a round")


class Study:
    """It knows which settings vary, and picks the configurations for each chart."""

    def __init__(self, store: Store) -> None:
        self.store = store
        self.described = describe_all(store.sweep.configs)
        self.entries = entries_of(store, self.described)
        self.keys = varying(self.described)
        self.world_keys = world_keys(self.keys)
        self.tuned = [key for key in self.keys if key not in (*self.world_keys, "policy")]
        self.yardstick = yardstick_keys(self.keys)
        self.worlds = grouped(self.entries, self.world_keys)
        has_few = len(grouped(self.entries, WORLD)) <= MOST_SCENARIOS
        self.scenario_keys = list(WORLD) if has_few else ["environment"]
        self.scenarios = grouped(self.entries, self.scenario_keys)
        # A chart either varies one of these or holds it still.
        self.holdable = [key for key in self.keys if key not in (*self.scenario_keys, "policy")]
        self.has_unserved = any(entry.final("unserved").any() for entry in self.entries)
        self.has_slots = any(entry.config.environment.slots for entry in self.entries)
        self.policies = list(dict.fromkeys(c.settings.policy for c in store.sweep.configs))
        self.own_metrics = [name for name in store.sweep.metrics if name not in METRICS]
        self.commonest = {
            key: counts.most_common(1)[0][0]
            for key in self.keys
            if (counts := Counter(e.settings[key] for e in self.entries if key in e.settings))
        }
        self._slices: dict[tuple[str, ...], list[list[Entry]]] = {}
        self._averages: dict[str, Averages] = {}

    @cached_property
    def shown(self) -> list[Entry]:
        """The entries of one world in each scenario that has panels, in order of policy."""
        shown = []
        for scenario in spread(self.scenarios, MOST_SCENARIOS):
            world = self._most_typical(grouped(scenario, self.world_keys), self.world_keys)
            shown += sorted(world, key=lambda entry: self.policies.index(entry.policy))
        return shown

    @cached_property
    def typical(self) -> list[Entry]:
        """For each scenario shown and policy, the configuration nearest to the commonest values."""
        return [family[0] for family in self.slices()]

    @cached_property
    def metrics(self) -> list[str]:
        """The final values that the charts compare: up to four of bfray's, and the user's own."""
        if self.has_unserved:
            usual = ["reward_per_round", "unserved_share", "share_error", "regret"]
        else:
            usual = ["reward_per_round", "regret", "fairness_regret", "share_error"]
        return [
            name
            for name in (*usual, *self.own_metrics)
            if any(np.isfinite(entry.final(name)).any() for entry in self.entries)
        ]

    @property
    def unit(self) -> str:
        """What is shared out."""
        return "exposure" if self.has_slots else "rounds"

    def quantity(self, name: str) -> Quantity:
        if name == "reward_per_round":
            return REWARD_PER_ROUND
        if name == "unserved_share":
            return Quantity("Unserved share", is_share=True)
        metric = self.store.sweep.metrics[name]
        return Quantity(as_title(metric.label), is_share=metric.unit == "share")

    def slices(self, *keys: str) -> list[list[Entry]]:
        """For each scenario and policy, find the configurations that differ in `keys` alone."""
        if keys not in self._slices:
            varied = [each for key in keys for each in self.in_step(key)]
            held = [key for key in self.holdable if key not in varied]
            frame = [key for key in (*self.scenario_keys, "policy") if key not in varied]
            entries = self.entries if set(keys) & set(self.world_keys) else self.shown
            self._slices[keys] = [self._slice(same, keys, held) for same in grouped(entries, frame)]
        return self._slices[keys]

    def in_step(self, key: str) -> list[str]:
        """List `key` and the other keys of the world that change just when it does."""
        keys = [each for each in self.keys if each in self.world_keys and each != "environment"]
        if key not in keys:
            return [key]
        worlds = [world[0] for world in self.worlds]

        def count(*among: str) -> int:
            return len(grouped(worlds, ["environment", *among]))

        return [other for other in keys if count(key) == count(other) == count(key, other)]

    def has_slice(self, key: str) -> bool:
        """Say whether some configurations differ in `key` alone."""
        return any(len(same) > 1 for same in self.slices(key))

    def averages(self, entry: Entry) -> Averages:
        if entry.config.id not in self._averages:
            self._averages[entry.config.id] = self.store.finished.averages(entry.config)
        return self._averages[entry.config.id]

    def name(self, entry: Entry, without: Iterable[str] = ()) -> str:
        """Name the entry by its policy and whatever else varies in the sweep."""
        keys = self.keys if "policy" in self.keys else ["policy", *self.keys]
        return printable(label(entry.settings, [key for key in keys if key not in without]))

    def place(self, entry: Entry, without: Iterable[str] = ()) -> str:
        """Name the entry's scenario."""
        left_out = [each for key in without for each in self.in_step(key)]
        return self._label(entry, [key for key in self.scenario_keys if key not in left_out])

    def world_name(self, entry: Entry) -> str:
        return self._label(entry, self.world_keys)

    def heading(self, entry: Entry, panel: str, without: Iterable[str] = ()) -> FrameRow:
        """Give the columns with which every figure's data begins."""
        return {"panel": panel, "policy": entry.policy, "configuration": self.name(entry, without)}

    def held(self, entries: Sequence[Entry], *varied: str) -> str:
        """Say which settings a chart of `entries` holds still, and how many it leaves out."""
        moving = [each for key in varied for each in self.in_step(key)]
        keys = [key for key in self.holdable if key not in moving]
        common = [k for k in keys if len({e.settings[k] for e in entries if k in e.settings}) == 1]
        values = {key: text for entry in entries for key, text in entry.settings.items()}
        others = [key for key in keys if key not in common and key in values]
        parts = [label(values, common)] if common else []
        parts += dict.fromkeys(
            f"{entry.policy}: {label(entry.settings, others)}"
            for entry in entries
            if label(entry.settings, others)
        )
        sentences = [f"Held at {'; '.join(parts)}."] if parts else []
        if len(set(entries)) < len(self.entries):
            sentences.append(
                f"It shows {len(set(entries)):,} of {len(self.entries):,} configurations."
            )
        return printable(" ".join(sentences))

    def _label(self, entry: Entry, keys: Iterable[str]) -> str:
        telling = [key for key in keys if key in self.keys or key == "environment"]
        return printable(label(entry.settings, telling))

    def _slice(self, family: list[Entry], keys: Sequence[str], held: list[str]) -> list[Entry]:
        used = {key for entry in family for key in keys if key in entry.settings}
        family = [entry for entry in family if used <= entry.settings.keys()] or family[:1]
        candidates = grouped(family, held)
        if "refresh" in held:  # Its default follows other settings, and may follow `keys`.
            at_default = [entry for entry in family if entry.has_default_refresh]
            candidates += grouped(at_default, [key for key in held if key != "refresh"])
        return self._most_typical(candidates, held)

    def _most_typical(self, candidates: list[list[Entry]], keys: Sequence[str]) -> list[Entry]:
        """Of the largest candidates, take the one with the most `keys` at their commonest value."""

        def nearness(entry: Entry) -> int:
            return sum(entry.settings.get(key) == self.commonest.get(key) for key in keys)

        return max(candidates, key=lambda same: (len(same), nearness(same[0])))


def spread_positions(count: int, most: int) -> list[int]:
    """Choose at most `most` of `count` positions, evenly spaced, with both ends."""
    return sorted({round(at) for at in np.linspace(0, count - 1, min(count, most)).tolist()})


def spread(items: Sequence[Item], most: int) -> list[Item]:
    return [items[at] for at in spread_positions(len(items), most)]
