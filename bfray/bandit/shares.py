"""Each group's floor β and its ceiling, as exact fractions of the rounds."""

import math
import re
from collections.abc import Mapping, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from bfray.common.errors import InputError, unknown
from bfray.common.limits import MAX_DENOMINATOR
from bfray.common.numbers import real, short, shown

Shares = tuple[Fraction, ...]

PER_GROUP = "/groups"  # "0.5/groups" shares a half equally, however many groups there are.
_OTHERS = "*"  # in a table, every group that is not named
_FLOAT_ERROR = Fraction(3, 10**16)  # the most that a few steps of arithmetic leave in a share
_PLAINEST_DENOMINATOR = 10**6


def read_shares(beta: object, groups: Sequence[str]) -> Shares:
    """β given as one number for every group, as a list by position or as a table by name."""
    shares = _without_rounding_error(_for_each_group(beta, groups))
    if sum(shares) <= 1 and common_denominator(shares) > MAX_DENOMINATOR:
        raise _too_fine(beta)
    if sum(shares) > 1:
        raise _too_much(shares)
    return shares


def read_ceilings(ceiling: object, groups: Sequence[str]) -> Shares | None:
    """Written like β. A group without a ceiling has 1, and None means that no group has one."""
    shares = _for_each_group(
        {_OTHERS: 1, **ceiling} if isinstance(ceiling, Mapping) else ceiling, groups
    )
    if sum(shares) < 1:
        raise InputError(
            f"the ceilings {shown([float(share) for share in shares])} add up to "
            f"{short(float(sum(shares)))}, less than 1, so some rounds could go to no group. "
            f'Raise them; "1/{len(shares)}", in quotes, is an exactly equal split'
        )
    return shares if min(shares) < 1 else None


def check_ceilings(beta: Shares, ceiling: Shares | None, groups: Sequence[str]) -> None:
    for group, floor, most in zip(groups, beta, ceiling or (), strict=False):
        if most < floor:
            raise InputError(
                f"group {group!r} has a ceiling of {share_text(most)}, below its beta of "
                f"{share_text(floor)}. Raise the ceiling, or lower beta"
            )
    if ceiling and common_denominator(beta + ceiling) > MAX_DENOMINATOR:
        raise _too_fine([*map(share_text, beta + ceiling)])


def _for_each_group(given: object, groups: Sequence[str]) -> Shares:
    if hasattr(given, "__array__") and np.ndim(given):
        given = np.asarray(given).tolist()
    if isinstance(given, Mapping):
        known = {*groups, _OTHERS}
        for name in given:
            if name not in known:
                raise unknown("group", name, groups)
        if _OTHERS not in given and (missing := [name for name in groups if name not in given]):
            raise InputError(
                f"group {missing[0]!r} has no share. Give it one, "
                'or add "*" = 0 for no floor in every group that is not named'
            )
        named = {name: _read_share(share) for name, share in given.items()}
        shares = tuple(named[name if name in named else _OTHERS] for name in groups)
    elif isinstance(given, list | tuple):
        if len(given) != len(groups):
            raise InputError(
                f"{shown(given)} has {len(given)} shares for the {len(groups)} groups "
                f"{shown(groups)}. Give one for each group, or a single number for all"
            )
        shares = tuple(_read_share(share) for share in given)
    elif isinstance(given, str) and given.replace(" ", "").endswith(PER_GROUP):
        shares = (_equal_part(given, len(groups)),) * len(groups)
    else:
        shares = (_read_share(given),) * len(groups)
    return shares


def _equal_part(text: str, groups: int) -> Fraction:
    amount = text.replace(" ", "").removesuffix(PER_GROUP)
    if not re.fullmatch(r"\d*\.?\d+(/[1-9]\d*)?", amount):
        raise InputError(f'{shown(text)} is not a share. Write "0.5{PER_GROUP}"')
    return _read_share(Fraction(amount) / groups)


def _without_rounding_error(shares: Shares) -> Shares:
    """Read floats that miss a sum of 1 by their last digit, as 0.7 and 1 - 0.7 do, as meant."""
    if not 0 < sum(shares) - 1 < _FLOAT_ERROR * len(shares):
        return shares
    meant = tuple(share.limit_denominator(_PLAINEST_DENOMINATOR) for share in shares)
    is_close = all(abs(a - b) < _FLOAT_ERROR for a, b in zip(shares, meant, strict=True))
    if is_close and sum(meant) == 1:
        return meant
    # The shares are no simple fractions, so the largest gives up the error.
    largest = shares.index(max(shares))
    return (*shares[:largest], shares[largest] - (sum(shares) - 1), *shares[largest + 1 :])


def common_denominator(shares: Shares) -> int:
    return math.lcm(*(share.denominator for share in shares))


def floors_at(shares: Shares, rounds: Sequence[int]) -> list[list[int]]:
    """⌊β_g t⌋ for each round (rows) and group (columns)."""
    ratios = [share.as_integer_ratio() for share in shares]
    return [[top * t // bottom for top, bottom in ratios] for t in rounds]


def share_text(share: Fraction) -> str:
    """A decimal where that is exact, otherwise a fraction."""
    decimal = short(float(share))
    return decimal if Fraction(decimal) == share else str(share)


def named_shares(shares: Shares, groups: Sequence[str]) -> str:
    """The groups that have a floor, each with its share."""
    named = zip(groups, shares, strict=True)
    return ", ".join(f"{group} {share_text(share)}" for group, share in named if share)


def _read_share(value: object) -> Fraction:
    if isinstance(value, str):
        try:
            value = Fraction(value) if "/" in value else Decimal(value)
        except (ValueError, ArithmeticError):
            raise InputError(f'{shown(value)} is not a share. Write 0.25 or "1/4"') from None
    real(value, 0, 1)
    if isinstance(value, Decimal) and value and value.adjusted() < -30:
        raise _too_fine(value)  # before 1e-999999999 is expanded
    # Through its text, so that 0.29 is 29/100 and not the float nearest to it.
    return Fraction(str(value))


def _too_much(shares: Shares) -> InputError:
    if float(sum(shares)) < 1 + 1e-12:
        return InputError(
            f"the shares {shown([float(share) for share in shares])} add up to just over 1. "
            'Round them, or write fractions such as "1/3", in quotes'
        )
    return InputError(
        f"the shares of the {len(shares)} groups add up to {short(float(sum(shares)))}, more "
        f'than 1. Lower them; "1/{len(shares)}", in quotes, is an exactly equal split'
    )


def _too_fine(beta: object) -> InputError:
    return InputError(
        f"{shown(beta)} is too fine for exact floors. "
        'Use at most 18 decimal places, or a fraction such as "1/300"'
    )
