"""A question about a user's code, through `ray job submit`, on a bucket, with its driver killed."""

import json
import os
from pathlib import Path

import polars as pl
import pytest

from tests.helpers import (
    CHECKOUT,
    assert_same_tables,
    free_port,
    run_inline,
    started,
    wait_until,
)
from tests.servers import S3_ACCOUNT, seaweedfs
from tests.sweep.execution.test_cluster import ray_folder  # noqa: F401
from tests.sweep.execution.test_local_ray import needs_tokens
from tests.sweep.execution.test_own_code_on_ray import MINE, SWEEP

LONGER = ["horizon=20000", "seeds=256", "batch=1", "question.within=0.0001"]


@needs_tokens
@pytest.mark.long
def test_the_answer_and_the_tables_are_those_of_an_unbroken_inline_sweep(ray_folder):  # noqa: F811
    Path("project/data").mkdir(parents=True)
    Path("project/data/means.txt").write_text("0.2 0.5 0.6 0.9")
    Path("project/mine.py").write_text(MINE)
    Path("project/own.toml").write_text(SWEEP)
    run_inline("project/own.toml", "inline", overrides=LONGER)
    ports = {name: str(free_port()) for name in ("RAY_PORT", "DASHBOARD_PORT", "MLFLOW_PORT")}
    script = CHECKOUT / "infra/local-cluster.sh"
    with (
        seaweedfs() as (port, files),
        started(script, "cluster", "--num-cpus=2", env=os.environ | ports) as cluster,
    ):
        wait_until(lambda: "Ready" in cluster.output)
        account = S3_ACCOUNT | {"endpoint_url": f"http://127.0.0.1:{port}"}
        command = ["ray", "job", "submit", "--working-dir", "project"]
        command += ["--address", f"http://127.0.0.1:{ports['DASHBOARD_PORT']}"]
        command += [
            "--runtime-env-json",
            json.dumps({"env_vars": {"FSSPEC_S3": json.dumps(account)}}),
        ]
        command += ["--", "bfray", "run", "own.toml", "--out", "s3://bucket/asked", "--no-report"]
        command += [f"--set={override}" for override in LONGER]
        for stored in 20, 100:
            with started(*command) as job:
                wait_until(lambda stored=stored: runs_in(files) >= stored)
                for driver in cluster.descendants("bfray run own.toml"):
                    driver.kill()
                assert job.wait() != 0
        with started(*command) as job:
            assert job.wait() == 0
        assert "already stored" in job.output
        files.get("bucket/asked", "fetched", recursive=True)
    assert_same_tables("fetched", "inline")
    assert Path("fetched/answers.csv").read_text() == Path("inline/answers.csv").read_text()


def runs_in(files):
    files.invalidate_cache()
    parts = files.glob("bucket/asked/store/runs/*.part")
    return sum(pl.read_parquet(files.cat(part), columns=["runs"])["runs"].sum() for part in parts)
