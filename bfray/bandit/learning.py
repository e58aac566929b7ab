"""When a policy takes rewards in, and how it forgets them."""

import math
import re
from typing import NamedTuple

from bfray.bandit.seen import REWARD_ROWS, ArmRow
from bfray.common.arrays import Floats
from bfray.common.errors import InputError
from bfray.common.limits import MAX_ROUNDS
from bfray.common.numbers import short, shown, whole

_FAINTEST = 1e-200  # A count is not forgotten down to 0, which would mean untried.


class Batch(NamedTuple):
    """A batch is `percent` of the rounds so far and at least one for each arm, up to `longest`.

    With a `percent` of 0 it is always `longest`.
    """

    percent: float
    longest: int

    @property
    def text(self) -> str:
        if not self.percent:
            return str(self.longest)
        cap = f" up to {self.longest}" if self.longest < MAX_ROUNDS else ""
        return f"{short(self.percent)}%{cap}"


def read_batch(value: object) -> Batch:
    """From a number of rounds, "1%", or "1% up to 500". Rounds may be written 5,000 or 5_000."""
    if not isinstance(value, str):
        return Batch(0.0, whole(value, 1, MAX_ROUNDS))
    value = re.sub(r"\b[1-9]\d{0,2}([,_]\d{3})+$", lambda n: re.sub("[,_]", "", n[0]), value)
    if value.isascii() and value.isdecimal():
        return read_batch(int(value))
    match = re.fullmatch(r"\s*(\d*\.?\d+(?:e-?\d+)?)\s*%(?: up to (\d+))?\s*", value)
    if not match or not 1e-4 <= float(match[1]) <= 100:
        raise InputError(
            f"{shown(value)} is not a batch. Write rounds, such as 10_000; a share of the rounds "
            'so far from "0.0001%" to "100%", such as "1%"; or "none"'
        )
    return Batch(float(match[1]), whole(int(match[2] or MAX_ROUNDS), 1, MAX_ROUNDS))


def batch_length(percent: float, longest: int, arms: int, t: int) -> int:
    """Return the length of the batch that starts after `t` rounds."""
    return min(longest, max(arms, int(percent * t / 100))) if percent else longest


def batches_in(batch: Batch, arms: int, rounds: float) -> float:
    """About how many batches the first `rounds` take."""
    if not batch.percent or batch.longest <= arms:
        return rounds / batch.longest
    grows_from, grows_until = (100 * length / batch.percent for length in (arms, batch.longest))
    growth = max(1.0, min(rounds, grows_until) / grows_from)
    steady = min(rounds, grows_from) / arms + max(0.0, rounds - grows_until) / batch.longest
    return steady + math.log(growth) / math.log1p(batch.percent / 100)


def mean_decay(rounds: float, lifetime: float) -> float:
    """The mean of exp(−age / lifetime) over the ages 0 to `rounds` − 1."""
    return math.expm1(-rounds / lifetime) / (rounds * math.expm1(-1 / lifetime))


def forgetting(rounds: float, half_life: float) -> tuple[float, float]:
    """After `rounds`, what an earlier reward counts, and on average one that came in them."""
    if not half_life or rounds <= 0:
        return 1.0, 1.0
    lifetime = half_life / math.log(2)
    return math.exp(-rounds / lifetime), mean_decay(rounds, lifetime)


def take_in(records: Floats, arrived: Floats, kept: float, fresh: float) -> None:
    """Add the rewards in `arrived`, and empty it. The factors are `forgetting`'s."""
    for i in range(records.shape[1]):
        take_in_arm(records, arrived, kept, fresh, i)


def take_in_arm(records: Floats, arrived: Floats, kept: float, fresh: float, i: int) -> None:
    factor = max(kept, 1e-100) if records[ArmRow.COUNT, i] > _FAINTEST else 1.0
    for row in range(REWARD_ROWS):
        records[row, i] = records[row, i] * factor + arrived[row, i] * fresh
    for row in range(len(arrived)):
        arrived[row, i] = 0.0


def bound_sums(sums: Floats, records: Floats, noise: float, i: int) -> None:
    """Show an arm's normal rewards to a built-in policy, which expects them between 0 and 1.

    The mean is cut off at 0 and 1. No such reward varies by more than a half, so rewards with more
    noise than that count for less, by the ratio of the variances.
    """
    worth = min(1.0, 0.25 / noise**2)
    count = sums[ArmRow.COUNT, i] * worth
    total = min(max(sums[ArmRow.TOTAL, i] * worth, 0.0), count)
    least_square = total * total / count if count else 0.0
    records[ArmRow.COUNT, i] = count
    records[ArmRow.TOTAL, i] = total
    records[ArmRow.SQUARE, i] = min(max(sums[ArmRow.SQUARE, i] * worth, least_square), total)
