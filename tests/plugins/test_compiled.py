"""`bfray.compiled`: the same runs as plain Python gives, and faults that name the user's line."""

import secrets
from pathlib import Path

import pytest
from numba.core import event
from polars.testing import assert_frame_equal

from bfray import InputError
from bfray.sweep.spec.read import read_sweep
from tests.helpers import assert_same_tables, run_inline, sweep
from tests.sweep.results.test_durability import interrupt

MINE = """
import math
import numpy as np
import bfray
import helpers

BASE = np.array([0.3, 0.5, 0.6, 0.8, 0.4])

{mark}
@bfray.remembers(calls=1)
def world(world, calls, away):
    calls[0] += 1
    means, present, features = np.empty(5), np.empty(5, np.bool_), np.empty((5, 1))
    for i in range(5):
        means[i] = BASE[i] * (1 - world.rng.random() * world.pulls[i] / (world.t + 1))
        present[i] = world.rng.random() > away[i]
        features[i, 0] = calls[0]
    return bfray.Arms(means, present, features)

{mark}
@bfray.remembers(average="arms")
def policy(seen, average, prior=1.0, how="merit"):
    for i in range(len(average)):
        mean = helpers.smoothed(seen.totals[i], seen.counts[i], prior)
        average[i] += (mean + seen.rng.random() / seen.features[i, 0] - average[i]) / 2
    choice = bfray.by_merit(seen, average)
    if how == "merit":
        return bfray.Choice(seen.merit(average), choice.free)
    return choice

{mark}
def spread(run, power):
    return math.sqrt(run.pulls[0] ** power / run.t)
"""
HELPERS = "def smoothed(total, count, prior):\n    return (total + prior) / (count + 2 * prior)\n"
WORLD = {
    "sizes": [2, 3],
    "means": "mine:world",
    "means_every": 3,
    "means_params": {"away": [0.1, 0.2, 0.3, 0.4, 0.5]},
}


def source_with(mark, **grid):
    Path("mine.py").write_text(MINE.format(mark=mark))
    Path("helpers.py").write_text(HELPERS)
    source = sweep(600, 2, WORLD, policy="mine:policy", batch=1, **grid)
    return source | {"metrics": ["mine:spread"], "metric_params": {"power": 2}}


def test_compiled_and_plain_runs_agree_and_resume_bit_for_bit():
    grid = {"merit": ["linear", "exp(3)"], "policy_params": {"prior": [1, 2.5]}}
    plain = run_inline(source_with("", **grid), "plain")
    interrupt(source := source_with("@bfray.compiled", **grid), after_calls=25)
    compiled = run_inline(source)
    assert compiled.arms["pulls"].equals(plain.arms["pulls"])
    assert_frame_equal(compiled.curves.drop("run_id"), plain.curves.drop("run_id"))
    run_inline(source, "unbroken")
    assert_same_tables("out", "unbroken")


def test_a_new_value_compiles_nothing_and_an_edit_only_the_function_that_it_touches(monkeypatch):
    def compiled_by(source):
        with event.install_recorder("numba:compile") as recorded:
            assert not run_inline(source).failures
        return {each.data["dispatcher"].py_func.__name__ for _, each in recorded.buffer}

    compiled_by(source_with("@bfray.compiled"))
    monkeypatch.setattr("bfray.engines.own_code.compiling._compiled", {})  # as in a new process
    source = source_with("@bfray.compiled", policy_params={"prior": [3, 0.7]})
    assert compiled_by(source) == set()
    Path("helpers.py").write_text(HELPERS.replace("2 *", f"(2 + {secrets.randbits(40)} / 1e15) *"))
    names = compiled_by(source)
    assert {"policy", "smoothed"} <= names
    assert not names & {"world", "spread", "play"}


def write_policy(*lines):
    body = "\n    ".join(lines)
    Path("mine.py").write_text(
        "import json, bfray, numba, numpy as np\n@numba.njit\ndef at(values, i):\n"
        f"    return values[i]\n@bfray.compiled\ndef mine(seen, fault=0):\n    {body}\n"
    )


