import shutil
from pathlib import Path

import numpy as np
import pytest

from bfray import InputError
from tests.helpers import CHECKOUT, assert_same_tables, run_inline, sweep, sweep_file
from tests.sweep.results.test_durability import INLINE, interrupt

POLICY = """
class Mine:
    floors = {floors}

    def __init__(self, problem):
        self.problem = problem

    def select(self, t, arms):
        return {choice}

    def update(self, arm, reward):
        pass
"""


def write_policy(choice="arms[-1]", floors=False):
    Path("mine.py").write_text(POLICY.format(choice=choice, floors=floors))


@pytest.fixture
def example():
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", ".")


@pytest.mark.usefixtures("example")
def test_the_documented_policy_keeps_the_floors_learns_and_has_its_parameters_as_axes():
    results = run_inline(
        sweep(5000, 1, policy="my_ideas:Smoothed", policy_params={"prior": [1, 30]})
    )
    assert results.runs["policy_params"].to_list() == ['{"prior": 1}', '{"prior": 30}']
    assert results.runs["min_floor_slack"].min() == 0
    assert results.runs["reward"].n_unique() == 2
    assert results.groups.filter(t=5000)["policy_distance"].max() < 0.1


@pytest.mark.parametrize("beta", [0.3, [[0.7, 0.2]]])
def test_floors_are_kept_only_for_a_policy_that_opts_in(beta):
    write_policy(floors=True)
    assert run_inline(sweep(policy="mine:Mine", beta=beta)).runs["min_floor_slack"].min() == 0
    write_policy(floors=False)  # the edit also makes these new runs
    results = run_inline(sweep(seeds=1, policy="mine:Mine", beta=beta))
    assert results.runs["min_floor_slack"][0] == -results.groups.filter(group="few")["floor"].max()
    assert results.runs["fairness_regret"][0] == pytest.approx(
        2000 * 2 * (1 - results.arms["fair_share"][-1])
    )


@pytest.mark.parametrize(("value", "are_kept"), [("True", True), ("[0.3, 0.3]", False)])
def test_an_instance_opts_into_floors_with_true_alone(value, are_kept):
    write_policy()
    source = Path("mine.py").read_text()
    Path("mine.py").write_text(source.replace("problem = problem", f"floors = {value}"))
    slack = run_inline(sweep(seeds=1, policy="mine:Mine")).runs["min_floor_slack"][0]
    assert (slack >= 0) == are_kept


@pytest.mark.parametrize(
    ("choice", "differs"), [("t % 8", False), ("__import__('os').path.exists('mark') + 0", True)]
)
def test_a_trace_that_is_not_the_stored_run_says_so(cli, caplog, choice, differs):
    write_policy(choice)
    run_id = run_inline(sweep(seeds=1, policy="mine:Mine")).runs["run_id"][0]
    Path("mark").touch()
    _, output = cli("trace", "out", run_id, "--out", "t.parquet", "--rounds", "500")
    assert ("not the stored run" in output + caplog.text) == differs


def test_editing_a_module_that_the_policy_imports_makes_new_runs():
    write_policy("__import__('helper').ARM")
    Path("mine.py").write_text("import helper\n" + Path("mine.py").read_text())
    for arm in (0, 1):
        Path("helper.py").write_text(f"ARM = {arm}")
        assert run_inline(sweep(seeds=1, policy="mine:Mine")).arms["pulls"][arm] == 2000


@pytest.mark.usefixtures("example")
def test_a_users_policy_resumes_bit_for_bit(caplog):
    source = sweep(300, 1, policy="my_ideas:Smoothed")
    interrupt(source, after_calls=20)
    assert len(list(Path("out/store/checkpoints").iterdir())) == 1
    run_inline(source)
    run_inline(source, "unbroken")
    assert_same_tables("out", "unbroken")
    assert caplog.text == ""


def test_a_policy_that_cannot_be_saved_still_runs_with_a_note(caplog):
    write_policy("self.__dict__.setdefault('stream', iter(range(9))) and 0")
    interrupt(source := sweep(300, 1, policy="mine:Mine"), after_calls=3)
    assert "cannot be saved" in caplog.text
    assert run_inline(source).runs.height == 1


@pytest.mark.parametrize(
    ("choice", "words"),
    [
        ("1 // (t - 50) * 0", ['File "mine.py", line 9', "1 // (t - 50)", "ZeroDivisionError"]),
        ("__import__('sys').exit(3)", ["mine.py", "SystemExit"]),
        ("8", ["invalid arm, 8", "mine.py, line 8"]),
        ("-1", ["invalid arm"]),
        ("None", ["invalid arm"]),
        ("[float('nan')] * 8", ["invalid arm"]),
    ],
)
def test_a_faulty_policy_fails_alone_with_its_own_traceback(cli, choice, words):
    write_policy(choice)
    status, output = cli("run", sweep_file('policy = ["mine:Mine", "gef"]'), *INLINE)
    assert status == 1
    assert [word for word in words if word not in output] == []
    assert "worker.py" not in output
    assert "3 done, 3 failed, 0 waiting" in cli("status", "out")[1]


