"""Taking a decision back, so that every rule is as if its round had never been."""

import numpy as np

from bfray.common.errors import InputError
from bfray.live.deciding.compiled import steps
from bfray.live.deciding.decisions import Circumstances
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.events import EventDetail
from bfray.live.deciding.roster import RosterArm


def cancel(dispatcher: Dispatcher, decision: object) -> None:
    decisions = dispatcher.decisions
    decision_id, arm = decisions.find(decision)
    if dispatcher.has_pages:
        raise InputError(
            "a slot of a page cannot be cancelled, since the page's other slots were shown. "
            "Leave it without a reward instead"
        )
    if arm is None or decision_id in decisions.overdue:
        raise decisions.no_longer_pending(
            decision_id, "It is too late to cancel it, but you can finish it"
        )
    dispatcher.use_plans()
    if dispatcher.has_limits:
        _take_back_from_limits(dispatcher, decision_id, arm)
    circumstances = decisions.drop(decision_id)
    decisions.held.pop(decision_id, None)
    dispatcher.selected[arm.g] -= 1
    is_under_present_rules = decision_id > dispatcher.rules_since
    if is_under_present_rules:
        _take_back_from_ledger(dispatcher, arm, circumstances)
    if not arm.is_retired:
        dispatcher.arrays.selected_cells[arm.place] -= 1
        _return_turn(dispatcher, arm, circumstances)
    if dispatcher.recorder:
        detail = EventDetail(away=list(circumstances.away), counted=is_under_present_rules)
        dispatcher.recorder.record("cancel", decision_id, arm, detail=detail)


def _take_back_from_limits(dispatcher: Dispatcher, decision_id: int, arm: RosterArm) -> None:
    was_open = decision_id not in dispatcher.decisions.finished
    was_in_quota = decision_id in dispatcher.quotas.counted
    dispatcher.release(arm, finished=int(was_open), left_quota=int(was_in_quota))
    for other in dispatcher.quotas.take_back_round(decision_id):
        dispatcher.release(other, left_quota=-1)


def _take_back_from_ledger(
    dispatcher: Dispatcher, arm: RosterArm, circumstances: Circumstances
) -> None:
    schedule = dispatcher.arrays.schedule
    is_present = schedule.ledger["is_present"]
    is_present_now = is_present.copy()
    is_present[:] = True
    is_present[list(circumstances.away)] = False
    room_changes = np.frombuffer(circumstances.room_changes, np.int64).copy()
    steps().take_back(schedule, arm.g, circumstances.credit, circumstances.was_excess, room_changes)
    is_present[:] = is_present_now


def _return_turn(dispatcher: Dispatcher, arm: RosterArm, circumstances: Circumstances) -> None:
    """Give the arm its turn back, and take from each arm what it earned of the round."""
    if circumstances.rate_log is None:
        return
    shares = circumstances.rate_log.shares_at(circumstances.rate_log_length)
    if shares:
        schedule = dispatcher.arrays.schedule
        schedule.credits[[other.place for other in shares]] -= list(shares.values())
        schedule.credits[arm.place] += 1.0
        steps().rebuild(schedule, arm.g)
