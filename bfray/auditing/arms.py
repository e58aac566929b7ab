"""Each arm's share of its group, beside the share that its merit earns."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray
from scipy.special import ndtri

from bfray.auditing.evidence import Evidence, rate_interval, weigh
from bfray.auditing.log import AuditLog, Spells, places
from bfray.auditing.offers import Offers, find_offers, page_limits
from bfray.auditing.pooled import pooled_test
from bfray.auditing.presence import spells_if_some_came_or_left
from bfray.bandit.intervals import Confidence
from bfray.bandit.merits import Merit, MeritFamily
from bfray.common.arrays import Booleans, Floats

if TYPE_CHECKING:
    from bfray.plugins.merit import UserMerit


class Verdict(StrEnum):
    """What the audit says of an arm. The gravest comes first."""

    TOO_FEW = "too few"
    TOO_MANY = "too many"
    EXPLORING = "exploring"
    UNSETTLED = "unsettled"
    FAIR = "fair"
    UNKNOWN = "unknown"


class MeritVerdict(StrEnum):
    """How far a group's shares as a whole are from merit."""

    FAR = "far"
    NEAR = "near"
    UNKNOWN = "unknown"


ACCUSED = [Verdict.TOO_FEW, Verdict.TOO_MANY]
TOLERANCE = 0.8  # A share within this ratio of the fair one is not held against a system.
_RISK = 0.05  # that one interval misses
_RISK_OF_ACCUSING = 0.05  # any arm of a fair log
# A starved arm has few rewards and is the harder to find, so it gets most of that risk.
_PART_FOR_TOO_FEW = 0.85
_WIDEST_FAIR_RATIO = 3  # an interval's top over its bottom, past which "fair" would say nothing


class ArmShares(NamedTuple):
    """Each arm's shares, as parts of the exposure for which it was on offer."""

    got: Floats
    fair: Floats
    low: Floats
    high: Floats
    is_known: Booleans
    verdicts: NDArray[np.str_]


@dataclass(frozen=True)
class Judgement:
    arms: pl.DataFrame  # by group; `assumed_mean` takes a hardly tried arm as average
    groups: pl.DataFrame  # `policy_distance` and `merit_verdict`
    evidence: Evidence
    log: AuditLog  # with just the arms that were judged
    alone: int  # how many arms had no rival
    depends_on_presence: list[str]  # the arms whose verdict would change with --present active


def judge_arms(log: AuditLog, merit: "Merit | UserMerit") -> Judgement:
    judge = _ArmJudge(log, merit)
    groups = log.arm_groups
    evidence = judge.evidence
    offers = judge.offers(log.spells)
    shares = judge.shares(offers)
    verdicts = shares.verdicts
    is_far = judge.is_far(offers, shares)
    is_changed = np.zeros(len(groups), bool)
    if log.spells is None and (spells := spells_if_some_came_or_left(log)):
        if_active = judge.shares(active := judge.offers(spells))
        other = if_active.verdicts
        is_changed = (verdicts != other) & (verdicts != Verdict.UNKNOWN)
        is_changed &= np.isin(verdicts, [*ACCUSED, Verdict.EXPLORING]) | np.isin(other, ACCUSED)
        is_changed |= (verdicts == Verdict.UNSETTLED) & (other == Verdict.FAIR)
        verdicts = np.where(is_changed, Verdict.UNSETTLED, verdicts)
        is_far = np.where(is_far == judge.is_far(active, if_active), is_far, np.nan)

    whole = log.by_group(evidence.exposure)[groups]
    with np.errstate(invalid="ignore"):
        share = evidence.exposure / whole
        part = np.where(whole, offers.present / whole, np.nan)
    columns = {
        "group": pl.Series(log.groups, dtype=pl.String).gather(groups),
        "arm": pl.Series(log.arm_names, dtype=pl.String),
        "pulls": evidence.pulls.astype(np.int64),
        "mean": evidence.mean,
        "share": share,
        "fair_share": np.where(shares.is_known, shares.fair * part, np.nan),
        "fair_share_low": shares.low * part,
        "fair_share_high": shares.high * part,
        "rewards": evidence.rewards.astype(np.int64),
        "verdict": verdicts,
        "adjusted_mean": evidence.adjusted_mean,
        **({} if log.weights is None else {"weight": log.weights}),
        **({} if log.pages is None else {"exposure": evidence.exposure}),
        "assumed_mean": judge.assumed,
    }
    is_judged = (log.by_group(shares.is_known & (whole > 0)) > 0) & ~judge.is_unjudged
    distance = log.by_group(np.nan_to_num(np.abs(share - shares.fair * part)))
    is_far = np.where(log.by_group(np.isin(verdicts, ACCUSED)) > 0, 1, is_far)
    by_group = {
        "policy_distance": np.where(is_judged, distance, np.nan),
        "merit_verdict": np.select(
            [is_far == 1, is_far == 0], [MeritVerdict.FAR, MeritVerdict.NEAR], MeritVerdict.UNKNOWN
        ),
    }
    return Judgement(
        pl.DataFrame(columns, nan_to_null=True)[np.concatenate(judge.members)],
        pl.DataFrame(by_group, nan_to_null=True),
        evidence,
        log,
        int((~offers.has_rivals & (evidence.pulls > 0)).sum()),
        [log.arm_names[arm] for arm in np.flatnonzero(is_changed)],
    )


