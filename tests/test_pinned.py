"""bfray 0.3.0 gave these ids and numbers, for every engine and kind of environment."""

import shutil
from pathlib import Path

import polars as pl
from polars.testing import assert_frame_equal

from tests.helpers import run_inline


def test_existing_sweeps_keep_their_ids_their_order_and_their_numbers():
    shutil.copytree(Path(__file__).with_name("samples") / "pinned", ".", dirs_exist_ok=True)
    pinned = pl.read_csv("finals.csv")
    assert pinned.height == 70
    runs = run_inline("sweep.toml").runs.select(pinned.columns)
    assert_frame_equal(runs, pinned, rel_tol=1e-9, abs_tol=1e-9)
