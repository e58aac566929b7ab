"""The steps of a run whose rounds are pages."""

import math
from enum import IntEnum

from bfray.bandit.scheduler.exposures import fit_chances, rank_slots
from bfray.bandit.scheduler.pages import deal_page, pass_pages
from bfray.bandit.scheduler.plan import LEAST_CHANCE
from bfray.bandit.seen import ArmRow
from bfray.bandit.slots import PAGE_ALLOWANCE
from bfray.common.arrays import Floats
from bfray.engines.batches.scoring import fill_by_value, value_beyond_floors
from bfray.engines.batches.state import Pages, State, Work
from bfray.engines.compiled.compiler import cold, compile_as_written, hot

_DEALT_PAGES = 4  # of a long stretch, to learn which slots its exposure comes from


class Dealt(IntEnum):
    """These are the rows of `Pages.dealt`."""

    SLOTS = 0
    EXPOSURE = 1


compile_as_written(fit_chances, rank_slots, deal_page, pass_pages)


@cold
def find_fair_pages(state: State, work: Work, pages: Pages) -> None:
    """Fit the fair policy of the moment, and the two that it is compared with, to a page."""
    score = state.score
    shares = state.score.fair_shares
    tally = state.score.tally[0]
    filled = 0
    for i in range(len(shares)):
        least = LEAST_CHANCE * state.request.known.records[ArmRow.WEIGHT, i] * work.available[i]
        shares[i] = pages.spare_shares[i] = max(shares[i], least)
        filled += work.available[i]
    filled = min(filled, len(score.fair_slots))
    if filled:
        rank_slots(score.fair_slots, filled)
        tally.best_mean = _best_page(state, work, filled)
        tally.best_value = _fit(state, pages.spare_shares, filled, False)
        tally.free_value = _fit(state, shares, filled, True)


@hot
def note_exposures(state: State, pages: Pages) -> None:
    """Note what each group has had and been due, at a recorded round."""
    groups = state.schedule.groups
    ledger = state.schedule.ledger
    starts = state.world.starts
    filled = 0.0
    before = 0
    for g in range(len(groups)):
        pages.exposure_curves[state.score.tally[0].mark, g] = groups[g].exposure
        for i in range(starts[g], starts[g + 1]):
            filled += pages.filled[i]
        ledger[g].pulls = int(filled + 0.5) - before
        ledger[g].floor = int(state.score.fair_groups[g].due + 1e-6)
        before += ledger[g].pulls


@cold
def deal_pages(state: State, pages: Pages, count: int) -> int:
    """Fill `count` pages, and return the least slack of any group."""
    schedule = state.schedule
    earnings = state.earnings
    group_of = state.world.group
    groups = schedule.groups
    slots = schedule.slots
    filled = schedule.rules[0].filled
    fair = state.score.fair_groups
    dealt = min(count, _DEALT_PAGES)
    least_slack = 0
    for g in range(len(groups)):
        state.allotment.rounds[g] = -groups[g].exposure
        state.due[g] = count * fair[g].floor_part
    for _ in range(dealt):
        deal_page(schedule, False)
        _owe_pages(state, 1)
        for j in range(filled):
            i = slots[j].arm
            attention = slots[j].attention
            earnings.pulls[i] += 1.0
            earnings.exposures[i] += attention
            pages.filled[i] += 1.0
            pages.dealt[Dealt.SLOTS, i] += count / dealt
            pages.dealt[Dealt.EXPOSURE, i] += attention * count / dealt
            pages.holders[j, group_of[i]] += count / dealt
        least_slack = min(least_slack, _page_slack(state))
    if count > dealt:
        _pass_pages(state, pages, count - dealt)
        _owe_pages(state, count - dealt)
    for g in range(len(groups)):
        state.allotment.rounds[g] += groups[g].exposure
    # The least slack starts at 1, but on pages it is 0 at most.
    state.score.tally[0].min_slack = min(state.score.tally[0].min_slack, 0)
    return min(least_slack, _page_slack(state))


@hot
def _pass_pages(state: State, pages: Pages, count: int) -> None:
    """An arm's slots are in proportion to those that it got for its exposure on the dealt pages."""
    schedule = state.schedule
    earnings = state.earnings
    filled = state.schedule.rules[0].filled
    pass_pages(schedule, count)
    whole = schedule.slots[filled - 1].reach
    squares = 0.0
    estimated = 0.0
    for j in range(filled):
        squares += schedule.slots[j].attention ** 2
    for i in range(len(pages.filled)):
        exposure = count * schedule.groups[state.world.group[i]].target * schedule.chances[i]
        earnings.exposures[i] += exposure
        # So many equal tries give the rewards the mean and the variance that the slots would.
        earnings.pulls[i] += math.ceil(exposure * whole / squares)
        rate = (pages.dealt[Dealt.SLOTS, i] + 1) / (pages.dealt[Dealt.EXPOSURE, i] + whole / filled)
        pages.spare_shares[i] = exposure * rate
        estimated += exposure * rate
    for i in range(len(pages.filled)):
        pages.filled[i] += pages.spare_shares[i] * (count * filled / estimated)


@hot
def _owe_pages(state: State, count: int) -> None:
    """Count the floors apart from the scheduler, which has none for a policy without floors."""
    fair = state.score.fair_groups
    for g in range(len(fair)):
        fair[g].due += count * fair[g].floor_part


@hot
def _page_slack(state: State) -> int:
    slots = state.schedule.slots
    groups = state.schedule.groups
    least = 0.0
    for g in range(len(groups)):
        least = min(least, groups[g].exposure - state.score.fair_groups[g].due)
    return math.ceil(least / slots[slots[0].position].attention) + PAGE_ALLOWANCE - 1


@cold
def _fit(state: State, shares: Floats, filled: int, keeps_rules: bool) -> float:
    """Return the mean reward of a unit of the exposure that no floor is due."""
    score = state.score
    starts = state.world.starts
    fill_by_value(score, state.schedule.ledger, filled, keeps_rules)
    fit_chances(score.fair_groups, score.fair_slots, filled, shares, starts)
    for g in range(len(score.values)):
        score.values[g] = 0.0
        for i in range(starts[g], starts[g + 1]):
            score.values[g] += shares[i] * state.world.means[i]
    return value_beyond_floors(score)


@hot
def _best_page(state: State, work: Work, filled: int) -> float:
    """Give the mean reward of a unit of exposure, with the best arms in the best slots."""
    slots = state.score.fair_slots
    means = state.world.means
    for j in range(filled):
        slots[j].wish = 0.0
    for i in range(len(means)):
        mean = means[i] * work.available[i]
        for j in range(filled if mean > slots[filled - 1].wish else 0):
            slots[j].wish, mean = max(slots[j].wish, mean), min(slots[j].wish, mean)
    total = 0.0
    for j in range(filled):
        total += slots[j].wish * slots[slots[j].position].attention
    return total / slots[filled - 1].reach
