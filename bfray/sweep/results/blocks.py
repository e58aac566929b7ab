"""A block: the finished runs of one configuration for an aligned range of seeds, as bytes.

A worker makes it, and the driver stores it without looking inside.
"""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np

from bfray.common.arrays import Floats
from bfray.common.statistics import Moments
from bfray.engines.record import Record, record_bytes
from bfray.sweep.results.reduction import (
    PAIRED_ROUNDS,
    Arrays,
    details_of,
    finals_of,
    to_average,
    to_pair,
)
from bfray.sweep.results.seeds import aligned
from bfray.sweep.spec.model import Config

Averages = dict[str, Moments]

_FINALS_BYTES = 120  # of a run
_MOST_BYTES_WITH_DETAILS = 1 << 22
_MOST_BYTES_TO_REDUCE = 1 << 25  # in a worker's memory


class Block(NamedTuple):
    config_id: str
    first_seed: int
    runs: int
    finals: bytes
    reduced: bytes | None  # None for a single run, whose details are smaller
    details: bytes | None  # None with `keep = "finals"`


@dataclass(frozen=True)
class Reduced:
    """What the report and MLflow need of a block besides its final values."""

    averages: Averages
    paired_rewards: Floats

    @classmethod
    def of(cls, details: Arrays, config: Config) -> "Reduced":
        horizon = config.settings.horizon
        samples = to_average(details, config.environment, horizon)
        averages = {name: Moments.of_pairs(values) for name, values in samples.items()}
        return cls(averages, to_pair(details, horizon))

    def to_bytes(self) -> bytes:
        arrays = {name: np.array([m.mean, m.squares]) for name, m in self.averages.items()}
        return pack(arrays | {"paired_rewards": self.paired_rewards})

    @classmethod
    def from_bytes(cls, data: bytes) -> "Reduced":
        arrays = unpack(data)
        rewards = arrays.pop("paired_rewards")
        return cls(
            {name: Moments(len(rewards), pair[0], pair[1]) for name, pair in arrays.items()},
            rewards,
        )


def blocks_of(
    config: Config, first_seed: int, records: Sequence[Record], keeps_details: bool
) -> Iterator[Block]:
    """The fewest blocks that hold these runs, whose seeds follow one another."""
    for seeds in aligned(range(first_seed, first_seed + len(records))):
        some = records[seeds.start - first_seed : seeds.stop - first_seed]
        details = details_of(some)
        is_single = len(some) == 1
        yield Block(
            config.id,
            seeds.start,
            len(seeds),
            pack(finals_of(some, config.environment)),
            None if is_single else Reduced.of(details, config).to_bytes(),
            pack(details) if keeps_details or is_single else None,
        )


def merge_averages(first: Averages, second: Averages) -> Averages:
    return {name: first[name].merged(second[name]) for name in first if name in second}


def details_bytes(config: Config) -> int:
    """About how large one run's details are, before compression."""
    return record_bytes(config.settings.horizon, config.environment.sizes)


def most_runs(config: Config, keeps_details: bool) -> int:
    """The most runs that one block may hold, so that memory does not grow with the sweep."""
    most_bytes = _MOST_BYTES_WITH_DETAILS if keeps_details else _MOST_BYTES_TO_REDUCE
    return most_bytes // details_bytes(config)


def block_bytes(config: Config, runs: int, keeps_details: bool) -> int:
    """About how large a block is, before compression."""
    details = details_bytes(config)
    if runs == 1:
        return _FINALS_BYTES + details
    return runs * (_FINALS_BYTES + 4 * PAIRED_ROUNDS + details * keeps_details) + 2 * details


@cache
def _zstd() -> Any:
    import pyarrow  # It is slow to import, and `plan` needs only the sizes above.

    return pyarrow.Codec("zstd", 1)


def pack(arrays: Arrays) -> bytes:
    """The length, then compressed: a line of JSON with names, types and shapes, and the numbers."""
    layout = json.dumps({name: [a.dtype.str, a.shape] for name, a in arrays.items()}).encode()
    layout += b" " * (7 - len(layout) % 8) + b"\n"  # The numbers start at a multiple of 8.
    content = b"".join([layout, *(array.tobytes() for array in arrays.values())])
    return len(content).to_bytes(8, "little") + bytes(_zstd().compress(content, asbytes=True))


def unpack(data: bytes) -> Arrays:
    content = _zstd().decompress(data[8:], int.from_bytes(data[:8], "little"), asbytes=True)
    layout = _layout(content[: content.index(b"\n") + 1])
    return {name: np.ndarray(shape, dtype, content, at) for name, shape, dtype, at in layout}


@lru_cache(maxsize=256)
def _layout(line: bytes) -> list[tuple[str, tuple[int, ...], np.dtype[Any], int]]:
    """Each array's name, shape, type and offset. Most blocks of a sweep share their line."""
    layout = []
    at = len(line)
    for name, (code, shape) in json.loads(line).items():
        layout.append((name, tuple(shape), dtype := np.dtype(code), at))
        at += math.prod(shape) * dtype.itemsize
    return layout
