"""Compiled code on machines that differ, are full, or have another Numba."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from bfray.engines import cache
from bfray.engines.programs import programs_of
from bfray.sweep.spec.read import read_sweep
from tests.helpers import sweep, sweep_file

SCRIPT = """
import resource, sys
{fault}
from bfray.engines.compiled.compiler import entry_point, hot

@hot
def double(x):
    return 2 * x

@entry_point
def answer(x):
    return double(x)

print(answer(21))
"""


def test_a_marker_is_for_one_kind_of_cpu(monkeypatch):
    monkeypatch.setattr(cache, "kernel_cache", cache.kernel_cache.__wrapped__)
    own = cache.compiled_marker("rounds")
    assert own.exists()
    monkeypatch.setattr(cache.binding, "get_host_cpu_name", lambda: "another")
    assert not cache.compiled_marker("rounds").exists()


def test_a_sweep_needs_only_the_programs_of_its_policies():
    configs = read_sweep(sweep(policy=["gef", "ts"], batch="1%")).configs
    assert [programs_of(c.environment, c.settings) for c in configs] == [
        ("batches", "gef"),
        ("batches", "slack_without_floors", "ts"),
    ]


@pytest.mark.parametrize(
    ("fault", "warning"),
    [
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (64, 64))", "set BFRAY_CACHE_DIR"),
        ("sys.modules['bfray.engines.compiled.pipelines'] = None", ""),
    ],
    ids=["no room", "private names gone"],
)
def test_it_compiles_all_the_same(fault, warning, tmp_path):
    Path("script.py").write_text(SCRIPT.format(fault=fault))
    variables = os.environ | {"BFRAY_CACHE_DIR": str(tmp_path / "cache")}
    done = subprocess.run(
        [sys.executable, "-B", "script.py"], env=variables, capture_output=True, text=True
    )
    assert done.stdout == "42\n"
    assert warning in done.stderr
    assert "Traceback" not in done.stderr


def test_compile_fills_the_cache_for_a_sweep(cli):
    status, output = cli("compile", sweep_file('policy = "uniform"'))
    assert (status, "Compiling uniform" in output, "rounds" in output) == (0, True, False)
    assert cache.missing_programs(["batches", "uniform"]) == []
