"""What a release stored must open in every later one. Never regenerate a released sample.

The saved state of format 1 is with that release's other samples, in tests/samples.
"""

import json
import pickle
import shutil
from pathlib import Path

import pytest

from bfray import Allocator
from tests.live.helpers import Clock, serve
from tests.live.test_own_policy import memory_of, virtual_queues

SAMPLES = Path(__file__).with_name("samples")
EXPECTED = json.loads((SAMPLES / "expected.json").read_text())


def outcome(name):
    shutil.copy(SAMPLES / name, name)
    is_file = name.endswith(".db")
    allocator = (Allocator.open if is_file else Allocator.load)(name, clock=Clock())
    found = {
        "arms": allocator.arms.select("arm", "selected", "paused").rows(),
        "means": allocator.arms["mean"].round(9).to_list(),
        "groups": allocator.groups.rows(),
        "log": allocator.decisions().select("id", "arm", "reward").rows() if is_file else None,
    }
    allocator.update(61, 1.0)
    if "exposure" in allocator.arms.columns:
        made = [decision for _ in range(20) for decision in allocator.select_page()]
    else:
        made = serve(allocator, 40)
    found["next"] = " ".join(decision.arm for decision in made)
    return json.loads(json.dumps(found))


@pytest.mark.parametrize("name", EXPECTED)
def test_it_opens_whole_and_goes_on_as_it_would_have(name):
    assert outcome(name) == EXPECTED[name]


@pytest.mark.parametrize("name", ["state-4-memory.json", "file-3-memory.db"])
def test_a_policys_memory_is_as_it_was_stored(name):
    shutil.copy(SAMPLES / name, name)
    start = Allocator.open if name.endswith(".db") else Allocator.load
    allocator = start(name, policy=virtual_queues, clock=Clock())
    assert memory_of(allocator)["served"] == [6, 8, 9, 29, 7]
    assert (
        " ".join(decision.arm for decision in serve(allocator, 12))
        == "cy di ana di ed di bo di cy di di di"
    )


@pytest.mark.parametrize("name", ["state-3-desk.json", "state-3-steady.json", "file-2-steady.db"])
def test_the_unanswered_decisions_of_the_third_format_can_be_cancelled(name):
    shutil.copy(SAMPLES / name, name)
    allocator = (Allocator.open if name.endswith(".db") else Allocator.load)(name, clock=Clock())
    unanswered, before = allocator.unfinished["id"].to_list(), allocator.groups["selected"].sum()
    for key in unanswered:
        allocator.cancel(key)
    serve(allocator, 40)
    assert allocator.groups["selected"].sum() == before - len(unanswered) + 40 < before + 40
    assert allocator.groups["slack"].min() >= 0


def test_a_pickle_of_the_second_format_goes_on_as_it_would_have():
    allocator = pickle.loads((SAMPLES / "state-2.pickle").read_bytes())
    assert allocator.arms["selected"].to_list() == [15, 4, 16, 12, 14]
    chosen = " ".join(decision.arm for decision in serve(allocator, 20))
    assert chosen == "di ed ana di ed bo di ed cy bo ed ed ana ed ed ana di di di bo"


def test_a_pickle_of_the_third_format_goes_on_as_it_would_have():
    allocator = pickle.loads((SAMPLES / "state-3.pickle").read_bytes())
    assert allocator.arms["selected"].to_list() == [9, 10, 17, 26, 8]
    assert allocator.unfinished["id"].to_list() == [61, *range(63, 71)]
    chosen = " ".join(decision.arm for decision in serve(allocator, 20))
    assert chosen == "di bo cy di bo di ed cy bo di di bo cy di ana ed di cy bo di"
