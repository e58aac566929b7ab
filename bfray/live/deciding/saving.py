"""Saving a dispatcher's state, and restoring it."""

from dataclasses import replace

import numpy as np

from bfray.bandit.workload import Quota
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.options import AllocatorOptions
from bfray.live.deciding.roster import Roster
from bfray.live.deciding.saved import (
    ARM_COLUMNS,
    GROUP_COLUMNS,
    LEDGER_COLUMNS,
    SavedArms,
    SavedSchedule,
    SavedState,
)


def state_of(dispatcher: Dispatcher) -> SavedState:
    if dispatcher.round_engine:
        dispatcher.round_engine.write_ledger()
    return SavedState(
        **dispatcher.options.to_json(),
        groups=list(dispatcher.roster.names().items()),
        selected=list(dispatcher.selected),
        t=dispatcher.t,
        rules_since=dispatcher.rules_since,
        timeline=dispatcher.monotonic.state(),
        arms=_saved_arms(dispatcher),
        rewards=dispatcher.rewards.state(),
        decisions=dispatcher.decisions.state(),
        quotas=dispatcher.quotas.state(dispatcher.roster.arms()),
        schedule=_saved_schedule(dispatcher),
        kernel=dispatcher.round_engine.state() if dispatcher.round_engine else None,
        plan=None if dispatcher.round_engine else dispatcher.plan_engine.state(),
    )


def roster_of(state: SavedState) -> Roster:
    roster = Roster(dict(state["groups"]))
    arms = roster.arms()
    saved = state["arms"]
    for text, weight in saved["weights"].items():
        arms[int(text)].weight = weight
    for place in saved["paused"]:
        roster.set_paused(arms[place], True)
    for place in saved["full"]:
        roster.set_full(arms[place], True)
    return roster


def start_again(dispatcher: Dispatcher, state: SavedState) -> None:
    """Go on from a later state of this allocator. Its code stays, as only a name may be stored."""
    stored = AllocatorOptions.from_json(state).settings
    settings = replace(dispatcher.options.settings, beta=stored.beta, ceiling=stored.ceiling)
    dispatcher.begin(replace(dispatcher.options, settings=settings), roster_of(state))
    restore(dispatcher, state)


def restore(dispatcher: Dispatcher, state: SavedState) -> None:
    """Put a state into a dispatcher that has just begun with that state's roster."""
    dispatcher.selected[:] = state["selected"]
    dispatcher.t = state["t"]
    dispatcher.rules_since = state["rules_since"]
    _restore_arms(dispatcher, state["arms"])
    _restore_schedule(dispatcher, state["schedule"])
    dispatcher.monotonic.restore(state["timeline"])
    dispatcher.rewards.restore(state["rewards"])
    dispatcher.decisions.restore(state["decisions"], dispatcher.roster)
    dispatcher.quotas.restore(state["quotas"], dispatcher.arrays.arms)
    dispatcher.decisions.counts_open = False  # They are counted again.
    dispatcher.update_flags()
    if state["kernel"]:
        dispatcher.use_kernel().restore(state["kernel"])
    elif state["plan"]:
        dispatcher.use_plans().restore(state["plan"])


def _saved_arms(dispatcher: Dispatcher) -> SavedArms:
    arms = dispatcher.roster.arms()
    places = dispatcher.arrays.places()
    schedule = dispatcher.arrays.schedule
    columns = {}
    for name in ARM_COLUMNS:
        values = schedule.arms[name][places]
        if values.any() and (dispatcher.has_limits or name not in ("capacity", "quota")):
            columns[name] = values.tolist()
    return SavedArms(
        columns=columns,
        credits=schedule.credits[places].tolist() if len(schedule.credits) else [],
        weights={str(place): arm.weight for place, arm in enumerate(arms) if arm.weight != 1},
        quotas=[arm.quota for arm in arms] if dispatcher.has_limits else [],
        paused=[place for place, arm in enumerate(arms) if arm.is_paused],
        full=[place for place, arm in enumerate(arms) if arm.is_full],
    )


def _restore_arms(dispatcher: Dispatcher, saved: SavedArms) -> None:
    schedule = dispatcher.arrays.schedule
    for name, column in saved["columns"].items():
        schedule.arms[name] = column
    schedule.credits[:] = np.array(saved["credits"])
    for arm, quota in zip(dispatcher.arrays.arms, saved["quotas"], strict=False):
        arm.quota = quota and Quota(*quota)


def _saved_schedule(dispatcher: Dispatcher) -> SavedSchedule:
    schedule = dispatcher.arrays.schedule
    return SavedSchedule(
        ledger={name: schedule.ledger[name].tolist() for name in LEDGER_COLUMNS},
        groups={name: schedule.groups[name].tolist() for name in GROUP_COLUMNS},
        stream=int(schedule.rules["stream"][0]),
        by_debt=bool(schedule.rules["by_debt"][0]),
        has_limits=dispatcher.has_limits,
        has_cancels=bool(schedule.rules["has_cancels"][0]),
    )


def _restore_schedule(dispatcher: Dispatcher, saved: SavedSchedule) -> None:
    schedule = dispatcher.arrays.schedule
    for name, counts in saved["ledger"].items():
        schedule.ledger[name] = counts
    for name, amounts in saved["groups"].items():
        schedule.groups[name] = amounts
    if saved["stream"] is not None:
        schedule.rules["stream"] = saved["stream"]
    schedule.rules["by_debt"] = saved["by_debt"]
    schedule.rules["has_cancels"] = saved["has_cancels"]
    dispatcher.has_limits = saved["has_limits"]
