"""Which compiled programs a run needs. The driver asks this, so it does not import Numba.

A *program* is what is compiled in one go: an engine, a part of the batch engine, or a built-in
policy.
"""

from collections.abc import Callable

from bfray.bandit.environments import Environment
from bfray.bandit.policies import POLICIES
from bfray.bandit.slots import has_pages
from bfray.engines.scheduling import is_dealt
from bfray.engines.settings import Settings

ENGINES = ROUNDS, BATCHES, SINGLY, PAGES = "rounds", "batches", "singly", "pages"
BY_MERIT = "by_merit"  # for users' policies that run in Python


def has_bounded_rewards(environment: Environment, settings: Settings) -> bool:
    """A built-in policy expects rewards from 0 to 1, and a user's sees them as they were drawn."""
    return environment.rewards == "normal" and not settings.policy_code


def _is_delayed(environment: Environment, settings: Settings) -> bool:
    return bool(environment.delay or settings.wait)


def _is_allotted_under_ceilings(environment: Environment, settings: Settings) -> bool:
    return bool(settings.ceiling) and not is_dealt(environment, settings)


def may_dip_within_a_batch(environment: Environment, settings: Settings) -> bool:
    """Without floors or ceilings, nothing else looks at the rounds within a stretch."""
    is_free = not settings.has_floors and not settings.ceiling
    is_allotted = settings.is_batched and not is_dealt(environment, settings)
    return is_free and is_allotted and any(settings.beta)


# Each is named as its function in `batches/parts.py`.
PARTS: dict[str, Callable[[Environment, Settings], object]] = {
    "changes": lambda environment, _: environment.changes or environment.means_code,
    "graded_rewards": lambda environment, _: environment.rewards != "bernoulli",
    "bounded_rewards": has_bounded_rewards,
    "delayed_sending": _is_delayed,
    "delayed_arrivals": _is_delayed,
    "fair_under_ceilings": lambda world, settings: settings.ceiling and not has_pages(world.slots),
    "allot_under_ceilings": _is_allotted_under_ceilings,
    "slack_without_floors": may_dip_within_a_batch,
}
PROGRAMS = (*ENGINES, BY_MERIT, *PARTS, *POLICIES)


def parts_of(environment: Environment, settings: Settings) -> list[str]:
    return [name for name, is_needed in PARTS.items() if is_needed(environment, settings)]


def engine_of(environment: Environment, settings: Settings) -> str:
    if not settings.is_batched:
        return ROUNDS
    if has_pages(environment.slots):
        return PAGES
    return SINGLY if is_dealt(environment, settings) else BATCHES


def programs_of(environment: Environment, settings: Settings) -> tuple[str, ...]:
    """Give the engine that a run needs, then its parts, and then what its policy needs."""
    if not settings.is_batched:
        return (ROUNDS,)
    policy = BY_MERIT if settings.policy_code else settings.policy
    return (engine_of(environment, settings), *parts_of(environment, settings), policy)
