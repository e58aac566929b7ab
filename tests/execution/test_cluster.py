import os
import shutil
import subprocess
import tomllib
from pathlib import Path

import pytest
import requests
import yaml
from packaging.requirements import Requirement

from tests.execution.test_local_ray import QUIET, progress
from tests.helpers import (
    CHECKOUT,
    alive,
    assert_same_tables,
    free_port,
    rounds_in,
    run_inline,
    started,
    sweep_file,
    wait_until,
)
from tests.tracking.test_mlflow import runs_in

RUNTIME_ENV = yaml.safe_load((CHECKOUT / "infra/runtime-env.yaml").read_text())


def test_the_runtime_environment_has_every_dependency_at_its_pinned_version():
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    needed = {Requirement(line).name for line in project["dependencies"]} - {"ray"} | {"s3fs"}
    pins = (CHECKOUT / "constraints.txt").read_text().splitlines()
    assert RUNTIME_ENV["pip"] == [pin for pin in pins if Requirement(pin).name in needed]


def test_a_job_is_stopped_widened_and_submitted_again(tmp_path):
    ports = {name: str(free_port()) for name in ("RAY_PORT", "DASHBOARD_PORT", "MLFLOW_PORT")}
    dashboard, tracker = (f"http://127.0.0.1:{ports[n]}" for n in ("DASHBOARD_PORT", "MLFLOW_PORT"))
    (project := tmp_path / "project").mkdir()
    shutil.copy(CHECKOUT / "sweeps/my_ideas.py", project)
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
        with started(*submit, *command, "--out", "here", cwd=CHECKOUT) as job:
            assert job.wait() != 0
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

        family = cluster.descendants()
        cluster.terminate()
        assert cluster.wait(60) == 143
        assert wait_until(lambda: not alive(family), 30)
    run_inline(project / "job.toml", "unbroken", overrides=["beta=[0.3,0.1]"])
    assert_same_tables(out, "unbroken")


@pytest.fixture
def cluster():
    from ray.cluster_utils import Cluster

    head = {"num_cpus": 0, "include_dashboard": False}
    nodes = Cluster(initialize_head=True, head_node_args=head, shutdown_at_exit=False)
    yield nodes
    nodes.shutdown()


def test_the_pool_waits_asks_for_more_and_follows_nodes_that_come_and_go(cluster):
    from ray._private.state import GlobalState
    from ray._raylet import GcsClientOptions

    state = GlobalState()
    state._initialize_global_state(GcsClientOptions.create(cluster.address, None, True, True))

    def actors(status):
        return [a for a in state.actor_table(None).values() if a["State"] == status]

    file = sweep_file('policy = ["bf-ucb", "gef"]\nbeta = 0.3', horizon=rounds_in(3), seeds=2)
    with started("bfray", "run", file, *QUIET, "--address", cluster.address) as driver:
        wait_until(lambda: "Waiting for resources" in driver.output)
        assert len(actors("PENDING_CREATION")) == 4  # what an autoscaler sees: one for each run
        first = cluster.add_node(num_cpus=1)
        wait_until(progress)
        cluster.remove_node(first, allow_graceful=False)
        wait_until(lambda: "A worker was lost" in driver.output)
        cluster.add_node(num_cpus=2)
        wait_until(lambda: len(actors("ALIVE")) == 2)
        assert driver.wait() == 0
    assert wait_until(lambda: not actors("ALIVE") and not actors("PENDING_CREATION"))
    state.disconnect()
    run_inline(file, "unbroken")
    assert_same_tables("out", "unbroken")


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
