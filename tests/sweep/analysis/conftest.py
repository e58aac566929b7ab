import pytest

from tests.helpers import run_inline, sweep

GRID = {
    "policy": ["bf-mean", "bf-eb", "bf-ucb"],
    "beta": [0.05, 0.1, 0.2],
    "delta": [0.01, 0.1],
    "sizes": [[2, 2], [2, 2, 2]],
    "uniform": [[0.1, 0.9], [0.4, 0.6]],
    "batch": 50,
}


@pytest.fixture(scope="package")
def study(tmp_path_factory):
    """A sweep of 48 configurations in four worlds, which the tests only read."""
    world = {"sizes": [2, 2], "uniform": [0.1, 0.9]}
    return run_inline(sweep(2000, 8, world, **GRID), tmp_path_factory.mktemp("study"))
