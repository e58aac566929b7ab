import os
import signal
import socket
import subprocess
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import polars as pl
import psutil
from polars.testing import assert_frame_equal

import bfray
from tests.engines.helpers import drawn, finished

CHECKOUT = Path(__file__).parent.parent
TABLES = ("runs", "curves", "groups", "arms")
DRAWN = {"groups": ["few", "many"], "sizes": [3, 5], "uniform": [[0.4, 0.7], [0.6, 0.9]]}


def sweep(horizon=2000, seeds=3, environment=DRAWN, **grid):
    top = {"name": "test", "horizon": horizon, "seeds": seeds}
    return top | {"environments": {"e": environment}, "grid": {"beta": 0.3} | grid}


def sweep_file(grid='policy = "bf-ucb"', horizon=2000, seeds=3, name="test.toml"):
    Path(name).write_text(
        f"horizon = {horizon}\nseeds = {seeds}\n[environments.e]\nsizes = [3, 5]\n"
        f'groups = ["few", "many"]\nuniform = [[0.4, 0.7], [0.6, 0.9]]\n[[grid]]\n{grid}\n'
    )
    return name


def run_inline(source, out="out", **options):
    quick = {"executor": "inline", "tracking": False, "report": False}
    return bfray.run(source, out, **(quick | options))


def rounds_in(seconds):
    """A horizon that leaves about this long to interrupt a run, on a machine of any speed."""
    record = finished(drawn([3, 5]), horizon=10**7, policy="gef", beta=0.3)
    return int(seconds / record.cpu_seconds * 10**7)


def assert_same_tables(first, second):
    """Two output folders' files, bit for bit apart from the CPU time."""
    for name in TABLES:
        frames = [pl.read_parquet(f"{out}/{name}.parquet", glob=False) for out in (first, second)]
        assert frames[0].height > 0
        assert_frame_equal(*(f.drop("cpu_seconds", strict=False) for f in frames), check_exact=True)
    assert Path(first, "summary.csv").read_bytes() == Path(second, "summary.csv").read_bytes()


def wait_until(condition, seconds=150):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(0.05)
    return value


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def answers(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def alive(processes):
    found = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                found.append(process)
    return found


class Process(subprocess.Popen):
    def __init__(self, command, **options):
        self._log = Path(f"process-{time.monotonic_ns()}.log").absolute()
        with self._log.open("w") as log:
            super().__init__(
                [str(part) for part in command],
                stdout=log,
                stderr=subprocess.STDOUT,
                start_new_session=True,
                **options,
            )

    @property
    def output(self):
        return self._log.read_text()

    def descendants(self, titled=""):
        found = []
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(self.pid).children(recursive=True):
                with suppress(psutil.NoSuchProcess):
                    found += [child] if titled in " ".join(child.cmdline()) else []
        return found


@contextmanager
def started(*command, **options):
    """A process in a group of its own, which is ended by id afterwards."""
    process = Process(command, **options)
    try:
        yield process
    finally:
        family = process.descendants()
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(30)
        process.kill()
        process.wait()
        for member in alive(family):
            member.kill()
        print(process.output)
