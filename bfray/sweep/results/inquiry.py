"""A question's races, fed from the stored runs.

Nothing about a race is stored. Each is played again from the runs' final values whenever a folder
is opened, so it comes out the same after any interruption, and whatever else the folder holds.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from bfray.common.arrays import Booleans, Floats, Integers
from bfray.sweep.results.finished import FinishedRuns, Piece
from bfray.sweep.results.parts import BlockFiles
from bfray.sweep.results.race import Race, Standing
from bfray.sweep.spec.model import Config, Sweep
from bfray.sweep.spec.question import FIRST_STAGE, WORST_SLACK, Question


@dataclass
class _Finals:
    """These are one configuration's values, in the order of the sweep's seeds."""

    values: dict[str, Floats]
    is_known: Booleans = field(default_factory=lambda: np.zeros(0, np.bool_))
    blocks_seen: int = 0

    def make_room(self, count: int) -> None:
        if (more := count - len(self.is_known)) > 0:
            self.is_known = np.append(self.is_known, np.zeros(more, np.bool_))
            for name, values in self.values.items():
                self.values[name] = np.append(values, np.full(more, np.nan))


class Inquiry:
    def __init__(
        self,
        sweep: Sweep,
        question: Question,
        parts: BlockFiles,
        finished: FinishedRuns,
        failures_of: Callable[[Config], Mapping[int, str]],
    ) -> None:
        self.question = question
        self.races = [Race(question, contest, len(sweep.seeds)) for contest in question.contests]
        self._parts = parts
        self._finished = finished
        self._failures_of = failures_of
        self._configs = {config.id: config for config in sweep.configs}
        self._first_stage = min(FIRST_STAGE, len(sweep.seeds))
        self._order = np.argsort(sweep.seeds)
        self._sorted_seeds = np.array(sweep.seeds)[self._order]
        named = [
            question.objective,
            WORST_SLACK,
            *(condition.metric for condition in question.conditions),
        ]
        named = ["min_floor_slack" if name == WORST_SLACK else name for name in named]
        metrics = [name for name in named if name in sweep.metrics]
        self._finals = {
            config_id: _Finals({name: np.zeros(0) for name in metrics})
            for config_id in self._configs
        }

    @property
    def is_over(self) -> bool:
        return all(race.is_over for race in self.races)

    @property
    def stage(self) -> int:
        """The stage that is being played, or the last one."""
        return max(race.stage + (not race.is_over) for race in self.races)

    @property
    def open_count(self) -> int:
        """How many configurations are not ruled out yet, leaders included."""
        going = (race for race in self.races if not race.is_over)
        return sum(int((race.standings <= Standing.OPEN).sum()) for race in going)

    def advance(self) -> None:
        """Judge each stage whose runs are all there, and make the tables show the runs wanted."""
        for config in self._configs.values():
            self._take_in(config)
        wanted = dict.fromkeys(self._configs, self._first_stage)
        for race in self.races:
            while not race.is_over and all(self.has(*each) for each in race.wanted().items()):
                race.judge(self.values)
            for config_id, seeds in race.wanted().items():
                wanted[config_id] = max(wanted[config_id], seeds)
        self._finished.want(wanted)

    def values(self, config_id: str, metric: str, count: int) -> Floats:
        return self._finals[config_id].values[metric][:count]

    def has(self, config_id: str, count: int) -> bool:
        """Say whether each of its first seeds has been played, or has failed."""
        is_known = self._finals[config_id].is_known
        return len(is_known) >= count and bool(is_known[:count].all())

    def has_none_from(self, config_id: str, first: int) -> bool:
        return not self._finals[config_id].is_known[first:].any()

    def _take_in(self, config: Config) -> None:
        finals = self._finals[config.id]
        blocks = self._parts.blocks.get(config.id, [])
        for block in blocks[finals.blocks_seen :]:
            if self._finished.is_scored_as_wanted(config, block):
                stored = self._finished.finals_in(config, Piece(block.seeds, block))
                self._enter(finals, np.arange(block.seeds.start, block.seeds.stop), stored)
        finals.blocks_seen = len(blocks)
        if failed := list(self._failures_of(config)):
            unknown = dict.fromkeys(finals.values, np.full(len(failed), np.nan))
            self._enter(finals, np.array(failed), unknown)

    def _enter(self, finals: _Finals, seeds: Integers, stored: Mapping[str, Floats]) -> None:
        at = self._sorted_seeds.searchsorted(seeds).clip(max=len(self._order) - 1)
        is_listed = self._sorted_seeds[at] == seeds
        places = self._order[at[is_listed]]
        finals.make_room(int(places.max(initial=-1)) + 1)
        finals.is_known[places] = True
        for name, values in finals.values.items():
            values[places] = stored[name][is_listed]