def test_a_failure_is_retried_a_bounded_number_of_times_and_again_next_time():
    write_policy(
        "0 if __import__('os').path.exists('mended') else open('tries', 'a').write('x') / 0"
    )
    assert len(run_inline(sweep(seeds=1, policy="mine:Mine")).failures) == 1
    assert Path("tries").read_text() == "xxx"
    Path("mended").touch()
    results = run_inline(sweep(seeds=1, policy="mine:Mine"))
    assert (results.failures, results.runs.height) == ({}, 1)


@pytest.mark.parametrize(
    ("body", "is_compiled"), [("mean ** power", True), ("float(str(mean)) ** power", False)]
)
def test_a_merit_is_compiled_where_it_can_be_and_equals_the_built_in(body, is_compiled, caplog):
    Path("mine.py").write_text(f"def merit(mean, power):\n    return {body}\n")
    grid = {"merit": ["mine:merit", "power(2)"], "merit_params": {"power": 2}, "refresh": 0.01}
    own, built_in = run_inline(sweep(seeds=1, **grid)).arms.partition_by("run_id")
    assert np.allclose(own["fair_share"], built_in["fair_share"])
    assert own["pulls"].equals(built_in["pulls"])
    assert ("cannot compile" not in caplog.text) == is_compiled


@pytest.mark.parametrize(
    ("body", "words"),
    [("0.95 - mean", "returned -0.05"), ("1 / (1 - mean)", "ZeroDivisionError"), ("1e999", "inf")],
)
def test_a_faulty_merit_fails_its_configuration(body, words):
    Path("mine.py").write_text(f"def merit(mean):\n    return {body}\n")
    results = run_inline(sweep(seeds=1, merit=["mine:merit", "linear"]))
    (cause,) = results.failures.values()
    assert words in cause
    assert "mine.py" in cause
    assert results.runs["merit"].to_list() == ["linear"]


@pytest.mark.usefixtures("example")
@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"policy": "my_ideas:smooth"}, "Did you mean 'smoothed'"),
        ({"policy": "my_ideas:np"}, "is not a policy"),
        ({"merit": "my_ideas:Smoothed"}, "is not a merit"),
        ({"policy": "my_ideas.Smoothed"}, "module:name"),
        ({"policy": Path}, "module:name"),
        ({"policy": "my_ideas:Smoothed", "policy_params": {"pror": 1}}, "Did you mean 'prior'"),
    ],
)
def test_a_wrong_name_is_bad_input(grid, message):
    with pytest.raises(InputError, match=message):
        run_inline(sweep(**grid))


SWITCHING = """
import collections, enum

class Phase(enum.Enum):
    EARLY, LATE = range(2)

class Counts(dict):
    pass

class Mine:
    def __init__(self, problem):
        self.state = {first}

    def select(self, t, arms):
        if t == 10:
            {switch}
        return {choice}

    def update(self, arm, reward):
        pass

    def early(self):
        return 0

    def late(self):
        return 1
"""


@pytest.mark.parametrize(
    ("first", "switch", "choice"),
    [
        ("Phase.EARLY", "self.state = Phase.LATE", "self.state.value"),
        ("self.early", "self.state = self.late", "self.state()"),
        ("Counts()", "self.state[0] = 1", "len(self.state)"),
        ("collections.defaultdict(collections.deque)", "self.state[0]", "len(self.state)"),
    ],
)
def test_state_that_cannot_be_restored_is_recomputed_and_never_guessed(
    first, switch, choice, caplog
):
    Path("mine.py").write_text(SWITCHING.format(first=first, switch=switch, choice=choice))
    interrupt(source := sweep(200, 1, policy="mine:Mine"), after_calls=10)
    assert run_inline(source).arms["pulls"][:2].to_list() == [9, 191]
    assert "unusable" in caplog.text or "cannot be saved" in caplog.text


def test_a_run_that_starts_again_each_time_is_not_retried_for_ever(monkeypatch):
    switch, choice = "self.state = Phase.LATE", "0 // (t - 50)"
    Path("mine.py").write_text(SWITCHING.format(first="Phase.EARLY", switch=switch, choice=choice))
    monkeypatch.setattr("bfray.sweep.execution.inline.call_seconds", lambda _: 0)
    assert len(run_inline(sweep(200, 1, policy="mine:Mine")).failures) == 1


def test_ctrl_c_inside_an_uncompiled_merit_stops_the_sweep():
    Path("mine.py").write_text(
        "seen = []\ndef merit(mean):\n    if mean == 1 and not seen:\n"
        "        seen.append(mean)\n        raise KeyboardInterrupt\n    return mean\n"
    )
    with pytest.raises(KeyboardInterrupt):
        run_inline(sweep(merit="mine:merit"))
