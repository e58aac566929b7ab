import os
import shlex
import shutil
import subprocess
import tempfile
import tomllib
from pathlib import Path

import pytest
import requests
import yaml
from packaging.requirements import Requirement

from bfray.common.locations import open_folder
from bfray.sweep.execution.calls import Lost
from bfray.sweep.execution.run_queue import MOST_ATTEMPTS, RunQueue
from bfray.sweep.results.store import Store
from bfray.sweep.spec.read import read_sweep
from tests.helpers import (
    CHECKOUT,
    alive,
    assert_same_tables,
    free_port,
    rounds_in,
    run_inline,
    started,
    sweep,
    sweep_file,
    wait_until,
)
from tests.sweep.execution.test_local_ray import QUIET, needs_tokens, progress
from tests.sweep.tracking.test_mlflow import runs_in

RUNTIME_ENV = yaml.safe_load((CHECKOUT / "infra/runtime-env.yaml").read_text())


def test_the_runtime_environment_has_every_dependency_at_its_pinned_version():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    needed = {Requirement(line).name for line in project["dependencies"]} - {"ray"}
    needed |= {Requirement(line).name for line in project["optional-dependencies"]["s3"]}
    pins = (CHECKOUT / "constraints.txt").read_text().splitlines()
    assert RUNTIME_ENV["pip"] == [pin for pin in pins if Requirement(pin).name in needed]


@pytest.fixture
def ray_folder(monkeypatch):
    """Of this test's own, since any Ray that stops removes the address file in its folder."""
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as folder:
        monkeypatch.setenv("RAY_TMPDIR", folder)
        yield Path(folder, "ray")


@needs_tokens
def test_a_job_is_stopped_widened_and_submitted_again(tmp_path, ray_folder, cli, caplog):
    ports = {name: str(free_port()) for name in ("RAY_PORT", "DASHBOARD_PORT", "MLFLOW_PORT")}
    dashboard, tracker = (f"http://127.0.0.1:{ports[n]}" for n in ("DASHBOARD_PORT", "MLFLOW_PORT"))
    (project := tmp_path / "project").mkdir()
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", project)
    (project / "results").mkdir()
    (project / "results/earlier.txt").write_text("of a local sweep")
    (project / "log.csv").write_text("group,arm,reward\na,x,0.2\na,x,0.9\na,y,0.4\nb,z,0.7\n")
    (project / "job.toml").write_text(
        'horizon = 3e7\nseeds = 2\n[environments.e]\nfile = "log.csv"\n[[grid]]\nbeta = 0.3\n'
        '[[grid]]\npolicy = "my_ideas:Smoothed"\nhorizon = 500'
    )
    # The packages are here already, and a test may not download them.
    Path("env.yaml").write_text(yaml.dump({k: v for k, v in RUNTIME_ENV.items() if k != "pip"}))
    submit = ["ray", "job", "submit", "--address", dashboard, "--working-dir", project]
    submit += ["--runtime-env", tmp_path / "env.yaml"]
    command = ["--", "python", "-m", "bfray", "run", "job.toml", "--no-report"]
    out = tmp_path / "cluster/bfray-results/job"

    script = CHECKOUT / "infra/local-cluster.sh"
    with started(script, "cluster", "--num-cpus=2", env=os.environ | ports) as cluster:
        wait_until(lambda: "Ready" in cluster.output or cluster.poll() is not None)
        assert requests.get(f"{dashboard}/api/jobs/", timeout=30).status_code == 401
        listing = ["--", "sh", "-c", f"ls -R; {shlex.join(command[1:])} --out here"]
        with started(*submit, *listing, cwd=CHECKOUT) as job:
            assert job.wait() != 0
        assert ("log.csv" in job.output, "earlier.txt" in job.output) == (True, False)
        assert "the job's temporary folder" in job.output

        first = [*submit, "--submission-id", "first", *command, "--set", "seeds=2000"]
        with started(*first, cwd=CHECKOUT) as job:
            wait_until(lambda: list(out.glob("store/runs/*.part")))
            subprocess.run(["ray", "job", "stop", "--address", dashboard, "first"], check=True)
            job.wait()
        assert str(out) in job.output

        with started(*submit, *command, "--set", "beta=[0.3,0.1]", cwd=CHECKOUT) as job:
            assert job.wait() == 0
        assert "already stored" in job.output
        assert f"{tracker}/#/experiments/1/runs" in job.output
        assert [run.info.status for run in runs_in(tracker, "job")] == ["FINISHED"] * 4
        # To the server, this short form of loopback is as strange as a name in Kubernetes.
        status, _ = cli("sync", out, "--tracking-uri", tracker.replace("127.0.0.1", "127.1"))
        assert (status, f"--allowed-hosts 127.1:{ports['MLFLOW_PORT']}" in caplog.text) == (1, True)

        family = cluster.descendants()
        address_file = ray_folder / "ray_current_cluster"
        assert address_file.read_text().endswith(f":{ports['RAY_PORT']}")
        cluster.terminate()
        assert cluster.wait(60) == 143
        assert wait_until(lambda: not alive(family), 30)
        assert not address_file.exists()
    run_inline(project / "job.toml", "unbroken", overrides=["beta=[0.3,0.1]"])
    assert_same_tables(out, "unbroken")


