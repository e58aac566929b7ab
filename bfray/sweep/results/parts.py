"""Blocks of finished runs, several to a Parquet file with checksums, and an index of those files.

Versions 1 and 2 of the folder have a run's id and its `Record` in each row. Such a row is read as
a block of one run.
"""

import logging
import time
import uuid
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial

import pyarrow as pa
import pyarrow.parquet as pq

from bfray.common.errors import InputError
from bfray.common.folder import Folder
from bfray.common.uploads import Upload, Uploads
from bfray.sweep.results.blocks import Block
from bfray.sweep.spec.model import split_run_id

log = logging.getLogger(__name__)

_PLACE = "store/runs"
_INDEX = "store/index.parquet"  # only a hint: it lists parts that will not grow, and may lag
_KEYS = {"config_id": pa.string(), "first_seed": pa.int64(), "runs": pa.int64()}
_SCHEMA = pa.schema(_KEYS | dict.fromkeys(["finals", "reduced", "details"], pa.large_binary()))
_PART_BYTES = 1 << 22
_REWRITTEN_BYTES = 1 << 18  # A smaller part is written again with the next blocks added.
_PARTS_IN_MEMORY = 8
_INDEX_SECONDS = 60.0


@dataclass(slots=True)
class StoredBlock:
    """Where a block is, with its final values, which are small enough to stay in memory."""

    config_id: str
    seeds: range
    part: str
    row: int
    finals: bytes | None  # None for a row of version 1 or 2
    has_details: bool


class BlockFiles:
    """A part is only ever replaced by a longer one, so readers need no lock."""

    def __init__(self, folder: Folder, uploads: Uploads) -> None:
        self._folder = folder
        self._uploads = uploads
        self.blocks: dict[str, list[StoredBlock]] = defaultdict(
            list
        )  # by configuration; only grows
        self._scanned: dict[str, tuple[int, int]] = {}  # each part's bytes and rows
        self._read = lru_cache(_PARTS_IN_MEMORY)(partial(_read_part, folder))
        self._unsent: list[StoredBlock] = []
        self._sent: list[tuple[Upload, list[StoredBlock]]] = []
        self._indexed_at = time.monotonic()
        self._start_part()

    @property
    def has_unstored(self) -> bool:
        return bool(self._unsent or self._sent)

    def scan(self, repair: bool = False) -> None:
        """Find the blocks stored since the last scan. `repair` sets damaged parts aside."""
        for name, size in _part_sizes(self._folder).items():
            size_before, rows_before = self._scanned.get(name, (None, 0))
            if size == size_before:
                continue
            self._scanned[name] = size, rows_before
            if (table := self._read(name, size)) is not None:
                self._scanned[name] = size, len(table)
                for block in list(_blocks_in(table, name))[rows_before:]:
                    self.blocks[block.config_id].append(block)
                continue
            path = f"{_PLACE}/{name}"
            fix = "its runs are recomputed" if repair else "run the sweep again for its runs"
            log.warning("%s is damaged; %s.", self._folder.place(path), fix)
            if repair:
                self._folder.write(f"{path}.damaged", self._folder.read(path) or b"")
                self._folder.remove(path)

    def scan_for(self, config_id: str, seed: int) -> None:
        """Find one run only: in the parts that the index names, or else in those that it lacks."""
        index = _from_parquet(self._folder.read(_INDEX))
        listed = [*zip(_keys(index), index["part"].to_pylist(), strict=True)] if index else []
        named = [part for (key, seeds), part in listed if key == config_id and seed in seeds]
        known = {part for _, part in listed}
        for name in named or [name for name in _part_sizes(self._folder) if name not in known]:
            for block in _blocks_in(table, name) if (table := self._read(name, None)) else ():
                if block.config_id == config_id and seed in block.seeds:
                    self.blocks[config_id].append(block)
                    return

    def add(self, block: Block) -> None:
        """The block is sent by the next `send` at the latest."""
        seeds = range(block.first_seed, block.first_seed + block.runs)
        place = self._open_name, len(self._open)
        self._unsent.append(
            StoredBlock(block.config_id, seeds, *place, block.finals, block.details is not None)
        )
        self._open.append(block)
        self._open_bytes += len(block.finals) + len(block.reduced or "") + len(block.details or "")
        if self._open_bytes >= _PART_BYTES:
            self.send()

    def send(self) -> bool:
        """Start to write the new blocks, and count as stored those whose writing has ended.

        Returns whether any has.
        """
        if self._unsent:
            columns = dict(zip(Block._fields, zip(*self._open, strict=True), strict=True))
            content = _to_parquet(columns, _SCHEMA)
            upload = self._uploads.put(f"{_PLACE}/{self._open_name}", content)
            self._sent.append((upload, self._unsent))
            self._unsent = []
            if self._open_bytes >= min(_REWRITTEN_BYTES, _PART_BYTES):
                self._start_part()
        sent = self._sent
        self._sent = []
        for upload, blocks in sent:
            if upload.is_done:
                for block in blocks:
                    self.blocks[block.config_id].append(block)
            else:
                self._sent.append((upload, blocks))
        if sent and time.monotonic() - self._indexed_at >= _INDEX_SECONDS:
            self._send_index()
        return len(self._sent) < len(sent)

    def close(self) -> None:
        """Add no more to the open part, so that the index can list it."""
        self.send()
        self._start_part()
        self._send_index()

    def load(self, block: StoredBlock, column: str) -> bytes:
        size, _ = self._scanned.get(block.part, (None, 0))
        table = self._read(block.part, size)
        if table is None or block.row >= len(table):
            raise InputError(
                f"stored runs have gone from {self._folder.location}. Run the sweep there again"
            )
        return bytes(table[column][block.row].as_py())

    def _start_part(self) -> None:
        self._open_name = f"{time.strftime('%Y%m%d-%H%M%S')}-{uuid.uuid4().hex[:12]}.part"
        self._open: list[Block] = []
        self._open_bytes = 0

    def _send_index(self) -> None:
        growing = {self._open_name, *(blocks[0].part for _, blocks in self._sent)}
        rows = [
            (block.config_id, block.seeds.start, len(block.seeds), block.part)
            for blocks in self.blocks.values()
            for block in blocks
            if block.part not in growing
        ]
        if rows:
            schema = pa.schema(_KEYS | {"part": pa.string()})
            columns = dict(zip(schema.names, zip(*rows, strict=True), strict=True))
            self._uploads.put(_INDEX, _to_parquet(columns, schema), durable=False)
        self._indexed_at = time.monotonic()


