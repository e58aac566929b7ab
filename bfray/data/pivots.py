"""Empty names. A pivot table writes a name or a date on the first of its rows only."""

import polars as pl

from bfray.common.errors import Caution
from bfray.data.labels import DASHES, HINTS_AT_TOTAL, SAYS_TOTAL, matching
from bfray.data.rows import names_in


def with_own_groups(frame: pl.DataFrame, title: str, notes: list[str]) -> pl.DataFrame:
    """An empty group is the one that the arm has on its other rows, if that is just one."""
    if not (is_gap := frame["group"] == "").any():
        return frame
    own = _own_groups(frame)
    if not len(rows := frame["row"].filter(is_filled := is_gap & own.is_not_null())):
        return frame
    notes.append(
        f"{title!r} is empty in {len(rows):,} rows (the first is row {rows[0]}), which take the "
        "group that their arm has on its other rows"
    )
    return frame.with_columns(group=own.zip_with(is_filled, frame["group"]))


def filled_down(
    frame: pl.DataFrame, role: str, titles: dict[str, str], notes: list[str], arms_repeat: bool
) -> pl.DataFrame:
    """Fill an empty group or time from the row above, on the rows that name an arm."""
    if not (is_gap := (frame[role] == "") & (frame["arm"] != "")).any():
        return frame
    arm_says_total = matching(frame["arm"], SAYS_TOTAL)
    is_plain = ~(arm_says_total | matching(frame[role], SAYS_TOTAL))
    is_plain &= ~frame["arm"].is_in(DASHES) & ~matching(frame["remark"], SAYS_TOTAL)
    # A name may stand only beside its subtotal, as a heading.
    is_heading = arm_says_total & ~matching(frame[role], HINTS_AT_TOTAL)
    is_heading &= ~frame[role].is_in(frame[role].filter(is_plain).unique().implode())
    is_written = (frame[role] != "") & (is_plain | is_heading)
    written = frame[role].filter(is_written)
    gaps = (is_gap & is_plain).arg_true()
    if not len(gaps) or not len(written) or gaps[0] < is_written.arg_true()[0]:
        return frame
    # A name comes back only under an outer heading, and then most rows lack it.
    takes_turns = 2 * len(gaps) >= len(written) and not (written == written.shift()).any()
    if not takes_turns and (role == "time" or written.is_duplicated().any()):
        return frame
    above = frame.select(pl.when(is_written).then(role).forward_fill().fill_null("")).to_series()
    if role == "group" and arms_repeat:
        # If the arms' other rows put them in other groups, the labels were merely lost.
        own = _own_groups(frame)[gaps]
        if 2 * own.count() >= len(gaps) and (own != above[gaps]).any():
            return frame
    notes.append(_caution(role, titles, frame["row"][gaps]))
    return frame.with_columns(above.zip_with(is_gap, frame[role]).alias(role))


def with_arms_filled_down(
    frame: pl.DataFrame, titles: dict[str, str], notes: list[str]
) -> pl.DataFrame:
    """Fill nameless rows from above, if they are common and no arm is named twice.

    Totals often have no name either, so they must have been removed first.
    """
    names = names_in(frame)
    is_gap = frame.select(pl.all_horizontal(pl.col(names) == "")).to_series()
    gaps = frame["row"].filter(is_gap)
    if len(gaps) < max(2, frame.height / 3) or is_gap[0]:
        return frame
    if frame.select(names).filter(~is_gap).is_duplicated().any():
        return frame
    notes.append(_caution("arm", titles, gaps))
    return frame.with_columns(pl.when(~is_gap).then(role).forward_fill() for role in names)


def _own_groups(frame: pl.DataFrame) -> pl.Series:
    """Give each row the one group that is written for its arm, or else null."""
    pairs = frame.select("arm", "group").unique().filter(pl.all_horizontal(pl.all() != ""))
    pairs = pairs.filter(pl.col("arm").is_unique())
    return frame.select("arm").join(pairs, "arm", "left", maintain_order="left")["group"]


def _caution(role: str, titles: dict[str, str], rows: pl.Series) -> Caution:
    return Caution(
        f"{titles[role]!r} is written only on the first of its rows, so {len(rows):,} rows "
        f"take it from above (the first is row {rows[0]}). "
        f'To drop them instead, set missing = {{ {role} = "" }}'
    )
