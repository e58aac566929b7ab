"""The keys of an environment that say how rewards come, and how its arms change."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from bfray.bandit.environments import Environment
from bfray.bandit.workload import read_by_arm
from bfray.bandit.worlds.delay import Delay, Lag, read_delay
from bfray.bandit.worlds.world import Change
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ROUNDS, NEVER
from bfray.common.numbers import real, shown, whole
from bfray.common.tables import KeyTable, check_table

_DEFAULT_CONCENTRATION = 10.0
_DEFAULT_NOISE = 0.1
_EXAMPLES = {"every": "every = 10_000", "share": "share = 0.3"}


class ChangeTable(KeyTable):
    every: Any
    share: Any


def with_rewards(environment: Environment, value: object) -> Environment:
    with located("rewards"):
        if value == "beta":
            return replace(environment, rewards="beta", concentration=_DEFAULT_CONCENTRATION)
        if value == "normal":
            return replace(environment, rewards="normal", noise=_DEFAULT_NOISE)
        if value != "bernoulli":
            raise unknown("kind of reward", value, ["bernoulli", "beta", "normal"])
    return environment


def with_noise(environment: Environment, value: object) -> Environment:
    if environment.rewards != "normal":
        raise _only_for("noise", "normal", "normal")
    with located("noise"):
        return replace(environment, noise=real(value, 1e-9, 1e6))


def noise_in_words(environment: Environment) -> Iterator[str]:
    if noise := environment.noise:
        yield f"a reward is its arm's mean, plus normal noise with a deviation of {noise:.6g}"


def with_concentration(environment: Environment, value: object) -> Environment:
    if environment.rewards != "beta":
        raise _only_for("concentration", "Beta", "beta")
    with located("concentration"):
        return replace(environment, concentration=real(value, 1e-3, 1e9))


def with_delay(environment: Environment, value: object) -> Environment:
    with located("delay"):
        delay = read_delay(value)
        if isinstance(value, Mapping) and environment.rewards != "bernoulli":
            raise InputError(
                "success and failure need rewards of 0 and 1, and these are not. "
                "Give one delay for all, such as delay = 5_000"
            )
    # A key that changes nothing is left out, so that it gets no id of its own.
    return replace(environment, delay=None if delay == Delay() else delay)


def with_drift(environment: Environment, value: object) -> Environment:
    every, given = _read_change("drift", value)
    with located("drift.share"):
        share = real(given, 0, 1)
    return replace(environment, drift=Change(every, share) if share else None)


def with_absence(environment: Environment, value: object) -> Environment:
    every, given = _read_change("absence", value)
    with located("absence.share"):
        share = (
            _shares_by_arm(environment, given) if isinstance(given, Mapping) else real(given, 0, 1)
        )
    return replace(environment, absence=Change(every, share) if share else None)


def _shares_by_arm(environment: Environment, given: object) -> float | tuple[float, ...]:
    """An arm that is not named is never away. Equal shares are the same as one for all."""
    named = read_by_arm(given, environment.names, lambda share: real(share, 0, 1), "share")
    shares = tuple(
        named.get(group, {}).get(arm, 0.0)
        for group, arms in environment.names.items()
        for arm in arms
    )
    return shares[0] if len(set(shares)) == 1 else shares


def delay_in_words(environment: Environment) -> Iterator[str]:
    if delay := environment.delay:
        success, failure = map(_arrival, delay)
        is_split = success != failure
        yield f"successes {success} and failures {failure}" if is_split else f"rewards {success}"


def drift_in_words(environment: Environment) -> Iterator[str]:
    if environment.drift:
        yield _change_in_words(environment.drift, "takes a new mean")


def absence_in_words(environment: Environment) -> Iterator[str]:
    if environment.absence:
        yield _change_in_words(environment.absence, "is away for the next shift")


def _only_for(key: str, title: str, rewards: str) -> InputError:
    return InputError(
        f'{key} applies to {title} rewards only. Add rewards = "{rewards}", or give other kinds '
        f"of reward a [[grid]] block without {key}"
    )


def _read_change(key: str, table: object) -> tuple[int, object]:
    """Give the rounds between two changes, and the share as it was written."""
    with located(key):
        if not isinstance(table, Mapping):
            raise InputError(
                f"{shown(table)} is not a table. Write {key} = {{ every = 10_000, share = 0.3 }}"
            )
        spec = check_table(ChangeTable, table, _EXAMPLES)
    with located(f"{key}.every"):
        return whole(spec.every, 1, MAX_ROUNDS), spec.share


def _change_in_words(change: Change, what: str) -> str:
    shares = change.share if isinstance(change.share, tuple) else (change.share,)
    chance = "% to ".join(dict.fromkeys(f"{100 * end:.6g}" for end in (min(shares), max(shares))))
    return f"every {change.every:,} rounds, each arm {what} with a chance of {chance}%"


def _arrival(lag: Lag) -> str:
    if lag.rounds in (0, NEVER):
        return "never arrive" if lag.rounds else "arrive at once"
    return f"arrive {lag.rounds:,.0f} rounds late{' on average' * lag.is_exponential}"
