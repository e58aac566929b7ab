"""A user's code never gives a stale or shifting result in silence, and never hangs in silence."""

import sys
from pathlib import Path

import pytest

from bfray.common.processes import start_module
from bfray.sweep.spec.read import read_sweep
from tests.helpers import assert_same_tables, run_inline, sweep, sweep_file
from tests.sweep.results.test_durability import INLINE, interrupt

OWN = {"policy": "mine:mine"}


def write_policy(prior, before="", parameters="", file="mine.py"):
    Path(file).parent.mkdir(exist_ok=True, parents=True)
    Path(file).write_text(
        f"import random, sys, time, bfray, numpy as np, polars as pl\n{before}\n"
        f"def mine(seen{parameters}):\n    prior = {prior}\n"
        "    return bfray.by_merit(seen, (seen.totals + prior) / (seen.counts + 2 * prior))\n"
    )


def unfairness(source, **options):
    results = run_inline(source, **options)
    assert not results.failures
    return results.runs["fairness_regret"].to_list()


@pytest.mark.parametrize("edited", ["module", "helper"])
def test_a_module_on_the_path_is_loaded_again_after_an_edit(edited, monkeypatch):
    monkeypatch.syspath_prepend(Path("elsewhere").absolute())
    found = []
    for prior in "1e0", "1e5":  # The file keeps its size, and is saved within the same second.
        own, helpers = (prior, "0") if edited == "module" else ("0", prior)
        write_policy(
            f"{own} + PRIOR",
            f"from {edited}_kit.priors import PRIOR",
            file=f"elsewhere/{edited}_kit/mine.py",
        )
        Path(f"elsewhere/{edited}_kit/__init__.py").touch()
        Path(f"elsewhere/{edited}_kit/priors.py").write_text(f"PRIOR = {helpers}")
        found.append(unfairness(sweep(seeds=1, policy=f"{edited}_kit.mine:mine"))[0])
    assert found[0] != found[1]


READERS = {
    "a file by its name": ("float(open('data/prior.txt').read())", ""),
    "a file by a name that is put together": ("float(open('data/pri' + 'or.txt'[:]).read())", ""),
    "a file when it is imported": ("PRIOR", "PRIOR = np.loadtxt('/'.join(['data', 'prior.txt']))"),
    "a file through a library in Rust": (
        "PRIOR",
        "PRIOR = pl.read_csv('data/prior.txt', has_header=False).item()",
    ),
    "a helper in a subfolder": ("sys.path.insert(0, 'data') or __import__('priors').PRIOR", ""),
}


def write_data(prior):
    Path("data").mkdir(exist_ok=True)
    Path("data/prior.txt").write_text(prior)
    Path("data/priors.py").write_text(f"PRIOR = {prior}")


@pytest.mark.parametrize("reader", READERS)
def test_what_it_reads_is_warned_of_every_time_until_it_is_declared(
    reader, caplog, cli, monkeypatch
):
    monkeypatch.setattr(sys, "path", list(sys.path))
    write_policy(*READERS[reader])
    write_data("1e0")
    for _ in range(2):  # The second sweep has nothing to run.
        caplog.clear()
        unfairness(sweep(300, 1, **OWN))
        assert 'Add files = ["data/prior' in caplog.text
    caplog.clear()
    declared = sweep(300, 1, **OWN) | {"files": ["data/"]}
    before = unfairness(declared)
    write_data("1e5")
    results = run_inline(declared)
    assert results.runs["fairness_regret"].to_list() != before
    write_data("broken")
    assert cli("trace", "out", results.runs["run_id"][0], "--out", "trace.parquet")[0] == 0
    assert Path("trace.parquet").exists()
    assert caplog.text == ""


def test_files_may_lie_above_the_sweep_file_or_anywhere_and_leave_other_ids_alone(caplog):
    write_data("1")
    anywhere = Path("data/priors.py").absolute()
    write_policy(
        f"float(open('../data/prior.txt').read()) + len(open({str(anywhere)!r}).read())",
        file="inner/mine.py",
    )
    file = sweep_file('policy = ["mine:mine", "gef"]', 100, 1, "inner/test.toml")
    overrides = [f'files=["../data/prior.txt", "{anywhere}"]']
    unfairness(file, overrides=overrides)
    own, built_in = read_sweep(file, overrides).configs
    anywhere.write_text("edited")
    edited, same = read_sweep(file, overrides).configs
    assert own.id != edited.id
    assert built_in.id == same.id == read_sweep(file).configs[1].id
    assert caplog.text == ""


