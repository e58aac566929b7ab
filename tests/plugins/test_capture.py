"""Functions that are passed as they are, from a script or a notebook."""

import functools
import itertools
import linecache
import runpy
import sys
from pathlib import Path
from types import FunctionType

import numpy as np
import pytest

import bfray
from bfray import InputError
from bfray.plugins.definitions import find_definition
from bfray.sweep.spec.read import read_sweep
from tests.helpers import CHECKOUT, run_inline, sweep

CELL = """
import math
import numpy as np
from numpy import clip
import bfray
import nearby

PRIOR, UNUSED, MEANS = 2.0, 1, np.array([0.2, 0.4, 0.9])

def smoothed(seen: "Anything", scale=math.sqrt(4)):
    return clip((seen.totals + PRIOR) / (seen.counts + scale * PRIOR), 0, nearby.TOP)

@bfray.remembers(calls=1)
def policy(seen, calls, power=1):
    calls += 1
    return bfray.by_merit(seen, np.array([mean**power for mean in smoothed(seen)]))

def world(world):
    return MEANS

def first(run):
    return run.pulls[0] / run.t
"""
_cells = itertools.count()


def run_cell(text):
    """A notebook keeps each cell's text in `linecache`, and in no file."""
    name, scope = f"<cell-{next(_cells)}>", {"__name__": "__main__"}
    linecache.cache[name] = len(text), None, text.splitlines(keepends=True), name
    exec(compile(text, name, "exec"), scope)
    return scope


@pytest.fixture(autouse=True)
def _nearby(_in_a_scratch_folder, monkeypatch):
    Path("nearby.py").write_text("TOP = 1\n")
    monkeypatch.syspath_prepend(Path.cwd())
    monkeypatch.delitem(sys.modules, "nearby", raising=False)


def sweep_of(scope, **grid):
    world = {"sizes": [1, 2], "means": scope["world"]}
    return sweep(500, 2, world, **{"policy": scope["policy"]} | grid) | {
        "metrics": [scope["first"]]
    }


def test_a_cells_functions_run_as_a_files_do_and_are_traced_later(cli):
    results = run_inline(sweep_of(run_cell(CELL), merit=lambda mean: mean + 0.5))
    assert results.runs.select("policy", "merit").row(0) == ("script:policy", "script:unnamed")
    Path("mine.py").write_text(CELL)
    named = {name: f"mine:{name}" for name in ("world", "policy", "first")}
    from_a_file = run_inline(sweep_of(named, merit="affine(0.5)"), "named")
    assert results.runs.select("reward", "first").equals(from_a_file.runs.select("reward", "first"))
    Path("nearby.py").unlink()
    assert cli("trace", "out", results.runs["run_id"][0], "--out", "trace.parquet") == (
        0,
        "Wrote 500 rounds to trace.parquet\n",
    )


@pytest.mark.parametrize(
    ("old", "new", "is_new"),
    [
        ("2.0, 1,", "3.0, 1,", True),
        ("0.9]", "0.8]", True),
        ("sqrt(4)", "sqrt(9)", True),
        ("seen.totals + PRIOR", "seen.totals * PRIOR", True),
        ("2.0, 1,", "2.0, 5,", False),
        ("import math\n", "import math  # a remark\n\n", False),
    ],
)
def test_an_edit_makes_new_runs_just_if_the_functions_use_what_it_touches(old, new, is_new):
    before, after = (
        read_sweep(sweep_of(run_cell(text))) for text in (CELL, CELL.replace(old, new))
    )
    assert (before.configs[0].id != after.configs[0].id) == is_new


