"""The floors' ledger, by exhaustive search of small cases."""

import itertools
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest

from bfray.bandit.floors import FREE, goes_by_debt, new_ledger, owed_group, pass_rounds, reserve

KEPT = [
    "1/2 1/2",
    "4/5 1/5",
    "1/5 2/5",
    "1/3 1/3 1/3",
    "1/2 1/3 1/6",
    "3/5 1/5 0",
    "1/4 1/4 1/4 1/4",
]
FOUR_UNEVEN = ["1/2 1/6 1/6 1/6", "2/5 1/5 1/5 1/5", "3/8 3/8 1/8 1/8"]


def shares(text):
    return tuple(map(Fraction, text.split()))


def ledger_for(beta, debts=None):
    """`debts` are in parts of the denominator."""
    rows = new_ledger(beta)
    ledger = [SimpleNamespace(**dict(zip(rows.dtype.names, r, strict=True))) for r in rows.tolist()]
    for account, debt in zip(ledger, debts or (), strict=False):
        account.floor, account.remainder = divmod(debt, account.denominator)
    return ledger


def debts_of(ledger):
    return tuple(int((a.floor - a.credited) * a.denominator + a.remainder) for a in ledger)


def reachable(beta, is_steady, has_absences):
    """Every vector of debts. Total floors' credit is cut off at 2, past which it cannot matter."""
    patterns = [p for p in itertools.product([True, False], repeat=len(beta)) if any(p)]
    by_debt = has_absences and goes_by_debt(beta)
    found = {(0,) * len(beta)}
    waiting = list(found)
    while waiting:
        debts = waiting.pop()
        for pattern in patterns if has_absences else patterns[:1]:
            ledger = ledger_for(beta, debts)
            for account, is_present in zip(ledger, pattern, strict=True):
                account.is_present = is_present
            owed, whole = owed_group(ledger, by_debt), ledger[0].denominator
            pass_rounds(ledger, 1)
            free = [None] if is_steady else np.flatnonzero(pattern)
            for served in free if owed == FREE else [owed]:
                after = enumerate(debts_of(ledger))
                new = tuple(max(debt - whole * int(g == served), -2 * whole) for g, debt in after)
                waiting += [new] * (new not in found)
                found.add(new)
    return np.array(list(found)) / whole


@pytest.mark.parametrize("has_absences", [False, True])
@pytest.mark.parametrize("is_steady", [False, True])
@pytest.mark.parametrize("beta", KEPT + FOUR_UNEVEN)
def test_no_group_falls_behind(beta, is_steady, has_absences):
    debts = reachable(shares(beta), is_steady, has_absences)
    assert debts.max() < (2 if has_absences and beta in FOUR_UNEVEN else 1)
    assert not is_steady or debts.min() > -1


@pytest.mark.parametrize("is_steady", [False, True])
@pytest.mark.parametrize("beta", [*KEPT, *FOUR_UNEVEN, "1/97 13/100 2/7", "49/100 1/2"])
def test_many_rounds_at_once_owe_what_single_rounds_do(beta, is_steady):
    beta, rng = shares(beta), np.random.default_rng(0)
    quick, slow, by_debt = ledger_for(beta), ledger_for(beta), goes_by_debt(beta)
    for _ in range(40):
        rounds, owed = int(rng.choice([1, 3, 20, 700]) + rng.integers(5)), [0] * len(beta)
        for first, second in zip(quick, slow, strict=True):
            first.is_present = second.is_present = rng.random() < 0.8
        with np.errstate(over="ignore"):
            reserve(quick, rounds, is_steady, True, by_debt)
        for _ in range(rounds):
            g = owed_group(slow, by_debt)
            pass_rounds(slow, 1)
            if g != FREE:
                owed[g], slow[g].credited = owed[g] + 1, slow[g].credited + 1
        if is_steady:
            assert [account.owed for account in quick] == owed
        else:  # total floors may be paid up to their ceilings, which is a pull sooner
            assert all(0 <= a.owed - n <= 1 for a, n in zip(quick, owed, strict=True))
            assert sum(account.owed for account in quick) <= rounds
            slow = [SimpleNamespace(**vars(account)) for account in quick]


def test_floors_are_exact_at_the_limit_on_rounds():
    beta = (Fraction(10**17 + 3, 3 * 10**17 + 1), Fraction(10**17, 3 * 10**17 + 1))
    ledger = ledger_for(beta)
    with np.errstate(over="ignore"):
        for rounds in 1, 10**12 - 8, 7:
            reserve(ledger, rounds, False, False, False)
    assert [account.floor for account in ledger] == [share * 10**12 // 1 for share in beta]
