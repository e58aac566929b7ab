"""Rewards between their pull and the end of the batch in which they arrive.

Successes and failures each have a lane. With a fixed lag they go to a ring with a slot for each
batch to come, and with an exponential one to a pool, which needs no ages.
"""

import math
from typing import NamedTuple

import numpy as np

from bfray.bandit.learning import Batch, batch_length, mean_decay
from bfray.bandit.samplers import binomial
from bfray.bandit.seen import REWARD_ROWS, ArmRow
from bfray.bandit.worlds.delay import Delay
from bfray.common.arrays import Floats
from bfray.common.limits import NEVER
from bfray.engines.batches.rewards import Earnings
from bfray.engines.batches.ring import ring_slots
from bfray.engines.compiled.compiler import compile_as_written, hot
from bfray.engines.compiled.records import Row, Rows, record

LANE = record(
    lag="i8",  # 0 if it is exponential, and NEVER once nothing more can arrive in time
    mean_lag="f8",  # 0 if it is fixed
    due="i8",  # the end of the batch in which the next round's reward can first arrive
    slot="i8",  # that batch's
)

# A row after those of the sums. It differs from COUNT where rewards count by their attention.
NUMBER = REWARD_ROWS

compile_as_written(batch_length, mean_decay, binomial)


class PendingRewards(NamedTuple):
    lanes: Rows  # one if it serves all rewards
    ring: Floats  # slot, kind of work, row, arm
    pools: Floats  # lane, kind of work, row, arm
    in_time: float  # The chance that a success beats the policy's `wait`, as an array.


def new_pending_rewards(
    delay: Delay, in_time: float, batch: Batch, arms: int, kinds: int, horizon: int, is_binary: bool
) -> PendingRewards:
    is_pooled = any(lag.is_exponential for lag in delay)
    # A pool of both kinds would not know which of them leave it.
    lags = delay if is_binary and (is_pooled or delay.success != delay.failure) else delay[:1]
    lanes = np.zeros(len(lags), LANE)
    lanes["lag"] = [0 if lag.is_exponential else lag.rounds for lag in lags]
    lanes["mean_lag"] = [lag.rounds * lag.is_exponential for lag in lags]
    lanes["lag"][lanes["lag"] >= horizon] = NEVER
    lanes["slot"] = -1
    shape = kinds, NUMBER + 1, arms
    ring = np.zeros((ring_slots(delay, batch, arms, horizon, kinds), *shape))
    pools = np.zeros((len(lags) if is_pooled else 0, *shape))
    return PendingRewards(lanes, ring, pools, np.array(in_time))  # type: ignore[arg-type]


@hot
def next_cut(run: Row, pending: PendingRewards) -> int:
    """Find the last round whose reward arrives in the same batch as the next round's."""
    cut = NEVER
    for k in range(len(pending.lanes)):
        lane = pending.lanes[k]
        while lane.lag < NEVER and lane.due <= run.round + lane.lag:
            lane.due += batch_length(run.percent, run.longest, pending.ring.shape[3], lane.due)
            lane.slot = (lane.slot + 1) % len(pending.ring)
            lane.lag = lane.lag if lane.due < run.horizon else NEVER
        cut = min(cut, lane.due - lane.lag) if lane.lag < NEVER else cut
    return cut


@hot
def send_at_once(run: Row, pending: PendingRewards, kind: int, earnings: Earnings, i: int) -> None:
    """Do for one arm what `send` does where no reward is late."""
    number = earnings.pulls[i]
    ring = pending.ring
    if number:
        ring[run.slot, kind, ArmRow.COUNT, i] += number * (earnings.exposures[i] / number)
        ring[run.slot, kind, ArmRow.TOTAL, i] += earnings.totals[i]
        ring[run.slot, kind, ArmRow.SQUARE, i] += earnings.squares[i]
        ring[run.slot, kind, NUMBER, i] += number


@hot
def send(run: Row, pending: PendingRewards, kind: int, earnings: Earnings, rounds: int) -> None:
    """Send off the rewards of the last `rounds`."""
    for k in range(len(pending.lanes)):
        lane = pending.lanes[k]
        if lane.lag == NEVER:
            continue
        staying = 0.0
        if lane.mean_lag:
            staying = math.exp((run.round - lane.due) / lane.mean_lag)
            staying *= mean_decay(rounds, lane.mean_lag)
        for i in range(len(earnings.pulls)):
            number = earnings.pulls[i]
            total = earnings.totals[i]
            square = earnings.squares[i]
            if number == 0:
                continue
            attention = earnings.exposures[i] / number
            if len(pending.lanes) == 2:
                number, total = (number - total, 0.0) if k else (total, total)
                square = total
            elif pending.in_time < 1 and total != 0:
                tries = total if run.is_binary else number
                in_time = binomial(run, tries, pending.in_time)
                total = total / tries * in_time
                square = square / tries * in_time
            sums = number * attention, total, square, number
            late = binomial(run, number, staying) if staying else 0.0
            for row in range(NUMBER + 1):
                part = sums[row] / number * late if late else 0.0
                if late:
                    pending.pools[k, kind, row, i] += part
                pending.ring[lane.slot, kind, row, i] += sums[row] - part


@hot
def drain_pools(run: Row, pending: PendingRewards, rounds: int) -> None:
    """Deliver the pooled rewards that arrive in this batch, each as its arm's average."""
    pools = pending.pools
    for k in range(len(pools)):
        if pending.lanes[k].mean_lag:
            leaving = -math.expm1(-rounds / pending.lanes[k].mean_lag)
            for kind in range(pools.shape[1]):
                for i in range(pools.shape[3]):
                    number = pools[k, kind, NUMBER, i]
                    arriving = binomial(run, number, leaving)
                    for row in range(NUMBER + 1 if arriving else 0):
                        part = pools[k, kind, row, i] / number * arriving
                        left = pools[k, kind, row, i] - part
                        # Rounding must not turn a sum's sign. Only normal rewards can be negative.
                        pools[k, kind, row, i] = min(left, 0.0) if part < 0 else max(left, 0.0)
                        pending.ring[run.slot, kind, row, i] += part
