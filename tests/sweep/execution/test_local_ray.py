import http.server
import ipaddress
import os
import random
import shutil
import signal
import sys
import threading
import time
from contextlib import suppress
from importlib import metadata
from pathlib import Path

import psutil
import pytest
from packaging.version import Version

from bfray.sweep.execution import ray_internals
from bfray.sweep.execution.machine import usable_cpus
from tests.helpers import (
    CHECKOUT,
    alive,
    assert_same_tables,
    rounds_in,
    run_inline,
    started,
    sweep_file,
    wait_until,
)
from tests.offline import OFFLINE
from tests.plugins.test_user_code import write_policy

QUIET = ("--no-tracking", "--no-report", "--out", "out")
needs_tokens = pytest.mark.skipif(
    Version(metadata.version("ray")) < Version("2.52"), reason="this Ray has no tokens"
)


@pytest.fixture
def proxy():
    """Stands where the outside world would: HTTP calls are sent here, noted and refused."""
    calls = []

    class Refusing(http.server.BaseHTTPRequestHandler):
        def parse_request(self):
            calls.append(self.raw_requestline)
            return False

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        url = f"http://127.0.0.1:{server.server_port}"
        yield {"http_proxy": url, "https_proxy": url, "no_proxy": "127.0.0.1,localhost"}, calls
        server.shutdown()


def test_local_mode_needs_no_setup_keeps_to_loopback_and_leaves_nothing_behind(proxy, tmp_path):
    variables, calls = proxy
    (home := tmp_path / "home").mkdir()
    bare = {k: v for k, v in os.environ.items() if k not in (*OFFLINE, "RAY_AUTH_TOKEN")}
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", ".")
    file = sweep_file(
        'policy = ["bf-ucb", "ucb1", "mf", "gef", "bf-ts", "mf-ts"]\nbeta = 0.3\n'
        '[[grid]]\npolicy = "my_ideas:Smoothed"\nmerit = "my_ideas:above"\nhorizon = 500\n'
        '[[grid]]\npolicy = ["bf-mean", "my_ideas:smoothed"]\nhalf_life = 1e4\nwait = 500',
        horizon=1_000_000,
    )
    family, addresses = set(), set()
    with started("bfray", "run", file, env=bare | variables | {"HOME": str(home)}) as driver:
        while driver.poll() is None:
            family.update(driver.descendants())
            for process in alive(family):
                with suppress(psutil.Error):
                    for socket in process.net_connections("tcp"):
                        addresses.update(end.ip for end in (socket.laddr, socket.raddr) if end)
            time.sleep(0.3)
    assert driver.returncode == 0
    assert addresses
    assert all(ipaddress.ip_address(a.removeprefix("::ffff:")).is_loopback for a in addresses), (
        addresses
    )
    assert calls == []
    assert wait_until(lambda: not alive(family), 10)
    assert [file for file in home.rglob("*") if file.is_file()] == []
    for words in ("27/27 runs", "rounds/s", "fairness regret", "report.html", "compareRunsMode"):
        assert words in driver.output
    run_inline(file, "inline")
    assert_same_tables("results/test", "inline")


def test_run_can_be_called_twice_and_leaves_its_caller_as_it_was():
    script = """
import os, signal, polars, ray, bfray
before = dict(os.environ), signal.getsignal(signal.SIGTERM)
for seeds in (1, 2):
    results = bfray.run("test.toml", tracking=False, report=False, overrides=[f"seeds={seeds}"])
    assert results.runs.height == seeds
    assert (dict(os.environ), signal.getsignal(signal.SIGTERM)) == before
    assert not ray.is_initialized()
"""
    sweep_file()
    with started(sys.executable, "-c", script) as caller:
        assert caller.wait() == 0


@needs_tokens
def test_a_local_ray_has_a_token_whatever_the_callers_environment_says():
    script = """
import psutil, ray
from bfray.sweep.execution.cluster import ray_pool
with ray_pool(None, 1, 1):
    (server,) = [c for c in psutil.Process().children() if c.name() == "gcs_server"]
    assert server.environ()["RAY_AUTH_MODE"] == "token"
    assert len(server.environ()["RAY_AUTH_TOKEN"]) == 64
    assert ray.get(ray.remote(lambda: 7).remote()) == 7
"""
    variables = os.environ | {"RAY_AUTH_MODE": "disabled"}
    with started(sys.executable, "-c", script, env=variables) as caller:
        assert caller.wait() == 0