def test_closures_of_one_name_and_partials_stay_apart():
    def with_prior(prior):
        def mine(seen):
            return bfray.by_merit(seen, (seen.totals + prior) / (seen.counts + 2 * prior))

        return mine

    squared = functools.partial(run_cell(CELL)["policy"], power=np.float64(2))
    runs = run_inline(sweep(seeds=1, policy=[with_prior(1), with_prior(900), squared])).runs
    assert runs["policy"].to_list() == ["script:mine", "script2:mine", "script:policy"]
    assert runs["policy_params_power"].to_list() == [None, None, 2]
    assert runs["fairness_regret"].n_unique() == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "RNG = np.random.default_rng(0)\ndef mine(seen): RNG.random()",
            "RNG is or holds a Generator",
        ),
        ("class Model: pass\nM = [Model()]\ndef mine(seen): M", "M is or holds a Model"),
        ("N = 0\ndef mine(seen):\n    global N\n    N += 1", "outer variable N"),
        ("def mine(seen): missing", "uses missing, which is not defined"),
        ("mine = eval('lambda seen: 0')", "has not kept the text"),
    ],
)
def test_what_cannot_be_captured_is_refused_by_name(text, message):
    with pytest.raises(InputError, match=message):
        read_sweep(sweep(policy=run_cell(f"import numpy as np\n{text}\n")["mine"]))


def test_a_function_whose_file_has_changed_since_is_refused():
    Path("edited.py").write_text("def mine(seen):\n    return seen.totals + 1, seen.owed\n")
    mine = runpy.run_path("edited.py")["mine"]
    Path("edited.py").write_text("def mine(seen):\n    return seen.totals - 1, seen.owed\n")
    with pytest.raises(InputError, match="no longer has the text"):
        read_sweep(sweep(policy=mine))


@pytest.mark.parametrize(
    "bodies",
    [
        ("np.exp(m)", "np.exp(-m)"),
        ("m / (m + 1)", "(m + 1) / m"),
        ("m if m else 1", "1 if m else m"),
    ],
)
def test_each_of_two_lambdas_on_one_line_is_captured_as_itself(bodies):
    scope = run_cell("import numpy as np\nboth = [lambda m: {}, lambda m: {}]".format(*bodies))
    configs = read_sweep(sweep(merit=scope["both"])).configs
    loaded = [config.settings.merit_code.load()(0.3) for config in configs]
    assert loaded == [merit(0.3) for merit in scope["both"]]


@pytest.mark.parametrize(
    ("before", "after"),
    [("return a / b", "return b / a"), ("if a:\n  b += 1\n  b += 2", "if a:\n  b += 1\n b += 2")],
)
def test_an_edit_that_only_moves_things_is_seen(before, after):
    Path("edited.py").write_text(f"def mine(a, b):\n {before}\n")
    mine = runpy.run_path("edited.py")["mine"]
    Path("edited.py").write_text(f"def mine(a, b):\n {after}\n")
    linecache.checkcache()
    assert find_definition(mine) is None


def test_the_text_of_any_ordinary_function_is_found():
    modules = [module for name, module in sys.modules.items() if name.startswith("bfray.")]
    functions = {f for m in modules for f in vars(m).values() if isinstance(f, FunctionType)}
    ours = [f for f in functions if f.__code__.co_filename.startswith(str(CHECKOUT / "bfray"))]
    assert len(ours) > 200
    assert [function for function in ours if find_definition(function) is None] == []


@pytest.mark.parametrize("assignment", ["nearby.TOP = 0.5", "nearby.TOP = [1]"])
def test_an_assignment_to_a_module_is_refused_and_never_lost(assignment):
    with pytest.raises(InputError, match=r"nearby\.TOP has another value"):
        read_sweep(sweep_of(run_cell(CELL + assignment)))


def test_an_attribute_of_a_function_is_part_of_it():
    text = "def merit(mean):\n    return mean + merit.bonus\nmerit.bonus = {}"
    configs = read_sweep(sweep(merit=[run_cell(text.format(n))["merit"] for n in (1, 2)])).configs
    assert [config.settings.merit_code.load()(0) for config in configs] == [1, 2]


def test_a_traceback_quotes_the_line_of_the_function_that_failed():
    scope = run_cell(CELL.replace("calls += 1", "calls += 1 // (seen.t < 50)"))
    cause, _ = run_inline(sweep_of(scope)).failures.values()
    assert "calls += 1 // (seen.t < 50)" in cause
