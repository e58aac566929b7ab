from fractions import Fraction
from pathlib import Path

import pytest

from bfray import InputError
from bfray.sweep.spec.read import read_sweep
from bfray.sweep.spec.templates import shipped_sweeps
from tests.helpers import DRAWN, run_inline, sweep, sweep_file


def ids(source, *overrides):
    return [config.id for config in read_sweep(source, overrides).configs]


def test_the_paper_sweep_is_600_runs_and_6_billion_rounds():
    paper = read_sweep(shipped_sweeps()["paper"])
    assert (len(paper.configs), paper.run_count, paper.round_count) == (12, 600, 6 * 10**9)


def test_a_setting_that_a_policy_does_not_use_is_null_and_adds_no_runs():
    configs = read_sweep(sweep(policy=["bf-ucb", "ucb1"], delta=[0.01, 0.1])).configs
    assert [(c.settings.policy, c.settings.delta) for c in configs] == [
        ("bf-ucb", 0.01),
        ("bf-ucb", 0.1),
        ("ucb1", None),
    ]


def test_beta_is_exact_and_may_be_shared_by_position_or_by_name():
    file = sweep_file('beta = [0.29, ["1/3", 0.4], { many = 0.7, few = 0.1 }, [0.29, 0.29]]')
    assert [config.settings.beta for config in read_sweep(file).configs] == [
        (Fraction(29, 100),) * 2,
        (Fraction(1, 3), Fraction(2, 5)),
        (Fraction(1, 10), Fraction(7, 10)),
    ]


def test_a_star_gives_a_share_to_every_group_that_is_not_named():
    assert ids(sweep(beta={"many": 0.7, "*": 0.1})) == ids(sweep(beta=[[0.1, 0.7]]))
    with pytest.raises(InputError, match=r"'few' has no share.*\"\*\" = 0"):
        read_sweep(sweep(beta={"many": 0.7}))


@pytest.mark.parametrize("name", ["spring\u00a0sale", "👩\u200d👩\u200d👧 plan"])
def test_a_name_may_hold_what_people_paste(name):
    assert read_sweep(sweep() | {"name": name}).name == name


def test_sizes_and_merits_are_axes_and_blocks_add_up():
    file = sweep_file(
        'sizes = [[1, 2], [3, 4]]\nmerit = ["linear", "exp(4)"]\n[[grid]]\npolicy="mf"'
    )
    assert [(c.environment.sizes, c.settings.merit) for c in read_sweep(file).configs] == [
        ((1, 2), "linear"),
        ((1, 2), "exp(4)"),
        ((3, 4), "linear"),
        ((3, 4), "exp(4)"),
        ((3, 5), "linear"),
    ]


@pytest.mark.parametrize(
    "change",
    [
        {"horizon": 2001},
        {"beta": 0.31},
        {"delta": 0.02},
        {"merit": "exp(1)"},
        {"confidence": "kl"},
        {"refresh": 0.1},
        {"mean_range": [0.1, 1]},
        {"environment": DRAWN | {"uniform": [0, 1]}},
        {"environment": DRAWN | {"rewards": "beta"}},
    ],
)
def test_every_setting_is_part_of_the_id(change):
    assert ids(sweep(**change)) != ids(sweep())