def _part_sizes(folder: Folder) -> dict[str, int]:
    return {n: size for n, size in sorted(folder.sizes(_PLACE).items()) if n.endswith(".part")}


def _read_part(folder: Folder, name: str, _size: int | None) -> pa.Table | None:
    """The size is only for the cache, which must not answer for a part that has since grown."""
    return _from_parquet(folder.read(f"{_PLACE}/{name}"))


def _keys(table: pa.Table) -> Iterator[tuple[str, range]]:
    if "run_id" in table.column_names:
        runs = map(split_run_id, table["run_id"].to_pylist())
        return ((config_id, range(seed, seed + 1)) for config_id, seed in runs)
    rows = zip(*(table[name].to_pylist() for name in _KEYS), strict=True)
    return ((config_id, range(first, first + count)) for config_id, first, count in rows)


def _blocks_in(table: pa.Table, part: str) -> Iterator[StoredBlock]:
    is_old = "record" in table.column_names
    for row, (config_id, seeds) in enumerate(_keys(table)):
        finals = None if is_old else table["finals"][row].as_py()
        yield StoredBlock(
            config_id, seeds, part, row, finals, is_old or table["details"][row].is_valid
        )


def _to_parquet(columns: Mapping[str, Collection[object]], schema: pa.Schema) -> bytes:
    file = pa.BufferOutputStream()
    pq.write_table(
        pa.table(columns, schema),
        file,
        compression="none",  # The workers have compressed the blocks.
        use_dictionary=False,
        write_statistics=False,
        write_page_checksum=True,
        store_schema=False,
    )
    return bytes(file.getvalue())


def _from_parquet(content: bytes | None) -> pa.Table | None:
    """None if the file is missing or damaged."""
    try:
        file = pq.ParquetFile(pa.BufferReader(content or b""), page_checksum_verification=True)
        table = file.read(use_threads=False)
    except (pa.ArrowException, OSError, ValueError):
        return None
    layouts = ["run_id", "record"], ["run_id", "part"], _SCHEMA.names, [*_KEYS, "part"]
    return table if table.column_names in layouts else None
