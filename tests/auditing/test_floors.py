"""The audit's floors, against their definitions checked round by round."""

import math
from fractions import Fraction

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from bfray.auditing.checks import CheckGrid
from bfray.auditing.floors import Service, largest_floors

# Each round as one group saw it: pulled, waiting or away.
HISTORIES = st.text("PPwwwa", min_size=1, max_size=40).filter(lambda text: set(text) != {"a"})
SHARES = st.fractions(0, 1, max_denominator=20) | st.just(Fraction("0.333333333333333333"))


def service_of(history, earlier=(0, 0)):
    rounds = np.array([*history])
    is_away = np.concatenate([[0], rounds == "a", [0]])
    absences = np.flatnonzero(np.diff(is_away)).reshape(-1, 2)
    return Service(np.flatnonzero(rounds == "P"), CheckGrid(len(rounds)), absences, earlier)


def shortfall(stretch, beta):
    return beta * len(stretch.replace("a", "")) - stretch.count("P")


def broken_rounds(history, beta, is_steady):
    def is_broken(t):
        is_short = is_steady and any(shortfall(history[s:t], beta) >= 2 for s in range(t))
        return history[t - 1] != "a" and (shortfall(history[:t], beta) >= 1 or is_short)

    return [*filter(is_broken, range(1, len(history) + 1))]


@settings(max_examples=300)
@given(HISTORIES, SHARES, st.booleans())
def test_every_finding_is_what_its_definition_gives(history, beta, is_steady):
    found, seen = service_of(history).check(beta, is_steady), history.replace("a", "")
    ends = range(1, len(seen) + 1)
    assert found.min_floor_slack == min(seen[:t].count("P") - math.floor(beta * t) for t in ends)
    worst = max(shortfall(seen[s:t], beta) for t in ends for s in range(t + 1))
    assert found.worst_shortfall == float(worst)
    if worst:
        assert shortfall(history[found.shortfall_from - 1 : found.shortfall_to], beta) == worst
    assert found.longest_gap == max(map(len, seen.split("P")))
    broken = broken_rounds(history, beta, is_steady) or [None]
    assert (found.first_break, found.last_break) == (broken[0], broken[-1])


@given(HISTORIES, HISTORIES, SHARES)
def test_pruned_rounds_still_count_towards_the_floor(pruned, kept, beta):
    earlier = pruned.count("P"), len(pruned.replace("a", ""))
    found = service_of(kept, earlier).check(beta, False)
    broken = [t - len(pruned) for t in broken_rounds(pruned + kept, beta, False) if t > len(pruned)]
    assert (found.first_break, found.last_break) == (
        min(broken, default=None),
        max(broken, default=None),
    )
    assert (found.min_floor_slack < 0) == bool(broken)


@given(HISTORIES, st.booleans())
def test_the_largest_floor_holds_and_a_larger_one_does_not(history, is_steady):
    beta = service_of(history).largest_floor(is_steady)
    assert not broken_rounds(history, beta, is_steady)
    assert beta == 1 or broken_rounds(history, beta * Fraction("1.001"), is_steady)


def test_the_largest_floors_can_be_asked_for_together():
    assert largest_floors([service_of("PwPw"), service_of("wPwP")], False) == (0.5, 0.5)


@given(HISTORIES, SHARES, st.sets(st.integers(1, 40)))
def test_the_chart_has_each_stretchs_lowest_slack(history, beta, inner):
    history = history.replace("a", "")
    cuts = sorted({0, len(history)} | {cut for cut in inner if cut < len(history)})
    slacks, shares = service_of(history).course(beta, np.array(cuts))
    for start, end, slack, share in zip(cuts, cuts[1:], slacks, shares, strict=False):
        each = [history[:t].count("P") - math.floor(beta * t) for t in range(start, end + 1)]
        assert slack in (min(each), min(each[1:]))
        assert share == history[start:end].count("P") / (end - start)
