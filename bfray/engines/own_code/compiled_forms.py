"""What compiled code does in place of `bfray.by_merit`, `seen.merit` and a world's answer."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.core.imputils import lower_builtin
from numba.extending import overload, overload_method

from bfray.bandit import sharing
from bfray.bandit.merits import MeritFamily
from bfray.bandit.seen import Choice, Seen
from bfray.common.arrays import Floats
from bfray.engines.batches.changes import Changes
from bfray.engines.compiled.compiler import compiled_form_of, hot
from bfray.engines.compiled.loops import CompiledMerit
from bfray.engines.compiled.merit import any_merit
from bfray.engines.compiled.references import Reference
from bfray.plugins import toolkit


@compiled_form_of(toolkit.by_merit)
def _by_merit(seen: Seen, estimate: Floats) -> Choice:
    if len(estimate) != len(seen.group):
        raise ValueError("by_merit needs an estimate with one mean for each arm")
    return sharing.by_merit(seen, estimate)


@overload_method(Reference, "__call__", strict=False)  # type: ignore[untyped-decorator]
def _merit_of(merit: Any, means: Any) -> Any:
    """Make `seen.merit` callable, on one mean or on an array, as `SeenMerit` is."""
    if merit.kind != CompiledMerit.__name__:
        return None
    if not isinstance(means, types.Array):
        return lambda merit, means: any_merit(merit.owner[0], float(means), 0.0)

    def of_array(merit: CompiledMerit, means: Floats) -> Floats:
        top = 0.0
        for mean in means.flat:
            top = max(top, mean)
        exponent = top if merit.family == MeritFamily.EXP else math.log(top) if top > 0 else 0.0
        is_steep = abs(merit.parameter * exponent) >= toolkit.LARGEST_EXPONENT
        can_overflow = merit.family == MeritFamily.EXP or merit.family == MeritFamily.POWER
        top = top if is_steep and can_overflow else 0.0
        merits = np.empty(means.shape)
        for i, mean in enumerate(means.flat):
            merits.flat[i] = any_merit(merit.owner[0], float(mean), top)
        return merits

    return of_array


@lower_builtin(Reference, Reference, types.Any)  # type: ignore[untyped-decorator]
def _call_reference(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return context.get_function((Reference, "__call__"), signature)(builder, values)


def as_array(values: Any) -> Any:
    """Let an answer be a list. Only compiled code calls this."""
    raise NotImplementedError


@overload(as_array, strict=False)  # type: ignore[untyped-decorator]
def _as_array(values: Any) -> Any:
    if values is types.none or isinstance(values, types.Array):
        return lambda values: values
    return lambda values: np.array(values)


def take_arms(changes: Changes, features: Floats, answer: Any) -> None:
    """Take a compiled world's answer if it is usable. Only compiled code calls this."""
    raise NotImplementedError


@overload(take_arms, strict=False)  # type: ignore[untyped-decorator]
def _take_arms(changes: Any, features: Any, answer: Any) -> Any:
    if isinstance(answer, types.BaseNamedTuple):
        return lambda changes, features, answer: _take(
            changes, features, as_array(answer[0]), as_array(answer[1]), as_array(answer[2])
        )
    return lambda changes, features, answer: _take(changes, features, as_array(answer), None, None)


@hot
def _take(changes: Changes, features: Floats, means: Any, present: Any, new_features: Any) -> None:
    arms = len(changes.answered_means)
    is_usable = len(means) == arms
    if present is not None:
        is_usable &= len(present) == arms
    if new_features is not None:
        is_usable &= len(new_features) == arms and new_features.size == features.size
    if not is_usable:
        return
    for i in range(arms):
        changes.answered_means[i] = means[i]
        changes.answered_present[i] = True
        is_usable &= 0 <= means[i] <= 1
        if present is not None:
            changes.answered_present[i] = present[i]
            is_usable &= present[i] == 0 or present[i] == 1
    if new_features is not None:
        for i, value in enumerate(new_features.flat):
            features.flat[i] = value
            is_usable &= math.isfinite(value)
    changes.call[0].is_answered = is_usable
