import itertools
import threading
import time
import uuid
from pathlib import Path

import polars as pl
import pytest

from bfray.common import folder as folders
from bfray.common import uploads as uploading
from bfray.common.errors import StorageError
from bfray.common.folder import LocalFolder
from bfray.common.locations import open_folder
from bfray.common.uploads import Uploads
from bfray.sweep.results import parts
from tests.helpers import run_inline, sweep, wait_until


class Gated(LocalFolder):
    """No write ends until the gate is opened."""

    def __init__(self):
        super().__init__(Path("out"))
        self.gate, self.begun = threading.Event(), []

    def write(self, name, data, durable=True):
        self.begun.append((name, data))
        self.gate.wait()
        super().write(name, data, durable)


def test_files_go_side_by_side_and_only_the_latest_content_waits():
    uploads = Uploads(folder := Gated())
    for name in "abc":
        uploads.put(name, b"1")
    wait_until(lambda: len(folder.begun) == 3)
    for content in b"2", b"3":
        uploads.put("a", content)
    uploads.put("b", None)
    assert uploads.unwritten("a") == b"3"
    folder.gate.set()
    uploads.wait()
    assert folder.begun[3:] == [("a", b"3")]
    assert [folder.read(name) for name in "abc"] == [b"3", None, b"1"]


def test_the_caller_waits_once_the_memory_is_used_up(monkeypatch):
    monkeypatch.setattr(uploading, "_MOST_BYTES", 30)
    uploads = Uploads(folder := Gated())
    caller = threading.Thread(target=lambda: [uploads.put(name, bytes(10)) for name in "abcde"])
    caller.start()
    wait_until(lambda: len(folder.begun) == 3)
    caller.join(0.2)
    assert (caller.is_alive(), len(folder.begun)) == (True, 3)
    folder.gate.set()
    caller.join()
    uploads.wait()
    assert sorted(folder.sizes()) == list("abcde")


def test_a_failed_write_reaches_the_caller():
    Path("out").write_text("a file, where a folder should be")
    uploads = Uploads(open_folder("out"))
    uploads.put("a", b"1")
    with pytest.raises(StorageError, match="cannot write"):
        uploads.wait()


def test_no_object_in_a_bucket_is_rewritten_within_a_second(monkeypatch):
    from fsspec.implementations.memory import MemoryFileSystem

    times, put = {}, MemoryFileSystem.put_file

    def noting(files, source, target, **options):
        times.setdefault(target, []).append(time.monotonic())
        put(files, source, target, **options)

    monkeypatch.setattr(MemoryFileSystem, "put_file", noting)
    monkeypatch.setattr("bfray.sweep.execution.inline.call_seconds", lambda _: 0)
    monkeypatch.setattr("bfray.sweep.execution.driver._FLUSH_SECONDS", 0)
    results = run_inline(sweep(horizon=10**6, seeds=6), f"memory://{uuid.uuid4().hex}")
    gaps = [b - a for moments in times.values() for a, b in itertools.pairwise(moments)]
    assert (results.runs.height, len(gaps) > 0, min(gaps) >= 1) == (6, True, True)


def test_a_file_that_a_reader_holds_open_is_replaced_once_it_lets_go(monkeypatch):
    refusals, replace = [PermissionError(13, "in use")] * 3, Path.replace

    def as_on_windows(draft, target):
        if refusals:
            raise refusals.pop()
        return replace(draft, target)

    monkeypatch.setattr(folders, "_OPEN_FILES_BLOCK", True)
    monkeypatch.setattr(Path, "replace", as_on_windows)
    open_folder("out").write("a", b"1")
    assert (refusals, Path("out/a").read_bytes()) == ([], b"1")


@pytest.mark.parametrize("index", [None, b"", b"damaged"])
def test_a_trace_reads_one_part_and_does_without_the_index(index, cli, monkeypatch):
    monkeypatch.setattr(parts, "_PART_BYTES", 1)
    monkeypatch.setattr("bfray.sweep.results.blocks._MOST_BYTES_WITH_DETAILS", 1)
    run_ids = run_inline(sweep(seeds=8)).runs["run_id"]
    files = sorted(Path("out/store/runs").iterdir())
    assert len(files) == 8
    # Its part is in the middle, so no search can come upon it first by luck.
    (seed,) = pl.read_parquet(files[4])["first_seed"]
    if index is not None:
        Path("out/store/index.parquet").write_bytes(index)
    read, read_part = [], parts._read_part
    monkeypatch.setattr(parts, "_read_part", lambda *a: read.append(a[1]) or read_part(*a))
    assert cli("trace", "out", run_ids[seed], "--out", "trace.parquet")[0] == 0
    assert pl.read_parquet("trace.parquet").height == 2000
    assert read == [file.name for file in (files[4:5] if index is None else files[:5])]
