"""The slots of a page, and the floors and ceilings that a page can meet.

An arm appears once on a page, so any j arms together get at most the attention of the j best slots.
"""

import math
from collections.abc import Sequence
from itertools import accumulate

import numpy as np

from bfray.bandit.shares import Shares
from bfray.common.errors import InputError, located
from bfray.common.limits import MAX_SLOTS
from bfray.common.numbers import real, short, shown, whole

Slots = tuple[float, ...]  # each slot's attention, from the top of the page down

PAGE_ALLOWANCE = 2  # A group stays less than this many top slots short of its floor.
_ROUNDING = 1e-12


def read_slots(value: object) -> Slots:
    """From a list of attentions, or a number of equal slots."""
    if hasattr(value, "__array__") and np.ndim(value):
        value = np.asarray(value).tolist()
    if not isinstance(value, list | tuple):
        return (1.0,) * whole(value, 1, MAX_SLOTS)
    if not 1 <= len(value) <= MAX_SLOTS:
        raise InputError(
            f"a page has 1 to {MAX_SLOTS:,} slots, and this has {len(value):,}. "
            "List each slot's attention, such as [1, 0.63, 0.5]"
        )
    for number, attention in enumerate(value, 1):
        with located(f"slot {number}"):
            if not 0 < real(attention) <= 1:
                raise InputError(
                    f"an attention of {shown(attention)} is not allowed. Use a number above 0 and "
                    "up to 1, such as the slot's click rate divided by the best slot's"
                )
    return tuple(map(real, value))


def has_pages(slots: Slots | None) -> bool:
    """One slot with all the attention is an ordinary round."""
    return slots not in (None, (1.0,))


def check_reach(
    slots: Slots, groups: Sequence[str], sizes: Sequence[int], beta: Shares, ceiling: Shares | None
) -> None:
    """Refuse floors and ceilings that no page can meet. With few arms, the page is short."""
    filled = sorted(slots[: sum(sizes)], reverse=True)
    reach = [total / math.fsum(filled) for total in accumulate(filled, initial=0.0)]

    def by_density(shares: Shares) -> list[tuple[list[int], float, float]]:
        """The sets of groups that could be refused, each with its share and what it can reach."""
        order = sorted(range(len(sizes)), key=lambda g: -shares[g] / sizes[g])
        sets = []
        arms = 0
        share = 0.0
        for count, g in enumerate([*order, None]):
            if arms <= len(filled):
                sets.append((order[:count], share, reach[arms]))
            if g is not None:
                arms = arms + sizes[g]
                share = share + float(shares[g])
        return sets

    chosen, share, most = max(by_density(beta), key=lambda found: found[1] / (found[2] or 1))
    if share > most + _ROUNDING:
        names = shown([groups[g] for g in chosen])
        fitting = [_rounded_down(float(beta[g]) * most / share) for g in chosen]
        raise InputError(
            f"beta: no page can give {names} {share:.4g} of its attention. An arm appears once on "
            f"a page, and their {sum(sizes[g] for g in chosen):,} arms get at most {most:.4g} of "
            f"it. The largest floors that fit are {shown(fitting)}. Lower them, or add arms"
        )
    for chosen, share, most in by_density(ceiling) if ceiling else ():
        allowed = float(sum(ceiling or ())) - share
        if allowed < 1 - most - _ROUNDING:
            names = shown([name for g, name in enumerate(groups) if g not in chosen])
            raise InputError(
                f"ceiling: {names} may get {allowed:.4g} of a page's attention, but the other "
                f"groups have too few arms to take the rest. Raise those ceilings to "
                f"{short(math.ceil((1 - most) * 1e4) / 1e4)} in all, or add arms"
            )


def _rounded_down(share: float) -> float:
    return math.floor(share * 1e4 + _ROUNDING) / 1e4
