"""A real S3 server that goes away for a while, and a driver that is paused."""

import json
import signal
import threading
import time
import uuid

import fsspec
import pytest

from bfray.common import bucket, lock
from bfray.common.errors import InputError, StorageError
from bfray.common.locations import open_folder
from tests.helpers import assert_same_tables, rounds_in, run_inline, started, sweep_file, wait_until
from tests.servers import S3_ACCOUNT, Relay, seaweedfs

INLINE = ("--executor", "inline", "--no-tracking", "--no-report")


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("seaweedfs"))
        with seaweedfs() as port_and_files:
            yield port_and_files


@pytest.fixture
def files(server):
    return server[1]


@pytest.fixture
def relay(server, monkeypatch):
    with Relay(server[0]) as relay:
        # Botocore's own tries would only make the outage that these tests need longer.
        options = S3_ACCOUNT | {"config_kwargs": {"retries": {"total_max_attempts": 1}}}
        options["endpoint_url"] = relay.url
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        monkeypatch.setenv("FSSPEC_S3", json.dumps(options))
        yield relay


@pytest.fixture
def uri():
    return f"s3://bucket/{uuid.uuid4().hex}"


def test_a_sweep_rides_out_a_bucket_that_refuses_connections(relay, files, uri):
    file = sweep_file(horizon=rounds_in(0.5), seeds=8)
    with started("bfray", "run", file, *INLINE, "--out", uri) as driver:
        wait_until(lambda: files.find(f"{uri}/store/runs"))
        relay.close()
        wait_until(lambda: "Trying again for up to 10 minutes" in driver.output)
        time.sleep(3)
        relay.open()
        assert driver.wait() == 0
    assert (driver.output.count("does not answer"), "answers again" in driver.output) == (1, True)
    files.get(uri, "fetched", recursive=True)
    run_inline(file, "local")
    assert_same_tables("fetched", "local")


def test_the_wait_has_an_end_and_is_only_for_a_bucket_that_has_answered(relay, uri, monkeypatch):
    folder, interrupted = open_folder(uri), open_folder(uri)
    for each in folder, interrupted:
        each.write("a", b"1")
    relay.rule = lambda _: "403 Forbidden"
    with pytest.raises(StorageError, match="cannot write"):
        folder.write("b", b"1")
    relay.close()
    with pytest.raises(InputError, match="cannot read"):
        open_folder(uri).read("a")
    threading.Timer(1, interrupted.stop_waiting).start()
    with pytest.raises(StorageError, match="cannot write"):
        interrupted.write("b", b"1")
    monkeypatch.setattr(bucket, "_OUTAGE_SECONDS", 1)
    with pytest.raises(StorageError, match="what was stored before is kept"):
        folder.write("b", b"1")


def test_a_driver_that_wakes_without_its_lease_stops(relay, files, uri, monkeypatch):
    def contents():
        return {name: files.cat_file(name) for name in files.find(uri) if "store/beat" not in name}

    file = sweep_file(horizon=rounds_in(0.5), seeds=1000)
    with started("bfray", "run", file, *INLINE, "--out", uri) as paused:
        wait_until(lambda: files.find(f"{uri}/store/runs"))
        # An upload that has passed its check cannot be called back, so the pause comes between two.
        relay.close()
        wait_until(lambda: "does not answer" in paused.output)
        paused.send_signal(signal.SIGSTOP)
        relay.open()
        monkeypatch.setattr(lock, "_machine", lambda: "another machine")
        with lock.driver_lock(folder := open_folder(uri)):
            before = contents()
            paused.send_signal(signal.SIGCONT)
            assert paused.wait(60) == 1
            assert contents() == before
            folder.write("still-mine", b"1")
    assert "another bfray driver took over" in paused.output
    assert "Traceback" not in paused.output
