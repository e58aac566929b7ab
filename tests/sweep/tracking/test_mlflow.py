import re
import signal
import socket
import sqlite3
from contextlib import closing
from importlib import metadata
from pathlib import Path

import polars as pl
import pytest
from packaging.version import Version

from bfray.bandit.metrics import CURVES
from bfray.sweep.spec.read import read_sweep
from bfray.sweep.tracking.content import params
from tests.helpers import (
    DRAWN,
    alive,
    free_port,
    run_inline,
    started,
    sweep,
    sweep_file,
    wait_until,
)
from tests.plugins.test_user_code import write_policy

INLINE = ("--executor", "inline", "--no-report")
# MLflow's page causes these itself, by asking who is signed in and by resizing its charts.
MLFLOWS_OWN = "mlflow/users/current|ResizeObserver loop"


def client_of(uri):
    from mlflow.tracking import MlflowClient

    return MlflowClient(uri)


def runs_in(uri, name="test"):
    client = client_of(uri)
    runs = client.search_runs([client.get_experiment_by_name(name).experiment_id])
    return sorted(runs, key=lambda run: run.info.run_name)


def history(uri, run, key):
    return sorted(
        (m.step, m.value) for m in client_of(uri).get_metric_history(run.info.run_id, key)
    )


def mean_curve(results, run, metric):
    curves = results.curves.filter(
        pl.col("run_id").str.starts_with(run.data.tags["bfray.config_id"])
    )
    means = curves.group_by("t").agg(pl.col(metric).mean()).sort("t")
    return [(t, pytest.approx(value, abs=1e-9)) for t, value in means.rows()]


def count_rows(table):
    with closing(sqlite3.connect("results/mlflow.db")) as database:
        return database.execute(f"SELECT count(*) FROM {table}").fetchone()[0]


@pytest.fixture
def uri(tmp_path):
    return f"sqlite:///{tmp_path}/results/mlflow.db"


def test_a_configuration_is_one_flat_run_and_syncing_again_doubles_nothing(uri, cli):
    name = "it's R&D (β)"
    means = {"a.b": [0.9, 0.5], "R&D (x)": [0.6], "R&D [x]": [0.7]}
    source = sweep(environment={"means": means}, policy=["bf-ucb", "ucb1"]) | {"name": name}
    results = run_inline(source, tracking=True)
    runs = runs_in(uri, name)
    assert [run.info.run_name for run in runs] == ["bf-ucb", "ucb1"]
    for run, row in zip(runs, results.summary.to_dicts(), strict=True):
        assert (run.info.status, run.data.tags["bfray.config_id"]) == ("FINISHED", row["config_id"])
        for metric in CURVES:
            assert history(uri, run, metric) == mean_curve(results, run, metric)
            assert run.data.metrics[f"summary.{metric}_high"] == row[f"{metric}_high"]
        assert sum(
            v for k, v in run.data.metrics.items() if k.startswith("pull_share.")
        ) == pytest.approx(1)
        table = Path(run.info.artifact_uri.removeprefix("file://"), "seeds.csv")
        assert pl.read_csv(table)["regret"].equals(
            results.runs.filter(config_id=row["config_id"])["regret"]
        )
    wanted = {
        "policy": "bf-ucb",
        "beta.a.b": "0.3",
        "delta": "0.01",
        "n_arms": "4",
        "merit": "linear",
    }
    assert wanted.items() <= runs[0].data.params.items()
    assert "delta" not in runs[1].data.params

    before = count_rows("runs"), count_rows("metrics")
    client_of(uri).update_run(runs[0].info.run_id, status="RUNNING")  # as if cut off half way
    assert "Sent 1 configuration." in cli("sync", "out")[1]
    assert (count_rows("runs"), count_rows("metrics")) == before


def test_more_seeds_replace_the_curves_and_a_failure_is_marked(uri):
    run_inline(sweep(seeds=2), tracking=True)
    write_policy("1 / 0")
    results = run_inline(sweep(seeds=4, policy=["bf-ucb", "mine:Mine"]), tracking=True)
    ours, theirs = runs_in(uri)
    assert ours.data.params["seeds"] == "4"
    assert history(uri, ours, "regret") == mean_curve(results, ours, "regret")
    assert theirs.info.status == "FAILED"
    assert "ZeroDivisionError" in theirs.data.tags["bfray.failure"]


