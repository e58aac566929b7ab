"""The built-in merit functions f, and the policy π and value R that they define."""

import re
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from bfray.common.arrays import Floats
from bfray.common.errors import InputError, located, unknown
from bfray.common.numbers import real, short, shown


class MeritFamily(IntEnum):
    """The form of a merit function. Checkpoints hold these numbers."""

    AFFINE = 0
    POWER = 1
    EXP = 2
    CUSTOM = 3


_WITHOUT_PARAMETER = {
    "linear": MeritFamily.AFFINE,
    "constant": MeritFamily.EXP,
}  # the families at parameter 0
_WITH_PARAMETER = {"power": MeritFamily.POWER, "exp": MeritFamily.EXP, "affine": MeritFamily.AFFINE}
PARAMETER_NAMES = {"power": "p", "exp": "c", "affine": "a"}  # as `merit_params` names them
_LARGEST_PARAMETER = 1e9


def merit_formula(family: int, parameter: float, mean: Any, top: Any) -> Any:
    """f(mean), of a number or an array, scaled so that no mean up to `top` overflows."""
    if family == MeritFamily.AFFINE:
        return mean + parameter
    if family == MeritFamily.EXP:
        return np.exp(parameter * (mean - top))
    # An even power must not make a negative estimate look good. A negative merit is refused later.
    powers = np.power(np.maximum(mean, 0) / (top + (top == 0)), parameter)
    return np.where(mean < 0, mean, powers)[()]


@dataclass(frozen=True)
class Merit:
    """A built-in merit. All of them are increasing (or constant) and log-concave."""

    name: str
    family: int
    parameter: float

    def __call__(self, means: Floats) -> Floats:
        """Merits up to a common factor, chosen so that none overflows."""
        return np.asarray(merit_formula(self.family, self.parameter, means, means.max()))

    def is_zero_at(self, mean: float) -> bool:
        return bool(self(np.array([mean]))[0] == 0)


def read_merit(text: object) -> Merit:
    """A merit from its name, such as `linear` or `exp(4)`."""
    match = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
    name, argument = match.groups() if match else (text, None)
    if name in list(_WITHOUT_PARAMETER) and argument is None:
        return Merit(str(name), _WITHOUT_PARAMETER[str(name)], 0.0)
    if name not in list(_WITH_PARAMETER):
        choices = ["linear", "power(p)", "exp(c)", "affine(a)", "constant", "module:function"]
        raise unknown("merit", text, choices)
    try:
        number = float(argument or "")
    except ValueError:
        raise InputError(f'{shown(text)} needs one number. Write "{name}(2)"') from None
    with located(shown(text)):
        parameter = real(number, 0, _LARGEST_PARAMETER)
    return Merit(f"{name}({short(parameter)})", _WITH_PARAMETER[str(name)], parameter)


def policy_of(merits: Floats) -> Floats:
    """π: shares in proportion to merit, or equal shares if every merit is 0."""
    top = merits.max()
    scaled = merits / top if top > 0 else np.ones(len(merits))
    return np.asarray(scaled / scaled.sum())


def starving_merit(merit: str, mean: float) -> InputError:
    return InputError(
        f'optimism = "exact" needs a merit above 0 over all of mean_range, but {merit} is 0 at '
        f"{mean:g}, so weak arms would starve. Raise the low end of mean_range, such as "
        '[0.05, 1], or use merit = "affine(0.1)"'
    )
