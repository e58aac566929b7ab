"""The arrays of a batched run that a checkpoint holds, by their stored names."""

from collections.abc import Mapping

import numpy as np

from bfray.bandit.scheduler.state import FIELDS_SINCE_0_4
from bfray.bandit.seen import ArmRow
from bfray.bandit.workload import LEAST_WEIGHT
from bfray.common.limits import NEVER
from bfray.engines.batches.pending import NUMBER
from bfray.engines.batches.state import Extras, State
from bfray.engines.compiled.records import Rows
from bfray.engines.record import CURVES_UP_TO_FORMAT_3

# The checkpoints of earlier releases lack these fields. A new run has the right values for them.
NEW_FIELDS = ("floors_go_by_debt", "stops_at_marks", *FIELDS_SINCE_0_4)


def arrays_to_save(state: State, extras: Extras) -> dict[str, Rows]:
    """Give views of them. The rest never changes, or is written before it is next read."""
    schedule = state.schedule
    world = state.world
    score = state.score
    arrays = {
        "run": state.run,
        "ledger": schedule.ledger,
        "schedule.rules": schedule.rules,
        "schedule.groups": schedule.groups,
        "schedule.slots": schedule.slots,
        "schedule.credits": schedule.credits,
        "schedule.arms": schedule.arms,
        "schedule.nodes": schedule.nodes,
        "plan.chances": schedule.chances,
        "known.records": state.request.known.records,
        "known.present": state.request.known.present,
        "known.means": state.request.means,
        "world.means": world.means,
        "world.cells": world.cells,
        "world.attendance": world.attendance,
        "world.present": world.present,
        "changes.clocks": state.changes.clocks,
        "score.earned": score.earned,
        "flight.lanes": state.pending.lanes,
        "flight.ring": state.pending.ring,
        "flight.pools": state.pending.pools,
        "score.tally": score.tally,
        "score.fair_shares": score.fair_shares,
        "score.values": score.values,
        "score.distances": score.distances,
        "score.sums": score.sums,
        "score.fair_pulls": score.fair_pulls,
        "score.fair_groups": score.fair_groups,
        "score.snapshots": score.snapshots,
        "score.groups": score.groups,
    }
    if len(state.changes.answered_means):
        arrays["changes.call"] = state.changes.call
        arrays["changes.answered_means"] = state.changes.answered_means
        arrays["changes.answered_present"] = state.changes.answered_present
        arrays["world.cell_means"] = world.cell_means
        arrays["world.is_sent_away"] = world.is_sent_away
    if state.unbounded_sums.size:
        arrays["unbounded_sums"] = state.unbounded_sums
    if odds := extras.odds:
        arrays |= {"plan.conditional": odds.arms, "plan.free": odds.groups}
    if work := extras.work:
        arrays |= {
            "work.flow": work.flow,
            "work.by_kind": work.by_kind,
            "work.available": work.available,
            "work.chosen": work.chosen,
        }
    if pages := extras.pages:
        arrays |= {
            "pages.filled": pages.filled,
            "pages.dealt": pages.dealt,
            "pages.holders": pages.holders,
            "pages.exposure_curves": pages.exposure_curves,
        }
    return arrays


def from_format_2(saved: Mapping[str, Rows], fresh: Mapping[str, Rows]) -> dict[str, Rows]:
    """What it lacks is as in a new run. It kept no squares, which are taken to equal the totals."""
    arrays = {name: array.copy() for name, array in fresh.items()}
    for name in arrays.keys() & saved.keys():
        if name in ("flight.ring", "flight.pools"):
            arrays[name][:, 0, [ArmRow.COUNT, NUMBER, ArmRow.TOTAL, ArmRow.SQUARE]] = saved[name][
                :, [0, 0, 1, 1]
            ]
        elif fields := arrays[name].dtype.names:
            for field in set(fields) & set(saved[name].dtype.names):
                arrays[name][field] = saved[name][field]
        else:
            arrays[name] = saved[name]
    records = arrays["known.records"]
    records[ArmRow.COUNT] = saved["known.counts"]
    records[ArmRow.PULLS] = saved["known.pulls"]
    records[ArmRow.TOTAL] = records[ArmRow.SQUARE] = saved["known.totals"]
    arrays["known.means"] = saved["world.means"][: len(fresh["known.means"])]
    arrays["score.fair_groups"]["size"] = saved["ledger"]["is_present"]
    arrays["score.fair_pulls"][:] = np.nan
    return {**saved, **arrays}


def from_format_3(saved: Mapping[str, Rows], fresh: Mapping[str, Rows]) -> dict[str, Rows]:
    """It kept its curves by position, and did not count the regret against the best arm."""
    snapshots = fresh["score.snapshots"].copy()
    for name, curve in zip(CURVES_UP_TO_FORMAT_3, saved["score.curves"], strict=True):
        snapshots[name] = curve
    snapshots["best_arm_regret"] = np.nan
    # It took what the floors were due from the scheduler, which is wrong for a policy without any.
    fair_groups = saved["score.fair_groups"].copy()
    if "schedule.groups" in saved:
        fair_groups["due"] = saved["schedule.groups"]["due"]
    rules = fresh["schedule.rules"][0]
    if rules["has_pages"] and not rules["has_floors"] and fresh["ledger"]["numerator"].any():
        raise ValueError("an earlier release scored it against a floor of 0")
    if (fresh["known.records"][ArmRow.WEIGHT] <= LEAST_WEIGHT).any():
        raise ValueError("an earlier release could give rounds to an arm with a weight of 0")
    return {
        **saved,
        "score.snapshots": snapshots,
        "score.fair_groups": fair_groups,
        "score.earned": fresh["score.earned"] * np.nan,  # Only a user's world or metric reads it.
        "changes.clocks": _without_idle_period(saved["changes.clocks"], fresh["changes.clocks"]),
    }


def _without_idle_period(saved: Rows, fresh: Rows) -> Rows:
    """A world without a history had one period, whose clock is now stopped from the start."""
    clocks = saved.copy()
    clocks["at"] = np.where(fresh["at"] == NEVER, NEVER, saved["at"])
    return clocks
