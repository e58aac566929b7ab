"""Repeating what another process did. Its choices stand, even where this one's would differ."""

import json
from typing import cast

from bfray.common.numbers import real
from bfray.live.deciding import changes
from bfray.live.deciding.cancelling import cancel
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.events import ArmNames, Event, EventDetail
from bfray.live.deciding.roster import Offer, Roster


def replay(dispatcher: Dispatcher, event: Event) -> None:
    stored = json.loads(event.detail) if event.detail else {}
    detail = cast(EventDetail, stored)
    roster = dispatcher.roster
    dispatcher.pass_time(event.time)
    match event.kind:
        case "select":
            _select(dispatcher, event, detail)
        case "refused":
            dispatcher.expire_quotas()
            dispatcher.quotas.rounds += bool(event.value)
        case "update":
            if event.id in dispatcher.decisions.pending:
                dispatcher.take_reward(event.id, real(event.value, 0, 1))
        case "finish":
            dispatcher.finish(event.id)
        case "cancel":
            cancel(dispatcher, event.id)
        case "add" | "retire" | "pause" | "resume":
            changes.change_roster(dispatcher, event.kind, cast(ArmNames, stored))
        case "set_arm":
            changes.set_arm(dispatcher, roster.numbered(event.g, event.arm), detail)
        case "set_rules":
            changes.set_rules(dispatcher, detail["rules"])
        case "leap":
            dispatcher.decisions.skip_ids(int(real(event.id)))
        case "tick" | "snapshot":
            pass
        case _:
            raise LookupError(event.kind)
    if dispatcher.recorder:
        dispatcher.recorder.clear()


def _select(dispatcher: Dispatcher, event: Event, detail: EventDetail) -> None:
    roster = dispatcher.roster
    kind = detail.get("kind")
    given = [roster.numbered(g, name) for g, name in detail.get("page", ())]
    given = given or [roster.numbered(event.g, event.arm)]
    offer = _offer(roster, detail)
    kernel = dispatcher.round_engine
    dispatcher.expire_quotas()
    if kernel and (
        offer is not None or kind is not None or kernel.decide(dispatcher.t)[0] is not given[0]
    ):
        dispatcher.use_plans()
    skips_policy = detail.get("offer") is True  # Format 1 did not store who was on offer.
    try:
        due = dispatcher.prepare(offer, skips_policy)
    except Exception:  # A user's function that fails here must not block the file.
        skips_policy = True
        due = dispatcher.prepare(offer, skips_policy)
    dispatcher.decisions.last_id = int(real(event.id)) - 1
    dispatcher.deal(offer, kind, due, given)
    if skips_policy:
        dispatcher.plan_engine.drop_plan()


def _offer(roster: Roster, detail: EventDetail) -> Offer | None:
    offer = detail.get("offer")
    if isinstance(offer, dict):
        return set(roster.find(offer))
    if offer:
        return {
            arm
            for arm in roster.arms()
            if arm.g not in detail.get("away", ()) and not arm.is_paused
        }
    if "unoffered" in detail:
        return set(roster.arms()).difference(roster.find(detail["unoffered"]))
    return None