def test_spelling_and_seeds_are_not_part_of_the_id():
    assert ids(sweep(horizon=2e3, seeds=9, beta="3/10", delta=0.01)) == ids(sweep())


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_reads_the_same_however_it_was_saved(encoding):
    text = Path(sweep_file("beta = 0.3  # β")).read_text()
    Path("other.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert ids("other.toml") == ids("test.toml")


def test_overrides_replace_values_in_every_block_or_in_one():
    file = sweep_file('beta = 0.1\n[[grid]]\npolicy = "mf"')
    read = read_sweep(file, ["seeds=[4,7]", "horizon=1e3", "beta=0.2", "grid.2.policy=[gef,ucb1]"])
    assert read.seeds == (4, 7)
    assert [(c.settings.policy, c.settings.horizon, c.settings.beta[0]) for c in read.configs] == [
        (policy, 1000, Fraction(1, 5)) for policy in ("bf-ucb", "gef", "ucb1")
    ]
    assert read_sweep(file, ["environments.e.sizes=[1,2]"]).configs[0].environment.sizes == (1, 2)
    with pytest.raises(InputError, match="Did you mean 'e'"):
        read_sweep(file, ["environments.E.sizes=[1,2]"])
    with pytest.raises(InputError, match="Give a list"):
        run_inline(file, overrides={"beta": 0.2})


@pytest.mark.parametrize(
    ("grid", "words"),
    [
        ('polcy = "mf"', ["[[grid]] 1", "polcy", "Did you mean 'policy'"]),
        ('policy = "bf_ucb"', ["policy", "Did you mean 'bf-ucb'"]),
        ("beta = 0.6", ["beta", "add up to 1.2"]),
        ("beta = [0.7, 0.2]", ["add up to 1.4", "write [[0.7, 0.2]]"]),
        ("beta = [[0.7, 0.3000000000001]]", ["0.3000000000001", "just over 1"]),
        ("beta = -0.1", ["beta", "from 0 to 1"]),
        ("beta = [[0.1, 0.1, 0.1]]", ["beta", "3 shares for the 2 groups"]),
        ("beta = { fwe = 0.1, many = 0.1 }", ["beta", "Did you mean 'few'"]),
        ("beta = nan", ["beta", "out of range"]),
        ("beta = []", ["beta", "empty"]),
        ("delta = 1", ["delta", "0 < delta < 1"]),
        ("delta = true", ["delta", "not a number"]),
        ('merit = "liner"', ["merit", "Did you mean 'linear'"]),
        ('merit = "exp()"', ["merit", "needs one number"]),
        ('optimism = "exact"', ["mean_range", "affine"]),
        ('environment = "f"', ["unknown environment 'f'"]),
        ("seeds = 3", ["seeds", "top of the file"]),
        ("horizon = 1.5", ["horizon", "whole number"]),
        ("horizon = 1e13", ["horizon", "1,000,000,000,000"]),
        ("sizes = [900_000, 900_000]", ["sizes", "limit of 1,000,000"]),
        ('policy = "absent:Policy"', ["absent.py", "beside the sweep file"]),
        ("beta = ", ["not valid TOML", "line 8"]),
    ],
)
def test_a_wrong_file_exits_2_with_the_place_and_the_fix(cli, grid, words):
    status, output = cli("run", sweep_file(grid))
    assert status == 2
    assert [word for word in ["test.toml", *words] if word not in output] == []
    assert not Path("results").exists()


def test_a_grid_past_the_limit_is_refused_without_being_expanded(monkeypatch):
    monkeypatch.setattr(
        "bfray.sweep.spec.grid.GridBlock.__iter__", lambda _: pytest.fail("it was expanded")
    )
    values = [step / 1000 for step in range(1, 400)]
    with pytest.raises(InputError, match="past the limit of 1,000,000 runs"):
        read_sweep(sweep(beta=values, delta=values, refresh=values))


def test_means_outside_mean_range_are_noted():
    assert "outside mean_range" in read_sweep(sweep(mean_range=[0.5, 1])).notes[0]


@pytest.mark.parametrize("name", shipped_sweeps())
def test_init_writes_each_shipped_sweep_with_the_files_that_it_needs(cli, name):
    assert cli("init", name)[0] == 0
    assert (
        cli(
            "run",
            f"{name}.toml",
            "--executor=inline",
            "--no-tracking",
            "--no-report",
            "--set",
            "horizon=300",
            "--set",
            "seeds=2",
        )[0]
        == 0
    )
    status, output = cli("init", name)
    assert (status, "already exists" in output) == (2, True)
