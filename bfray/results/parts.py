"""Finished runs, a couple of hundred to a Parquet file with checksums."""

import logging
import time
import uuid
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.parquet as pq

from bfray.common.folder import Folder

log = logging.getLogger(__name__)

_PLACE = "store/runs"
_PART_BYTES = 1 << 22


class Parts:
    """A part is only ever replaced by a longer one, so readers need no lock."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._part_of: dict[str, str] = {}
        self._scanned: dict[str, int] = {}
        self._last_read: dict[str, pa.Scalar] = {}
        self._start_part()

    def __contains__(self, run_id: str) -> bool:
        return run_id in self._part_of

    def scan(self, repair: bool = False) -> None:
        """Find the runs stored since the last scan. `repair` sets damaged parts aside."""
        for name, size in sorted(self._folder.sizes(_PLACE).items()):
            if not name.endswith(".part") or self._scanned.get(name) == size:
                continue
            self._scanned[name] = size
            if (records := self._read(name)) is not None:
                self._part_of |= dict.fromkeys(records, name)
                continue
            path = f"{_PLACE}/{name}"
            fix = "its runs are recomputed" if repair else "run the sweep again for its runs"
            log.warning("%s is damaged; %s.", self._folder.place(path), fix)
            if repair:
                self._folder.write(f"{path}.damaged", self._folder.read(path) or b"")
                self._folder.remove(path)

    def add(self, run_id: str, record: bytes) -> None:
        """The run is stored by the next `flush` at the latest."""
        self._open[run_id] = record
        self._open_bytes += len(record)
        self._unsaved.append(run_id)
        if self._open_bytes >= _PART_BYTES:
            self.flush()
            self._start_part()

    def flush(self) -> None:
        if not self._unsaved:
            return
        records = pa.array(self._open.values(), pa.large_binary())
        with self._folder.writing(f"{_PLACE}/{self._open_name}") as file:
            pq.write_table(
                pa.table({"run_id": list(self._open), "record": records}),
                file,
                compression="zstd",
                use_dictionary=False,
                write_statistics=False,
                write_page_checksum=True,
            )
        self._part_of |= dict.fromkeys(self._unsaved, self._open_name)
        self._unsaved.clear()

    def load(self, run_ids: Iterable[str]) -> dict[str, bytes]:
        """The records of those runs that are stored."""
        wanted = {run_id for run_id in run_ids if run_id in self}
        found: dict[str, bytes] = {}
        for run_id in sorted(wanted, key=self._part_of.__getitem__):
            if run_id not in self._last_read:
                self._last_read = self._read(self._part_of[run_id]) or {}
            if run_id in self._last_read:
                found[run_id] = self._last_read[run_id].as_py()
        return found

    def _start_part(self) -> None:
        self._open_name = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:12]}.part"
        self._open: dict[str, bytes] = {}
        self._open_bytes = 0
        self._unsaved: list[str] = []

    def _read(self, name: str) -> dict[str, pa.Scalar] | None:
        data = self._folder.read(f"{_PLACE}/{name}")
        try:
            file = pq.ParquetFile(pa.BufferReader(data or b""), page_checksum_verification=True)
            table = file.read(use_threads=False)
            return dict(zip(table["run_id"].to_pylist(), table["record"], strict=True))
        except (pa.ArrowException, OSError, KeyError, ValueError):
            return None
