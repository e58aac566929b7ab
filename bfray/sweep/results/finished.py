"""Which of a sweep's runs are stored, and reading their results a configuration at a time."""

from bisect import bisect_right
from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache, partial
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from bfray.bandit.metrics import CURVES, METRICS
from bfray.common.arrays import Floats
from bfray.common.statistics import Moments
from bfray.engines.record import Record
from bfray.sweep.results.blocks import Averages, Reduced, merge_averages, unpack
from bfray.sweep.results.earlier import (
    completed_details,
    completed_finals,
    is_earlier,
    is_misscored,
    is_outdated,
    may_be_outdated,
    record_from_bytes,
    with_unknown,
)
from bfray.sweep.results.parts import BlockFiles, StoredBlock
from bfray.sweep.results.reduction import Arrays, details_of, finals_of
from bfray.sweep.results.seeds import aligned, as_array, merged
from bfray.sweep.spec.model import Config, Sweep

Value = TypeVar("Value")


class Piece(NamedTuple):
    """Aligned seeds that the sweep asks for: all of a block, or some of one that has details."""

    seeds: range
    block: StoredBlock

    def select(self, of_block: Arrays) -> Arrays:
        if self.seeds == self.block.seeds:
            return of_block
        first = self.seeds.start - self.block.seeds.start
        return {name: values[first : first + len(self.seeds)] for name, values in of_block.items()}


class _Coverage(NamedTuple):
    blocks_seen: int
    pieces: list[Piece]
    missing: list[range]
    runs: int


