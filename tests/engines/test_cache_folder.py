"""Where compiled code goes when its folder is read-only, and what its name depends on."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from bfray.engines.batches import simulation
from bfray.engines.programs import programs_of
from bfray.engines.start import start_simulation
from bfray.engines.warm import warm_up
from bfray.sweep.spec.read import read_sweep
from tests.helpers import CHECKOUT, DRAWN, sweep

SCRIPT = """
from bfray.common.processes import start_module
from bfray.engines.cache import kernel_cache
print(kernel_cache())
start_module("bfray.engines.warm").wait()
"""


def python(script, **variables):
    command = [sys.executable, "-c", script]
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)


@pytest.mark.parametrize("is_open_to_others", [False, True])
def test_a_read_only_home_is_said_once_and_its_processes_share_a_folder(is_open_to_others):
    Path("home").write_text("A file, since root could write in any folder.")
    (temporary := Path("tmp").absolute()).mkdir()
    (shared := temporary / f"bfray-cache-{os.getuid()}").mkdir()
    shared.chmod(0o777 if is_open_to_others else 0o700)
    home = {"HOME": str(Path("home").absolute()), "XDG_CACHE_HOME": "", "BFRAY_CACHE_DIR": ""}
    for _ in range(2):
        done = python(SCRIPT, TMPDIR=str(temporary), **home)
        assert done.stderr.count("Set BFRAY_CACHE_DIR") == 1
        assert (Path(done.stdout.strip()).parent == shared) != is_open_to_others
    assert list(temporary.iterdir()) == [shared]


@pytest.mark.parametrize("file", ["common/limits.py", "engines/record.py", "plugins/toolkit.py"])
def test_an_edit_to_a_constant_that_is_compiled_in_gives_a_new_cache(file):
    shutil.copytree(CHECKOUT / "bfray", "bfray")
    script = "from bfray.engines.cache import kernel_cache; print(kernel_cache())"
    before = python(script, BFRAY_CACHE_DIR="cache").stdout
    with Path("bfray", file).open("a") as source:
        source.write("NEVER = 2**61\n")
    assert python(script, BFRAY_CACHE_DIR="cache").stdout not in ("", before)


@pytest.mark.parametrize(
    ("work", "grid", "engine"),
    [({}, {}, "batches"), ({"busy": 2}, {"capacity": 1}, "singly"), ({"slots": 2}, {}, "pages")],
)
def test_a_run_compiles_nothing_beyond_its_named_programs(work, grid, engine, monkeypatch):
    (config,) = read_sweep(sweep(10, 1, DRAWN | work, policy="bf-mean", **grid)).configs
    assert programs_of(config.environment, config.settings) == (engine, "bf-mean")
    monkeypatch.setattr(simulation, "_compiled_play", loaded := {})
    warm_up.__wrapped__(engine)
    start_simulation(config.environment, config.settings, 0)
    assert len(loaded) == 1
