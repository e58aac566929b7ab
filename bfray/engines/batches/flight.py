"""Rewards between their pull and the end of the batch in which they arrive.

Successes and failures each have a lane. With a fixed lag they go to a ring with a slot for each
batch to come, and with an exponential one to a pool, which needs no ages.
"""

import math
from typing import NamedTuple

import numpy as np

from bfray.bandit.learning import Batch, batch_length, mean_decay
from bfray.bandit.merits import Floats
from bfray.bandit.worlds.delay import Delay
from bfray.common.limits import NEVER
from bfray.engines.batches.ring import ring_slots
from bfray.engines.batches.samplers import binomial
from bfray.engines.compiled.compiler import cold, compile_as_written, hot
from bfray.engines.compiled.records import Row, Rows, record

LANE = record(
    lag="i8",  # 0 if it is exponential, and NEVER once nothing more can arrive in time
    mean_lag="f8",  # 0 if it is fixed
    due="i8",  # the end of the batch in which the next round's reward can first arrive
    slot="i8",  # that batch's
)

compile_as_written(batch_length, mean_decay)


class Flight(NamedTuple):
    lanes: Rows  # one if it serves all rewards
    ring: Floats  # slot, count or total, arm
    pools: Floats  # lane, count or total, arm
    in_time: float  # the chance that a success beats the policy's `wait`


def new_flight(
    delay: Delay, in_time: float, batch: Batch, arms: int, horizon: int, is_binary: bool
) -> Flight:
    is_pooled = any(lag.is_exponential for lag in delay)
    # A pool of both kinds would not know which of them leave it.
    lags = delay if is_binary and (is_pooled or delay.success != delay.failure) else delay[:1]
    lanes = np.zeros(len(lags), LANE)
    lanes["lag"] = [0 if lag.is_exponential else lag.rounds for lag in lags]
    lanes["mean_lag"] = [lag.rounds * lag.is_exponential for lag in lags]
    lanes["lag"][lanes["lag"] >= horizon] = NEVER
    lanes["slot"] = -1
    ring = np.zeros((ring_slots(delay, batch, arms, horizon), 2, arms))
    return Flight(lanes, ring, np.zeros((len(lags) * is_pooled, 2, arms)), in_time)


@hot
def next_cut(run: Row, flight: Flight) -> int:
    """The last round whose reward arrives in the same batch as the next round's."""
    cut = NEVER
    for k in range(len(flight.lanes)):
        lane = flight.lanes[k]
        while lane.lag < NEVER and lane.due <= run.round + lane.lag:
            lane.due += batch_length(run.percent, run.longest, flight.ring.shape[2], lane.due)
            lane.slot = (lane.slot + 1) % len(flight.ring)
            lane.lag = lane.lag if lane.due < run.horizon else NEVER
        cut = min(cut, lane.due - lane.lag) if lane.lag < NEVER else cut
    return cut


@cold
def send(run: Row, flight: Flight, pulls: Floats, earned: Floats, rounds: int) -> None:
    """Send off the rewards of the last `rounds`."""
    for k in range(len(flight.lanes)):
        lane = flight.lanes[k]
        if lane.lag == NEVER:
            continue
        staying = 0.0
        if lane.mean_lag:
            staying = math.exp((run.round - lane.due) / lane.mean_lag)
            staying *= mean_decay(rounds, lane.mean_lag)
        for i in range(len(pulls)):
            count, total = pulls[i], earned[i]
            if len(flight.lanes) == 2:
                count, total = (count - total, 0.0) if k else (total, total)
            elif flight.in_time < 1 and total > 0:
                total = _part(run, total if run.is_binary else count, total, flight.in_time)[1]
            if staying:
                late_count, late_total = _part(run, count, total, staying)
                flight.pools[k, 0, i] += late_count
                flight.pools[k, 1, i] += late_total
                count, total = count - late_count, total - late_total
            flight.ring[lane.slot, 0, i] += count
            flight.ring[lane.slot, 1, i] += total


@cold
def drain_pools(run: Row, flight: Flight, rounds: int) -> None:
    """Deliver the pooled rewards that will arrive in this batch, of `rounds`."""
    for k in range(len(flight.pools)):
        if flight.lanes[k].mean_lag:
            leaving = -math.expm1(-rounds / flight.lanes[k].mean_lag)
            for i in range(flight.pools.shape[2]):
                count, total = _part(run, flight.pools[k, 0, i], flight.pools[k, 1, i], leaving)
                flight.pools[k, 0, i] -= count
                flight.pools[k, 1, i] = max(flight.pools[k, 1, i] - total, 0.0)
                flight.ring[run.slot, 0, i] += count
                flight.ring[run.slot, 1, i] += total


@hot
def _part(run: Row, count: float, total: float, chance: float) -> tuple[float, float]:
    """Those of `count` rewards that a `chance` picks, each taken to be their average."""
    picked = binomial(run, count, chance)
    return picked, total / count * picked if picked else 0.0
