"""What happens in an environment, in words."""

from collections.abc import Iterable, Iterator

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.worlds.delay import Lag
from bfray.common.limits import NEVER

_MOST_LISTED = 6


def world_lines(environment: Environment) -> Iterator[str]:
    if environment.periods > 1:
        yield f"its history is replayed in {environment.periods:,} periods"
    if environment.is_uncertain:
        yield "each seed draws the means from what the data leaves possible"
    for change, what in (
        (environment.drift, "takes a new mean"),
        (environment.absence, "is away for the next shift"),
    ):
        if change:
            chance = f"{100 * change.share:.6g}"
            yield f"every {change.every:,} rounds, each arm {what} with a chance of {chance}%"
    if delay := environment.delay:
        success, failure = map(_arrival, delay)
        is_split = success != failure
        yield f"successes {success} and failures {failure}" if is_split else f"rewards {success}"
    yield from _work_lines(environment)


def _work_lines(environment: Environment) -> Iterator[str]:
    if environment.has_weights:
        weights = environment.weights
        uneven = np.flatnonzero(weights != 1).tolist()
        listed = _listed(
            (f"{_arm(environment, a)} has {weights[a]:.4g}" for a in uneven), len(uneven)
        )
        others = ", and the others have 1" * (len(uneven) < len(weights))
        yield (
            f"weights multiply the arms' merits: {listed}{others}"
            if uneven
            else "all weights are 1"
        )
    if busy := environment.busy:
        yield f"a decision stays open for {busy.rounds:,.6g} rounds{_on_average(busy)}"
    if slots := environment.slots:
        attention = _listed((f"{each:.4g}" for each in slots), len(slots))
        plural = "s" * (len(slots) > 1)
        yield f"a round is a page of {len(slots):,} slot{plural}, with an attention of {attention}"
    kinds = environment.kinds or ()
    for number, kind in enumerate(kinds[:_MOST_LISTED]):
        line = f"{kind.name} work is {100 * kind.share:.3g}% of the rounds"
        line += f", with an ease of {kind.ease:.3g}"
        if len(environment.may_do) and not environment.may_do[number].all():
            able = np.flatnonzero(environment.may_do[number]).tolist()
            names = _listed((_arm(environment, arm) for arm in able), len(able))
            line += f", and only {names} may do it" if able else ", and no arm may do it"
        yield line
    if len(kinds) > _MOST_LISTED:
        yield f"there are {len(kinds):,} kinds of work in all"


def _arm(environment: Environment, arm: int) -> str:
    return f"{environment.groups[environment.group_of_arm[arm]]}/{environment.arms[arm]}"


def _listed(texts: Iterable[str], count: int) -> str:
    more = f" and {count - _MOST_LISTED:,} more" if count > _MOST_LISTED else ""
    return ", ".join(text for _, text in zip(range(_MOST_LISTED), texts, strict=False)) + more


def _arrival(lag: Lag) -> str:
    if lag.rounds in (0, NEVER):
        return "never arrive" if lag.rounds else "arrive at once"
    return f"arrive {lag.rounds:,.0f} rounds late{_on_average(lag)}"


def _on_average(lag: Lag) -> str:
    return " on average" * lag.is_exponential
