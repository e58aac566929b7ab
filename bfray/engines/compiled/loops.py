"""What compiled policies call in place of the whole-array steps of `bandit/arrays.py`."""

import ctypes
import sys
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import binding

from bfray.bandit import arrays, sharing
from bfray.bandit.merits import MeritFamily
from bfray.bandit.seen import Choice, Seen
from bfray.common.arrays import Floats
from bfray.engines.compiled.compiler import cold, compiled_form_of, hot
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.records import Rows
from bfray.engines.compiled.references import address_for_samplers

# NumPy exports its samplers for such use. Numba's own copy of this one takes a second to compile.
_SAMPLERS = ctypes.CDLL(sys.modules[np.random.Generator.__module__].__file__)
binding.add_symbol("numpy_random_beta", ctypes.cast(_SAMPLERS.random_beta, ctypes.c_void_p).value)
_numpys_beta = numba.types.ExternalFunction(
    "numpy_random_beta", numba.float64(numba.uintp, numba.float64, numba.float64)
)


class CompiledMerit(NamedTuple):
    """A compiled policy's `seen.merit`."""

    family: Any  # These two are arrays of no dimensions, which compiled code reads as numbers.
    parameter: Any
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
    result = np.empty(len(means))
    merit = seen.merit
    for g in range(len(tops)):
        top = tops[g]
        for i in range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1])):
            mean = min(means[i], top)
            if merit.family == MeritFamily.AFFINE:
                result[i] = (mean + merit.parameter) * seen.present[i]
            else:
                result[i] = any_merit(merit.owner[0], mean, top) if seen.present[i] else 0.0
    return result


@compiled_form_of(arrays.beta_draws)
def beta_draws(seen: Seen, a: Floats, b: Floats) -> Floats:
    draws = np.empty(len(a))
    for i in range(len(a)):
        draws[i] = _numpys_beta(address_for_samplers(seen.rng.bit_generator), a[i], b[i])
    return draws


@compiled_form_of(arrays.scatter_sums)
def scatter_sums(seen: Seen, means: Floats) -> tuple[Floats, Floats, Floats]:
    sums = np.empty((3, len(means)))
    for g in range(len(means)):
        scatter = count_squares = tried = 0.0
        for i in range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1])):
            count = seen.counts[i]
            gap = seen.totals[i] - count * means[g]
            scatter += gap * gap / (count + 1e-100)
            count_squares = count_squares + count * count
            tried = tried + min(count, 1.0)
        sums[0, g] = scatter
        sums[1, g] = count_squares
        sums[2, g] = tried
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


@compiled_form_of(sharing.best_group)
def best_group(values: Floats) -> Floats:
    is_best = np.empty(len(values))
    _mark_best(values, is_best)
    return is_best


@compiled_form_of(sharing.by_merit)
def by_merit(seen: Seen, estimate: Floats) -> Choice:
    weights = np.empty(len(seen.group))
    free = np.empty(len(seen.owed))
    share_by_merit(seen, estimate, weights, free)
    return Choice(weights, free)


@cold
def share_by_merit(seen: Seen, estimate: Floats, weights: Floats, free: Floats) -> None:
    """Write what `sharing.by_merit` returns, with the same arithmetic and no arrays in between."""
    merit = seen.merit
    present = seen.present
    own_weights = seen.weights
    for g in range(len(free)):
        arms = range(np.uint64(seen.starts[g]), np.uint64(seen.starts[g + 1]))
        top = 0.0
        for i in arms:
            top = max(top, estimate[i] * present[i])
        total = earned = 0.0
        for i in arms:
            mean = min(estimate[i], top)
            if merit.family == MeritFamily.AFFINE:
                worth = (mean + merit.parameter) * present[i]
            else:
                worth = any_merit(merit.owner[0], mean, top) if present[i] else 0.0
            weights[i] = worth + sharing.LEAST_MERIT * present[i]
            claim = weights[i] * own_weights[i]
            total += claim
            earned += claim * estimate[i]
        free[g] = earned / total if total else earned - 1
    _mark_best(free, free)


@hot
def _mark_best(values: Floats, is_best: Floats) -> None:
    best = -np.inf
    for g in range(len(values)):
        best = max(best, values[g])
    for g in range(len(values)):
        is_best[g] = values[g] >= best - sharing.TIE