@pytest.fixture
def cluster():
    from ray.cluster_utils import Cluster

    head = {"num_cpus": 0, "include_dashboard": False}
    nodes = Cluster(initialize_head=True, head_node_args=head, shutdown_at_exit=False)
    yield nodes
    nodes.shutdown()


@pytest.mark.long
def test_the_pool_waits_asks_for_more_and_follows_nodes_that_come_and_go(cluster):
    from ray._private.state import GlobalState
    from ray._raylet import GcsClientOptions

    state = GlobalState()
    state._initialize_global_state(GcsClientOptions.create(cluster.address, None, True, True))

    def actors(status):
        return [a for a in state.actor_table(None).values() if a["State"] == status]

    short = f"[[grid]]\nhorizon = 100\nbeta = {[step / 20 for step in range(7)]}"
    file = sweep_file(f'policy = ["bf-ucb", "gef"]\nbeta = 0.3\n{short}', rounds_in(3), seeds=2)
    with started("bfray", "run", file, *QUIET, "--address", cluster.address) as driver:
        wait_until(lambda: "Waiting for resources" in driver.output)
        assert len(actors("PENDING_CREATION")) == 8  # what an autoscaler sees
        first = cluster.add_node(num_cpus=1)
        wait_until(progress)
        cluster.remove_node(first, allow_graceful=False)
        wait_until(lambda: "A worker was lost with its node" in driver.output)
        wait_until(lambda: driver.output.count("Waiting for resources") == 2)
        cluster.add_node(num_cpus=2)
        wait_until(lambda: len(actors("ALIVE")) == 2)
        assert driver.wait() == 0
    assert "No available node types" not in driver.output
    assert wait_until(lambda: not actors("ALIVE") and not actors("PENDING_CREATION"))
    state.disconnect()
    run_inline(file, "unbroken")
    assert_same_tables("out", "unbroken")


def test_a_node_with_other_code_or_a_broken_package_is_refused(cluster, monkeypatch, tmp_path):
    shutil.copytree(CHECKOUT / "bfray", "edited/bfray")
    with Path("edited/bfray/bandit/merits.py").open("a") as source:
        source.write("EDITED = True\n")
    Path("broken").mkdir()
    Path("broken/numba.py").write_text("raise ImportError('no Numba here')")
    for folder, words in ("edited", "other simulation code"), ("broken", "no Numba here"):
        with monkeypatch.context() as patch:
            patch.setenv("PYTHONPATH", f"{tmp_path / folder}{os.pathsep}{CHECKOUT}")
            node = cluster.add_node(num_cpus=2)
        with started("bfray", "run", sweep_file(), *QUIET, "--address", cluster.address) as driver:
            assert driver.wait() == 1
        assert words in driver.output
        assert not list(Path("out").glob("store/runs/*"))
        cluster.remove_node(node, allow_graceful=False)


@pytest.mark.parametrize("with_node", [True, False])
def test_only_a_worker_that_dies_alone_uses_up_a_runs_tries(with_node):
    with Store.driving(open_folder("out"), read_sweep(sweep(seeds=1))) as store:
        queue = RunQueue(store)
        for worker in range(MOST_ATTEMPTS):
            assert len(queue.next_call(worker, 1, 1.0)[0]) == 1
            queue.settle(worker, Lost("gone", with_node))
    assert (queue.remaining, len(store.failures)) == ((1, 0) if with_node else (0, 1))


def test_an_address_that_nobody_answers_is_bad_input(cli):
    status, output = cli("run", sweep_file(), "--address", f"127.0.0.1:{free_port()}")
    assert (status, "no cluster answers" in output) == (2, True)
    assert not Path("results").exists()


def test_inside_a_job_a_store_in_its_temporary_folder_is_refused(cli, monkeypatch, tmp_path):
    (folder := tmp_path / "runtime_resources/working_dir_files/_ray_pkg_1").mkdir(parents=True)
    monkeypatch.chdir(folder)
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    status, output = cli("run", sweep_file(), "--tracking-uri", "sqlite:///mlflow.db")
    assert (status, "--tracking-uri" in output, "temporary folder" in output) == (2, True, True)
