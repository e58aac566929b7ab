import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given as for_all
from hypothesis import strategies as st

from bfray.bandit.shares import read_shares
from bfray.common.errors import InputError
from bfray.engines.reading import read_settings
from bfray.engines.rounds.kernel import entry
from bfray.engines.rounds.learner import Learner
from bfray.engines.settings import ROUND_POLICIES
from tests import reference
from tests.engines.helpers import drawn, given, simulation


def lowest_slack(owed_group, beta, rounds):
    """Over every way of spending the free rounds."""
    states, lowest = {(0,) * len(beta)}, 0
    for t in range(1, rounds + 1):
        following = set()
        for pulls in states:
            owed = owed_group(pulls, t)
            for g in range(len(beta)) if owed is None else [owed]:
                following.add((*pulls[:g], pulls[g] + 1, *pulls[g + 1 :]))
        states = following
        for g, share in enumerate(beta):
            lowest = min(lowest, min(pulls[g] for pulls in states) - int(share * t))
    return lowest


def compiled_rule(beta, opening_rounds=None):
    names = [str(g) for g in range(len(beta))]
    learner = Learner(read_settings(names, horizon=99, beta=beta), [2] * len(beta), 0)
    if opening_rounds is not None:
        learner.policy["opening_rounds"] = opening_rounds

    def owed_group(pulls, t):
        learner.groups["selected"] = pulls
        learner.policy["round"], learner.policy["quiet_until"] = t - 1, 0
        owed = entry.peek_owed(learner.policy, learner.groups)
        return None if owed < 0 else owed

    return owed_group


@pytest.mark.parametrize(("groups", "parts", "rounds"), [(2, 20, 42), (3, 12, 26), (4, 8, 17)])
def test_no_choice_of_free_rounds_breaks_a_floor(groups, parts, rounds):
    for tops in itertools.product(range(parts + 1), repeat=groups):
        # With little reserved there are many states and no risk; the pairs cover that.
        if (groups - 2) * parts // 3 <= sum(tops) <= parts:
            beta = [Fraction(top, parts) for top in tops]
            assert lowest_slack(compiled_rule(beta), beta, rounds) == 0, beta
            if max(tops) * groups <= parts:  # a warm start skips the opening
                assert lowest_slack(compiled_rule(beta, 0), beta, rounds) == 0, beta


def test_the_search_finds_the_papers_rule_failing_outside_its_range():
    beta = [Fraction(1, 12), Fraction(1, 12), Fraction(3, 4)]

    def papers_rule(pulls, t):
        debts = [share * (t - 1) - n for share, n in zip(beta, pulls, strict=True)]
        return debts.index(max(debts)) if max(debts) > 0 else None

    assert lowest_slack(papers_rule, beta, 4) < 0


@st.composite
def problems(draw):
    sizes = draw(st.lists(st.integers(1, 12), min_size=1, max_size=6))
    parts = draw(st.sampled_from([7, 12, 100, 10**18]))
    cuts = sorted(draw(st.lists(st.integers(0, parts), min_size=len(sizes), max_size=len(sizes))))
    if draw(st.booleans()):
        cuts[-1] = parts
    beta = [Fraction(high - low, parts) for low, high in itertools.pairwise([0, *cuts])]
    if draw(st.booleans()):
        beta = [min(share, Fraction(parts // len(sizes), parts)) for share in beta]
    return sizes, beta


@for_all(problems(), st.sampled_from(list(ROUND_POLICIES)), st.integers(0, 99))
def test_floors_hold_and_slack_is_exact_in_every_round(problem, policy, seed):
    sizes, beta = problem
    environment = drawn(sizes, (0.0, 1.0))
    run = simulation(environment, seed, horizon=600, policy=policy, beta=beta)
    pulls, slack = [0] * len(sizes), []
    for t, arm in enumerate(run.advance(600, traced=True)[:, 0].astype(int), 1):
        g = environment.group_of_arm[arm]
        if ROUND_POLICIES[policy].floors:
            assert reference.owed_group(beta, pulls, t, len(sizes) * max(sizes)) in (None, g)
        pulls[g] += 1
        slack.append(min(n - int(share * t) for n, share in zip(pulls, beta, strict=True)))
    record = run.record()
    lowest = np.minimum.accumulate(slack)[record.t.astype(int) - 1]
    assert np.array_equal(record.curves["min_floor_slack"], lowest)
    assert min(slack) >= 0 or not ROUND_POLICIES[policy].floors


@pytest.mark.parametrize("beta", [["0.333333333333333337", 0.29], ["0.700000000000000001", 0.07]])
def test_floors_are_exact_where_the_products_overflow(beta):
    shares = read_shares(beta, "ab")
    rule = compiled_rule(shares)
    for t in range(10**12 - 200, 10**12):
        for extra in itertools.product([0, 1, 10**9], repeat=2):
            pulls = [int(share * (t - 1)) + n for share, n in zip(shares, extra, strict=True)]
            assert rule(pulls, t) == reference.owed_group(shares, pulls, t, 0)


def test_a_worse_group_gets_its_floor_and_no_more():
    run = simulation(given([0.1], [0.9]), horizon=10**5, beta=[0.29, 0.07])
    run.advance(10**5)
    assert run.record().groups[:2, -1, 0].tolist() == [29_000, 29_000]


@pytest.mark.parametrize(
    ("beta", "message"),
    [
        (0.6, "add up to 1.2"),
        (-0.1, "out of range"),
        (float("nan"), "out of range"),
        (True, "not a number"),
        ("1/0", "not a share"),
        ("1e-999999999", "too fine"),
        ([0.1], "1 shares for the 2 groups"),
        ({"minority": 0.1}, "'majority' has no share"),
        ({"minorty": 0.1}, "Did you mean 'minority'"),
    ],
)
def test_bad_shares(beta, message):
    with pytest.raises(InputError, match=message):
        read_shares(beta, ["minority", "majority"])
