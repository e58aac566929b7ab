"""A team's own database and server, with wrong passwords, other versions and refusals."""

import math
import os
import sqlite3
import sys
import time
from contextlib import closing
from importlib import metadata
from pathlib import Path

import pytest
import sqlalchemy

from bfray import InputError
from bfray.sweep.tracking import bulk, content, runs
from bfray.sweep.tracking.client import open_client, runs_of
from bfray.sweep.tracking.database import mark_as_ours, prepare_schema
from bfray.sweep.tracking.tracker import Tracker
from tests.helpers import CHECKOUT, free_port, run_inline, sweep, sweep_file, wait_until
from tests.plugins.test_user_code import write_policy
from tests.servers import PASSWORD, Relay, mlflow_server, postgresql
from tests.sweep.tracking.test_mlflow import INLINE, client_of, runs_in
from tests.sweep.tracking.test_sharing import sync


@pytest.fixture(scope="module")
def new_database(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("postgresql"))
        with postgresql() as make:
            yield make


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("server")
    open_client(store := f"sqlite:///{folder}/mlflow.db")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        with mlflow_server(store, folder / "artifacts") as port:
            yield port


def make_an_older_store(uri):
    """By MLflow's own migrations, stopped early."""
    from alembic import command
    from mlflow.store.db import utils

    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool)
    utils.InitialBase.metadata.create_all(engine)
    with engine.begin() as connection:
        (config := utils._get_alembic_config(uri)).attributes["connection"] = connection
        command.upgrade(config, "+20")
    return lambda: sqlalchemy.inspect(engine).get_table_names()


@pytest.mark.parametrize("kind", ["postgresql", "sqlite"])
def test_a_store_of_another_mlflow_is_never_migrated(kind, request, cli, caplog):
    uri = f"sqlite:///{Path('team.db').absolute()}"
    if kind == "postgresql":
        uri = request.getfixturevalue("new_database")("older")
    tables = make_an_older_store(uri)
    before = tables()
    assert cli("run", sweep_file(), *INLINE, "--tracking-uri", uri)[0] == 0
    assert ("mlflow db upgrade" in caplog.text, "bfray sync" in caplog.text) == (True, True)
    if kind == "sqlite":
        status, output = cli("ui", "--tracking-uri", uri)
        assert (status, "leaves it alone" in output) == (2, True)
    assert tables() == before
    if kind == "sqlite":  # One that bfray made follows the installed MLflow.
        mark_as_ours(Path("team.db"))
        assert sync("results/test", uri).logged == 1


def test_artifacts_of_a_database_outlive_a_job(new_database, monkeypatch, tmp_path, caplog):
    (job := tmp_path / "runtime_resources/working_dir_files/_ray_pkg_1").mkdir(parents=True)
    monkeypatch.chdir(job)
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    uri = new_database("lasting")
    run_inline(sweep(policy=["gef", "mf"]), None, tracking=True, tracking_uri=uri)
    lasting = tmp_path / "home/bfray-results/mlflow-artifacts"
    assert [run.info.status for run in runs_in(uri)] == ["FINISHED"] * 2
    assert (len(list(lasting.rglob("seeds.csv"))), list(job.iterdir())) == (2, [])
    assert caplog.text.count(f"artifacts in {lasting}") == 1


@pytest.mark.parametrize("form", ["ana:hunter/hunter@{}", "ana@{}?password=hunter/hunter"])
def test_a_wrong_password_is_named_and_never_shown(form, new_database, cli, caplog):
    scheme, _, rest = new_database(f"login{len(form)}").partition(f"ana:{PASSWORD}@")
    run_inline(sweep())
    status, output = cli("sync", "out", "--tracking-uri", scheme + form.format(rest))
    assert (status, "password authentication failed" in caplog.text) == (1, True)
    assert "Put your credentials back" in caplog.text
    assert "hunter" not in output + caplog.text


def test_refusals_are_waited_out_and_lose_no_metric(server, cli, monkeypatch):
    asked, refusals = [], {"log-batch": ["503 Busy"] * 3, "runs/search": ["429 Slow down"] * 2}
    refusals["runs/create"] = ["429 Slow down\r\nRetry-After: 2"] * 2

    def refuse(path):
        asked.append((path, time.monotonic()))
        return next((left.pop() for call, left in refusals.items() if call in path and left), None)

    monkeypatch.setenv("MLFLOW_ENABLE_ASYNC_LOGGING", "true")
    store = run_inline(sweep() | {"name": "refused"})._store
    with Relay(server, refuse) as relay:
        assert cli("sync", "out", "--tracking-uri", relay.url)[0] == 0
    (run,) = runs_in(f"http://127.0.0.1:{server}", "refused")
    assert run.data.metrics.keys() == {p[0] for p in content.points(store, *store.sweep.configs)}
    assert not any(refusals.values())
    first, second, third = (at for path, at in asked if "runs/create" in path)
    assert min(second - first, third - second) >= 2


