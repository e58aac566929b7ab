"""Changing the arms and the rules of a running allocator."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any

from bfray.bandit.scheduler.state import goes_by_debt
from bfray.bandit.shares import Shares, check_ceilings, share_text
from bfray.bandit.workload import Quota, read_weight
from bfray.common.errors import InputError, located
from bfray.common.limits import NEVER
from bfray.engines.reading import read_setting
from bfray.engines.scheduling import check_pages
from bfray.engines.settings import Settings
from bfray.live.deciding.dispatcher import Dispatcher
from bfray.live.deciding.events import EventDetail, RosterChange, SavedRules
from bfray.live.deciding.options import read_live_quota
from bfray.live.deciding.roster import Names, Roster, RosterArm, names_of

_CHANGES = {
    "add": Roster.add,
    "retire": Roster.retire,
    "pause": Roster.pause,
    "resume": Roster.resume,
}


def change_roster(dispatcher: Dispatcher, change: RosterChange, names: Names) -> None:
    roster = dispatcher.roster
    arrays = dispatcher.arrays
    groups = len(roster.groups)
    arms = _CHANGES[change](roster, names)
    if not arms:
        return
    if has_new_groups := len(roster.groups) > groups:
        _add_groups(dispatcher, len(roster.groups) - groups)
    if change == "add":
        arrays.append(arms)
    elif change == "retire":
        arrays.is_in_order = False
        if len(arrays.schedule.credits):
            _hand_on_credit(dispatcher, arms)
    if dispatcher.round_engine and change != "pause" and not has_new_groups:
        dispatcher.round_engine.change(dispatcher.t, change == "add")
    elif dispatcher.round_engine:
        dispatcher.use_plans()
    else:
        dispatcher.plan_engine.change(dispatcher.t, arms, change == "add")
    if change != "add":
        dispatcher.update_flags()
    if dispatcher.recorder:
        dispatcher.recorder.record(change, detail=names_of(arms, in_order=True))


def check_sizes(dispatcher: Dispatcher, change: RosterChange, names: Names) -> None:
    """Refuse a change of arms after which no page could meet the floors or the ceilings."""
    slots = dispatcher.options.slots
    settings = dispatcher.options.settings
    if slots and change in ("add", "retire"):
        sizes = {group: len(arms) for group, arms in dispatcher.roster.groups.items()}
        for group, listed in names.items():
            sizes[group] = sizes.get(group, 0) + len(set(listed)) * (1 if change == "add" else -1)
        if min(sizes.values()) > 0:  # Any other fault is the roster's to name.
            added = len(sizes) - len(settings.beta)
            with located(f"to {change} these arms, first call set_rules"):
                check_pages(_with_groups(settings, added), slots, list(sizes), list(sizes.values()))


def read_arm_settings(dispatcher: Dispatcher, given: Mapping[str, object]) -> EventDetail:
    detail = EventDetail()
    if "weight" in given:
        with located("weight"):
            detail["weight"] = read_weight(given["weight"])
    if "capacity" in given:
        detail["capacity"] = read_setting("capacity", given["capacity"], ())
    if "quota" in given:
        detail["quota"] = read_live_quota(given["quota"])
    if dispatcher.has_pages and (detail.get("capacity") or detail.get("quota")):
        raise InputError(
            "a capacity or a quota cannot be combined with slots. Set a weight instead"
        )
    return detail


def set_arm(dispatcher: Dispatcher, arm: RosterArm, detail: EventDetail) -> None:
    dispatcher.use_plans().drop_plan()
    arrays = dispatcher.arrays
    rows = arrays.schedule.arms
    if "weight" in detail:
        detail["earlier_weight"] = arm.weight
        arrays.set_weight(arm, detail["weight"])
    if "capacity" in detail:
        rows["capacity"][arm.place] = detail["capacity"] or NEVER
    if "quota" in detail:
        arm.quota = detail["quota"] and Quota(*detail["quota"])
        rows["quota"][arm.place] = arm.quota.most if arm.quota else NEVER
        dispatcher.quotas.has_times |= bool(arm.quota and arm.quota.is_time)
    dispatcher.has_limits |= bool(detail.get("capacity") or detail.get("quota"))
    dispatcher.update_flags()
    dispatcher.release(arm)  # A new limit may have freed it or filled it.
    if dispatcher.recorder:
        dispatcher.recorder.record("set_arm", arm=arm, detail=detail)


def set_rules(dispatcher: Dispatcher, given: Mapping[str, object]) -> None:
    groups = list(dispatcher.roster.groups)
    earlier = dispatcher.options.settings
    changed: dict[str, Any] = {
        key: read_setting(key, value, groups) for key, value in given.items()
    }
    settings = replace(earlier, **changed)
    check_ceilings(settings.beta, settings.ceiling, groups)
    if slots := dispatcher.options.slots:
        check_pages(settings, slots, groups, dispatcher.roster.sizes())
    dispatcher.use_plans().drop_plan()
    schedule = dispatcher.arrays.schedule
    _adopt_rules(dispatcher, settings, keeps_standing=False)
    schedule.rules["by_debt"] = goes_by_debt(settings.beta)
    schedule.rules["has_ceilings"] = settings.ceiling is not None
    dispatcher.rules_since = dispatcher.decisions.last_id
    if dispatcher.recorder:
        detail = EventDetail(rules=_saved(settings), earlier_rules=_saved(earlier))
        dispatcher.recorder.record("set_rules", detail=detail)


def _hand_on_credit(dispatcher: Dispatcher, retired: Sequence[RosterArm]) -> None:
    """A group's credits must add up to 0, or a newcomer's 0 would be a head start or a handicap."""
    dispatcher.plan_engine.drop_plan()
    credits = dispatcher.arrays.schedule.credits
    left: dict[str, float] = {}
    for arm in retired:
        left[arm.group] = left.get(arm.group, 0.0) + credits[arm.place]
    for group, credit in left.items():
        places = [arm.place for arm in dispatcher.roster.groups[group].values()]
        credits[places] += credit / len(places)


def _add_groups(dispatcher: Dispatcher, count: int) -> None:
    """Add groups with no floor and no ceiling. The other groups keep their standing."""
    if not dispatcher.round_engine:
        dispatcher.plan_engine.drop_plan()
    dispatcher.selected += [0] * count
    _adopt_rules(dispatcher, _with_groups(dispatcher.options.settings, count), keeps_standing=True)


def _with_groups(settings: Settings, count: int) -> Settings:
    ceiling = settings.ceiling and (*settings.ceiling, *[Fraction(1)] * count)
    return replace(settings, beta=(*settings.beta, *[Fraction(0)] * count), ceiling=ceiling)


def _adopt_rules(dispatcher: Dispatcher, settings: Settings, keeps_standing: bool) -> None:
    dispatcher.options = replace(dispatcher.options, settings=settings)
    dispatcher.arrays.set_ledger(settings.beta, settings.ceiling, keeps_standing)


def _saved(settings: Settings) -> SavedRules:
    def texts(shares: Shares) -> list[str]:
        return list(map(share_text, shares))

    return SavedRules(beta=texts(settings.beta), ceiling=texts(settings.ceiling or ()) or None)