@pytest.mark.parametrize(
    ("line", "reason"),
    [
        ("json.dumps(1)", "dumps"),
        ("seen.counts[0] = 1", "writes to an array"),
        ("seen.count", "count"),
    ],
)
def test_code_that_numba_refuses_fails_before_the_sweep_starts(line, reason):
    write_policy(line, "return bfray.by_merit(seen, seen.totals)")
    with pytest.raises(InputError) as refusal:
        run_inline(sweep(policy="mine:mine"))
    message = str(refusal.value)
    assert f"mine.py, line 7: {line}" in message
    assert reason in message.partition(line)[2]
    assert len(message) < 500
    assert not Path("out").exists()


def test_a_fault_in_compiled_code_fails_its_configuration_with_the_users_own_line():
    write_policy(
        "fault = fault if seen.t > 99 else 0",
        "weights = np.ones(8 - (fault == 1))",
        "weights[8 if fault == 2 else 0] = np.nan if fault == 3 else 1",
        "weights[1] = at(weights, -9 if fault == 4 else 0)",
        "return bfray.Choice(weights, np.ones(2))",
    )
    results = run_inline(
        sweep(seeds=1, policy="mine:mine", policy_params={"fault": [0, 1, 2, 3, 4]})
    )
    assert results.runs["policy_params_fault"].to_list() == [0]
    shape, past_the_end, nan, in_a_helper = results.failures.values()
    assert "`weights` of shape (7,)" in shape
    assert 'File "mine.py", line 9' in past_the_end
    assert "IndexError" in past_the_end
    assert "is NaN" in nan
    assert "IndexError" in in_a_helper
    assert all("after 104 rounds" in cause for cause in results.failures.values())


def test_adding_to_an_array_that_was_given_is_called_writing():
    write_policy("counts = seen.counts", "counts += 1", "return bfray.by_merit(seen, counts)")
    with pytest.raises(InputError, match="writes to an array"):
        run_inline(sweep(policy="mine:mine"))


@pytest.mark.parametrize("line", ["np.random.random(8)", "from numpy.random import beta"])
def test_a_compiled_draw_from_a_global_generator_is_warned_of(line):
    write_policy(line)
    assert "seen.rng" in " ".join(read_sweep(sweep(policy="mine:mine")).notes)


@pytest.mark.parametrize(
    "answer",
    [
        "bfray.Arms(means, means > 0.3)",
        "Arms(means, features=np.ones((4, 2)))",
        "[0.2, 0.4, 0.6, means[3]]",
    ],
)
def test_an_answer_may_leave_out_fields_or_be_a_list(answer):
    text = (
        "import bfray, numpy as np\nfrom bfray import Arms\n"
        f"MARK\ndef world(world):\n    means = world.rng.random(4)\n    return {answer}\n"
        "MARK\ndef policy(seen):\n    return bfray.Choice([1.0, 2, 3, 4], [1, 2])\n"
    )
    world = {"sizes": [2, 2], "means": "mine:world", "means_every": 7}
    pulls = []
    for mark in "", "@bfray.compiled":
        Path("mine.py").write_text(text.replace("MARK", mark))
        pulls.append(run_inline(sweep(200, 2, world, policy="mine:policy")).arms["pulls"].to_list())
    assert pulls[0] == pulls[1] != []


@pytest.mark.parametrize("mark", ["", "@bfray.compiled"])
def test_a_negative_estimate_is_refused_and_never_taken_for_a_good_one(mark):
    Path("mine.py").write_text(
        f"import bfray, numpy as np\n{mark}\ndef mine(seen):\n"
        "    return bfray.by_merit(seen, np.arange(8) / 10 - 0.1)\n"
    )
    results = run_inline(sweep(50, 1, policy="mine:mine", merit=["linear", "power(2)", "exp(2)"]))
    assert results.runs["merit"].to_list() == ["exp(2)"]
    assert ["np.clip" in cause for cause in results.failures.values()] == [True, True]
