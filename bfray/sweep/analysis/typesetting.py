"""A table as LaTeX, Markdown or CSV. A user's text stays text in each."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from functools import lru_cache

from bfray.common.folder import Location
from bfray.common.notation import to_csv
from bfray.common.text import counted, printable
from bfray.sweep.analysis.points import title_of
from bfray.sweep.analysis.selection import Where, target_of
from bfray.sweep.analysis.table import Cell, Mark, PaperTable, make_table
from bfray.sweep.results.store import Store

_IN_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    # A bracket or a star after the end of a row would be read as an option of that command.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "−": "$-$",
    "–": "--",
    "∞": r"$\infty$",
}
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ"
_MARKDOWN_SIGNS = re.compile(r"[\\`*_\[\]<>|&~$]")


def latex(table: PaperTable) -> bytes:
    """Write a `tabular`, which the user can put into a float with a caption of their own."""
    texts, metrics = table.headers()
    lines = [
        r"% This table needs \usepackage{booktabs}.",
        f"% {legend(table, 'in bold', 'underlined')}",
        # A mean and its margin have a column each, so that the signs between them line up.
        rf"\begin{{tabular}}{{{'l' * len(texts)}{'r@{}l' * len(metrics)}}}",
        r"\toprule",
    ]
    titles = [rf"\multicolumn{{2}}{{c}}{{{_in_latex(title)}}}" for title in metrics]
    lines += [" & ".join([*map(_in_latex, texts), *titles]) + r" \\", r"\midrule"]
    for line in table.lines():
        if line.starts_block:
            lines.append(r"\midrule")
        lines.append(
            " & ".join([*map(_in_latex, line.texts), *map(_latex_cell, line.cells)]) + r" \\"
        )
    lines += [r"\bottomrule", r"\end{tabular}", ""]
    return "\n".join(lines).encode()


def markdown(table: PaperTable) -> bytes:
    texts, metrics = table.headers()
    rows = [[*map(_in_markdown, [*texts, *metrics])], [":--"] * len(texts) + ["--:"] * len(metrics)]
    for line in table.lines():
        rows.append([*map(_in_markdown, line.texts), *map(_markdown_cell, line.cells)])
    lines = [f"| {' | '.join(row)} |" for row in rows]
    note = _in_markdown(legend(table, "in bold", "in italics"))
    return "\n".join([*lines, "", note, ""]).encode()


def csv(table: PaperTable) -> bytes:
    frame = table.frame()
    return to_csv(frame.columns, frame.iter_rows(named=True))


_WRITERS: dict[str, Callable[[PaperTable], bytes]] = {".tex": latex, ".md": markdown, ".csv": csv}


def write_table(
    store: Store, metrics: Sequence[str] | str, where: Where | None, out: Location | None
) -> PaperTable:
    """Make the table, and write it to `out` if that is given."""
    target = None if out is None else target_of(store, out, _WRITERS)
    table = make_table(store, metrics, where)
    if target:
        target.write(_WRITERS[target.suffix](table))
    return table


def legend(table: PaperTable, best: str, tied: str) -> str:
    """Say what the numbers and the marks mean, given how the two marks look."""
    seeds = counted(table.common_seeds, "seed") if table.common_seeds else "seeds"
    text = f"Means over {seeds}, with 95% intervals."
    if any(any(column.marks) for column in table.columns):
        shared = printable(", ".join(map(title_of, table.block_keys)))
        among = f" of the rows with the same {shared}" if shared else ""
        text += f" The best{among} is {best}, and those that cannot be told from it are {tied}."
    return text


@lru_cache(maxsize=4096)
def _in_latex(text: str) -> str:
    escaped = []
    plain = unicodedata.normalize("NFC", printable(text))
    for character, following in zip(plain, f"{plain[1:]} ", strict=False):
        if character in _GREEK:
            name = unicodedata.name(character).split()[-1].replace("LAMDA", "LAMBDA")
            escaped.append(f"$\\{name.capitalize() if character.isupper() else name.lower()}$")
        elif character == following and character in "-',":  # TeX would join these into one sign.
            escaped.append(f"{character}{{}}")
        else:
            escaped.append(_IN_LATEX.get(character, character))
    return "".join(escaped)


def _latex_cell(cell: Cell) -> str:
    mean = _in_latex(cell.number.mean)
    if cell.mark is Mark.BEST:
        mean = rf"\textbf{{{mean}}}"
    elif cell.mark is Mark.TIED:
        mean = rf"\underline{{{mean}}}"
    margin = cell.number.margin and rf"${{}}\pm{{}}${_in_latex(cell.number.margin)}"
    return f"{mean} & {margin}"


def _in_markdown(text: str) -> str:
    return _MARKDOWN_SIGNS.sub(r"\\\g<0>", printable(text))


def _markdown_cell(cell: Cell) -> str:
    stars = {Mark.BEST: "**", Mark.TIED: "*", None: ""}[cell.mark]
    return f"{stars}{cell.number.mean}{stars}{cell.number.after_mean}"