class _ArmJudge:
    def __init__(self, log: AuditLog, merit: "Merit | UserMerit") -> None:
        self.log = log
        self.merit = merit
        self.evidence = (evidence := weigh(log))
        self.members = places(log.arm_groups, len(log.groups))
        self.is_tried = evidence.is_tried
        self.is_unjudged = np.isin(np.arange(len(log.groups)), [*log.unjudged])
        box = evidence.interval(_RISK)
        self.assumed = np.where(self.is_tried, evidence.adjusted_mean, evidence.average.clip(*box))
        self.strict_risk = _RISK_OF_ACCUSING / max(int(self.is_tried.sum()), 1)
        self.merits = self._merits(self.assumed)[0]
        self.ranges = self._merits(self.assumed, *box)
        self.strict_ranges = self._merits(self.assumed, *evidence.interval(self.strict_risk))
        # This is BF-UCB's margin, which over the whole log was about twice what it is at the end.
        counts = evidence.rewards
        best = max(evidence.largest_reward, self.assumed.max())
        size = (log.by_group(counts).clip(1) * log.by_group())[log.arm_groups]
        margin = 2 * np.sqrt(2 * np.log(4 * size / Confidence().delta) / counts.clip(1))
        self.hopeful_merits = self._merits(np.minimum(self.assumed + best * margin, best))[0]

    def offers(self, spells: Spells | None) -> Offers:
        return find_offers(self.log, spells, self.evidence.exposure, self.evidence.does)

    def shares(self, offers: Offers) -> ArmShares:
        evidence = self.evidence
        wished = offers.shares(self.merits)
        fair = wished * (reach := self._page_factors(offers, wished))
        got = evidence.exposure / np.where(offers.present, offers.present, 1)

        def ends(ranges: Floats, risk: float) -> tuple[Floats, Floats]:
            low, high = offers.share_interval(ranges, self.is_tried, risk)
            return np.minimum(low * reach, fair), np.maximum(high * reach, fair)

        low, high = ends(self.ranges, _RISK)
        is_known = self.is_tried | (TOLERANCE * high <= low)  # as for a lone arm, or a flat merit
        # A weight or a flat merit can settle an arm's fair share without any reward.
        risk = min(self.strict_risk, _RISK_OF_ACCUSING / max(int(is_known.sum()), 1))
        lowest, highest = ends(self.strict_ranges, self.strict_risk)
        draws = offers.present / self._draw_size()
        least, most = rate_interval(got * draws, draws, risk)
        # The errors of the share and of the fair share add up in squares.
        is_under = got < fair
        margin = np.where(
            is_under, np.hypot(most - got, fair - lowest), np.hypot(got - least, highest - fair)
        )
        part = np.where(is_under, _PART_FOR_TOO_FEW, 1 - _PART_FOR_TOO_FEW)
        error = margin / -ndtri(risk / 2)
        margin = error * -ndtri(risk * part)
        is_off = (got < TOLERANCE * fair) | (TOLERANCE * got > fair)
        is_clear = is_off & (np.abs(got - fair) > margin)
        hopeful = offers.shares(self.hopeful_merits)
        explored = self._explored(got, fair, hopeful * self._page_factors(offers, hopeful), error)
        beyond = np.where(is_under, explored - got, got - explored)
        is_narrow = (high <= _WIDEST_FAIR_RATIO * low) & (most <= _WIDEST_FAIR_RATIO * least)
        verdicts = {  # The first that applies is given.
            Verdict.UNKNOWN: ~is_known | ~offers.has_rivals | self.is_unjudged[self.log.arm_groups],
            Verdict.EXPLORING: is_clear & (beyond < error),
            Verdict.TOO_FEW: is_clear & is_under,
            Verdict.TOO_MANY: is_clear,
            Verdict.UNSETTLED: is_off & (is_narrow | (got != got.clip(low, high))),
            Verdict.FAIR: is_narrow,
        }
        chosen = np.select([*verdicts.values()], [*verdicts], Verdict.UNKNOWN)
        return ArmShares(got, fair, low, high, is_known, chosen)

    def is_far(self, offers: Offers, shares: ArmShares) -> Floats:
        """Give 1 for each group that is far from merit, 0 if not, and NaN if that is unknown."""
        is_far = pooled_test(self.log, self.evidence, offers, self.merit, 1 - TOLERANCE)
        # Where a page limits the shares, they no longer say what the means must be.
        is_limited = np.abs(self._page_factors(offers, offers.shares(self.merits)) - 1) > 0.01
        is_far[self.log.by_group(is_limited) > 0] = np.nan
        has_verdicts = self.log.by_group(shares.verdicts != Verdict.UNKNOWN) > 0
        is_far[np.isnan(is_far) & has_verdicts] = 0
        return np.where(self.is_unjudged, np.nan, is_far)

    def _explored(self, got: Floats, fair: Floats, hopeful: Floats, error: Floats) -> Floats:
        """Give each arm's share under a learner as cautious as its rivals' shares show.

        A learner evens out all the shares. So the way from the fair shares to a very cautious
        learner's is fitted to the other arms, and two standard errors are added for doubt.
        """
        tiny = 1e-12
        log = self.log
        x, y = (np.log((share + tiny) / (fair + tiny)) for share in (hopeful, got))
        noise = error / np.maximum(np.sqrt(got * fair), tiny)
        w = self.is_tried / np.maximum(noise, 0.02) ** 2

        def of_others(values: Floats) -> Floats:
            return np.asarray(log.by_group(w * values)[log.arm_groups] - w * values)

        total = np.maximum(of_others(np.ones(len(w))), tiny)
        variation = np.maximum(of_others(x * x) - of_others(x) ** 2 / total, tiny)
        slope = (of_others(x * y) - of_others(x) * of_others(y) / total) / variation
        caution = np.where(variation > 1, (slope + 2 * variation**-0.5).clip(0, 1), 1)
        # Learners differ, so the tolerance applies to what this one would give.
        return np.asarray(fair * np.exp(caution * (x - np.sign(y) * np.log(TOLERANCE))))

    def _page_factors(self, offers: Offers, shares: Floats) -> Floats:
        return page_limits(self.log, shares * offers.present)

    def _draw_size(self) -> float:
        """Slots of uneven attention vary as fewer, larger draws do."""
        if not (pages := self.log.pages):
            return 1.0
        return float(np.average(pages.attention[pages.slots], weights=self.log.exposure))

    def _merits(self, *means: Floats) -> Floats:
        """Give a row of merits for each of `means`, scaled so that each group's largest is 1.

        Given a mean and both ends of its interval, the last two rows are the least and the most.
        """
        table = np.array(means).clip(0, 1 if self.merit.family == MeritFamily.CUSTOM else None)
        for arms in filter(len, self.members):
            merits = self.merit(table[:, arms].ravel()).reshape(len(means), -1)
            table[:, arms] = merits / merits.max() if merits.max() > 0 else 1
        if len(means) > 1:  # A user's merit need not be increasing.
            table[1:] = table.min(0), table.max(0)
        return table