@pytest.mark.parametrize("is_done_anyway", [False, True])
def test_a_gateway_that_fails_while_something_is_created_doubles_nothing(
    server, cli, is_done_anyway
):
    name, asked = f"gateway {is_done_anyway}", []
    failures = {
        "experiments/create": ["502 Bad Gateway"],
        "runs/create": ["504 Timeout", "502 Bad Gateway", "503 Busy\r\nRetry-After: 1.5"],
        "delete-tag": ["503 Busy"],
        "log-batch": ["429 Slow down\r\nRetry-After: 0.5"],
    }

    def fail(path):
        asked.append((path, time.monotonic()))
        return next((left.pop() for call, left in failures.items() if call in path and left), None)

    run_inline(sweep(5, 2, policy=["gef", "mf", "ucb1"]) | {"name": name})
    with Relay(server, fail, passes_refused=is_done_anyway) as relay:
        assert cli("sync", "out", "--tracking-uri", relay.url)[0] == 0
    assert not any(failures.values())
    logged = runs_in(f"http://127.0.0.1:{server}", name)
    assert [(r.info.run_name, r.info.status) for r in logged] == [
        (policy, "FINISHED") for policy in ("gef", "mf", "ucb1")
    ]
    assert not any(runs.LACKS_FILES in run.data.tags for run in logged)
    creations = [at for path, at in asked if "runs/create" in path]
    assert len(creations) == (3 if is_done_anyway else 6)
    assert is_done_anyway or creations[-1] - creations[0] >= 1.5


def test_our_own_store_follows_an_upgrade_of_mlflow():
    from alembic import command
    from mlflow.store.db import utils

    def set_version(version):
        with closing(sqlite3.connect("mlflow.db")) as database, database:
            database.execute("UPDATE alembic_version SET version_num = ?", [version])

    run_inline(sweep())
    sync("out", uri := f"sqlite:///{Path('mlflow.db').absolute()}")
    engine = sqlalchemy.create_engine(uri, poolclass=sqlalchemy.NullPool)
    with engine.begin() as connection:
        (config := utils._get_alembic_config(uri)).attributes["connection"] = connection
        command.downgrade(config, "-1")
    prepare_schema(uri)  # MLflow's client would migrate only if a whole table were missing.
    assert utils._get_schema_version(engine) == utils._get_latest_schema_revision()
    assert sync("out", uri).logged == 0
    set_version("from the future")
    with pytest.raises(InputError, match="a later MLflow"):
        prepare_schema(uri)


@pytest.mark.skipif(sys.platform != "linux", reason="it looks into /proc")
def test_the_helper_leaves_standard_input_free_for_the_libraries_that_it_imports():
    run_inline(sweep())
    with Tracker("out", f"http://127.0.0.1:{free_port()}", Path.cwd()) as tracker:
        wait_until(lambda: os.readlink(f"/proc/{tracker._helper.pid}/fd/0") == os.devnull, 30)
        assert "does not answer" in tracker.finish().error


def test_a_connection_that_drops_does_not_end_a_sync(server, cli):
    drops = [ConnectionResetError] * 2

    def drop(path):
        if "runs/create" in path and drops:
            raise drops.pop()

    run_inline(sweep(5) | {"name": "dropped"})
    with Relay(server, drop) as relay:
        assert (cli("sync", "out", "--tracking-uri", relay.url)[0], drops) == (0, [])
    assert [r.info.status for r in runs_in(f"http://127.0.0.1:{server}", "dropped")] == ["FINISHED"]


def test_a_server_that_asks_for_an_hour_is_left_for_a_later_sync(server, cli, caplog):
    run_inline(sweep())
    with Relay(server, lambda _: "429 Slow down\r\nRetry-After: 3600") as relay:
        assert cli("sync", "out", "--tracking-uri", relay.url)[0] == 1
    assert "left alone for 3600 s" in caplog.text