@pytest.mark.parametrize(
    ("policy", "words"),
    [
        (
            ("priors.pop() if len(priors) > 1 else priors[0]", "", ", priors"),
            "changes its parameters",
        ),
        (("STATE.append(1) or len(STATE)", "STATE = []", ", priors"), "its variable STATE"),
        (
            ("1 + 99 * RNG.random()", "RNG = np.random.default_rng(0)", ", priors"),
            "its variable RNG",
        ),
        (("own.append(1) or len(own)", "", ", priors, own=[]"), "its variable mine"),
    ],
)
def test_a_run_does_not_depend_on_the_runs_before_it_or_on_a_stop(policy, words, caplog):
    write_policy(*policy)
    source = sweep(300, 3, **OWN, policy_params={"priors": [[1.0, 500.0, 500.0]]})
    interrupt(source, after_calls=9)
    results = run_inline(source)
    assert words in caplog.text
    assert results.runs["policy_params_priors"][2].to_list() == [1, 500, 500]
    assert unfairness(source | {"seeds": [2]}, out="alone") == [results.runs["fairness_regret"][2]]
    run_inline(source, "unbroken")
    assert_same_tables("out", "unbroken")


@pytest.mark.parametrize(
    "draw", ["np.random.rand()", "random.random()", "np.random.default_rng().random()"]
)
def test_a_generator_that_the_run_does_not_seed_is_warned_of_every_time(draw, caplog):
    write_policy(f"1 + {draw}")
    for _ in range(2):
        caplog.clear()
        unfairness(sweep(100, 1, **OWN))
        assert "seen.rng" in caplog.text


@pytest.mark.parametrize(
    ("text", "value", "is_warned_of"),
    [
        ("False", False, False),
        ("None", None, False),
        (".5", 0.5, False),
        ("[True]", True, False),
        ('"False"', "False", False),
        ("fast", "fast", False),
        ("1,30", "1,30", True),
        ("FALSE", "FALSE", True),
    ],
)
def test_a_parameter_from_the_command_line_arrives_as_it_was_meant(text, value, is_warned_of):
    write_policy(1, parameters=", flag=True")
    read = read_sweep(sweep(**OWN), [f"policy_params.flag={text}"])
    assert repr(read.configs[0].settings.policy_code.params) == repr({"flag": value})
    assert any("is taken as text" in note for note in read.notes) == is_warned_of


HANGS = "next(1 for _ in iter(int, 1) if not stuck or time.sleep(0.05))"


def test_a_run_that_passes_the_timeout_fails_its_configuration_and_the_rest_finish(cli):
    write_policy(HANGS, parameters=", stuck")
    file = sweep_file('policy = "mine:mine"\npolicy_params = { stuck = [true, false] }')
    status, output = cli("run", file, *INLINE, "--set", "timeout=2")
    assert status == 1
    assert "stuck=true: 3 runs failed" in output
    assert "no progress for the timeout of 2 seconds" in output
    assert "3 done, 3 failed" in cli("status", "out")[1]


def test_a_run_that_stalls_is_named_and_may_still_finish(monkeypatch, caplog):
    monkeypatch.setattr("bfray.sweep.execution.calls.STALL_SECONDS", 1)
    write_policy("time.sleep(3 * (slow and seen.t == 0)) or 1", parameters=", slow")
    runs = run_inline(sweep(50, 1, **OWN, policy_params={"slow": [False, True]})).runs
    [warning] = caplog.messages
    assert warning.startswith(f"The run {runs['run_id'][1]} (mine:mine, slow=true) has made no")


def test_a_path_object_in_sys_path_does_no_harm(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, Path.cwd()])
    assert start_module("bfray.common.limits").wait() == 0


def test_a_module_that_is_imported_late_is_no_hidden_state(caplog):
    Path("late.py").write_text("PRIOR = 1\n")
    Path("mine.py").write_text(
        "def mine(seen):\n    from late import PRIOR\n    return seen.totals + PRIOR, [1, 1]\n"
    )
    assert run_inline(sweep(50, 2, policy="mine:mine")).runs.height == 2
    assert "changes its variable" not in caplog.text


def test_going_live_with_one_parameter_keeps_the_sweeps_others():
    Path("mine.py").write_text("def mine(seen, a=1, b=1):\n    return [a, b], [1]\n")
    world = {"means": {"g": [0.5, 0.5]}}
    results = run_inline(sweep(9, 1, world, policy="mine:mine", policy_params={"a": 0, "b": 2}))
    allocator = results.allocator(results.runs["config_id"][0], policy_params={"b": 3})
    assert {allocator.select().arm for _ in range(60)} == {"1"}
