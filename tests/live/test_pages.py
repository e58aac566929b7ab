"""Pages: the guarantee, and learning that allows for a slot's attention."""

import random
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bfray import Allocator, InputError, NobodyFree
from bfray.bandit.scheduler.exposures import fair_exposures
from bfray.live.deciding import policy_caller
from tests.live.helpers import GROUPS, MEANS, make, serve

SLOTS = [1, 0.63, 0.5]


@st.composite
def shops(draw):
    sizes = draw(st.lists(st.sampled_from([1, 2, 3, 5, 12]), min_size=2, max_size=5))
    slots = draw(st.lists(st.floats(0.02, 1), min_size=2, max_size=12))
    parts = draw(st.lists(st.integers(0, 50), min_size=len(sizes) + 1, max_size=len(sizes) + 1))
    return sizes, slots, [part * 100 // (sum(parts) + 1) / 100 for part in parts[:-1]]


@settings(max_examples=40)
@given(
    shops(),
    st.sampled_from([1, 4, 12]),
    st.sampled_from([1, 9, 500]),
    st.sampled_from([1, 0.7]),
    st.integers(0, 99),
)
def test_the_guarantee(shop, steep, batch, offered, seed):
    (sizes, slots, beta), rng, asked = shop, np.random.default_rng(seed), []
    group, starts = np.repeat(range(len(sizes)), sizes), np.cumsum([0, *sizes])
    names = {f"g{g}": [str(i) for i in np.flatnonzero(group == g)] for g in range(len(sizes))}

    def fickle(seen):
        asked.append((rng.random(len(group)) ** steep + 1e-6) * seen.present)
        return asked[-1], rng.random(len(sizes)) ** 20

    while True:
        try:
            allocator = Allocator(names, fickle, beta, slots=slots, batch=batch, seed=seed)
            break
        except InputError:
            beta = (
                [round(share * 0.7, 2) for share in beta] if max(beta) > 0.02 else [0] * len(beta)
            )
    top, exposure, due, attention = max(slots), np.zeros(len(group)), np.zeros(len(sizes)), 0
    for _ in range(150):
        offer = {g: [a for a in arms if rng.random() < offered] for g, arms in names.items()}
        if not (count := sum(map(len, offer.values()))):
            continue
        page = [int(decision.arm) for decision in allocator.select_page(offer)]
        assert len(set(page)) == len(page) == min(len(slots), count)
        assert all(str(i) in offer[f"g{group[i]}"] for i in page)
        exposure[page] += slots[: len(page)]
        attention += sum(slots[: len(page)])
        due = allocator.groups["floor"].to_numpy()
        assert np.all(due - np.bincount(group, exposure) < 2 * top)
    assert allocator.arms["exposure"].to_numpy() == pytest.approx(exposure)
    if offered == 1:
        assert due == pytest.approx(np.multiply(beta, attention))
    if offered == 1 and batch == 500:
        targets = np.bincount(group, exposure) / 150
        fair = 150 * fair_exposures(asked[-1], starts, targets, np.array(slots))
        assert np.abs(exposure - fair).max() < 3 * top


@settings(max_examples=25)
@given(
    st.integers(2, 25),
    st.lists(st.floats(0.02, 1), min_size=2, max_size=10),
    st.sampled_from([1, 0.6]),
    st.integers(0, 99),
)
def test_each_arm_follows_changing_shares_and_offers(arms, slots, offered, seed):
    rng, names, asked = np.random.default_rng(seed), list(map(str, range(arms))), []

    def fickle(seen):
        asked.append((rng.random(arms) ** 6 + 1e-6) * seen.present)
        return asked[-1], [1]

    allocator, credits = Allocator({"g": names}, fickle, slots=slots, batch=3), np.zeros(arms)
    for _ in range(60):
        offer = [name for name in names if rng.random() < offered] or names
        page = [int(decision.arm) for decision in allocator.select_page({"g": offer})]
        attention = np.array(slots[: len(page)])
        credits += fair_exposures(
            asked[-1], np.array([0, arms]), attention.sum(keepdims=True), attention
        )
        credits[page] -= attention
        assert np.abs(credits).max() < 3 * max(slots)


def test_wishes_past_the_top_slot_are_cut_to_what_a_page_can_give():
    wishes, attention = np.array([100.0, 3, 1, 0, 1, 1]), np.array([0.5, 1, 0.5])
    fitted = fair_exposures(wishes, np.array([0, 4, 6]), np.array([1.6, 0.4]), attention)
    assert fitted == pytest.approx([1, 0.45, 0.15, 0, 0.2, 0.2])


def test_an_arm_is_not_judged_by_where_it_was_put():
    allocator, rng = make(policy="bf-eb", slots=SLOTS, beta=0.2), random.Random(0)
    for _ in range(6000):
        for decision, attention in zip(allocator.select_page(), SLOTS, strict=True):
            allocator.update(decision, float(rng.random() < attention * MEANS[decision.arm]))
    assert allocator.arms["mean"].to_list() == pytest.approx(list(MEANS.values())[:5], abs=0.04)
    assert allocator.groups["exposure"][0] / (6000 * sum(SLOTS)) == pytest.approx(0.2, abs=0.005)
    assert allocator.arms["share"][2:].to_list() == pytest.approx([1 / 3, 4 / 9, 2 / 9], abs=0.02)


@pytest.mark.parametrize("beta", [[0.6, 0.1], [0.8, 0.1], [0.1, 0.1]])
def test_an_arm_of_weight_zero_is_shown_only_beside_all_its_peers(beta):
    sellers = {"new": ["n1", "n2", "off"], "old": ["o1", "o2", "o3", "o4"]}
    shop = Allocator(sellers, "bf-eb", beta, slots=SLOTS, weights={"new": {"off": 0}}, seed=0)
    rng, exposure = random.Random(0), 0.0
    for t in range(1, 1500):
        page = shop.select_page()
        shown = {decision.arm for decision in page}
        assert "off" not in shown or {"n1", "n2"} <= shown
        for decision, attention in zip(page, SLOTS, strict=True):
            shop.update(decision, float(rng.random() < 0.2))
            exposure += attention * (decision.group == "new")
        assert exposure > beta[0] * t * sum(SLOTS) - 2


@pytest.mark.parametrize("offered", [1, 0.8])
@pytest.mark.parametrize("ceiling", [None, 0.15])
def test_a_page_that_is_fitted_in_tiers_is_as_one_that_is_fitted_whole(
    ceiling, offered, monkeypatch
):
    groups = {f"g{g}": list(map(str, range(1 + g % 4))) for g in range(12)}
    made, fitted = [], []
    for fewest in (1, 99):
        monkeypatch.setattr(policy_caller, "TIERS_FROM", fewest)
        rng = np.random.default_rng(0)
        slots = rng.uniform(0.1, 1, 20)
        shop = Allocator(groups, "bf-eb", 0.02, ceiling=ceiling, slots=slots, seed=0)
        made.append([])
        fitted.append([])
        for _ in range(40):
            offer = {g: [a for a in arms if rng.random() < offered] for g, arms in groups.items()}
            made[-1].append(page := shop.select_page(offer))
            fitted[-1].append(shop._dispatcher.arrays.schedule.arms["rate"].copy())
            for decision in page:
                shop.update(decision, rng.random() ** (1 + int(decision.arm)))
    assert np.array(fitted[0]) == pytest.approx(np.array(fitted[1]), abs=1e-6)
    assert made[0] == made[1]


def test_one_slot_with_all_the_attention_is_an_ordinary_round():
    paged, plain = make(policy="bf-eb", slots=1), make(policy="bf-eb")
    assert [paged.select_page() for _ in range(50)] == [[plain.select()] for _ in range(50)]
    assert serve(paged, 50) == serve(plain, 50)


def test_a_page_is_one_row_in_the_file_and_several_in_its_log():
    with Allocator.open("shop.db", GROUPS, "bf-eb", 0.2, slots=SLOTS, ceiling=0.7) as allocator:
        pages = [allocator.select_page(), allocator.select_page({"new": ["bo", "ana"]}, "phone")]
        allocator.update(pages[0][1], 1)
        with pytest.raises(NobodyFree):
            allocator.select_page({})
        log = allocator.decisions()
        for _ in range(300):
            allocator.select_page()
        assert allocator.groups["exposure"][1] < 0.7 * 302 * sum(SLOTS) + 2
        assert allocator.groups["excess"].to_list() == pytest.approx([0.3 * 1.63, 0])
    assert log.select("id", "group", "arm", "probability").rows() == [*pages[0], *pages[1]]
    assert log["slot"].to_list() == [1, 2, 3, 1, 2]
    assert log["reward"].to_list() == [None, 1, None, None, None]
    assert Counter(log["kind"]) == {None: 3, "phone": 2}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: make(slots=1001), "1 to 1,000"),
        (lambda: make(slots=[1, 0]), "slot 2: an attention of 0 is not allowed"),
        (lambda: make(slots=[1.5]), "slot 1: an attention of 1.5"),
        (
            lambda: make(slots=4, beta=[0.6, 0.1]),
            r"'new'.*at most 0.5 .*largest floors that fit are \[0.5\]",
        ),
        (
            lambda: make(slots=4, beta=0, ceiling={"senior": 0.4}),
            r"\['senior'\] may get 0.4.*to 0.5",
        ),
        (lambda: make(slots=2, capacity=3), "capacity .* cannot be combined with slots"),
        (lambda: make(slots=4).set_rules(beta=[0.6, 0.1]), "largest floors"),
        (
            lambda: make(slots=4, beta=[0.4, 0]).retire_arm("new", "bo"),
            r"first call set_rules.*\[0.25\]",
        ),
        (lambda: make(slots=2).select(), "Call select_page"),
        (lambda: make().select_page(), "has no slots"),
        (lambda: make(slots=2).cancel(1), "unknown decision"),
    ],
)
def test_what_no_page_can_do_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
