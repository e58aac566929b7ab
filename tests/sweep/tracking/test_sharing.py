"""A store that other folders and people write to as well. Syncs run in this process, for speed."""

import shutil
import socket
import sqlite3
import sys
from contextlib import closing
from pathlib import Path

import pytest
from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import PERMISSION_DENIED
from mlflow.store.entities import PagedList
from mlflow.tracking import MlflowClient

from bfray.common.errors import InputError
from bfray.sweep.tracking import ui
from bfray.sweep.tracking.client import open_client
from bfray.sweep.tracking.experiment import Experiment
from bfray.sweep.tracking.target import resolve_uri, sqlalchemy_uri
from tests.helpers import run_inline, sweep, sweep_file
from tests.sweep.tracking.test_mlflow import INLINE, runs_in

NOTE = "mlflow.note.content"


@pytest.fixture
def uri(tmp_path):
    return f"sqlite:///{tmp_path}/team/mlflow.db"


@pytest.fixture
def client(uri):
    return open_client(uri)


def sync(out, uri):
    return Experiment(str(out), uri, Path.cwd(), lambda: None).sync(is_last=True)


def log(out, uri, seeds=2, name="test", **grid):
    run_inline(sweep(horizon=5, seeds=seeds, **grid) | {"name": name}, out)
    return sync(out, uri)


def seen(uri):
    return [(run.info.run_name, run.data.params.get("seeds")) for run in runs_in(uri)]


def everything(client, run):
    files = Path(run.info.artifact_uri.removeprefix("file://")).rglob("*.*")
    return client.get_run(run.info.run_id).to_dictionary(), {f: f.read_bytes() for f in files}


@pytest.mark.parametrize("second", ["elsewhere", "a copy", "the same path on another machine"])
def test_another_folders_runs_and_description_are_left_alone(uri, client, second):
    log("ana", uri, seeds=4)
    (theirs,) = runs_in(uri)
    before = everything(client, theirs), client.get_experiment("1").tags[NOTE]
    out = "ana" if "same path" in second else "bo"
    if second == "a copy":
        shutil.copytree("ana", out)
        assert sync(out, uri).logged == 0
    elif out == "ana":
        shutil.rmtree(out)
    for seeds in 1, 2:
        log(out, uri, seeds)
    assert (everything(client, theirs), client.get_experiment("1").tags[NOTE]) == before
    first, (name, seeds) = seen(uri)
    assert (first, name.startswith("bf-ucb ("), seeds) == (("bf-ucb", "4"), True, "2")


def test_a_moved_folder_keeps_its_runs(uri):
    log("here", uri)
    Path("here").rename("there")
    log("there", uri, seeds=3)
    assert seen(uri) == [("bf-ucb", "3")]


def test_a_folder_and_runs_of_the_first_release_still_belong_together(uri, client):
    run_inline(sweep())
    Path("out/.bfray").write_bytes(b"")
    log("out", uri)
    for tag in "bfray.host", "bfray.name":
        client.delete_tag(runs_in(uri)[0].info.run_id, tag)
    assert sync("out", uri).logged == 0
    log("out", uri, seeds=3)
    assert seen(uri) == [("bf-ucb", "3")]


def test_what_a_person_wrote_survives_more_seeds(uri, client):
    log("out", uri, policy=["gef", "mf"])
    gef, mf = runs_in(uri)
    written = {"verdict": "ship it", NOTE: f"{gef.data.tags[NOTE]} Mind the tail."}
    for key, value in written.items():
        client.set_tag(gef.info.run_id, key, value)
    client.update_run(gef.info.run_id, name="best")
    client.log_text(mf.info.run_id, "my analysis", "mine.txt")
    client.set_experiment_tag("1", NOTE, "Our study")
    log("out", uri, seeds=3, policy=["gef", "mf"])
    sync("out", uri)
    assert seen(uri) == [("best", "3"), ("mf", "3"), ("mf (replaced)", "2")]
    best, new, _ = runs_in(uri)
    assert written.items() <= best.data.tags.items()
    assert best.info.run_id in new.data.tags[NOTE]
    assert client.get_experiment("1").tags[NOTE] == "Our study"


def test_an_account_that_may_not_delete_can_sync(uri, monkeypatch):
    def refuse(*_):
        raise MlflowException("Permission denied", PERMISSION_DENIED)

    monkeypatch.setattr(MlflowClient, "delete_run", refuse)
    log("out", uri)
    assert log("out", uri, seeds=3).error is None
    assert sync("out", uri).logged == 0
    assert seen(uri) == [("bf-ucb", "3"), ("bf-ucb (replaced)", "2")]


