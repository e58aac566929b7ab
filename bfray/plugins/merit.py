"""A user's merit function, behind a C pointer that the kernel can call."""

import ctypes
import json
import logging
import math
import warnings
from functools import lru_cache
from types import FunctionType
from typing import Any

import numba
import numpy as np

from bfray.bandit.merits import Merit, MeritFamily, read_merit, starving_merit
from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.common.limits import FAR
from bfray.plugins.code import UserCode

log = logging.getLogger(__name__)

_PROBES = np.linspace(0.03, 0.97, 17)


class UserMerit:
    """Compiled where Numba can, and otherwise called back in Python."""

    family = MeritFamily.CUSTOM
    parameter = 0.0

    def __init__(self, code: UserCode) -> None:
        self.name = code.reference
        self.code = code
        self._function = code.load()
        self._params = dict(code.params)
        self._interruption: KeyboardInterrupt | None = None
        try:
            self._pointer = self._compile()
        except Exception:  # Numba fails in many ways, and each means the same here
            log.warning(
                "Numba cannot compile the merit %s, so it runs in Python, about 100 times slower. "
                "Use only arithmetic, math and NumPy in it, or set refresh = 0.005.",
                self.name,
            )
            self._pointer = ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(self._or_nan)
        self.address = ctypes.cast(self._pointer, ctypes.c_void_p).value

    def __call__(self, means: Floats) -> Floats:
        return np.array([self.at(mean) for mean in means.tolist()])

    def at(self, mean: float) -> float:
        merit = self._function(mean, **self._params)
        try:
            is_valid = 0 <= merit < FAR
        except TypeError:
            is_valid = False
        if not is_valid:
            code = getattr(self._function, "__code__", None)
            place = f" ({code.co_filename}, line {code.co_firstlineno})" if code else ""
            raise InputError(
                f"the merit {self.name}{place} returned {merit!r} for the mean {mean!r}. "
                "It must return a finite number, 0 or more"
            )
        return float(merit)

    def raise_failure(self, mean: float) -> None:
        """Repeat in Python the call that failed in the kernel, for the user's own traceback."""
        interruption = self._interruption
        self._interruption = None
        if interruption:
            raise interruption
        self.at(mean)
        raise InputError(
            f"the merit {self.name} failed for the mean {mean!r}, but not when called again. "
            "It must depend on its arguments alone"
        )

    def check_fits_exact_optimism(self, low: float, high: float) -> None:
        """The best point is a corner of the box only for an increasing, log-concave merit."""
        means = np.linspace(low, high, 257)
        merits = self(means)
        if merits.min() == 0:
            raise starving_merit(self.name, means[merits.argmin()])
        steps = np.diff(np.log(merits))
        if steps.min() < -1e-9 or np.diff(steps).max() > 1e-9:
            raise InputError(
                f'optimism = "exact" needs an increasing, log-concave merit, and {self.name} is '
                'not one over mean_range. Use optimism = "upper"'
            )

    def _or_nan(self, mean: float) -> float:
        try:
            return self.at(mean)
        except BaseException as error:  # nothing can be raised through the kernel
            self._interruption = error if isinstance(error, KeyboardInterrupt) else None
            return math.nan

    def _compile(self) -> Any:
        function = self._function
        scope = {"merit": numba.njit(function) if isinstance(function, FunctionType) else function}
        # Numba passes keyword arguments only when they are spelt out in the source.
        arguments = "".join(f", {name}={value!r}" for name, value in self._params.items())
        exec(
            f"def guarded(mean):\n try:\n  return merit(mean{arguments})\n"
            " except Exception:\n  return -1.0",
            scope,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            self._compiled = numba.cfunc("float64(float64)")(scope["guarded"])
        for mean in _PROBES.tolist():
            expected = self._or_nan(mean)
            if expected >= 0 and not math.isclose(self._compiled.ctypes(mean), expected):
                raise ArithmeticError("the compiled merit differs from the Python one")
        return self._compiled.ctypes


def load_merit(name: str, code: UserCode | None) -> Merit | UserMerit:
    return load_user_merit(code) if code else read_merit(name)


def load_user_merit(code: UserCode) -> UserMerit:
    """Compiles once a process for each source and set of parameters."""
    return _load(json.dumps(code.to_json()))


@lru_cache(maxsize=64)
def _load(code: str) -> UserMerit:
    return UserMerit(UserCode(**json.loads(code)))
