"""Rows that are not data: totals, subtotals and footers."""

from collections.abc import Sequence
from itertools import pairwise

import polars as pl

from bfray.common.errors import Caution
from bfray.common.numbers import shown
from bfray.data.values import rough_numbers, settled_mark

NAMES = ("group", "arm")
DASHES = ["-", "--", "---", "–", "—", "−"]

_TOTAL = (
    r"(?:grand |overall |report |account )?(?:sub[ -]?)?totals?|sum|summary|total g[eé]n[eé]ral"
    r"|total geral|sous-total|totale(?: complessivo)?|totales|(?:eind|sub)?totaal|totalt|suma"
    r"|(?:gesamt|zwischen)?summe|gesamt(?:ergebnis)?|insgesamt|razem|toplam|итого?|общий итог"
    r"|всего|[合总總総小][计計]|[합총소]계"
    r"|endsumme|totalsumma|summa|celkem|yhteensä|i alt|összesen|tổng cộng|المجموع|الإجمالي|σύνολο"
)
# "Total", "Total: Account" or "Total (3 ads)".
_SURE = rf"(?i)^\W*(?:{_TOTAL})(?:\W*$|\s*[:：(]|\s+[-–—]\s)"
# "Total Fitness" and "All ages" may be real, so these need their numbers to add up.
LABEL = rf"(?i)^\W*(?:{_TOTAL}|all|overall|average|results? from)\b|\s(?:{_TOTAL}|ergebnis)\W*$"
_BARE = r"(?i)^\W*(?:all|overall|average)\W*$"
_VAGUE = r"(?i)^\W*(?:n/?a|none|null|\*)\W*$"
_LONGEST_FOOTER = 100
_MOST_SLICES = 1000


def matching(cells: pl.Series, pattern: str) -> pl.Series:
    distinct = cells.unique().cast(pl.String)
    return cells.is_in(distinct.filter(distinct.str.contains(pattern)).implode()).fill_null(False)


def has_sure_label(cells: pl.Series) -> pl.Series:
    return matching(cells, _SURE)


def without_rows(frame: pl.DataFrame, is_dropped: pl.Series) -> pl.DataFrame:
    """If they are few, with no copy of the rest."""
    if is_dropped.sum() > _MOST_SLICES:
        return frame.filter(~is_dropped)
    cuts = [-1, *is_dropped.arg_true(), frame.height]
    return pl.concat([frame.slice(a + 1, b - a - 1) for a, b in pairwise(cuts)], rechunk=False)


def without_footer(frame: pl.DataFrame, roles: Sequence[str], notes: list[str]) -> pl.DataFrame:
    """A footer's rows have no number and nothing from the rows above, and stand apart."""
    values = [role for role in roles if role not in NAMES]
    start = frame.height
    is_apart = True  # so far, going up
    for index in range(frame.height - 1, max(0, frame.height - _LONGEST_FOOTER), -1):
        row = frame.row(index, named=True)
        filled = [role for role in roles if row[role]]
        numbers = rough_numbers(pl.Series([row[role] for role in values], dtype=pl.String))
        if numbers.count() or any((frame[r].head(index) == row[r]).any() for r in filled):
            break
        if not filled and not row["fault"]:
            is_apart = True
        elif not row["fault"] and (len(filled) > 1 or len(roles) < 3):
            is_apart = False
        if is_apart:
            start = index
    words = pl.concat_str(
        pl.col(*roles, "remark").cast(pl.String), separator=" ", ignore_nulls=True
    )
    footer = frame.slice(start).select("row", "fault", text=words.str.strip_chars())
    footer = footer.filter((pl.col("text") != "") | pl.col("fault").is_not_null())
    if footer.is_empty():
        return frame
    text = f": {shown(footer['text'][0])}" if footer["text"][0] else ""
    # One that follows the data at once and has every name may be a row that was cut short.
    kind = Caution if all(frame[role][start] for role in NAMES if role in roles) else str
    notes.append(kind(f"left out a footer, from row {footer['row'][0]} on{text}"))
    return frame.head(start)


