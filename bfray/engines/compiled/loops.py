"""What compiled policies call in place of the whole-array steps of `bandit/arrays.py`."""

from typing import NamedTuple

import numpy as np

from bfray.bandit import arrays
from bfray.bandit.merits import AFFINE
from bfray.bandit.seen import Seen
from bfray.common.arrays import Floats
from bfray.engines.compiled.compiler import compiled_form_of
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.records import Rows


class CompiledMerit(NamedTuple):
    """A compiled policy's `seen.merit`."""

    family: int
    parameter: float
    owner: Rows


@compiled_form_of(arrays.group_sums)
def group_sums(seen: Seen, values: Floats) -> Floats:
    sums = np.empty(len(seen.starts) - 1)
    for g in range(len(sums)):
        total = 0.0
        for i in range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1])):
            total += values[i]
        sums[g] = total
    return sums


@compiled_form_of(arrays.group_tops)
def group_tops(seen: Seen, values: Floats) -> Floats:
    tops = np.empty(len(seen.starts) - 1)
    for g in range(len(tops)):
        top = 0.0
        for i in range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1])):
            top = max(top, values[i] * seen.present[i])
        tops[g] = top
    return tops


@compiled_form_of(arrays.for_each_arm)
def for_each_arm(seen: Seen, of_groups: Floats) -> Floats:
    values = np.empty(len(seen.group))
    for i in range(len(values)):
        values[i] = of_groups[seen.group[i]]
    return values


@compiled_form_of(arrays.merits)
def merits(seen: Seen, means: Floats, tops: Floats) -> Floats:
    result, merit = np.empty(len(means)), seen.merit
    for g in range(len(tops)):
        top = tops[g]
        for i in range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1])):
            mean = min(means[i], top)
            if merit.family == AFFINE:
                result[i] = (mean + merit.parameter) * seen.present[i]
            else:
                result[i] = any_merit(merit.owner[0], mean, top) if seen.present[i] else 0.0
    return result


@compiled_form_of(arrays.beta_draws)
def beta_draws(seen: Seen, a: Floats, b: Floats) -> Floats:
    draws = np.empty(len(a))
    for i in range(len(a)):
        draws[i] = seen.rng.beta(a[i], b[i])
    return draws


@compiled_form_of(arrays.scatter_sums)
def scatter_sums(seen: Seen, means: Floats) -> tuple[Floats, Floats, Floats]:
    sums = np.empty((3, len(means)))
    for g in range(len(means)):
        scatter = count_squares = tried = 0.0
        for i in range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1])):
            count = seen.counts[i]
            scatter += (seen.totals[i] - count * means[g]) ** 2 / (count + 1e-100)
            count_squares, tried = count_squares + count * count, tried + min(count, 1.0)
        sums[0, g], sums[1, g], sums[2, g] = scatter, count_squares, tried
    return sums[0], sums[1], sums[2]


@compiled_form_of(arrays.weighted_sums)
def weighted_sums(rows: Floats, weights: Floats) -> Floats:
    sums = np.empty(len(rows))
    for row in range(len(rows)):
        total = 0.0
        for i in range(len(weights)):
            total += rows[row, i] * weights[i]
        sums[row] = total
    return sums


@compiled_form_of(arrays.set_row)
def set_row(table: Floats, row: int, values: Floats) -> None:
    for i in range(len(values)):
        table[row, i] = values[i]
