"""Totals and subtotals in a table of counts or means.

A row's text gives *signs* that it is a total, and its counts may prove it. `_signs` lists the
signs, `_arithmetic` does the sums, and `without_sums` has the rules that follow from both.
"""

import polars as pl
from polars import col

from bfray.common.errors import Caution
from bfray.data.labels import DASHES, HINTS_AT_TOTAL, SAYS_ALL, SAYS_NOTHING, SAYS_TOTAL, matching
from bfray.data.rows import described, names_in, without_rows
from bfray.data.values import rough_numbers, settled_mark

COUNTS = ("trials", "successes")


def without_sums(frame: pl.DataFrame, notes: list[str], only_proven: bool) -> pl.DataFrame:
    names = names_in(frame)
    distinct = frame.lazy().select(*names, "remark", "fault").unique().collect(engine="streaming")
    has_counts = "trials" in frame.columns
    if not _signs(distinct, has_counts)["is_suspect"].any():
        return frame
    signs = _signs(frame, has_counts)
    if has_counts:
        signs = signs.with_columns(_arithmetic(frame, signs))
    else:
        signs = signs.with_columns(adds_up=False, is_too_small=False)

    has_no_real_name = col("unreal_names") > 1
    proofs = [
        col("adds_up"),  # Spring, All, 1000 beside Spring's 900 and 100
        col("has_hint") & col("lacks_arm"),  # All campaigns, (empty)
        col("has_hint") & col("says_total") & has_no_real_name,  # Totals, All
        col("has_dash") & has_no_real_name,  # --, --
    ]
    is_overall_mean = col("says_all_twice") & ~col("says_all_twice").all() & (not has_counts)
    likely = [
        (col("says_total") | col("has_dash")) & ~col("is_too_small"),  # Brand, Total, 9000
        is_overall_mean,  # Overall, All, 0.1
        col("has_placeholder"),  # Brand, --
    ]
    is_proven = signs.select(pl.any_horizontal(proofs)).to_series()
    is_likely = signs.select(pl.any_horizontal(likely)).to_series() & ~is_proven & (not only_proven)
    if is_proven.any():
        notes.append(left_out_totals(frame.filter(is_proven)))
    if is_likely.any():
        notes.append(
            Caution(f"{left_out_totals(frame.filter(is_likely))}. Rename any that is real")
        )
    is_odd = signs["is_only_a_label"] | (signs["has_only_hints"] & ~signs["is_too_small"])
    if (kept := frame.filter(is_odd & ~is_proven & ~is_likely)).height:
        notes.append(may_be_sums(kept))
    return without_rows(frame, is_proven | is_likely)


def left_out_totals(rows: pl.DataFrame) -> str:
    return (
        f"left out {rows.height:,} rows of totals or placeholders (the first is row "
        f"{rows['row'][0]}): {described(rows, [*names_in(rows), 'remark'])}"
    )


def may_be_sums(rows: pl.DataFrame) -> Caution:
    return Caution(
        f"{described(rows)} may be sums, but are read as arms. "
        "To leave them out, list the label in missing = [...]"
    )


def rough_counts(frame: pl.DataFrame) -> pl.DataFrame:
    """Give the trials and any successes, with 0 for what is no number."""
    roles = [role for role in COUNTS if role in frame.columns]
    numbers = {role: rough_numbers(frame[role], settled_mark(frame[role])) for role in roles}
    return pl.DataFrame(numbers).fill_nan(0).fill_null(0)


def _signs(frame: pl.DataFrame, has_counts: bool) -> pl.DataFrame:
    """Read what each row's text says of its being a total. An example is a group and an arm."""
    names = [frame[role] for role in names_in(frame)]

    def count(tests: list[pl.Series]) -> pl.Series:
        return sum((test.cast(pl.UInt8) for test in tests[1:]), tests[0].cast(pl.UInt8))

    def names_matching(pattern: str) -> pl.Series:
        return count([matching(name, pattern) for name in names])

    hints = [matching(name, HINTS_AT_TOTAL) for name in names]
    dashes = [name.is_in(DASHES) for name in names]
    blanks = [name == "" for name in names]
    says_total = (names_matching(SAYS_TOTAL) > 0) | _names_a_groups_total(frame)
    has_hint = (count(hints) > 0) | matching(frame["remark"], HINTS_AT_TOTAL)
    unreal_names = count([a | b | c for a, b, c in zip(hints, dashes, blanks, strict=True)])
    has_only_hints = has_hint & (unreal_names == len(names))
    remark_says_total = matching(frame["remark"], SAYS_TOTAL)
    lacks_arm = blanks[-1] | dashes[-1] | frame["fault"].is_not_null()
    signs = {
        "has_hint": has_hint,  # Brand, Total Fitness
        "says_total": says_total,  # Brand, Subtotal
        "remark_says_total": remark_says_total,  # "Total: Account" in a column that is not used
        "is_only_a_label": says_total | (names_matching(SAYS_ALL) > 0),  # Brand, All
        "says_all_twice": names_matching(SAYS_ALL) > 1,  # Overall, All
        "says_nothing": names_matching(SAYS_NOTHING) == len(names),  # N/A, N/A
        "has_dash": count(dashes) > 0,  # Brand, -
        "has_placeholder": count([name == "--" for name in names]) > 0,  # Brand, --
        "lacks_arm": lacks_arm | (remark_says_total & has_only_hints),  # Brand, (empty)
        "unreal_names": unreal_names,  # how many of the names are hints, dashes or empty
        "has_only_hints": has_only_hints,  # All campaigns, All ads
        "repeats_a_name": _repeats_a_name(frame) & has_counts,  # Spring, Spring
    }
    suspicious = "has_hint", "has_dash", "lacks_arm", "says_nothing", "repeats_a_name"
    return pl.DataFrame(signs).with_columns(is_suspect=pl.any_horizontal(suspicious))


