"""Every format and frame gives what the plain CSV file does."""

import bz2
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import pandas as pd
import polars as pl
import pytest
import xlsxwriter

from bfray import Allocator, InputError
from bfray.data.columns import read_columns
from bfray.sweep.spec.read import read_sweep
from tests.data.helpers import means, read
from tests.helpers import run_inline, sweep

FRAME = pl.DataFrame(
    {"group": ["né", "né", "NA", "né"], "arm": [7, 8, 7, 7], "reward": [1 / 3, 1, 0.25, None]}
)
CSV = FRAME.write_csv().encode()


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    with xlsxwriter.Workbook(data := io.BytesIO()) as book:
        for name, rows in sheets.items():
            sheet = book.add_worksheet(name)
            for number, row in enumerate(rows):
                sheet.write_row(number, 0, row)
    return data.getvalue()


def parquet(frame):
    frame.write_parquet(data := io.BytesIO())
    return data.getvalue()


SHEET = [FRAME.columns, *FRAME.rows()]
SOURCES = {
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped({"d/log.csv": CSV, "README.txt": "Hi", "__MACOSX/d/._log.csv": "x"}),
    "JSON Lines": FRAME.write_ndjson,
    "gzipped JSON Lines": lambda: gzip.compress(FRAME.write_ndjson().encode("utf-8-sig")),
    "Python's JSON Lines": lambda: FRAME.write_ndjson().replace("null", "NaN"),
    "Parquet": lambda: parquet(FRAME),
    "zipped Parquet": lambda: zipped({"log.parquet": parquet(FRAME)}),
    "workbook": lambda: workbook(About=[["Read me"]], Log=[["Export of May"], [], *SHEET]),
    "Polars": lambda: FRAME.with_columns(pl.col("group").cast(pl.Categorical)),
    "lazy Polars": FRAME.lazy,
    "Arrow": FRAME.to_arrow,
    "pandas": FRAME.to_pandas,
    "indexed pandas": lambda: FRAME.to_pandas().set_index(["group", "arm"]),
}


@pytest.mark.parametrize("name", SOURCES)
def test_any_source_equals_the_csv_file(name):
    environment, notes = read(source := SOURCES[name]())
    assert "dropped 1 rows" in notes
    columns = read_columns("data.csv" if isinstance(source, str | bytes) else source, {"a": "ARM"})
    assert columns["a"].cells.to_list() == ["7", "8", "7", "7"]
    assert environment.digest == read(CSV)[0].digest


def test_a_workbook_with_several_tables_asks_which():
    book = workbook(May=SHEET, June=SHEET[:2])
    with pytest.raises(InputError, match=r"\['May', 'June'\].*sheet = \"May\""):
        read(book)
    assert means(read(book, sheet="June")[0]) == {"né/7": 1 / 3}


def test_a_formulas_error_is_not_taken_for_an_empty_cell():
    with xlsxwriter.Workbook(data := io.BytesIO()) as book:
        sheet = book.add_worksheet()
        sheet.write_row(2, 1, ["group", "arm", "trials", "successes"])
        sheet.write_row(3, 1, ["a", "x", 10, 1])
        sheet.write_row(4, 1, ["a", "y", 10])
        sheet.write_formula(4, 4, "=NA()", None, "#N/A")
    with pytest.raises(InputError, match="row 5, column 'successes': '#N/A' is not a number"):
        read(data.getvalue())


