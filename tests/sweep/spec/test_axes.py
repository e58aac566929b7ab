"""Varying environment keys and parameters, ranges, and lists that advance in step."""

from fractions import Fraction
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bfray
from bfray import InputError
from bfray.common.errors import Caution
from bfray.sweep.spec.matching import counterparts
from bfray.sweep.spec.read import read_sweep
from bfray.sweep.tracking.content import params
from tests.helpers import DRAWN, run_inline, sweep

UNNAMED = {"sizes": [2, 2], "uniform": [0.2, 0.8]}
DRIFTING = UNNAMED | {"drift": {"every": 100, "share": 0.3}}
KINDS = {"easy": {"share": 0.5}, "hard": {"share": 0.5, "ease": 0.5}}


def ids(source):
    return [config.id for config in read_sweep(source).configs]


@pytest.mark.parametrize(
    ("varied", "written"),
    [
        ({"uniform": [[0.1, 0.9], [0.4, 0.6]]}, [{"uniform": [0.1, 0.9]}, {"uniform": [0.4, 0.6]}]),
        ({"uniform": [0.1, 0.9]}, [{"uniform": [0.1, 0.9]}]),
        ({"drift": {"every": [5, 9]}}, [{"drift": {"every": n, "share": 0.3}} for n in (5, 9)]),
        (
            {"drift": ["none", {"every": 5, "share": 1}]},
            [{"drift": None}, {"drift": {"every": 5, "share": 1}}],
        ),
        ({"sizes": [[1, 1], [1, 1, 1]]}, [{"sizes": [1, 1]}, {"sizes": [1, 1, 1]}]),
        ({"slots": [1, [1, 0.5]]}, [{"slots": 1}, {"slots": [1, 0.5]}]),
        ({"delay": "linspace(0, 20, 3)"}, [{}, {"delay": 10}, {"delay": 20}]),
        (
            {"rewards": "beta", "concentration": [2, 4]},
            [{"rewards": "beta", "concentration": c} for c in (2, 4)],
        ),
    ],
)
def test_a_varied_value_makes_the_runs_of_an_environment_written_with_it(varied, written):
    by_hand = [ids(sweep(environment=DRIFTING | keys))[0] for keys in written]
    assert ids(sweep(environment=DRIFTING, **varied)) == by_hand


def test_each_axis_is_a_column_and_an_mlflow_parameter_also_after_loading():
    Path("mine.py").write_text("def mine(seen, prior):\n    return seen.present, seen.owed + 1\n")
    source = sweep(50, 1, DRIFTING | {"kinds": KINDS})
    source["grid"] = [
        {"drift": {"every": [5, 9]}, "kinds": {"hard": {"ease": 0.25}}, "beta": [[0.1, 0.2]]},
        {
            "merit": "power",
            "merit_params": {"p": [1, 2.5]},
            "sizes": [1, 2, 3],
            "beta": "0.6/groups",
        },
        {"policy": "mine:mine", "policy_params": {"prior": [3, "flat"]}, "drift": "none"},
    ]
    run_inline(source)
    columns = {
        "drift_every": [5, 9, 100, 100, None, None],
        "kinds_hard_ease": [0.25, 0.25, 0.5, 0.5, 0.5, 0.5],
        "merit_params_p": [None, None, 1.0, 2.5, None, None],
        "policy_params_prior": [None, None, None, None, "3", "flat"],
        "n_groups": [2, 2, 3, 3, 2, 2],
        "n_arms": [4, 4, 6, 6, 4, 4],
        "common_beta": [None, None, 0.2, 0.2, 0.0, 0.0],
    }
    loaded = bfray.load("out")
    for table in loaded.runs, loaded.summary, pl.read_parquet("out/runs.parquet"):
        assert table.select(*columns).to_dict(as_series=False) == columns
    logged = [params(config, 1) for config in read_sweep(source).configs]
    assert (logged[1]["drift_every"], logged[3]["merit_params_p"]) == ("9", "2.5")
    assert logged[5]["policy_params_prior"] == "flat"


def test_a_built_in_merits_parameter_makes_the_same_configurations_as_its_name():
    varied = sweep(merit=["linear", "power", "exp"], merit_params={"p": [1, 2], "c": 4})
    assert ids(varied) == ids(sweep(merit=["linear", "power(1)", "power(2)", "exp(4)"]))


def test_ranges_are_exact():
    assert ids(sweep(beta="linspace(0.05, 0.4, 8)")) == ids(
        sweep(beta=[n / 20 for n in range(1, 9)])
    )
    assert ids(sweep(delta="geomspace(1e-4, 0.1, 4)")) == ids(sweep(delta=[1e-4, 1e-3, 0.01, 0.1]))
    thirds = read_sweep(sweep(beta=[0.5, "linspace(0, 1, 4)/groups"])).configs
    assert [config.settings.beta[0] for config in thirds] == [Fraction(n, 6) for n in (3, 0, 1, 2)]


