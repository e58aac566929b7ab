"""Turning settings into the scheduler's rules, for sweeps and the allocator alike."""

from collections.abc import Sequence

from bfray.bandit.environments import Environment
from bfray.bandit.rows import Table, new_table
from bfray.bandit.scheduler.state import (
    Arm,
    Rules,
    Schedule,
    goes_by_debt,
    new_ledger,
    new_schedule,
)
from bfray.bandit.slots import Slots, check_reach, has_pages
from bfray.common.errors import InputError
from bfray.engines.settings import Settings

LONGEST_DEALT_RUN = 20_000  # pages. A longer run deals only a few of each stretch's.


def schedule_for(
    settings: Settings, slots: Slots | None, arms: Table[Arm], size: int, seed: int
) -> Schedule:
    """Make the scheduler's tables for `size` arms, any of which may be absent.

    `arms` is empty if no round is to be dealt.
    """
    rules = new_table(
        Rules,
        has_floors=settings.has_floors,
        by_debt=goes_by_debt(settings.beta),
        is_steady=settings.floors == "steady",
        has_absences=True,
        has_ceilings=settings.ceiling is not None,
        by_turns=settings.order == "turns" or has_pages(slots),
        has_pages=has_pages(slots),
    )
    ledger = new_ledger(settings.beta, settings.ceiling)
    return new_schedule(rules, ledger, slots or (1.0,), arms, size, seed)


def has_limits(environment: Environment, settings: Settings) -> bool:
    return bool(settings.quota or (settings.capacity and environment.busy))


def is_dealt(environment: Environment, settings: Settings) -> bool:
    """Whether a batched run is dealt by the round or the page, and not allotted."""
    return bool(
        has_limits(environment, settings) or environment.kinds or has_pages(environment.slots)
    )


def check_pages(
    settings: Settings,
    slots: Slots,
    groups: Sequence[str],
    sizes: Sequence[int],
    quota: object = None,
) -> None:
    """`quota` is for one that the settings cannot hold."""
    if not has_pages(slots):
        return
    if settings.capacity or settings.quota or quota:
        key = "capacity" if settings.capacity else "quota"
        raise InputError(
            f"{key} counts single decisions, and cannot be combined with slots. Remove one of "
            "them. A ceiling or a weight can limit exposure"
        )
    check_reach(slots, groups, sizes, settings.beta, settings.ceiling)
