"""Ranges of seeds, and the fixed order in which their averages are merged.

A range is *aligned* if its length is a power of two and its start is a multiple of that length.
Two aligned ranges are either apart or one inside the other, like the nodes of a binary tree.
Averages are always merged along that tree, so they have the same bits however the seeds were
shared among workers, and whenever the sweep was stopped or widened.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Value = TypeVar("Value")


def aligned_start(seeds: range, most: float = float("inf")) -> range:
    """The longest aligned range with which `seeds` begins: of `most` seeds at most, or of one.

    >>> aligned_start(range(8, 50)), aligned_start(range(8, 50), 5)
    (range(8, 16), range(8, 12))
    """
    length = 1 << (int(max(1, min(len(seeds), most))).bit_length() - 1)
    return seeds[: min(length, seeds.start & -seeds.start or length)]


def aligned(seeds: range) -> Iterator[range]:
    """The fewest aligned ranges that make up `seeds`.

    >>> list(aligned(range(3, 10)))
    [range(3, 4), range(4, 8), range(8, 10)]
    """
    while seeds:
        yield (first := aligned_start(seeds))
        seeds = seeds[len(first) :]


def merged(
    values: Iterable[tuple[range, Value]], merge: Callable[[Value, Value], Value]
) -> Value | None:
    """Merge the values of aligned ranges, which come in ascending order, along the tree.

    >>> merged([(range(s, s + 1), str(s)) for s in (1, 2, 3, 4)], lambda a, b: f"({a} {b})")
    '((1 (2 3)) 4)'
    """
    # Each waits with the height of the node at which it joins the one before it.
    waiting: list[tuple[int, Value]] = []
    previous = 0

    def merge_below(height: float) -> None:
        while len(waiting) > 1 and waiting[-1][0] < height:
            (_, right), (joins_at, left) = waiting.pop(), waiting.pop()
            waiting.append((joins_at, merge(left, right)))

    for seeds, value in values:
        height = (seeds.start ^ previous).bit_length()
        previous = seeds.start
        merge_below(height)
        waiting.append((height, value))
    merge_below(float("inf"))
    return waiting[0][1] if waiting else None


def as_array(ranges: Iterable[range]) -> NDArray[np.int64]:
    return np.concatenate([np.empty(0, np.int64), *(r.start + np.arange(len(r)) for r in ranges)])
