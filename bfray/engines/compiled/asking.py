"""Asking a compiled policy from compiled code.

Each policy's own text is compiled once, into a function that takes a `PolicyRequest`. Batches and
the allocator call it by its address, so neither has to be compiled again for each policy.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from numba.extending import intrinsic

from bfray.bandit.intervals import Confidence
from bfray.bandit.merits import Merit, read_merit
from bfray.bandit.policies import POLICIES
from bfray.bandit.rows import Table, new_table
from bfray.bandit.seen import ArmRow, Known, Seen, new_known
from bfray.common.arrays import Floats
from bfray.engines.compiled.compiler import call_at, compile_apart, compile_as_written, hot
from bfray.engines.compiled.loops import CompiledMerit
from bfray.engines.compiled.merit import FIELDS, point_at_merit
from bfray.engines.compiled.records import Rows, record
from bfray.engines.compiled.references import Prefix, new_generator_addresses, point_at_generator
from bfray.engines.functions import Parameters, read_only
from bfray.plugins.merit import UserMerit


class Context:
    t: int
    free: int
    is_answered: bool
    address: np.uint64  # of the policy; 0 if Python asks it
    arguments: np.uint64  # the address of a user's policy's parameters and memory
    # A built-in policy's `Parameters`.
    delta: float
    kind: int
    is_exact: bool
    low: float
    high: float
    horizon: float


class PolicyRequest(NamedTuple):
    """Addresses hold in one process only, so none of this is saved but what is `known`."""

    context: Table[Context]  # one row
    merit: Rows  # one row
    known: Known
    seen: Seen  # Its fields are views of the three above, in the forms that compiled code reads.
    means: Floats  # the true ones, or empty for a policy that is not told them
    priors: Floats
    # The answer.
    weights: Floats
    free: Floats


def new_request(
    known: Known, merit: Merit | UserMerit, means: Floats, features: Floats | None = None
) -> PolicyRequest:
    context = new_table(Context)
    owner = np.zeros(1, record(**FIELDS))
    point_at_merit(owner[0], merit)
    return PolicyRequest(
        context=context,
        merit=owner,
        known=known,
        seen=_seen_by_compiled_code(read_only(known), context, owner, features),
        means=means,
        priors=np.zeros((0, 0)),
        weights=np.zeros(len(known.group)),
        free=np.zeros(len(known.owed)),
    )


def _seen_by_compiled_code(
    known: Known, context: Table[Context], owner: Rows, features: Floats | None
) -> Seen:
    rows = np.zeros((len(known.group), 0)) if features is None else features.view()
    rows.flags.writeable = False
    arms = known.starts[-1, ...]
    records = known.records
    fields: dict[str, Any] = {
        "counts": Prefix(records[ArmRow.COUNT], arms),
        "totals": Prefix(records[ArmRow.TOTAL], arms),
        "pulls": Prefix(records[ArmRow.PULLS], arms),
        "group": Prefix(known.group, arms),
        "present": Prefix(known.present, arms),
        "t": context["t"][0, ...],
        "rng": new_generator_addresses(),
        "owed": known.owed,
        "free": context["free"][0, ...],
        "starts": known.starts,
        "merit": CompiledMerit(
            owner["merit_family"][0, ...], owner["merit_parameter"][0, ...], owner
        ),
        "squares": Prefix(records[ArmRow.SQUARE], arms),
        "weights": Prefix(records[ArmRow.WEIGHT], arms),
        "features": rows,
    }
    return Seen(**fields)


def address_to(
    request: PolicyRequest, policy: str, parameters: Parameters, rng: np.random.Generator
) -> None:
    """Make the request one for a built-in policy. The caller must keep `rng` alive."""
    context = request.context
    for name, value in parameters.confidence._asdict().items():
        context[name] = value
    context["horizon"] = parameters.horizon
    context["address"] = compiled_policy(policy)
    point_at_generator(request.seen.rng, rng)  # type: ignore[arg-type]


@hot
def ask(request: PolicyRequest) -> None:
    call_at(request.context[0].address, request)


@hot
def take_answer(request: PolicyRequest, weights: Floats, free: Floats) -> None:
    """Copy a policy's answer. One of the wrong shape leaves the request unanswered."""
    fits = len(weights) == request.known.starts[-1] and len(free) == len(request.free)
    request.context[0].is_answered = fits
    if fits:
        for i in range(len(weights)):
            request.weights[i] = weights[i]
        for g in range(len(free)):
            request.free[g] = free[g]


@cache
def compiled_policy(policy: str) -> int:
    """Give the address of a built-in policy, which is compiled if it has not been."""
    function: Callable[..., Any] = POLICIES[policy].function
    compile_as_written(function)
    places = "".join(str(Parameters._fields.index(name)) for name in POLICIES[policy].parameters)

    def answer(request: PolicyRequest) -> None:
        at = request.context[0]
        confidence = Confidence(at.delta, at.kind, at.is_exact, at.low, at.high)
        offered = confidence, (at.low, at.high), at.horizon, request.means, request.priors
        weights, free = function(request.seen, *_pick(offered, places))
        take_answer(request, weights, free)

    answer.__qualname__ = answer.__name__ = f"ask_{function.__name__}"  # It names the cache files.
    return compile_apart(answer, example_request()).address


@cache
def example_request() -> PolicyRequest:
    """Give a request that has the types of every other."""
    return new_request(new_known(np.zeros(1, np.int64), 1), read_merit("linear"), np.zeros(1))


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _pick(_context: Any, values: Any, places: Any) -> Any:
    """Give the tuple of the values at `places`, which is a constant text of digits."""
    chosen = [int(place) for place in places.literal_value]
    kind = numba.types.Tuple([values[place] for place in chosen])

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        items = [builder.extract_value(arguments[0], place) for place in chosen]
        picked = target.make_tuple(builder, kind, items)
        target.nrt.incref(builder, kind, picked)
        return picked

    return kind(values, places), generate