def without_sums(frame: pl.DataFrame, roles: Sequence[str], notes: list[str]) -> pl.DataFrame:
    names = [role for role in NAMES if role in roles]
    if not names:
        return frame
    has_counts = "trials" in roles and "successes" in roles
    distinct = frame.lazy().select(*names, "remark", "fault").unique().collect(engine="streaming")
    if not _signs(distinct, names, has_counts)["suspect"].any():
        return frame
    signs = _signs(frame, names, has_counts)
    col = pl.col
    if has_counts:
        signs = signs.with_columns(_arithmetic(frame, names, signs))
    else:  # a sum stands once, and a name that keeps coming back in a log is real
        suspects = frame.select(names).filter(signs["suspect"])
        is_real = signs["suspect"].clone()
        is_real.scatter(is_real.arg_true(), suspects.is_duplicated() & ("mean" not in roles))
        signs = signs.with_columns(adds_up=False, is_real=is_real)
    is_proven = col("adds_up") | (
        (col("labels") > 0) & (col("nameless") | (col("sure") & (col("unnamed") > 1)))
    )
    is_overall = col("all_bare") & ~col("all_bare").all() & ("mean" in roles)
    is_marked = col("sure") | col("dashed") | is_overall
    is_likely = is_marked & ~col("is_real") | col("placeholder")
    signs = signs.with_columns(proven=is_proven | (col("dashed") & (col("unnamed") > 1)))
    is_sum = signs.select(col("proven") | is_likely).to_series()
    for is_doubtful in False, True:
        rows = frame.filter(is_sum & (signs["proven"] != is_doubtful))
        if rows.height:
            kind, doubt = (Caution, ". Rename any that is real") if is_doubtful else (str, "")
            notes.append(
                kind(
                    f"left out {rows.height:,} rows of totals or placeholders (the first is row "
                    f"{rows['row'][0]}): {described(rows, [*names, 'remark'])}{doubt}"
                )
            )
    is_odd = signs["bare"] | (signs["hollow"] & ~signs["is_real"])
    if (kept := frame.filter(is_odd & ~is_sum)).height:
        notes.append(may_be_sums(kept, names))
    return without_rows(frame, is_sum)


def may_be_sums(rows: pl.DataFrame, names: list[str]) -> Caution:
    return Caution(
        f"{described(rows, names)} may be sums, but are read as arms. "
        "To leave them out, list the label in missing = [...]"
    )


def rough_counts(frame: pl.DataFrame) -> pl.DataFrame:
    roles = "trials", "successes"
    numbers = {role: rough_numbers(frame[role], settled_mark(frame[role])) for role in roles}
    return pl.DataFrame(numbers).fill_nan(0).fill_null(0)


def _signs(frame: pl.DataFrame, names: list[str], has_counts: bool) -> pl.DataFrame:
    """What each row's text says about its being a sum."""

    def count(test: list[pl.Series]) -> pl.Series:
        return sum((each.cast(pl.UInt8) for each in test[1:]), test[0].cast(pl.UInt8))

    labelled = [matching(frame[role], LABEL) for role in names]
    dashed = [frame[role].is_in(DASHES) for role in names]
    blank = [frame[role] == "" for role in names]
    sure = count([has_sure_label(frame[role]) for role in names]) > 0
    if len(names) > 1:
        groups = frame["group"].unique()
        subtotals = pl.concat([groups + " Total", groups + " total", "Total " + groups]).implode()
        sure |= frame["group"].is_in(subtotals) | frame["arm"].is_in(subtotals)
    # "hats Total" under "hats", or each group's own name among its arms: only counts can tell.
    echoes = pl.repeat(False, frame.height, eager=True)
    if has_counts:
        last = frame[names[-1]]
        echoes = last.is_in((last.unique() + " Total").implode())
        if len(names) > 1 and (is_own := frame["group"] == last).any():
            own, other = (set(frame["group"].filter(rows).unique()) for rows in (is_own, ~is_own))
            echoes |= is_own & (own == other)
    signs = pl.DataFrame(
        {
            "echoes": echoes,
            "labels": count([*labelled, matching(frame["remark"], LABEL)]),
            "sure": sure,
            "sure_aside": has_sure_label(frame["remark"]),
            "bare": sure | (count([matching(frame[role], _BARE) for role in names]) > 0),
            "all_bare": count([matching(frame[role], _BARE) for role in names]) > 1,
            "vague": count([matching(frame[role], _VAGUE) for role in names]) == len(names),
            "dashed": count(dashed) > 0,
            "placeholder": count([frame[role] == "--" for role in names]) > 0,
            "nameless": blank[-1] | dashed[-1] | frame["fault"].is_not_null(),
            "unnamed": count([a | b | c for a, b, c in zip(labelled, dashed, blank, strict=True)]),
        }
    )
    is_hollow = pl.col("unnamed") == len(names)
    return signs.with_columns(
        suspect=(pl.col("labels") > 0) | pl.any_horizontal("dashed", "nameless", "vague", "echoes"),
        hollow=is_hollow & (pl.col("labels") > 0),
        nameless=pl.col("nameless") | (pl.col("sure_aside") & is_hollow),
    )


