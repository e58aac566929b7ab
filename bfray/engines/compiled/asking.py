"""Asking a built-in policy from compiled code.

Each policy's own text is compiled once, into a C function that takes a `Question`. Batches and the
allocator call it by its address, so neither has to be compiled again for each policy.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from bfray.bandit.intervals import Confidence
from bfray.bandit.merits import Merit, read_merit
from bfray.bandit.policies import POLICIES
from bfray.bandit.rows import Table, new_table
from bfray.bandit.seen import Known, new_known, seen_of
from bfray.common.arrays import Floats
from bfray.engines.compiled.compiler import c_function, compile_as_written, hot
from bfray.engines.compiled.loops import CompiledMerit
from bfray.engines.compiled.merit import FIELDS, point_at_merit
from bfray.engines.compiled.records import Rows, record
from bfray.engines.functions import Parameters
from bfray.plugins.merit import UserMerit


class Context:
    t: int
    free: int
    is_answered: bool
    address: np.uint64  # of the policy; 0 if Python asks it
    # Its `Parameters`.
    delta: float
    kind: int
    is_exact: bool
    low: float
    high: float
    horizon: float
    # The addresses behind its NumPy generator.
    state: np.uint64
    next_uint64: np.uint64
    next_uint32: np.uint64
    next_double: np.uint64


class Question(NamedTuple):
    """Addresses hold in one process only, so none of this is saved but what is `known`."""

    context: Table[Context]  # one row
    merit: Rows  # one row
    known: Known
    means: Floats  # the true ones, or empty for a policy that is not told them
    priors: Floats
    # The answer.
    weights: Floats
    free: Floats


def new_question(known: Known, merit: Merit | UserMerit, means: Floats) -> Question:
    owner = np.zeros(1, record(**FIELDS))
    point_at_merit(owner[0], merit)
    answer = np.zeros(len(known.group)), np.zeros(len(known.owed))
    return Question(new_table(Context), owner, known, means, np.zeros((0, 0)), *answer)


def address_to(
    question: Question, policy: str, parameters: Parameters, rng: np.random.Generator
) -> None:
    """The caller must keep `rng` alive for as long as it asks."""
    context, interface = question.context, rng.bit_generator.ctypes
    for name, value in parameters.confidence._asdict().items():
        context[name] = value
    context["address"], context["horizon"] = compiled_policy(policy).address, parameters.horizon
    context["state"] = interface.state_address
    for name in ("next_uint64", "next_uint32", "next_double"):
        context[name] = ctypes.cast(getattr(interface, name), ctypes.c_void_p).value


@hot
def ask(question: Question) -> None:
    """Leaves `is_answered` false if the policy raised an error."""
    question.context[0].is_answered = False
    _call(question.context[0].address, question)


@cache
def compiled_policy(policy: str) -> Any:
    function: Callable[..., Any] = POLICIES[policy].function
    compile_as_written(function, seen_of)
    places = "".join(str(Parameters._fields.index(name)) for name in POLICIES[policy].parameters)

    def answer(question: Question) -> None:
        at, owner = question.context[0], question.merit
        merit = CompiledMerit(owner[0].merit_family, owner[0].merit_parameter, owner)
        rng = _generator(at.state, at.next_uint64, at.next_uint32, at.next_double)
        confidence = Confidence(at.delta, at.kind, at.is_exact, at.low, at.high)
        parameters = _pick(
            (confidence, (at.low, at.high), at.horizon, question.means, question.priors), places
        )
        weights, free = function(seen_of(question.known, at.t, rng, at.free, merit), *parameters)
        for i in range(len(weights)):
            question.weights[i] = weights[i]
        for g in range(len(free)):
            question.free[g] = free[g]
        at.is_answered = True

    answer.__qualname__ = answer.__name__ = f"ask_{function.__name__}"  # names its cache files
    return c_function(answer, numba.void(_question_type()))


@cache
def _question_type() -> Any:
    known = new_known(np.zeros(1, np.int64), 1)
    return numba.typeof(new_question(known, read_merit("linear"), np.zeros(1)))


@intrinsic  # type: ignore[untyped-decorator]
def _call(_context: Any, address: Any, _question: Any) -> Any:
    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.FunctionType(
            target.get_value_type(numba.void), [arguments[1].type]
        ).as_pointer()
        return builder.call(builder.inttoptr(arguments[0], pointer), [arguments[1]])

    return numba.void(address, _question_type()), generate


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def _pick(_context: Any, values: Any, places: Any) -> Any:
    """The tuple of the values at `places`, which is a constant text of digits."""
    chosen = [int(place) for place in places.literal_value]
    kind = numba.types.Tuple([values[place] for place in chosen])

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        items = [builder.extract_value(arguments[0], place) for place in chosen]
        picked = target.make_tuple(builder, kind, items)
        target.nrt.incref(builder, kind, picked)
        return picked

    return kind(values, places), generate


@intrinsic  # type: ignore[untyped-decorator]
def _generator(_context: Any, *addresses: Any) -> Any:
    """A NumPy generator from its addresses. Numba is slower to unpack one than to use it."""
    kind = numba.typeof(np.random.default_rng(0))

    def generate(target: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        bits = cgutils.create_struct_proxy(numba.typeof(np.random.PCG64(0)))(target, builder)
        values = cgutils.unpack_tuple(builder, arguments[0])
        bits.state_address = bits.state = values[0]
        bits.fnptr_next_uint64, bits.fnptr_next_uint32, bits.fnptr_next_double = values[1:]
        generator = cgutils.create_struct_proxy(kind)(target, builder)
        generator.bit_generator = bits._getvalue()
        return generator._getvalue()

    return kind(numba.types.StarArgTuple.from_types(addresses)), generate
