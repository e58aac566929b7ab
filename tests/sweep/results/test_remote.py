import json
import shutil
import signal
import subprocess
import sys
import threading
import time
import uuid

import fsspec
import pytest

import bfray
from bfray.common import lock
from bfray.common.locations import open_folder, path_of_file_uri
from tests.helpers import (
    answers,
    assert_same_tables,
    free_port,
    rounds_in,
    run_inline,
    started,
    sweep_file,
    wait_until,
)


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    port = free_port()
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path_factory.mktemp("s3"))
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "test")
        with started("moto_server", "--host", "127.0.0.1", "--port", port):
            wait_until(lambda: answers(port))
            files = fsspec.filesystem("s3", use_listings_cache=False)
            files.mkdir("bucket")
            yield files


@pytest.fixture
def uri(s3):
    return f"s3://bucket/{uuid.uuid4().hex}"


@pytest.mark.long
def test_a_sweep_on_s3_survives_kill_9_and_equals_a_local_one(s3, uri, cli):
    file = sweep_file('policy = ["bf-ucb", "gef"]', horizon=rounds_in(1), seeds=2)
    command = ("run", file, "--executor", "inline", "--out", uri)
    with started("bfray", *command, "--no-tracking") as driver:
        wait_until(lambda: s3.find(f"{uri}/store/runs"))
        driver.send_signal(signal.SIGSTOP)  # so that it cannot finish meanwhile
        status, output = cli(*command)
        assert (status, "another bfray driver" in output) == (2, True)
        driver.kill()
        driver.wait()
    status, output = cli(*command)
    assert (status, "already stored" in output) == (0, True)
    assert "Sent 0 configurations" in cli("sync", uri)[1]
    s3.get(uri, "fetched", recursive=True)
    assert s3.exists(f"{uri}/report.html")
    assert bfray.load(uri).curves.equals(run_inline(file, "local").curves)
    assert_same_tables("fetched", "local")


def test_a_driver_on_another_machine_counts_while_its_lease_changes(uri, monkeypatch):
    monkeypatch.setattr(lock, "_SILENCE_SECONDS", 2)
    folder, stop = open_folder(uri), threading.Event()

    def beat():
        while not stop.wait(0.1):
            folder.write("store/lock", json.dumps({"machine": "far", "beat": time.time()}).encode())

    beating = threading.Thread(target=beat)
    beating.start()
    try:
        wait_until(lambda: folder.read("store/lock"))
        with (
            pytest.raises(bfray.InputError, match="another bfray driver"),
            lock.driver_lock(folder),
        ):
            pass
    finally:
        stop.set()
        beating.join()
    with lock.driver_lock(folder):
        assert lock.has_driver(folder)
    assert not lock.has_driver(folder)


def test_a_driver_in_another_container_of_this_host_is_not_taken_for_dead(uri):
    container = ["unshare", "--pid", "--fork", "--mount-proc", "--kill-child"]
    if not shutil.which("unshare") or subprocess.run([*container, "true"]).returncode:
        pytest.skip("this account cannot make a namespace of process ids")
    script = (
        "import sys; from bfray.common import lock, locations\n"
        "print(lock.has_driver(locations.open_folder(sys.argv[1])))"
    )
    with lock.driver_lock(open_folder(uri)):
        seen = subprocess.check_output([*container, sys.executable, "-c", script, uri], text=True)
    assert seen == "True\n"


def test_a_browser_shows_a_page_in_a_bucket(s3, uri):
    types = {"report.html": "text/html", "figures/a.png": "image/png", "runs.csv": "text/csv"}
    for name, content_type in types.items():
        open_folder(uri).write(name, b"x")
        bucket, key, _ = s3.split_path(f"{uri}/{name}")
        assert s3.call_s3("head_object", Bucket=bucket, Key=key)["ContentType"] == content_type


def test_a_file_uri_is_read_as_its_system_would_or_refused(monkeypatch):
    for uri in "file:///tmp/a%20b", "FILE://localhost/tmp/a%20b":
        assert open_folder(uri).location == "/tmp/a b"
    for uri, words in ("file://results/out", "three slashes"), ("file:///tmp/a#1", "%23"):
        with pytest.raises(bfray.InputError, match=words):
            open_folder(uri)
    nturl2path = pytest.importorskip("nturl2path")  # This is what Python uses on Windows.
    monkeypatch.setattr("urllib.request.url2pathname", nturl2path.url2pathname)
    assert path_of_file_uri("file:///C:/x/a%20b") == r"C:\x\a b"


def test_a_foreign_prefix_a_missing_bucket_and_an_unknown_scheme_are_refused(s3, uri, cli):
    s3.pipe(f"{uri}/photos/cat.jpg", b"cat")
    for out, words in (uri, "not bfray's"), ("s3://absent/x", "absent"), ("s9://x/y", "s9"):
        status, output = cli("run", sweep_file(), "--out", out)
        assert (status, words in output) == (2, True), output
    assert len(s3.find(uri)) == 1
