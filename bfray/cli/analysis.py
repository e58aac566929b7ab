"""`bfray compare`, `bfray plot` and `bfray table`."""

from collections.abc import Iterable, Sequence
from typing import Annotated, Any

from cyclopts import Parameter
from rich.cells import cell_len

from bfray.cli import console
from bfray.common.errors import InputError
from bfray.common.notation import read_value, rounded, to_csv
from bfray.common.text import counted, printable

RepeatedOption = Annotated[list[str] | None, Parameter(json_list=False)]


def compare(
    folder: str,
    metric: str,
    /,
    *,
    against: Annotated[list[str], Parameter(json_list=False)],
    where: RepeatedOption = None,
    out: str | None = None,
) -> None:
    """Test each configuration against a reference, paired by seed.

    Parameters
    ----------
    folder
        The sweep's output folder.
    metric
        What to compare, such as share_error.
    against
        KEY=VALUE that the reference has, such as policy=bf-mean. May be repeated.
    where
        KEY=VALUE, to take only the configurations that have it. May be repeated.
    out
        A CSV file for the table, with every setting and all digits.
    """
    from bfray.sweep.analysis import compare as comparing
    from bfray.sweep.analysis.selection import target_of
    from bfray.sweep.results.labels import label, varying
    from bfray.sweep.results.store import Store

    store = Store.open(folder)
    target = None if out is None else target_of(store, out, [".csv"])
    references = _read_values("against", against)
    pairs, table = comparing.compare(store, metric, references, _read_values("where", where))
    keys = varying([entry.settings for pair in pairs for entry in pair]) or ["policy"]
    is_share = store.sweep.metrics[metric].unit == "share"
    rows = []
    for (entry, other), row in zip(pairs, table.iter_rows(named=True), strict=True):
        differing = [key for key in keys if entry.settings.get(key) != other.settings.get(key)]
        names = [label(entry.settings, keys), label(other.settings, differing)]
        rows.append([*names, row["verdict"], *_numbers(row, is_share)])
    headers = ["configuration", "against", "verdict", "difference", "seeds", "p adjusted"]
    _print_aligned([*headers, "seeds needed"], rows, texts=3)
    console.out.print(
        "\nEach difference is paired by seed, and has its own 95% interval. "
        f"The verdicts allow for {counted(table['p_value'].count(), 'test')}, by Holm's method."
    )
    if target:
        target.write(to_csv(table.columns, table.iter_rows(named=True)))
        console.out.print(f"Wrote {out}")


def plot(
    folder: str,
    metric: str,
    /,
    *,
    x: str,
    out: str,
    y: str | None = None,
    color: str | None = None,
    where: RepeatedOption = None,
    width: str = "3.3in",
) -> None:
    """Draw a metric for a paper, as lines, a heat map or curves.

    Parameters
    ----------
    folder
        The sweep's output folder.
    metric
        What to draw, such as fairness_regret.
    x
        The setting or axis to draw it over, or t for curves over the rounds.
    out
        The file to write, which ends in .pdf, .svg or .png.
    y
        A second setting or axis, for a heat map.
    color
        The setting or axis whose values get a line each. Default: the policy.
    where
        KEY=VALUE, to take only the configurations that have it. May be repeated.
    width
        The figure's width in in, cm, mm or pt. Default: 3.3in, a journal's column.
    """
    from bfray.sweep.analysis import plot as plotting
    from bfray.sweep.results.store import Store

    request = plotting.Request(metric, x, y, color, _read_values("where", where), width)
    plotting.plot(Store.open(folder), request, out)
    console.out.print(f"Wrote {out}")


def table(
    folder: str, /, *metrics: str, where: RepeatedOption = None, out: str | None = None
) -> None:
    """Tabulate metrics for a paper, and mark the best and its ties.

    Parameters
    ----------
    folder
        The sweep's output folder.
    metrics
        One for each column, such as regret share_error.
    where
        KEY=VALUE, to take only the configurations that have it. May be repeated.
    out
        The file to write, which ends in .tex, .md or .csv. Default: print the table.
    """
    from bfray.sweep.analysis.table import Mark
    from bfray.sweep.analysis.typesetting import legend, write_table
    from bfray.sweep.results.store import Store

    made = write_table(Store.open(folder), metrics, _read_values("where", where), out)
    if out is not None:
        console.out.print(f"Wrote {out}")
        return
    signs = {Mark.BEST: " *", Mark.TIED: " ~", None: "  "}
    rows = [
        [*line.texts, *(f"{cell.number}{signs[cell.mark]}" for cell in line.cells)]
        for line in made.lines()
    ]
    texts, titles = made.headers()
    _print_aligned([*texts, *(f"{title}  " for title in titles)], rows, len(texts))
    console.out.print(f"\n{legend(made, 'marked *', 'marked ~')}")


def _read_values(option: str, given: Iterable[str] | None) -> dict[str, object]:
    """Read KEY=VALUE pairs. In --where, a key that is repeated stands for any of its values."""
    by_key: dict[str, list[object]] = {}
    for pair in given or ():
        key, equals, text = (part.strip() for part in pair.partition("="))
        if not (key and equals):
            raise InputError(f"--{option} {pair}: write KEY=VALUE, such as policy=bf-ucb")
        if key in by_key and option == "against":
            raise InputError(f"--against names {key} twice. Give it one value")
        by_key.setdefault(key, []).append(read_value(text))
    return {key: values[0] if len(values) == 1 else values for key, values in by_key.items()}


def _numbers(row: dict[str, Any], is_share: bool) -> list[str]:
    nan = float("nan")
    difference = nan if row["difference"] is None else row["difference"]
    margin = nan if row["high"] is None else row["high"] - difference
    return [
        str(rounded(difference, margin, is_share)),
        f"{row['seeds']:,}",
        "–" if row["p_adjusted"] is None else f"{row['p_adjusted']:.2g}",
        "" if row["seeds_needed"] is None else f"{row['seeds_needed']:,}",
    ]


def _print_aligned(headers: Sequence[str], rows: Sequence[Sequence[str]], texts: int) -> None:
    """Print columns, the first `texts` of them words. Rich is slow for thousands of rows."""
    cells = [[*map(printable, row)] for row in (headers, *rows)]
    widths = [max(map(cell_len, column)) for column in zip(*cells, strict=True)]
    lines = []
    for row in cells:
        padding = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
        words = [cell + pad for cell, pad in zip(row[:texts], padding, strict=False)]
        numbers = [pad + cell for cell, pad in zip(row[texts:], padding[texts:], strict=True)]
        lines.append("  ".join([*words, *numbers]).rstrip())
    lines.insert(1, "─" * (sum(widths) + 2 * len(widths) - 2))
    console.out.out("\n".join(lines))
