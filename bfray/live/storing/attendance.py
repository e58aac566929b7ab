"""Who could be chosen in each row of an allocator's log, worked out from its events."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from bfray.live.deciding.events import ArmNames, Event, EventDetail
from bfray.live.deciding.saved import SavedState

ArmName = tuple[str, str]  # a group and an arm


class Spell(NamedTuple):
    """The arm could be chosen, with this weight, in the rows from `first` up to `end`."""

    group: str
    arm: str
    first: int
    end: int
    weight: float


@dataclass(slots=True)
class _Standing:
    exists: bool = True
    is_paused: bool = False
    is_full: bool = False
    weight: float = 1.0


class _Change(NamedTuple):
    name: ArmName
    field: str  # of `_Standing`
    before: bool | float
    after: bool | float


def spells(
    snapshot: SavedState, events: Sequence[tuple[int, int, Event]], rows: int
) -> list[Spell]:
    """List the spells. Each event comes with the rows before it and the rows that it adds."""
    groups = [group for group, _ in snapshot["groups"]]
    standings = _at_the_start(snapshot, groups, (event for _, _, event in events))
    found: list[Spell] = []
    begun: dict[ArmName, tuple[int, float]] = {}  # each open spell's first row and weight
    offer: set[ArmName] | None = None  # None for everyone

    def update_spells(names: Iterable[ArmName], row: int) -> None:
        for name in names:
            now = standings[name]
            is_in = (
                now.exists
                and not (now.is_paused or now.is_full)
                and (offer is None or name in offer)
            )
            if name in begun and (not is_in or begun[name][1] != now.weight):
                first, weight = begun.pop(name)
                if row > first:
                    found.append(Spell(*name, first, row, weight))
            if is_in and name not in begun:
                begun[name] = row, now.weight

    def apply(changes: Iterable[_Change], row: int) -> None:
        for change in changes:
            if change.field == "exists" and change.after:
                standings[change.name] = _Standing()
            setattr(standings[change.name], change.field, change.after)
            update_spells([change.name], row)

    def set_offer(offered: set[ArmName] | None, row: int) -> None:
        nonlocal offer
        earlier = offer
        offer = offered
        if earlier is not None and offered is not None:
            update_spells(earlier ^ offered, row)
        elif earlier is not offered:
            update_spells(standings, row)

    update_spells(standings, 0)
    offered_until = 0  # the row after the last offer
    for row, count, event in events:
        detail = json.loads(event.detail or "{}")
        if offer is not None and row > offered_until:
            set_offer(None, offered_until)
        before, after = _changes(event, detail, groups)
        apply(before, row)
        if count:
            set_offer(_offer(detail, groups, standings), row)
            offered_until = row + count
        apply(after, row + count)
    if rows > offered_until:
        set_offer(None, offered_until)
    found += [
        Spell(*name, first, rows, weight) for name, (first, weight) in begun.items() if first < rows
    ]
    return sorted(found, key=lambda spell: (spell.first, spell.group, spell.arm))


def _at_the_start(
    snapshot: SavedState, groups: list[str], events: Iterable[Event]
) -> dict[ArmName, _Standing]:
    """What the log never changes is as in the snapshot, and the rest as before its first change."""
    names = [(group, arm) for group, arms in snapshot["groups"] for arm in arms]
    standings = {name: _Standing() for name in names}
    saved = snapshot["arms"]
    for place in saved["paused"]:
        standings[names[place]].is_paused = True
    for place in saved["full"]:
        standings[names[place]].is_full = True
    for text, weight in saved["weights"].items():
        standings[names[int(text)]].weight = weight
    settled: set[tuple[ArmName, str]] = set()
    for event in events:
        before, after = _changes(event, json.loads(event.detail or "{}"), groups)
        for name, field, value, _ in (*before, *after):
            if not settled & {(name, field), (name, "exists")}:
                settled.add((name, field))
                setattr(standings.setdefault(name, _Standing()), field, value)
    return standings


def _changes(
    event: Event, detail: EventDetail, groups: list[str]
) -> tuple[list[_Change], list[_Change]]:
    """Return the changes that come before the event's own rows, and those that come after."""
    if event.kind in ("add", "retire", "pause", "resume"):
        field = "exists" if event.kind in ("add", "retire") else "is_paused"
        after = event.kind in ("add", "pause")
        changed: ArmNames = detail  # type: ignore[assignment]
        return [_Change(name, field, not after, after) for name in _listed(changed)], []
    before = [_Change(name, "is_full", True, False) for name in _listed(detail.get("freed", {}))]
    if "weight" in detail:
        name = groups[event.g or 0], event.arm or ""
        before.append(_Change(name, "weight", detail["earlier_weight"], detail["weight"]))
    filled = _listed(detail.get("filled", {}))
    return before, [_Change(name, "is_full", False, True) for name in filled]


def _offer(
    detail: EventDetail, groups: list[str], everyone: Iterable[ArmName]
) -> set[ArmName] | None:
    offer = detail.get("offer")
    if isinstance(offer, dict):
        return set(_listed(offer))
    if offer:
        away = {groups[g] for g in detail.get("away", ())}
        return {name for name in everyone if name[0] not in away}
    if "unoffered" in detail:
        return set(everyone).difference(_listed(detail["unoffered"]))
    return None


def _listed(names: ArmNames) -> Iterator[ArmName]:
    return ((group, arm) for group, arms in names.items() for arm in arms)