def _arithmetic(frame: pl.DataFrame, names: list[str], signs: pl.DataFrame) -> pl.DataFrame:
    """`adds_up` where a row is the sum of others, and `is_real` where it is too small for one."""
    counts = rough_counts(frame).to_dict()
    table = frame.select(*names, **counts).hstack(signs).fill_null(0)
    col, suspect = pl.col, pl.col("suspect")
    # The whole file, the rows of the same name, and the unbroken rows above and below.
    scopes = [[col("whole")], *([col(role)] for role in names), [col(names)]]
    scopes += [[col("run") - col("ends")], [col("run")]]
    # One row that equals another proves nothing about a name that may be real.
    is_telling = pl.any_horizontal("bare", "sure_aside", "nameless", "echoes")
    fewest = pl.when(is_telling).then(1).otherwise(2)

    def others(term: pl.Expr, scope: list[pl.Expr]) -> pl.Expr:
        return (term * col("part")).sum().over(scope) - term * col("part")

    def is_sum_of(scope: list[pl.Expr]) -> pl.Expr:
        rows = others(col("whole"), scope)
        rounding = (0.005 * (rows + 1)).clip(upper_bound=0.5)
        gaps = ((others(col(role), scope) - col(role)).abs() <= rounding for role in counts)
        return pl.all_horizontal(*gaps, rows >= fewest, col("trials") > 0)

    table = table.with_columns(whole=1, adds_up=False)
    # The second time, the suspects that may be real arms count towards the sums.
    may_be_real = ~(col("adds_up") | col("sure") | col("nameless") | col("dashed"))
    passes = [~suspect, may_be_real]
    if signs["echoes"].any():  # an arm's later rows may lack its name
        passes.insert(1, (col("labels") == 0) & ~col("adds_up"))
    for is_part in passes:
        table = table.with_columns(part=is_part.cast(int), ends=(~is_part).cast(int))
        table = table.with_columns(run=col("ends").cum_sum())
        adds_up = suspect & pl.any_horizontal(map(is_sum_of, scopes))
        table = table.with_columns(adds_up=col("adds_up") | adds_up)
    # A name whose rows add up only now and then does so by chance.
    always = (col("adds_up") | (col("trials") == 0)).all().over(names)
    is_hinted = col("sure") | col("sure_aside") | col("dashed")
    table = table.with_columns(adds_up=col("adds_up") & (always | is_hinted))
    parts = pl.when(col("part") == 1).then("trials")
    largest = pl.coalesce(*(parts.max().over(role) for role in names), parts.max(), 0)
    is_small = (col("trials") < largest) & (col("trials") > 0) & ~col("dashed")
    return table.select("adds_up", is_real=is_small)


def described(rows: pl.DataFrame, columns: list[str]) -> str:
    texts = rows.select(columns).unique(maintain_order=True).head(12).iter_rows()
    return shown(["/".join(filter(None, text)) or "no name" for text in texts])