def test_a_server_gets_several_requests_at_a_time_and_the_runs_keep_their_order(server):
    waiting, most = set(), []

    def linger(path):
        waiting.add(me := object())
        most.append(len(waiting))
        time.sleep(0.3 * ("runs/create" in path))
        waiting.remove(me)

    results = run_inline(sweep(5, 2, beta=[step / 20 for step in range(8)]) | {"name": "many"})
    with Relay(server, linger) as relay:
        assert sync("out", relay.url).logged == 8
    logged = sorted(runs_in(f"http://127.0.0.1:{server}", "many"), key=lambda r: r.info.start_time)
    assert [run.data.tags[runs.CONFIG_ID] for run in logged] == [*results.summary["config_id"]]
    assert max(most) > 4


def test_sync_repairs_a_finished_run_that_lacks_metrics(monkeypatch):
    uri, points = f"sqlite:///{Path('mlflow.db').absolute()}", content.points
    run_inline(sweep())
    with monkeypatch.context() as patch:
        patch.setattr(content, "points", lambda *arguments: points(*arguments)[1000:])
        sync("out", uri)
    (broken,) = runs_in(uri)
    client_of(uri).set_tag(broken.info.run_id, "verdict", "odd")
    assert [sync("out", uri).logged for _ in range(2)] == [1, 0]
    (whole,) = runs_in(uri)
    assert whole.data.metrics.keys() > broken.data.metrics.keys()
    assert whole.data.tags["verdict"] == "odd"


def everything_in(store):
    """Every row of every table, and every artifact, with ids and times made comparable."""
    with closing(sqlite3.connect(store)) as database:
        ids = database.execute("SELECT run_uuid FROM runs ORDER BY start_time").fetchall()
        database.executescript(
            "UPDATE runs SET end_time = end_time >= start_time;"
            "UPDATE experiments SET creation_time = 0, last_update_time = 0;"
            "UPDATE tags SET value = '' WHERE key = 'bfray.attached';"
            + "".join(
                f"UPDATE {table} SET timestamp = timestamp - "
                f"(SELECT start_time FROM runs WHERE run_uuid = {table}.run_uuid);"
                for table in ("metrics", "latest_metrics")
            )
            + "UPDATE runs SET start_time = 0;"
        )
        lines = list(database.iterdump())
    lines += [f"{f} {f.read_bytes()}" for f in store.parent.glob("*-artifacts/**/*.*")]
    text = "\n".join(lines).replace(str(store.parent), "")
    for number, (run_id,) in enumerate(ids):
        text = text.replace(run_id, f"run {number}")
    return sorted(text.splitlines())


def test_runs_written_in_bulk_are_as_the_client_writes_them(monkeypatch, tmp_path):
    uri = f"sqlite:///{tmp_path}/bulk/mlflow.db"
    if not isinstance(runs_of(open_client(uri), uri, lambda: None), bulk.BulkRuns):
        pins = (CHECKOUT / "constraints.txt").read_text().splitlines()
        assert f"mlflow=={metadata.version('mlflow')}" not in pins, (
            "add its schema to KNOWN_SCHEMAS"
        )
        pytest.skip("this MLflow's schema is written through the client")
    write_policy("1 / 0")
    means = {"it's (β)": [0.9, 0.5], "b": [0.6]}
    run_inline(sweep(50, 3, {"means": means}, policy=["gef", "mine:Mine", "ucb1"]))
    odd = [("odd", value, step) for step, value in enumerate([math.inf, -math.inf, 1.0, math.nan])]
    points = content.points
    monkeypatch.setattr(content, "points", lambda *a: [*points(*a), *odd, ("far", 1.0, 10**12)])
    with monkeypatch.context() as patch:
        patch.setattr(runs, "Param", None)  # The client's path would fail without it.
        assert sync("out", uri).logged == 3
    with monkeypatch.context() as patch:
        patch.setattr(bulk, "KNOWN_SCHEMAS", set())
        assert sync("out", f"sqlite:///{tmp_path}/client/mlflow.db").logged == 3
    client = open_client(uri)
    read = [
        way.of_experiment("1") for way in (runs_of(client, uri, print), runs.Runs(client, print))
    ]
    assert [vars(run) for run in read[0]] == [vars(run) for run in read[1]]
    in_bulk, by_client = (everything_in(tmp_path / k / "mlflow.db") for k in ("bulk", "client"))
    assert in_bulk == by_client
    assert len(in_bulk) > 1000