def test_a_run_on_two_pages_is_not_its_own_duplicate(uri, monkeypatch):
    monkeypatch.setattr("bfray.sweep.tracking.bulk.KNOWN_SCHEMAS", set())
    log("out", uri)
    before, search = runs_in(uri)[0].info.run_id, MlflowClient.search_runs

    def twice(*arguments, page_token=None, **options):
        return PagedList(search(*arguments, **options), None if page_token else "more")

    monkeypatch.setattr(MlflowClient, "search_runs", twice)
    assert sync("out", uri).logged == 0
    assert [run.info.run_id for run in runs_in(uri)] == [before]


def test_an_artifact_store_that_fails_holds_back_no_metric(uri, client, monkeypatch):
    client.create_experiment("test", "s3://bucket/artifacts")
    with monkeypatch.context() as patch:
        patch.setitem(sys.modules, "boto3", None)
        assert "needs the module boto3" in log("out", uri, policy=["gef", "mf"]).error
    runs = runs_in(uri)
    assert [(r.info.status, "regret" in r.data.metrics) for r in runs] == [("FINISHED", True)] * 2
    uploaded = []
    monkeypatch.setattr(
        MlflowClient,
        "log_artifacts",
        lambda _, run, folder: uploaded.extend(Path(folder).iterdir()),
    )
    assert sync("out", uri).error is None
    assert [file.name for file in uploaded].count("seeds.csv") == 2


@pytest.mark.parametrize("change", [{"policy": "mf"}, {"name": "renamed"}])
def test_only_this_folders_leftovers_are_closed(uri, client, change):
    for out in "out", "other":
        log(out, uri)
    for run in (runs := runs_in(uri)):
        client.update_run(run.info.run_id, status="RUNNING")
    log("out", uri, **change)
    assert [client.get_run(run.info.run_id).info.status for run in runs] == ["KILLED", "RUNNING"]
    log("out", uri)
    assert client.get_run(runs[0].info.run_id).info.status == "FINISHED"


@pytest.mark.parametrize("carry", [shutil.move, shutil.copytree])
def test_a_local_store_works_wherever_it_now_is(tmp_path, carry):
    old, new = tmp_path / "old 100%", tmp_path / "new é"
    uris = [resolve_uri(None, project / "results") for project in (old, new)]
    log(old / "out", uris[0], policy=["gef", "mf"])
    carry(old, new)
    before = {file: file.read_bytes() for file in old.rglob("*") if file.is_file()}
    log(new / "out", uris[1], seeds=3, policy="mf")
    assert {file: file.read_bytes() for file in old.rglob("*") if file.is_file()} == before
    shutil.rmtree(old, ignore_errors=True)
    uri = sqlalchemy_uri(new / "results/mlflow.db")
    assert seen(uri) == [("gef", "2"), ("mf", "3")]
    for run in runs_in(uri):
        files = MlflowClient(uri).list_artifacts(run.info.run_id)
        assert {"seeds.csv", "summary.csv"} <= {file.path for file in files}


def test_the_environment_can_name_the_experiment(uri, monkeypatch):
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "/Shared/study")
    log("out", uri)
    monkeypatch.delenv("MLFLOW_EXPERIMENT_NAME")
    monkeypatch.setenv("MLFLOW_EXPERIMENT_ID", "1")
    log("other", uri)
    assert len(runs_in(uri, "/Shared/study")) == 2


def test_a_platforms_address_runs_the_sweep_and_names_its_plugin(cli, monkeypatch, caplog):
    for address in "azureml://a.invalid/mlflow", "arn:aws:sagemaker:x:1:mlflow-tracking-server/y":
        monkeypatch.setenv("MLFLOW_TRACKING_URI", address)
        assert cli("run", sweep_file(), *INLINE)[0] == 0
    assert ("azureml-mlflow" in caplog.text, "sagemaker-mlflow" in caplog.text) == (True, True)


def test_an_unknown_scheme_is_refused_unless_a_plugin_takes_it(monkeypatch):
    with pytest.raises(InputError, match="plugin"):
        resolve_uri("ours://store", Path())
    Path("ours-1.dist-info").mkdir()
    Path("ours-1.dist-info/entry_points.txt").write_text("[mlflow.tracking_store]\nours = a:b")
    monkeypatch.syspath_prepend(".")
    assert resolve_uri("ours://store", Path()) == "ours://store"


def test_a_store_is_made_even_if_mlflows_private_names_are_gone(uri, monkeypatch):
    def gone():
        raise ImportError

    monkeypatch.setattr("bfray.sweep.tracking.client._empty_store", gone)
    open_client(uri).create_experiment("made")
    with closing(sqlite3.connect("team/mlflow.db")) as database:
        assert ("made",) in database.execute("SELECT name FROM experiments").fetchall()


def test_the_link_passes_over_a_port_that_is_taken(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        monkeypatch.setattr(ui, "_PORTS", range(port, port + 50))
        assert int(ui.local_link("1").split(":")[2].split("/")[0]) > port
