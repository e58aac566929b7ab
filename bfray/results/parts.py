"""Finished runs, a couple of hundred to a Parquet file with checksums, and an index of those."""

import logging
import time
import uuid
from collections.abc import Collection, Iterable, Mapping

import pyarrow as pa
import pyarrow.parquet as pq

from bfray.common.folder import Folder
from bfray.common.uploads import Upload, Uploads

log = logging.getLogger(__name__)

_PLACE = "store/runs"
_INDEX = "store/index.parquet"  # only a hint: it lists parts that will not grow, and may lag
_PART_BYTES = 1 << 22
_INDEX_SECONDS = 30.0


class Parts:
    """A part is only ever replaced by a longer one, so readers need no lock."""

    def __init__(self, folder: Folder, uploads: Uploads) -> None:
        self._folder, self._uploads = folder, uploads
        self._part_of: dict[str, str] = {}
        self._scanned: dict[str, int] = {}
        self._last_read: dict[str, pa.Scalar] = {}
        self._unsent: list[str] = []
        self._sent: list[tuple[Upload, str, list[str]]] = []  # with the part and its new runs
        self._indexed_at = time.monotonic()
        self._start_part()

    def __contains__(self, run_id: str) -> bool:
        return run_id in self._part_of

    def scan(self, repair: bool = False) -> None:
        """Find the runs stored since the last scan. `repair` sets damaged parts aside."""
        for name, size in _part_sizes(self._folder).items():
            if self._scanned.get(name) == size:
                continue
            self._scanned[name] = size
            if (records := _read_part(self._folder, name)) is not None:
                self._part_of |= dict.fromkeys(records, name)
                continue
            path = f"{_PLACE}/{name}"
            fix = "its runs are recomputed" if repair else "run the sweep again for its runs"
            log.warning("%s is damaged; %s.", self._folder.place(path), fix)
            if repair:
                self._folder.write(f"{path}.damaged", self._folder.read(path) or b"")
                self._folder.remove(path)

    def add(self, run_id: str, record: bytes) -> None:
        """The run is sent by the next `send` at the latest."""
        self._open[run_id] = record
        self._open_bytes += len(record)
        self._unsent.append(run_id)
        if self._open_bytes >= _PART_BYTES:
            self.send()
            self._start_part()

    def send(self) -> None:
        """Start to write the new runs, and count as stored those whose writing has ended."""
        if self._unsent:
            records = pa.array(self._open.values(), pa.large_binary())
            content = _to_parquet({"run_id": list(self._open), "record": records})
            upload = self._uploads.put(f"{_PLACE}/{self._open_name}", content)
            self._sent.append((upload, self._open_name, self._unsent))
            self._unsent = []
        sent, self._sent = self._sent, []
        for upload, name, run_ids in sent:
            if upload.is_done:
                self._part_of |= dict.fromkeys(run_ids, name)
            else:
                self._sent.append((upload, name, run_ids))
        if sent and time.monotonic() - self._indexed_at >= _INDEX_SECONDS:
            self._send_index()

    def close(self) -> None:
        """Add no more to the open part, so that the index can list it."""
        self.send()
        self._start_part()
        self._send_index()

    def load(self, run_ids: Iterable[str]) -> dict[str, bytes]:
        """The records of those runs that are stored."""
        wanted = {run_id for run_id in run_ids if run_id in self}
        found: dict[str, bytes] = {}
        records = self._last_read  # another thread may be loading too
        for run_id in sorted(wanted, key=self._part_of.__getitem__):
            if run_id not in records:
                self._last_read = records = _read_part(self._folder, self._part_of[run_id]) or {}
            if run_id in records:
                found[run_id] = records[run_id].as_py()
        return found

    def _start_part(self) -> None:
        self._open_name = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:12]}.part"
        self._open: dict[str, bytes] = {}
        self._open_bytes = 0

    def _send_index(self) -> None:
        growing = {self._open_name, *(name for _, name, _ in self._sent)}
        closed = {run_id: name for run_id, name in self._part_of.items() if name not in growing}
        if closed:
            content = _to_parquet({"run_id": list(closed), "part": list(closed.values())})
            self._uploads.put(_INDEX, content, durable=False)
        self._indexed_at = time.monotonic()


def find_record(folder: Folder, run_id: str) -> bytes | None:
    """Reads the part that the index names, or else those that it does not know."""
    index = _by_run(folder.read(_INDEX), "part") or {}
    named = [index[run_id].as_py()] if run_id in index else []
    known = {part.as_py() for part in index.values()}
    for name in named + [name for name in _part_sizes(folder) if name not in known]:
        if run_id in (records := _read_part(folder, name) or {}):
            return bytes(records[run_id].as_py())
    return None


def _part_sizes(folder: Folder) -> dict[str, int]:
    return {n: size for n, size in sorted(folder.sizes(_PLACE).items()) if n.endswith(".part")}


def _read_part(folder: Folder, name: str) -> dict[str, pa.Scalar] | None:
    return _by_run(folder.read(f"{_PLACE}/{name}"), "record")


def _to_parquet(columns: Mapping[str, Collection[object]]) -> bytes:
    file = pa.BufferOutputStream()
    pq.write_table(
        pa.table(columns),
        file,
        compression="zstd",
        use_dictionary=False,
        write_statistics=False,
        write_page_checksum=True,
    )
    return bytes(file.getvalue())


def _by_run(content: bytes | None, column: str) -> dict[str, pa.Scalar] | None:
    """None if the file is missing or damaged."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content or b""), page_checksum_verification=True)
        table = file.read(use_threads=False)
        return dict(zip(table["run_id"].to_pylist(), table[column], strict=True))
    except (pa.ArrowException, OSError, KeyError, ValueError):
        return None
