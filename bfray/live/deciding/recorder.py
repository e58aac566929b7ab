"""Turning a call into the one event that a file stores for it."""

import json
from collections.abc import Mapping, Sequence

from bfray.live.deciding.clock import MonotonicClock
from bfray.live.deciding.decisions import Decision
from bfray.live.deciding.events import Event, EventDetail, EventKind
from bfray.live.deciding.roster import Offer, Roster, RosterArm, names_of

_compact_json = json.JSONEncoder(separators=(",", ":")).encode


class Recorder:
    def __init__(self, roster: Roster, monotonic: MonotonicClock) -> None:
        self._roster = roster
        self._monotonic = monotonic
        self.event: Event | None = None  # still to be written
        # The arms that have left their capacity or quota since the last event, or reached it.
        self.freed: list[RosterArm] = []
        self.filled: list[RosterArm] = []
        # A policy that failed has used up its plan and some random numbers, as no replay would.
        self.has_unrecorded_change = False

    def clear(self) -> None:
        self.event = None
        self.freed = []
        self.filled = []

    def record_time(self) -> None:
        """This event is stored if the call records no other, since time passes in any case."""
        self.event = Event("tick", self._monotonic.reading)

    def record(
        self,
        kind: EventKind,
        key: int | None = None,
        arm: RosterArm | None = None,
        value: float | None = None,
        detail: Mapping[str, object] | None = None,
    ) -> None:
        if self.freed or self.filled:
            moves = EventDetail(freed=names_of(self.freed), filled=names_of(self.filled))
            detail = {**(detail or {}), **{name: arms for name, arms in moves.items() if arms}}
            self.clear()
        g = arm.g if arm else None
        name = arm.name if arm else None
        text = _compact_json(detail) if detail else None
        # A named tuple's own constructor is a slow Python function.
        fields = (kind, self._monotonic.reading, key, g, name, value, text)
        self.event = tuple.__new__(Event, fields)

    def record_decisions(
        self,
        made: Sequence[Decision],
        is_page: bool,
        offer: Offer | None,
        kind: str | None,
        away: Sequence[int],
    ) -> None:
        roster = self._roster
        top = made[0]
        detail: EventDetail = {}
        if away:
            detail["away"] = list(away)
        if offer is not None and 2 * len(offer) > roster.size:
            detail["unoffered"] = names_of(arm for arm in roster.arms() if arm not in offer)
        elif offer is not None:
            detail["offer"] = names_of(offer)
        if kind is not None:
            detail["kind"] = kind
        if is_page:
            detail["page"] = [(roster.numbers[slot.group], slot.arm) for slot in made]
        self.record("select", top.id, roster.groups[top.group][top.arm], top.probability, detail)