def test_lists_that_are_together_advance_in_step_and_are_counted_so():
    grid = {"sizes": [[1, 1], [2, 2]], "horizon": [10, 20], "beta": [0.1, 0.2, 0.3]}
    grid |= {"drift": {"every": [4, 5, 6]}, "policy": ["ts", "mf", "gef"]}
    source = sweep(environment=DRIFTING)
    source["grid"] = grid | {"together": [["sizes", "horizon"], ["drift_every", "policy", "beta"]]}
    source["seeds"] = 10**6 // 6
    found = [
        (c.environment.sizes[0], c.settings.horizon, c.environment.drift.every, c.settings.policy)
        for c in read_sweep(source).configs
    ]
    steps = [(4, "ts"), (5, "mf"), (6, "gef")]
    assert found == [(*size, *step) for size in [(1, 10), (2, 20)] for step in steps]
    with pytest.raises(InputError, match="6 configurations"):
        read_sweep(source | {"seeds": 10**6 // 6 + 1})


def test_a_grid_of_too_many_worlds_is_refused_before_any_is_read(monkeypatch):
    monkeypatch.setattr(
        "bfray.sweep.spec.environments.EnvironmentReader.read",
        lambda *_: pytest.fail("it was read"),
    )
    varied = {"every": "linspace(1, 2000, 2000)", "share": "linspace(0, 1, 2000)"}
    with pytest.raises(InputError, match="4,000,000 configurations"):
        read_sweep(sweep(environment=DRIFTING, drift=varied))


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"drift": {"evry": [1, 2]}}, r"with drift.evry = 1: drift: .*Did you mean 'every'"),
        ({"sizes": [[1, 1, 1]]}, "leave `groups` out"),
        ({"min_rows": [1, 2]}, "min_rows: no environment of this block takes"),
        ({"delay": []}, "delay: it is empty"),
        ({"beta": "linspace(0, 1)"}, "beta: .*is not a range"),
        ({"delta": "geomspace(0, 0.1, 3)"}, "reaches 0"),
        ({"merit": "power"}, 'merit = "power" needs p'),
        ({"merit": "power", "merit_params": {"p": -1}}, "merit_params.p: .*out of range"),
        ({"delta": [0.1, 0.2], "together": [["delta", "beta"]]}, "delta has 2, beta has 1"),
        ({"delta": [0.1, 0.2], "together": [["dleta", "beta"]]}, "Did you mean 'delta'"),
        ({"delta": {0.1, 0.2}}, "Give a list"),
    ],
)
def test_a_wrong_axis_is_refused_with_the_way_out(grid, message):
    with pytest.raises(InputError, match=message):
        read_sweep(sweep(environment=DRAWN, **grid))


@pytest.mark.parametrize("column", [pl.Series, pd.Series, pd.Index, pa.array, np.array])
def test_any_librarys_column_is_an_axis(column):
    assert ids(sweep(beta=column([0.1, 0.2]))) == ids(sweep(beta=[0.1, 0.2]))


@pytest.mark.parametrize("first", [0.7, 0.9, 1 / 3, 0.123456789123])
def test_shares_may_miss_a_sum_of_1_by_a_floats_last_digit(first):
    [config] = read_sweep(sweep(beta=[[first, 1 - first]])).configs
    assert 1 - 1e-15 < sum(config.settings.beta) <= 1
    assert ids(sweep(beta=[[0.7, 1 - 0.7]])) == ids(sweep(beta=[[0.7, 0.3]]))


@pytest.mark.parametrize("key", ["floors", "order", "adjust"])
def test_none_that_switches_nothing_off_is_warned_of(key):
    [note] = read_sweep(sweep(**{key: "none"})).notes
    assert isinstance(note, Caution)
    assert f'{key} = "none" means the default' in note


def test_a_counterpart_has_the_named_values_and_the_most_in_common_in_the_same_world():
    grid = {
        "policy": ["bf-mean", "bf-ucb"],
        "beta": [0, 0.2],
        "delta": [0.1, 0.01],
        "delay": [5, 9],
    }
    configs = read_sweep(sweep(**grid)).configs
    for config in configs:
        other = counterparts(configs, {"policy": "bf-mean"})[config.id]
        assert other.environment is config.environment
        assert (other.settings.policy, other.settings.beta) == ("bf-mean", config.settings.beta)
        other = counterparts(configs, {"beta": 0, "delay": 9})[config.id]
        assert (other.axes, other.settings.beta) == ({"delay": 9}, (0, 0))
        assert other.settings.delta == config.settings.delta
    with pytest.raises(InputError, match=r"unclear.*Name a value of delta"):
        counterparts(configs, {"policy": "bf-ucb"})
    with pytest.raises(InputError, match=r"Choose from: 0.0, 0.2"):
        counterparts(configs, {"beta": 0.3})
