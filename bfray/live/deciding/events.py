"""The stored form of each call that changes an allocator. The names here are a file format."""

from typing import Literal, NamedTuple, TypedDict

ArmNames = dict[str, list[str]]  # by group

RosterChange = Literal["add", "retire", "pause", "resume"]
EventKind = Literal[
    RosterChange,
    "select",  # a decision, or a whole page
    "refused",  # a call to `select` that made no decision
    "update",
    "finish",
    "cancel",
    "set_arm",
    "set_rules",
    "leap",  # some ids were skipped
    "tick",  # only the clock was read
    "snapshot",
]


class SavedRules(TypedDict):
    beta: list[str]
    ceiling: list[str] | None


class EventDetail(TypedDict, total=False):
    """These are an event's further facts. A `RosterChange` has its `ArmNames` instead."""

    # Of a decision.
    away: list[int]  # the groups that were absent
    offer: ArmNames | bool  # format 1 says only True, and lists the groups that were `partly` there
    partly: list[int]
    unoffered: ArmNames  # in place of the offer, where this is shorter
    kind: str
    page: list[tuple[int, str]]  # each slot's group and arm
    # Arms that left their capacity or quota before this event, and those that reached it after.
    freed: ArmNames
    filled: ArmNames
    # Of a cancellation: whether the round counted under the present rules.
    counted: bool
    # Of `set_arm`.
    weight: float
    earlier_weight: float
    capacity: int | None
    quota: tuple[int, float, bool] | None
    # Of `set_rules`.
    rules: SavedRules
    earlier_rules: SavedRules


class Event(NamedTuple):
    kind: EventKind
    time: float  # as the clock read, in seconds since 1970
    id: int | None = None  # of the decision; of a page's top slot
    g: int | None = None  # the group's number
    arm: str | None = None
    value: float | None = None  # a probability, a reward from 0 to 1, or 1 for an unserved round
    detail: str | None = None  # JSON
