"""Which reader a source needs. A file is known by its content, not by its name."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path, PurePosixPath
from typing import IO, Any

from bfray.common.errors import Caution, InputError
from bfray.common.limits import MAX_UNPACKED_BYTES
from bfray.common.numbers import shown
from bfray.common.text import (
    UNREADABLE,
    NotTextError,
    UnknownEncodingError,
    decode_blocks,
    open_bytes,
)
from bfray.data.cells import Cells
from bfray.data.delimited import delimited_cells
from bfray.data.formats import frame_cells, json_cells, parquet_cells
from bfray.data.options import Reading, Source, is_frame
from bfray.data.workbooks import workbook_cells

BLOCK_BYTES = 1 << 21

_COMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
_OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_TABLE_SUFFIXES = {".csv", ".tsv", ".jsonl", ".ndjson", ".parquet", ".xlsx"}
_DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
# Western text has lone accents. Runs of high bytes mean another script, or UTF-8 mixed in.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]|[\xc2\xc3][\x80-\xbf]")


@contextmanager
def open_cells(
    source: Source, names: Collection[str], reading: Reading, notes: list[str]
) -> Iterator[Cells]:
    """`names` are columns by which to know the header, should something stand above it."""
    if is_frame(source):
        yield frame_cells(source)
        return
    with ExitStack() as stack:
        stream: IO[bytes] = stack.enter_context(open_bytes(Path(os.path.expanduser(source))))
        if not stream.seekable():
            stream = io.BytesIO(stream.read())
        try:
            stream = stack.enter_context(_unpacked(stream))
            is_workbook = _is_workbook(stream)
        except _DAMAGE as error:
            raise InputError(f"it cannot be unpacked ({error}). Export it again") from None
        if reading.sheet and not is_workbook:
            raise InputError("sheet applies to a workbook only. Remove it")
        if is_workbook:
            yield workbook_cells(b"".join(_chunks(stream)), names, reading.sheet, notes)
        elif _start(stream).startswith(b"PAR1"):
            yield parquet_cells(stream)
        else:
            yield _text_cells(stream, names, reading, notes)


def _text_cells(
    stream: IO[bytes], names: Collection[str], reading: Reading, notes: list[str]
) -> Cells:
    encoding, flaw = _encoding(stream, reading.encoding, notes)

    def blocks() -> Iterator[str]:
        return decode_blocks(_chunks(stream), encoding, is_lenient=bool(flaw))

    start = next(blocks(), "")[:1000]
    if re.match(r'\s*(\[\s*\{|\{[ \t]*\n\s*")', start):
        raise InputError("this is one JSON document. Save it as JSON Lines, an object a line")
    try:
        if re.match(r'\s*(\{\s*"|.*\n\{".*\}\n)', start):  # A first line may be no JSON.
            cells = json_cells(blocks, names)
        else:
            cells = delimited_cells(blocks, names, reading.delimiter)
    except InputError as error:
        raise flaw or error from None
    if flaw:
        is_garbled = len(cells.header) < 2 or UNREADABLE in "".join(cells.header)
        if is_garbled and any(cells.find(name) is None for name in names):
            raise flaw
        cause = str(flaw).partition(". ")[0]
        notes.append(Caution(f"{cause}, though the columns in use can be read"))
    return replace(cells, flaw=flaw)


def _encoding(
    stream: IO[bytes], stated: str | None, notes: list[str]
) -> tuple[str | None, NotTextError | None]:
    """Choose the encoding, and the error to raise if a column in use does not fit it."""
    try:
        for _ in decode_blocks(_chunks(stream), stated):
            pass
    except UnknownEncodingError as error:
        if any(map(_NOT_WESTERN.search, _chunks(stream))):
            return None, NotTextError(f'{error}, or set encoding = "cp1251" or the like')
        notes.append(
            'the file is not UTF-8 and was read as "cp1252"; set encoding if names look wrong'
        )
        return _encoding(stream, "cp1252", notes)
    except NotTextError as error:
        return stated, error
    return stated, None


def _unpacked(stream: IO[bytes]) -> IO[bytes]:
    start = _start(stream)
    for mark, opener in _COMPRESSORS.items():
        if re.match(mark, start):
            inner: IO[bytes] = opener(stream)
            _check_size(map(len, _chunks(inner)))
            return inner
    if not start.startswith(_ZIP):
        return stream
    archive = zipfile.ZipFile(stream)
    if _WORKBOOK_PARTS & set(archive.namelist()):
        return stream
    member = _only_table(archive)
    _check_members(archive, [member])
    return archive.open(member)


def _is_workbook(stream: IO[bytes]) -> bool:
    if not (start := _start(stream)).startswith(_ZIP):
        return start.startswith(_OLD_WORKBOOK)
    archive = zipfile.ZipFile(stream)
    _check_members(archive, archive.infolist())
    return True


def _only_table(archive: zipfile.ZipFile) -> zipfile.ZipInfo:
    paths = {member: PurePosixPath(member.filename) for member in archive.infolist()}
    files = [m for m, path in paths.items() if not m.is_dir() and not path.name.startswith(".")]
    tables = [m for m in files if paths[m].suffix.lower() in _TABLE_SUFFIXES] or files
    if len(tables) != 1:
        held = shown([member.filename for member in tables]) if tables else "no file"
        raise InputError(f"the archive holds {held}. Unpack it, and name the file to read")
    return tables[0]


def _check_members(archive: zipfile.ZipFile, members: list[zipfile.ZipInfo]) -> None:
    _check_size(member.file_size for member in members)
    for _ in chain.from_iterable(_chunks(archive.open(member)) for member in members):
        pass  # a size that was misstated fails the checksum


def _check_size(sizes: Iterator[int]) -> None:
    total = 0
    for size in sizes:
        if (total := total + size) > MAX_UNPACKED_BYTES:
            raise InputError(
                f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / 1e9:g} GB. "
                "If it really is that large, give it as a plain CSV or Parquet file"
            )


def _chunks(stream: IO[bytes]) -> Iterator[bytes]:
    stream.seek(0)
    return iter(partial(stream.read, BLOCK_BYTES), b"")


def _start(stream: IO[bytes]) -> bytes:
    stream.seek(0)
    start = stream.read(8)
    stream.seek(0)
    return start
