"""A user's functions as a sweep file names them, and the parameters that each is given."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from bfray.common.errors import InputError, located, unknown
from bfray.common.numbers import real, shown


@dataclass(frozen=True)
class Signature:
    """The parameters that a function takes, and whether each is required. None takes any."""

    reference: str
    parameters: Mapping[str, bool] | None

    def taken_from(self, given: Iterable[str]) -> list[str]:
        """Give those of the `given` names that it takes. It must not need any other."""
        names = list(given)
        for name, is_required in (self.parameters or {}).items():
            if is_required and name not in names:
                others = f" (it has {', '.join(names)})" if names else ""
                raise InputError(f"{self.reference} needs {name}{others}. Add it")
        return [name for name in names if self.parameters is None or name in self.parameters]


def check_all_taken(given: Iterable[str], signatures: Iterable[Signature], role: str) -> None:
    """Refuse a parameter that none of the functions takes."""
    accepted: set[str] = set()
    for signature in signatures:
        if signature.parameters is None:
            return
        accepted |= set(signature.parameters)
    for name in given:
        if not accepted:
            raise InputError(f"no {role} here takes parameters. Remove it")
        if name not in accepted:
            raise unknown("parameter", name, sorted(accepted))


def plain_parameter(name: str, value: object) -> Any:
    """Give a parameter's value as JSON holds it, which is how it is stored and shipped."""

    def plain(value: object) -> object:
        if isinstance(value, Decimal | Fraction):
            return real(value)
        if isinstance(value, np.ndarray | np.generic):
            return value.tolist()
        raise InputError(f"{shown(value)} is not allowed. Use numbers, text, booleans or lists")

    with located(name):
        if not name.isidentifier():
            raise InputError("this is not a Python name. Rename the parameter")
        return json.loads(json.dumps(value, default=plain))
