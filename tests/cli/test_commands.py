import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from tests.helpers import sweep_file


@pytest.mark.parametrize("arguments", [["--help"], ["plan", "test.toml"]])
def test_help_and_plan_import_nothing_slow(arguments):
    sweep_file()
    command = [sys.executable, "-X", "importtime", "-m", "bfray", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "bfray.cli" in imported
    assert imported & {"ray", "mlflow", "numba", "altair", "polars", "pyarrow", "scipy"} == set()


@pytest.mark.parametrize(
    "arguments",
    [
        ["rnu"],
        ["run"],
        ["run", "absent.toml"],
        ["run", "test.toml", "--workers", "0"],
        ["run", "test.toml", "--executor", "dask"],
        ["run", "test.toml", "--set", "beta"],
        ["run", "test.toml", "--out", "test.toml"],
        ["run", "test.toml", "--no-tracking", "--tracking-uri", "sqlite:///x.db"],
        ["status", "absent"],
        ["init", "papr"],
        ["ui"],
    ],
)
def test_bad_arguments_exit_2_and_write_nothing(cli, arguments):
    sweep_file()
    status, output = cli(*arguments)
    assert (status, "Error" in output, os.listdir()) == (2, True, ["test.toml"])


def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = ["bfray", "run", sweep_file(), "--executor=inline", "--no-tracking", "--no-report"]
    variables = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=variables) as driver:
        os.close(theirs)
        shown = b""
        with suppress(OSError):
            while piece := os.read(ours, 4096):
                shown += piece
    os.close(ours)
    assert driver.returncode == 0
    assert all(words in shown.decode() for words in ("━", "100%", "3/3 runs", "rounds/s"))