def test_two_sweeps_start_together_on_a_new_store_and_a_deleted_name_is_handled(uri, cli):
    files = [sweep_file(f'policy = "{policy}"', name=f"{policy}.toml") for policy in ("mf", "gef")]
    commands = [("bfray", "run", f, *INLINE, "--set", "name=test", "--out", f[:2]) for f in files]
    with started(*commands[0]) as first, started(*commands[1]) as second:
        assert (first.wait(), second.wait()) == (0, 0)
    assert "Warning" not in first.output + second.output
    runs = runs_in(uri)
    assert [run.info.run_name for run in runs] == ["gef", "mf"]
    client_of(uri).delete_experiment(runs[0].info.experiment_id)
    assert cli("sync", "mf")[0] == 0
    assert len(runs_in(uri, "test (2)")) == 1


def test_a_tracker_that_is_down_silent_or_locked_is_a_warning_and_sync_fills_in(uri, cli, caplog):
    file = sweep_file()
    with socket.create_server(("127.0.0.1", 0)) as silent:
        for port in free_port(), silent.getsockname()[1]:
            caplog.clear()
            server = f"http://user:secret@127.0.0.1:{port}"
            assert cli("run", file, *INLINE, "--tracking-uri", server)[0] == 0
            assert "does not answer" in caplog.text
            assert "secret" not in caplog.text
    assert cli("sync", "results/test")[0] == 0
    with closing(sqlite3.connect("results/mlflow.db")) as database:
        database.execute("BEGIN EXCLUSIVE")
        assert cli("run", file, *INLINE, "--set", "policy=[bf-ucb,gef]")[0] == 0
        assert "locked" in caplog.text
    assert "Sent 1 configuration." in cli("sync", "results/test")[1]
    assert len(runs_in(uri)) == 2


def test_a_file_store_is_refused_before_anything_runs(cli):
    status, output = cli("run", sweep_file(), "--tracking-uri", "./mlruns")
    assert (status, "sqlite:///" in output, Path("results").exists()) == (2, True, False)


@pytest.mark.skipif(
    Version(metadata.version("mlflow")) < Version("3.18"), reason="an older UI has other pages"
)
def test_the_ui_opens_on_charts_compares_two_runs_and_shows_the_report(uri, page):
    run_inline(sweep(policy=["bf-ucb", "gef"]), tracking=True, report=True)
    run_inline(sweep(5, 1, beta=[0.1, 0.2]) | {"name": "latest"}, "latest", tracking=True)
    runs = runs_in(uri)
    with started("bfray", "ui", "--port", free_port()) as ui:
        wait_until(lambda: "Ctrl-C" in ui.output)
        links = dict(re.findall(r"^  (\w+) +(http\S+)$", ui.output, re.MULTILINE))
        assert list(links) == ["latest", "test"]
        assert f"MLflow is at {links['latest']}" in ui.output
        link = links["test"]
        server = link.partition("/#")[0]
        page.route(lambda url: not url.startswith((server, "blob:")), lambda route: route.abort())
        # From the list of experiments, each opens on its runs.
        for name, run_name in ("test", "gef"), ("latest", "β=0.2, bf-ucb"):
            page.goto(f"{server}/#/experiments")
            page.get_by_role("link", name=name, exact=True).click()
            page.get_by_role("link", name=run_name, exact=True).wait_for()
        page.goto(link)
        page.wait_for_selector(".js-plotly-plot .scatterlayer .trace")
        ids = ",".join(f'"{run.info.run_id}"' for run in runs)
        page.goto(f'{server}/#/compare-runs?runs=[{ids}]&experiments=["1"]')
        page.get_by_text("Comparing 2 Runs").first.wait_for()
        page.get_by_role("cell", name="gef", exact=True).first.wait_for()
        assert [error for error in page.errors if not re.search(MLFLOWS_OWN, error)] == []
        page.goto(f"{server}/#/experiments/1/runs/{runs[1].info.run_id}")
        page.goto(f"{server}/{page.get_by_role('link', name='report.html').get_attribute('href')}")
        page.frame_locator("iframe").locator("#regret svg.marks").wait_for()
        page.goto("about:blank")
        family = ui.descendants()
        ui.send_signal(signal.SIGINT)
        assert ui.wait(30) == 130
        assert wait_until(lambda: not alive(family), 60)


def test_params_say_what_happens_in_the_world():
    [late], [still] = (
        read_sweep(sweep(environment=e)).configs for e in (DRAWN | {"delay": 50}, DRAWN)
    )
    assert params(late, 1)["world"] == "rewards arrive 50 rounds late"
    assert "world" not in params(still, 1)
