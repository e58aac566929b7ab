"""All that a batched run holds."""

from typing import NamedTuple

import numpy as np

from bfray.bandit.environments import REWARD_STREAM, Environment
from bfray.bandit.floors import Ledger, goes_by_debt, new_ledger
from bfray.bandit.learning import read_batch
from bfray.bandit.merits import Floats, Integers
from bfray.bandit.policies import POLICIES
from bfray.bandit.worlds.delay import Delay, after_waiting
from bfray.bandit.worlds.world import World
from bfray.engines.batches.changes import Changes, new_world
from bfray.engines.batches.flight import Flight, new_flight
from bfray.engines.batches.plan import Plan, new_plan
from bfray.engines.batches.rewards import Payout, is_binary, new_payout
from bfray.engines.batches.scoring import Score, new_score
from bfray.engines.compiled import merit
from bfray.engines.compiled.random import first_word
from bfray.engines.compiled.records import Rows, record
from bfray.engines.settings import Settings

RUN = record(
    # Settings.
    horizon="i8",
    percent="f8",  # see `Batch`
    longest="i8",
    half_life="f8",  # 0 for none
    has_floors="?",
    is_steady="?",
    has_absences="?",
    by_debt="?",
    is_binary="?",
    one_arm="?",  # see `Recipe`
    follows_drift="?",  # whether the policy plans again when means change
    # Where the run is.
    needs_plan="?",
    round="i8",  # rounds played
    batch_start="i8",
    batch_end="i8",
    span_end="i8",
    slot="i8",  # this batch's, in the ring of rewards
    free="i8",  # this span's rounds that are due to no group
    stream="u8",  # for pulls, rewards and delays
)


class Knowledge(NamedTuple):
    """The arrays of a `Seen` that change."""

    counts: Floats
    totals: Floats
    pulls: Floats
    owed: Integers


class Stretch(NamedTuple):
    """The last one played."""

    before: Ledger  # as it was at the start
    rounds: Floats  # each group's
    pulls: Floats  # each arm's
    earned: Floats


class State(NamedTuple):
    run: Rows
    merit: Rows
    ledger: Ledger
    world: World
    changes: Changes
    payout: Payout
    flight: Flight
    known: Knowledge
    plan: Plan
    stretch: Stretch
    score: Score


def new_state(environment: Environment, settings: Settings, seed: int) -> State:
    arms, groups, horizon = sum(environment.sizes), len(environment.sizes), settings.horizon
    recipe, batch = POLICIES.get(settings.policy), read_batch(settings.batch)
    world, changes = new_world(environment, seed)
    payout, ledger = new_payout(environment, seed), new_ledger(settings.beta)
    has_absences = bool(environment.absence or np.isnan(world.cell_means).any())
    values = {
        "horizon": horizon,
        **batch._asdict(),
        "half_life": settings.half_life or 0,
        "has_floors": settings.has_floors,
        "is_steady": settings.floors == "steady",
        "has_absences": has_absences,
        "by_debt": has_absences and goes_by_debt(settings.beta),
        "is_binary": is_binary(payout),
        "one_arm": bool(recipe and recipe.one_arm),
        "follows_drift": bool(recipe and recipe.knows_the_means),
        "stream": first_word(seed, REWARD_STREAM),
    }
    run = np.array([tuple(values.get(name, 0) for name in RUN.names or ())], RUN)
    delay, in_time = after_waiting(environment.delay or Delay(), settings.wait)
    return State(
        run=run,
        merit=np.zeros(1, record(**merit.FIELDS)),
        ledger=ledger,
        world=world,
        changes=changes,
        payout=payout,
        flight=new_flight(delay, in_time, batch, arms, horizon, is_binary(payout)),
        known=Knowledge(np.zeros(arms), np.zeros(arms), np.zeros(arms), np.zeros(groups, np.int64)),
        plan=new_plan(arms, groups),
        stretch=Stretch(ledger.copy(), np.zeros(groups), np.zeros(arms), np.zeros(arms)),
        score=new_score(arms, groups, horizon, environment.changes),
    )


def arrays_to_save(state: State) -> dict[str, Rows]:
    """The rest never changes, or is written before it is next read."""
    parts = {
        "world": ("means", "cells", "attendance", "present"),
        "changes": ("clocks",),
        "flight": ("lanes", "ring", "pools"),
        "known": Knowledge._fields,
        "plan": Plan._fields,
        "score": Score._fields,
    }
    return {"run": state.run, "ledger": state.ledger} | {
        f"{part}.{name}": getattr(getattr(state, part), name)
        for part, names in parts.items()
        for name in names
        if name != "marks"
    }
