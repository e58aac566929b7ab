"""An allocator's whole state, as JSON holds it. The names here are a file format.

Lists by arm go group after group, and an arm's *place* is its position in them.
"""

from typing import Any, NamedTuple, NotRequired, TypedDict

FORMAT_VERSION = 4

# The stored columns of the scheduler's tables.
LEDGER_COLUMNS = (
    *("floor", "remainder", "credited", "head_start", "pulls", "missed"),
    *("room", "room_part", "excess"),
)
GROUP_COLUMNS = ("credit", "exposure", "due", "allowed", "excess")
PLAN_COLUMNS = ("free_chance", "value", "clock", "target", "floor_part", "ceiling_part")
ARM_COLUMNS = ("selected", "exposure", "capacity", "recent", "quota", "chance")


class SavedDecision(NamedTuple):
    id: int
    group: str
    arm: str
    kind: int = 0
    attention: float = 1.0
    away: tuple[int, ...] = ()
    credit: int = 0
    was_excess: bool = False
    room_changes: tuple[int, ...] = ()
    rate_log: int | None = None  # its number among the saved ones
    rate_log_length: int = 0


class SavedRateLog(TypedDict):
    group: str
    arms: list[str | None]  # None for an arm that has retired
    rates: list[float]


class SavedHeld(NamedTuple):
    id: int
    group: str
    arm: str
    due: float
    reward: float
    kind: int = 0
    attention: float = 1.0


class SavedUse(NamedTuple):
    """This is a decision that counts towards its arm's quota, or that did."""

    id: int
    place: int
    ends: float
    is_time: bool


class SavedOptions(TypedDict):
    settings: dict[str, Any]
    half_life: tuple[float, bool] | None
    wait: tuple[float, bool] | None
    quota: NotRequired[tuple[int, float, bool] | None]
    slots: NotRequired[tuple[float, ...] | None]
    scale: NotRequired[tuple[float, float] | None]
    seed: int
    max_pending: int


class SavedTimeline(TypedDict):
    time: float
    reading: float
    before_jump: tuple[float, float] | None


class SavedRewards(TypedDict):
    kinds: list[str]
    sums: list[list[list[float]]]  # kind; count, total or square; arm
    age: float
    origin: float | None


class SavedDecisions(TypedDict):
    last_id: int
    closed_id: int
    skipped: list[tuple[int, int]]
    pending: list[SavedDecision]
    rate_logs: list[SavedRateLog]
    finished: list[int]
    overdue: list[tuple[int, str, str]]  # id, group and arm
    held: list[SavedHeld]
    departed: list[int]  # the decisions whose arms have retired


class SavedQuotas(TypedDict):
    rounds: int
    has_times: bool
    uses: list[SavedUse]
    expired: list[SavedUse]


class SavedArms(TypedDict):
    columns: dict[str, list[Any]]  # those that are missing are as for a new arm
    credits: list[float]
    weights: dict[str, float]  # by place, where it is not 1
    quotas: list[tuple[int, float, bool] | None]
    paused: list[int]  # places
    full: list[int]


class SavedSchedule(TypedDict):
    ledger: dict[str, list[int]]
    groups: dict[str, list[float]]
    stream: int | None  # None if it was never used
    by_debt: bool
    has_limits: bool
    has_cancels: bool


class SavedPlan(TypedDict):
    ends: int
    learned_age: float
    joined: int
    patches_left: int
    averages: list[float]
    rng: dict[str, Any]
    seen: list[list[float]]  # counts, totals, squares and pulls, when the batch began
    shares: list[list[tuple[str | None, float]]]  # by group; None for an arm that has retired
    groups: dict[str, list[float]]
    is_for_offer: bool
    memory: dict[str, Any]  # each array that a user's policy remembers, as nested lists


class SavedKernel(TypedDict):
    counts: list[tuple[int, float]]
    position: dict[str, int]
    stood_in: list[int]
    just_tried: int | None
    newcomer: tuple[int | None, int]
    caches: dict[str, Any]


class SavedState(SavedOptions):
    groups: list[tuple[str, list[str]]]  # a list, since their order matters
    selected: list[int]
    t: int
    rules_since: int  # the last id under earlier rules
    timeline: SavedTimeline
    arms: SavedArms
    rewards: SavedRewards
    decisions: SavedDecisions
    quotas: SavedQuotas
    schedule: SavedSchedule
    # One of these two.
    plan: SavedPlan | None
    kernel: SavedKernel | None
