"""Raising the saved states of earlier formats to the present one."""

from collections import Counter
from fractions import Fraction
from typing import Any, NamedTuple, cast

from bfray.bandit.scheduler.state import goes_by_debt
from bfray.bandit.shares import common_denominator
from bfray.common.limits import NEVER
from bfray.live.deciding.clock import LONGEST_STEP
from bfray.live.deciding.saved import SavedDecision, SavedRateLog, SavedState

_FIRST_LEAP = 10**15  # Ids that skipped ahead to the clock's microseconds are past this.


def upgraded(state: Any, version: int) -> SavedState:
    """Raise a state from its `version`, one format at a time."""
    for step in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        state = step(state)
    return cast(SavedState, state)


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It did not count an arm's selections, so they are taken to be its rewards and its pending."""
    names = [(group, arm) for group, arms in state["groups"] for arm in arms]
    waiting = Counter((group, arm) for _, group, arm in state["pending"])
    guessed = set(state["stood_in"])
    known = set(names)
    counts = [(0, 0.0) if a in guessed else pair for a, pair in enumerate(state["counts"])]
    return state | {
        "half_life": None,
        "wait": None,
        "seed": state["position"]["stream"] // 2,
        "last_id": state["position"]["round"],
        "time": 0.0,
        "missed": [0] * len(state["groups"]),
        "arms": {
            "selected": [n + waiting[name] for name, (n, _) in zip(names, counts, strict=True)],
            "count": [float(count) for count, _ in counts],
            "total": [total for _, total in counts],
        },
        "paused": [],
        "departed": [key for key, *name in state["pending"] if tuple(name) not in known],
        "intake": {"age": 0.0, "origin": None, "closed_id": 0},
        "held": [],
        "newcomer": [None, NEVER],
    }


def _from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    """It kept no squares, which are taken to equal the totals."""
    selected = [old["selected"][group] for group, _ in old["groups"]]
    arms = old["arms"]
    intake = old["intake"]
    # A time far in the future, from a wrong clock, is too large for seconds to be added to it.
    shift = max(old["time"] - LONGEST_STEP, 0.0)
    due_shift = shift if old["wait"] and old["wait"][1] else 0.0
    age_shift = shift if old["half_life"] and old["half_life"][1] else 0.0
    unchanged = ("settings", "half_life", "wait", "seed", "max_pending", "groups")
    kernel_keys = ("counts", "position", "stood_in", "just_tried", "newcomer", "caches")
    plan = old.get("plan")
    return {key: old[key] for key in unchanged} | {
        "selected": selected,
        "t": sum(selected),
        "rules_since": 0,
        "timeline": {"time": old["time"] - shift, "reading": old["time"], "before_jump": None},
        "arms": {
            "columns": {"selected": arms["selected"]},
            "credits": [],
            "weights": {},
            "quotas": [],
            "paused": old["paused"],
            "full": [],
        },
        "rewards": {
            "kinds": [],
            "sums": [[arms["count"], arms["total"], arms["total"]]],
            "age": intake["age"] - age_shift,
            "origin": None if intake["origin"] is None else intake["origin"] - age_shift,
        },
        "decisions": {
            "last_id": old["last_id"],
            "closed_id": intake["closed_id"],
            "skipped": [(sum(selected) + 1, _FIRST_LEAP)] if old["last_id"] > _FIRST_LEAP else [],
            "pending": old["pending"],
            "finished": [],
            "overdue": [],
            "held": [[*entry[:3], entry[3] - due_shift, entry[4]] for entry in old["held"]],
            "departed": old["departed"],
        },
        "quotas": {"rounds": 0, "has_times": False, "uses": []},
        "schedule": _schedule_of_format_2(old, selected),
        "plan": _plan_of_format_2(plan, age_shift) if plan else None,
        "kernel": None if plan else {key: old[key] for key in kernel_keys},
    }


def _plan_of_format_2(plan: dict[str, Any], age_shift: float) -> dict[str, Any]:
    counts, totals, pulls = plan["seen"]
    unchanged = ("ends", "joined", "patches_left", "averages", "rng", "shares", "is_for_offer")
    return {key: plan[key] for key in unchanged} | {
        "learned_age": plan["learned_age"] - age_shift,
        "seen": [counts, totals, totals, pulls],
        "groups": {"free_chance": plan["free"]},
    }


def _schedule_of_format_2(old: dict[str, Any], selected: list[int]) -> dict[str, Any]:
    """Work the floors out again, since a policy that keeps none had stored zeros."""
    beta = tuple(map(Fraction, old["settings"]["beta"]))
    denominator = common_denominator(beta)
    turns = old.get("plan", {}).get("turns", {})
    due = [
        divmod(int(share * denominator) * (sum(selected) - missed), denominator)
        for share, missed in zip(beta, old["missed"], strict=True)
    ]
    return {
        "ledger": {
            "floor": [floor for floor, _ in due],
            "remainder": [remainder for _, remainder in due],
            "credited": turns.get("credited", selected),
            "head_start": turns.get("head_start", [0] * len(beta)),
            "pulls": selected,
            "missed": old["missed"],
        },
        "groups": {},
        "stream": turns.get("stream"),
        "by_debt": goes_by_debt(beta),
        "has_limits": False,
    }


class _DecisionOfFormat3(NamedTuple):
    id: int
    group: str
    arm: str
    was_owed: bool = False
    kind: int = 0
    attention: float = 1.0
    away: tuple[int, ...] = ()
    earned: tuple[tuple[str, float], ...] = ()  # each arm's chance, for turns among an offer


def _from_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """It knew less of what each round did. An owed round is taken to be all that was credited.

    It had the rates of turns only for an offer. Other rounds get those of the last plan.
    """
    settings = old["settings"]
    shares = (*settings["beta"], *(settings.get("ceiling") or ()))
    denominator = common_denominator(tuple(map(Fraction, shares)))
    logs = _last_rates(old) if settings.get("order") == "turns" else []
    of_groups = {log["group"]: number for number, log in enumerate(logs)}
    pending = []
    for entry in (_DecisionOfFormat3(*row) for row in old["decisions"]["pending"]):
        number = of_groups.get(entry.group)
        if entry.earned:
            number = len(logs)
            names, rates = zip(*entry.earned, strict=True)
            logs.append(SavedRateLog(group=entry.group, arms=list(names), rates=list(rates)))
        decision = SavedDecision(
            id=entry.id,
            group=entry.group,
            arm=entry.arm,
            kind=entry.kind,
            attention=entry.attention,
            away=entry.away,
            credit=denominator if entry.was_owed else 0,
            rate_log=number,
            rate_log_length=0 if number is None else len(logs[number]["arms"]),
        )
        pending.append(decision)
    overdue = [row[:3] for row in old["decisions"]["overdue"]]
    return old | {
        "decisions": old["decisions"] | {"pending": pending, "rate_logs": logs, "overdue": overdue},
        "quotas": old["quotas"] | {"expired": []},
        "schedule": old["schedule"] | {"has_cancels": False},
        "plan": old["plan"] and old["plan"] | {"memory": {}},
    }


def _last_rates(old: dict[str, Any]) -> list[SavedRateLog]:
    """Return a log for each group, with the chance that each of its arms last had."""
    chances = iter(old["arms"]["columns"].get("chance", ()))
    return [
        SavedRateLog(group=group, arms=list(names), rates=[next(chances, 0.0) for _ in names])
        for group, names in old["groups"]
    ]