def _names_a_groups_total(frame: pl.DataFrame) -> pl.Series | bool:
    """Say whether a row is named like "Spring Total", in a table that has the group Spring."""
    if "group" not in frame.columns:
        return False
    groups = frame["group"].unique()
    labels = pl.concat([groups + " Total", groups + " total", "Total " + groups]).implode()
    return frame["group"].is_in(labels) | frame["arm"].is_in(labels)


def _repeats_a_name(frame: pl.DataFrame) -> pl.Series:
    """Say whether an arm is named like "hats Total" beside "hats", or is named as its group.

    The second counts only if every group has such an arm, and other arms too.
    """
    arms = frame["arm"]
    repeats = arms.is_in((arms.unique() + " Total").implode())
    if "group" in frame.columns and (is_own := frame["group"] == arms).any():
        own, other = (set(frame["group"].filter(rows).unique()) for rows in (is_own, ~is_own))
        repeats |= is_own & (own == other)
    return repeats


def _arithmetic(frame: pl.DataFrame, signs: pl.DataFrame) -> pl.DataFrame:
    """Set `adds_up` where a row is the sum of others, and `is_too_small` where it cannot be."""
    names = names_in(frame)
    counts = rough_counts(frame).to_dict()
    table = frame.select(*names, **counts).hstack(signs).fill_null(0)
    # A *part* is a row that counts towards totals, and a *run* is an unbroken stretch of parts.
    whole_file = [col("one")]
    run_above = [col("run") - col("ends_run")]
    run_below = [col("run")]
    same_name = [*([col(role)] for role in names), [col(names)]]
    # A name that may be real is not a total just because it equals one other row.
    is_telling = pl.any_horizontal(
        "is_only_a_label", "remark_says_total", "lacks_arm", "repeats_a_name"
    )
    fewest_parts = pl.when(is_telling).then(1).otherwise(2)

    def sum_of_other_parts(term: pl.Expr, scope: list[pl.Expr]) -> pl.Expr:
        return (term * col("is_part")).sum().over(scope) - term * col("is_part")

    def is_sum_of(scope: list[pl.Expr]) -> pl.Expr:
        parts = sum_of_other_parts(col("one"), scope)
        rounding = (0.005 * (parts + 1)).clip(upper_bound=0.5)
        gaps = ((sum_of_other_parts(col(role), scope) - col(role)).abs() for role in counts)
        is_equal = pl.all_horizontal(gap <= rounding for gap in gaps)
        return is_equal & (parts >= fewest_parts) & (col("trials") > 0)

    # The sums are tried with the plain rows as parts, and then with more and more of the suspects.
    choices_of_parts = [~col("is_suspect")]
    if signs["repeats_a_name"].any():  # In a pivot table, an arm's later rows may lack its name.
        choices_of_parts.append(~col("has_hint") & ~col("adds_up"))
    choices_of_parts.append(~pl.any_horizontal("adds_up", "says_total", "lacks_arm", "has_dash"))
    table = table.with_columns(one=1, adds_up=False)
    for is_part in choices_of_parts:
        table = table.with_columns(is_part=is_part.cast(int), ends_run=(~is_part).cast(int))
        table = table.with_columns(run=col("ends_run").cum_sum())
        is_sum = pl.any_horizontal(map(is_sum_of, [whole_file, *same_name, run_above, run_below]))
        table = table.with_columns(adds_up=col("adds_up") | (col("is_suspect") & is_sum))
    # An arm named "All" that equals the rest on one day of several does so by chance.
    always_adds_up = (col("adds_up") | (col("trials") == 0)).all().over(names)
    is_labelled = pl.any_horizontal("says_total", "remark_says_total", "has_dash")
    # A total cannot have fewer trials than one of its parts.
    parts = pl.when(col("is_part") == 1).then("trials")
    largest = pl.coalesce(*(parts.max().over(role) for role in names), parts.max(), 0)
    return table.select(
        adds_up=col("adds_up") & (always_adds_up | is_labelled),
        is_too_small=(col("trials") < largest) & (col("trials") > 0) & ~col("has_dash"),
    )