class FinishedRuns:
    """Everything by seed comes in the order in which the sweep lists its seeds."""

    def __init__(self, sweep: Sweep, parts: BlockFiles) -> None:
        self._sweep = sweep
        self._parts = parts
        self._own_metrics = [metric for metric in sweep.metrics.values() if metric.fingerprint]
        self._wanted: Mapping[str, int] = {}
        self._ranges = lru_cache(64)(partial(sweep.ranges_between, 0))
        self._coverages: dict[str, _Coverage] = {}

    def want(self, counts: Mapping[str, int]) -> None:
        """Show only so many of the first seeds of each configuration, as a question asks."""
        for config_id, count in counts.items():
            if self._wanted.get(config_id) != count:
                self._coverages.pop(config_id, None)
        self._wanted = counts

    def wanted(self, config: Config) -> int:
        """Count the runs that the configuration should have, finished or not."""
        return self._wanted.get(config.id, len(self._sweep.seeds))

    def pieces(self, config: Config) -> list[Piece]:
        return self._coverage(config).pieces

    def missing(self, config: Config) -> list[range]:
        return self._coverage(config).missing

    def count(self, config: Config) -> int:
        return self._coverage(config).runs

    def seeds(self, config: Config) -> NDArray[np.int64]:
        return as_array(piece.seeds for piece in self.pieces(config))

    def finals(self, config: Config) -> Arrays:
        """Empty if no run is finished."""
        pieces = [self.finals_in(config, piece) for piece in self.pieces(config)]
        if len(pieces) < 2:
            return pieces[0] if pieces else {}
        names = set(pieces[0]).intersection(*pieces)
        return {name: np.concatenate([piece[name] for piece in pieces]) for name in names}

    def averages(self, config: Config, names: Sequence[str] = ()) -> Averages:
        """Give the means over seeds with these names, or all. It is empty if no run is finished."""

        def wanted(piece: Piece) -> Averages:
            every = self._reduced(config, piece).averages
            return {name: every[name] for name in names} if names else every

        pieces = sorted(self.pieces(config), key=lambda piece: piece.seeds.start)
        return merged(((piece.seeds, wanted(piece)) for piece in pieces), merge_averages) or {}

    def paired_rewards(self, config: Config) -> Floats:
        pieces = self.pieces(config)
        return np.concatenate([self._reduced(config, piece).paired_rewards for piece in pieces])

    def finals_in(self, config: Config, piece: Piece) -> Arrays:
        block = piece.block
        if block.finals is None:
            finals = finals_of([self._old_record(block)], config.environment)
        else:
            finals = piece.select(unpack(block.finals))
        return self._by_name(with_unknown(completed_finals(finals, config), "", METRICS), "")

    def details_in(self, config: Config, piece: Piece) -> Arrays:
        block = piece.block
        if block.finals is None:
            details = details_of([self._old_record(block)])
        else:
            details = piece.select(unpack(self._parts.load(block, "details")))
        details = with_unknown(completed_details(details, config), "curves.", CURVES)
        return self._by_name(details, "curves.")

    def _by_name(self, stored: dict[str, Value], prefix: str) -> dict[str, Value]:
        """Add each of the user's metrics under its plain name."""
        return stored | {
            prefix + metric.name: stored[prefix + metric.stored_name]
            for metric in self._own_metrics
        }

    def _old_record(self, block: StoredBlock) -> Record:
        return record_from_bytes(self._parts.load(block, "record"))

    def _reduced(self, config: Config, piece: Piece) -> Reduced:
        if piece.seeds != piece.block.seeds or len(piece.seeds) == 1:
            return Reduced.of(self.details_in(config, piece), config)
        reduced = Reduced.from_bytes(self._parts.load(piece.block, "reduced"))
        averages = self._by_name(reduced.averages, "curves.")
        if lacking := [f"curves.{name}" for name in CURVES if f"curves.{name}" not in averages]:
            if piece.block.has_details:
                return Reduced.of(self.details_in(config, piece), config)
            averages |= dict.fromkeys(lacking, _unknown(averages["curves.reward"]))
            if is_earlier(_stored_finals(piece.block)):
                wrong = [name for name in averages if is_misscored(name, config)]
                averages |= {name: _unknown(averages[name]) for name in wrong}
        return Reduced(averages, reduced.paired_rewards)

    def is_scored_as_wanted(self, config: Config, block: StoredBlock) -> bool:
        """Runs are played again if they lack one of the user's metrics, or were scored wrongly."""
        if self._own_metrics:
            finals = _stored_finals(block)
            if any(metric.stored_name not in finals for metric in self._own_metrics):
                return False
        # An earlier release's sweep shows what it has, until it is run again.
        return self._sweep.is_from_earlier_release or not _is_outdated(block, config)

    def has_outdated_runs(self, config: Config) -> bool:
        """Say whether it shows runs that an earlier release may have got wrong."""
        return any(_is_outdated(piece.block, config) for piece in self.pieces(config))

    def _coverage(self, config: Config) -> _Coverage:
        blocks = self._parts.blocks.get(config.id, [])
        known = self._coverages.get(config.id)
        if known is None or known.blocks_seen != len(blocks):
            known = self._coverages[config.id] = self._cover(config, blocks)
        return known

    def _cover(self, config: Config, blocks: list[StoredBlock]) -> _Coverage:
        """Blocks of earlier sweeps may overlap. The largest is taken."""
        offered: dict[range, list[Piece]] = {
            wanted: [] for wanted in self._ranges(self.wanted(config))
        }
        ascending = sorted(offered, key=lambda seeds: seeds.start)
        for block in blocks:
            if self.is_scored_as_wanted(config, block):
                for wanted, piece in self._usable(block, ascending):
                    offered[wanted].append(piece)
        pieces = []
        missing = []
        for wanted, candidates in offered.items():
            reached = wanted.start
            for piece in sorted(candidates, key=lambda p: (p.seeds.start, -len(p.seeds))):
                if piece.seeds.start >= reached:
                    missing.append(range(reached, piece.seeds.start))
                    pieces.append(piece)
                    reached = piece.seeds.stop
            missing.append(range(reached, wanted.stop))
        runs = sum(len(piece.seeds) for piece in pieces)
        return _Coverage(len(blocks), pieces, list(filter(None, missing)), runs)

    def _usable(self, block: StoredBlock, ranges: list[range]) -> Iterator[tuple[range, Piece]]:
        """Without details a block cannot be split, and is of no use to a sweep that keeps all."""
        held = block.seeds
        at = bisect_right(ranges, held.start, key=lambda seeds: seeds.stop)
        while at < len(ranges) and (wanted := ranges[at]).start < held.stop:
            shared = range(max(wanted.start, held.start), min(wanted.stop, held.stop))
            if block.has_details or (shared == held and not self._sweep.keeps_details):
                yield from ((wanted, Piece(seeds, block)) for seeds in aligned(shared))
            at += 1


def _stored_finals(block: StoredBlock) -> Arrays:
    return unpack(block.finals) if block.finals else {}


def _is_outdated(block: StoredBlock, config: Config) -> bool:
    return may_be_outdated(config) and is_outdated(_stored_finals(block), config)


def _unknown(like: Moments) -> Moments:
    return Moments(like.count, like.mean * np.nan, like.squares * np.nan)