def test_a_key_may_first_come_late_in_json_lines(monkeypatch):
    monkeypatch.setattr("bfray.data.sources.BLOCK_BYTES", 64)
    lines = '{"group":"a","arm":"x"}\n' * 9 + '{"group":"a","arm":"x","reward":true}\n'
    assert means(read(lines, empty="zero", reward="reward")[0]) == {"a/x": 0.1}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(CSV, mtime=0)[:-9], "cannot be unpacked"),
        (zipped({"a.csv": CSV})[:40], "cannot be unpacked"),
        (zipped({"a.csv": CSV, "b.csv": CSV}), r"holds \['a.csv', 'b.csv'\]"),
        (zipped({"xl/workbook.xml": "no"}), "workbook cannot be read"),
        (parquet(FRAME)[:-9], "Parquet file is damaged"),
        ("# May\n" + FRAME.write_ndjson(), "line 1 is not a JSON object"),
        (FRAME.with_columns(arm=None), r"no row has a value in \['arm'\]"),
        (FRAME.write_json(), "one JSON document"),
        (FRAME.write_ndjson() + '{"group": \n', "line 5 is not a JSON object"),
        ('{"group":"a","arm":{"id":1},"reward":1}', "'arm' is not plain values"),
        (pd.DataFrame({"group": ["a"], "arm": [[1]], "reward": [1]}), "'arm' is not plain values"),
        (FRAME.lazy().with_columns(pl.col("group").cast(int)), "file: it cannot be read"),
        (FRAME.head(0), "no row"),
        (7, "a path, or in Python a frame"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_a_damaged_source_is_named(content, message):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize(
    "pack", [gzip.compress, lambda data: zipped({"a": data}), lambda _: workbook(A=SHEET)]
)
def test_what_unpacks_past_the_limit_is_refused(pack, monkeypatch):
    monkeypatch.setattr("bfray.data.sources.MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read(pack(CSV + b"a,7,1\n" * 200))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("size", [7, 16, 33, 50, 71])
def test_where_a_block_ends_changes_nothing(size, encoding, monkeypatch):
    rows = 'né,x,1,"one\r\ntwo, ""2""\r\n\r\nfour"\r\n"b",y,0.5,\r\nné,x,0,12" pipe\r\n' * 3
    text = "Title\r\ngroup,arm,reward,note\r\n" + rows
    monkeypatch.setattr("bfray.data.sources.BLOCK_BYTES", size)
    environment, notes = read(text.encode(encoding))
    assert (means(environment), "used 9 rows" in notes) == ({"né/x": 0.5, "b/y": 0.5}, True)
    with pytest.raises(InputError, match="row 12, column 'reward'"):
        read((text + "b,y,7,").encode(encoding))


def test_a_sweep_runs_on_a_frame_and_keeps_none_of_its_other_columns():
    frame = FRAME.with_columns(email=pl.lit("private"))
    source = sweep(environment={"file": frame})
    assert "private" not in read_sweep(source).source
    assert run_inline(source).arms["mean"].head(3).to_list() == [1 / 3, 1, 0.25]


def test_the_allocator_reads_its_log_the_same_way():
    Path("log.gz").write_bytes(gzip.compress(b"group,arm,reward\na,x,1\nb,y,0\nTotal,,0.5\n"))
    allocator = Allocator({"a": ["x"], "b": ["y"]}, policy="ucb1", beta=0, log="log.gz")
    assert allocator.select().arm == "x"


RATINGS = "user,item,reward\n1,10,1\n1,11,0\n2,10,0\n2,12,1\n2,13,1\n"
ITEMS = "item,title,group\n12,Total Recall,b\n10,Up,a\n11,It,a\n11,It,a\n99,Us,c\n"


@pytest.mark.parametrize(
    "lookup",
    [
        "items.csv",
        {"file": "items.csv"},
        pl.DataFrame({"item": [10.0, 11.0, 12.0, None], "group": ["a", "a", "b", "c"]}),
        {
            "file": pl.DataFrame({"id": [10, 11, 12], "kind": [*"aab"]}),
            "arm": "id",
            "group": "kind",
        },
    ],
)
def test_groups_may_come_from_a_second_source(lookup):
    Path("items.csv").write_text(ITEMS)
    environment, notes = read(RATINGS, arm="item", groups_from=lookup)
    assert means(environment) == {"a/10": 0.5, "a/11": 0, "b/12": 1}
    assert "Warning: dropped 1 arms (1 rows) that have no group in" in notes
    assert "['13']" in notes


@pytest.mark.parametrize(
    ("items", "message"),
    [
        (ITEMS + "10,Up,b\n", "row 7, column 'item': '10' is in a second group"),
        ("item,group\nUp,a\n", r"it has none of the arms \['10'"),
        ("id,group\n10,a\n", "unknown column 'item'.*groups_from = { file"),
    ],
)
def test_a_second_file_that_does_not_fit_is_named(items, message):
    Path("items.csv").write_text(items)
    with pytest.raises(InputError, match=f"groups_from: items.csv: {message}"):
        read(RATINGS, arm="item", groups_from="items.csv")