def test_a_start_that_times_out_is_cleared_away_and_tried_again():
    script = """
import os, psutil, ray, bfray
start, servers = ray.init, []

def late_the_first_time(**options):
    os.environ["RAY_gcs_server_port_wait_time_s"] = "30" if servers else "0"
    try:
        start(**options)
    finally:
        servers.append([c for c in psutil.Process().children() if c.name() == "gcs_server"])

ray.init = late_the_first_time
assert bfray.run("test.toml", tracking=False, report=False).runs.height == 3
assert [len(running) for running in servers] == [1, 1], servers
"""
    sweep_file()
    with started(sys.executable, "-c", script) as caller:
        assert caller.wait() == 0
    assert caller.output.count("Trying again") == 1


def test_a_private_name_that_ray_has_lost_is_a_warning(monkeypatch, caplog):
    monkeypatch.delattr("ray._private.ray_constants.ENABLE_RAY_CLUSTER")
    monkeypatch.delattr("ray._private.node.Node")
    monkeypatch.delattr("ray._raylet.AuthenticationTokenLoader", raising=False)
    with ray_internals.on_loopback(), ray_internals.without_services():
        assert not ray_internals.reread_authentication()
    assert "may listen on the network" in caplog.text


def test_a_reader_that_leaves_early_does_not_end_the_sweep():
    command = f"bfray run {sweep_file()} --executor inline {' '.join(QUIET)} 2>&1 | head -1"
    with started("bash", "-o", "pipefail", "-c", command) as pipeline:
        assert pipeline.wait() == 0
    assert len(pipeline.output.splitlines()) == 1
    assert Path("out/summary.csv").exists()


def progress():
    """Changes whenever a run or a checkpoint is stored."""
    files = [*Path("out/store/runs").glob("*.part"), *Path("out/store/checkpoints").glob("*.npz")]
    with suppress(FileNotFoundError):
        return max((file.stat().st_mtime_ns for file in files), default=0)
    return 0


@pytest.mark.long
def test_nothing_is_lost_whatever_is_killed_at_seeded_random_moments(cli):
    rng = random.Random(3)
    file = sweep_file('policy = ["bf-ucb", "gef", "mf-ts"]\nbeta = 0.3', rounds_in(3), seeds=3)

    def wait_for_progress():
        seen = progress()
        wait_until(lambda: progress() > seen)
        time.sleep(rng.uniform(0, 0.4))

    for number, status in (signal.SIGKILL, -9), (signal.SIGINT, 130), (signal.SIGTERM, 143):
        with started("bfray", "run", file, *QUIET, "--workers", 2) as driver:
            wait_for_progress()
            family = driver.descendants()
            # A terminal sends Ctrl-C to the whole group.
            (os.killpg if number == signal.SIGINT else os.kill)(driver.pid, number)
            assert driver.wait(60) == status
            assert "Traceback" not in driver.output
            assert wait_until(lambda family=family: not alive(family), 30)
        assert "No driver is running" in cli("status", "out")[1]
    with started("bfray", "run", file, *QUIET, "--workers", 2) as driver:
        for _ in range(2):
            wait_for_progress()
            rng.choice(wait_until(lambda: driver.descendants("SimulationActor.work"))).kill()
        assert driver.wait() == 0
    assert "A worker was lost" in driver.output
    run_inline(file, "unbroken")
    assert_same_tables("out", "unbroken")


def test_a_run_that_kills_its_worker_fails_and_its_batch_does_not(cli):
    write_policy("__import__('os')._exit(1)")
    file = sweep_file('policy = ["gef", "mine:Mine", "mf"]', horizon=100, seeds=1)
    with started("bfray", "run", file, *QUIET, "--workers", 1) as driver:
        assert driver.wait() == 1
    assert "Its worker died each time" in driver.output
    assert "2 done, 1 failed, 0 waiting" in cli("status", "out")[1]


@pytest.mark.parametrize(
    ("files", "most"),
    [
        ({"cpu.max": "50000 100000"}, 1),
        ({"cpu.max": "max 100000"}, None),
        ({"cpu/cpu.cfs_quota_us": "100000", "cpu/cpu.cfs_period_us": "100000"}, 1),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, None),
    ],
)
def test_a_containers_quota_limits_the_cpus(tmp_path, files, most):
    unlimited = usable_cpus(tmp_path)
    (tmp_path / "cpu").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    assert usable_cpus(tmp_path) == (most or unlimited)
