"""Whether settings can run in an environment, and which of them must go wrong there."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from bfray.bandit.environments import Environment
from bfray.bandit.learning import Batch, batch_length, read_batch
from bfray.bandit.policies import POLICIES
from bfray.bandit.shares import check_ceilings
from bfray.bandit.workload import read_quota
from bfray.bandit.worlds.delay import Delay, after_waiting
from bfray.common.errors import InputError, located
from bfray.common.limits import MAX_ROUNDS
from bfray.common.numbers import short
from bfray.engines.batches.ring import ring_slots
from bfray.engines.reading import combine
from bfray.engines.scheduling import check_pages
from bfray.engines.settings import Settings
from bfray.sweep.spec.environment_keys import batch_feature

_FEWEST_BATCHES = 2000  # by default, where old rewards lose their worth
_SKEWED = 0.05  # of a run, by which one outcome arrives after the other
_NEARLY_ALL = 5  # mean delays, by which 99% of exponential ones are over
AS_A_FUNCTION = "Write it as a function of `seen`, as `bfray init custom` shows"


def fitted(values: Mapping[str, Any], environment: Environment) -> Settings:
    """From the results of `read_setting`, with a batch if the run needs one and names none."""
    values = {**values, "adjust": values.get("adjust") if environment.kinds else None}
    settings = combine(values)
    feature = batch_feature(environment)
    check_ceilings(settings.beta, settings.ceiling, environment.groups)
    if settings.is_class and feature:
        raise InputError(
            f"{settings.policy} is a class, which is played round by round and so cannot run with "
            f"the {feature} of environment {environment.name!r}. {AS_A_FUNCTION}"
        )
    if environment.slots:
        with located(f"environment {environment.name!r}"):
            check_pages(settings, environment.slots, environment.groups, environment.sizes)
    if not settings.is_batched and (feature or settings.needs_a_function):
        is_capped = environment.changes or settings.half_life
        longest = max(1, settings.horizon // _FEWEST_BATCHES) if is_capped else MAX_ROUNDS
        settings = combine({**values, "batch": Batch(1.0, longest).text})
    if settings.is_batched:
        delay, _ = after_waiting(environment.delay or Delay(), settings.wait)
        arms = sum(environment.sizes)
        kinds = len(environment.kinds or [None])
        ring_slots(delay, read_batch(settings.batch), arms, settings.horizon, kinds)
    return settings


def cautions(settings: Settings, environment: Environment) -> Iterator[str]:
    recipe = POLICIES.get(settings.policy)
    yield from (f"{environment.name}: {text}" for text in _workload_cautions(settings, environment))
    if not settings.is_batched or (recipe and not recipe.learns):
        return
    yield from (f"{environment.name}: {text}" for text in _delay_cautions(settings, environment))
    arms = sum(environment.sizes)
    horizon = settings.horizon
    batch = read_batch(settings.batch)
    longest = batch_length(*batch, arms, horizon)
    if not batch.percent and longest >= horizon:
        yield f"batch = {longest:,} is the whole run, so nothing is learnt. Use a shorter batch"
    if half_life := settings.half_life:
        if half_life < longest / 2:
            yield (
                f"half_life = {short(half_life)} is far shorter than a batch, which reaches "
                f"{longest:,} rounds, so most rewards are forgotten before they are used. Use a "
                "batch no longer than the half-life"
            )
        if half_life < arms:
            yield (
                f"{environment.name}: half_life = {short(half_life)} leaves about one reward an "
                f"arm, or less, for {arms:,} arms. It counts all arms' rounds, so lengthen it"
            )
    drift = environment.drift
    is_fast = drift and drift.every < longest
    if drift and is_fast and (1 - np.mean(drift.share)) ** (longest / drift.every) < 0.5:
        yield (
            f"{environment.name}: most means change within a batch, which reaches {longest:,} "
            "rounds, so no policy can follow them. Use a shorter batch"
        )


def _workload_cautions(settings: Settings, environment: Environment) -> Iterator[str]:
    arms = sum(environment.sizes)
    if settings.capacity and not environment.busy:
        yield (
            "capacity changes nothing here, since every decision is finished at once. Say how "
            "long one stays open, such as busy = 8"
        )
    if settings.quota and (quota := read_quota(settings.quota)).most * arms < quota.window:
        yield (
            f'with quota = "{quota.text}", {arms:,} arms can serve only '
            f"{quota.most * arms / quota.window:.0%} of the rounds"
        )


def _delay_cautions(settings: Settings, environment: Environment) -> Iterator[str]:
    delay = environment.delay or Delay()
    horizon = settings.horizon
    wait = settings.wait
    success = delay.success.rounds
    failure = delay.failure.rounds
    enough = math.ceil(success * (_NEARLY_ALL if delay.success.is_exponential else 1))
    advice = f"wait = {enough:_}" + " and a longer horizon" * (enough >= horizon)
    if success >= horizon and delay.success.is_exponential:
        yield "most successes do not arrive within the horizon. Lengthen it, or shorten the delay"
    elif success >= horizon:
        yield "successes do not arrive within the horizon, so nothing is learnt. Shorten the delay"
    elif wait is None:
        if failure >= horizon and not delay.failure.is_exponential:
            yield (
                "failures never arrive, so with no `wait` every arm seems to succeed every time. "
                f"Add {advice}: silence then counts as 0"
            )
        elif abs(failure - success) > _SKEWED * horizon:
            late, early = ("failures", "successes")[:: 1 if failure > success else -1]
            yield (
                f"{late} arrive long after {early}, so with no `wait` arms seem "
                f"{'better' if failure > success else 'worse'} than they are. Try {advice}"
            )
    elif wait >= horizon:
        yield f"wait = {wait:,} outlasts the run, so nothing is learnt. Shorten it"
    elif (in_time := after_waiting(delay, wait)[1]) < 0.5:
        lost = f"{1 - in_time:.0%} of successes count" if in_time else "every success counts"
        yield f"wait = {wait:,} is shorter than the delay, so {lost} as 0. Try {advice}"
