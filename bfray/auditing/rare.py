"""Names with a handful of rows. Each would claim a full fair share, though it may be no arm.

Such a name may be a typing error, a cell that names several people, or a stand-in for one day.
"""

import re
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl

from bfray.auditing.arms import ACCUSED, Judgement, Verdict, judge_arms
from bfray.auditing.evidence import LEAST_REWARDS
from bfray.auditing.log import AuditLog
from bfray.bandit.merits import Merit
from bfray.common.arrays import Booleans
from bfray.common.errors import Caution, InputError
from bfray.common.numbers import shown

if TYPE_CHECKING:
    from bfray.plugins.merit import UserMerit

_TIMES_FEWER = 5  # A rare arm has this many times fewer rounds than its group's typical arm.
_LEAST_CLAIM = 0.05  # of a group's fair shares, below which rare arms hardly move the others'
_BETWEEN_NAMES = re.compile(r"\s*(?:<br\s*/?>|[,;/|&+\n]|\sand\s)\s*")
_FAIR_SHARES = ("fair_share", "fair_share_low", "fair_share_high")


class RareArms(NamedTuple):
    """The arms that were set aside, so that the others are judged among themselves."""

    names: list[str]
    fewer_than: int  # rounds
    rounds: int  # in all
    shared: int  # how many of the names hold another arm's name
    accused_with_them: int  # how many arms would have too many or too few pulls


class Judged(NamedTuple):
    arms: pl.DataFrame  # for the user, with any rare arms as unknown
    judgement: Judgement  # of the arms that are compared
    rare: RareArms | None = None
    notes: tuple[str, ...] = ()


def judge_common_arms(log: AuditLog, merit: "Merit | UserMerit") -> Judged:
    """Judge the arms, without those that `min_rows` or their rarity sets aside."""
    pulls = log.by_arm(log.counts)
    if log.min_rows is not None:
        return _with_enough_rows(log, merit, pulls >= log.min_rows)
    whole = judge_arms(log, merit)
    typical = log.by_group(pulls**2) / log.by_group(pulls).clip(1)
    is_rare = (pulls < LEAST_REWARDS) & (_TIMES_FEWER * pulls < typical[log.arm_groups])
    if log.is_from_allocator or not is_rare.any():
        return Judged(whole.arms, whole)
    # The table lists the arms by group.
    order = np.argsort(log.arm_groups, kind="stable")
    is_named = np.zeros(len(pulls), bool)
    is_named[order] = whole.arms["verdict"].is_in([*ACCUSED, Verdict.EXPLORING]).to_numpy()
    claim = log.by_group(is_rare) / log.by_group().clip(1)
    is_rare &= ((log.by_group(is_named) > 0) & (claim >= _LEAST_CLAIM))[log.arm_groups]
    if not is_rare.any():
        return Judged(whole.arms, whole)
    among_others = judge_arms(log.with_arms(~is_rare), merit)
    names = [log.arm_names[arm] for arm in np.flatnonzero(is_rare)]
    rare = RareArms(
        names=names,
        fewer_than=LEAST_REWARDS,
        rounds=int(pulls[is_rare].sum()),
        shared=_count_shared(names, set(log.arm_names)),
        accused_with_them=int(whole.arms["verdict"].is_in(ACCUSED).sum()),
    )
    return Judged(_with_verdicts_of(among_others.arms, whole.arms), among_others, rare)


def _with_enough_rows(log: AuditLog, merit: "Merit | UserMerit", is_kept: Booleans) -> Judged:
    if not is_kept.any():
        raise InputError(f"no arm has {log.min_rows:,} rounds. Lower min_rows")
    judgement = judge_arms(log if is_kept.all() else log.with_arms(is_kept), merit)
    if is_kept.all():
        return Judged(judgement.arms, judgement)
    names = [log.arm_names[arm] for arm in np.flatnonzero(~is_kept)]
    note = Caution(
        f"left out {len(names):,} arms with fewer than {log.min_rows:,} rounds: {shown(names)}. "
        "Their rounds still count for their groups"
    )
    return Judged(judgement.arms, judgement, notes=(note,))


def _with_verdicts_of(common: pl.DataFrame, whole: pl.DataFrame) -> pl.DataFrame:
    """Let the common arms divide by merit what they got together, and judge no other arm."""
    judged = common.select("group", "arm", "verdict", *_FAIR_SHARES)
    table = whole.drop("verdict", *_FAIR_SHARES).join(
        judged, ["group", "arm"], "left", maintain_order="left"
    )
    together = pl.col("share").filter(pl.col("verdict").is_not_null()).sum().over("group")
    scaled = table.with_columns(pl.col(_FAIR_SHARES) * together)
    return scaled.with_columns(pl.col("verdict").fill_null(Verdict.UNKNOWN)).select(whole.columns)


def _count_shared(names: list[str], arms: set[str]) -> int:
    parts = (_BETWEEN_NAMES.split(name) for name in names)
    return sum(len(each) > 1 and not arms.isdisjoint(each) for each in parts)
