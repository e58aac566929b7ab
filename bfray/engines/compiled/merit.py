"""Merit functions in compiled code. An `owner` is a record with the `FIELDS` below."""

import math

from bfray.bandit.merits import Merit, MeritFamily
from bfray.common.limits import FAR
from bfray.engines.compiled.compiler import call_merit, hot
from bfray.engines.compiled.records import Row
from bfray.plugins.merit import UserMerit

FIELDS = {
    "merit_family": "u1",
    "merit_parameter": "f8",
    "merit_address": "u8",  # of a user's merit, as a C function
    "merit_failed": "?",
    "merit_failed_at": "f8",  # the mean
}


def point_at_merit(owner: Row, merit: Merit | UserMerit) -> None:
    """Also needed after loading saved arrays: an address is valid in one process only."""
    owner["merit_family"] = merit.family
    owner["merit_parameter"] = merit.parameter
    if isinstance(merit, UserMerit):
        owner["merit_address"] = merit.address


def raise_merit_failure(owner: Row, merit: Merit | UserMerit) -> None:
    if isinstance(merit, UserMerit) and owner["merit_failed"]:
        merit.raise_failure(float(owner["merit_failed_at"]))


@hot
def builtin_merit(owner: Row, mean: float, top: float) -> float:
    """f(mean), scaled so that no mean up to `top` overflows."""
    parameter: float = owner.merit_parameter
    if owner.merit_family == MeritFamily.AFFINE:
        return parameter + mean
    if owner.merit_family == MeritFamily.EXP:
        return math.exp(parameter * (mean - top))
    if mean < 0:  # Only a user's estimate can be, and a negative merit is refused later.
        return mean
    return math.pow(mean / top if top > 0 else mean, parameter)


@hot
def any_merit(owner: Row, mean: float, top: float) -> float:
    """As `builtin_merit`; a user's merit that misbehaves is noted for Python to report."""
    if owner.merit_family != MeritFamily.CUSTOM:
        return builtin_merit(owner, mean, top)
    if not owner.merit_failed:
        merit: float = call_merit(owner.merit_address, mean)
        if 0 <= merit < FAR:
            return merit
        owner.merit_failed = True
        owner.merit_failed_at = mean
    return 1.0
