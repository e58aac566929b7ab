"""A pivot table writes a name or a date on the first of its rows only."""

import polars as pl

from bfray.common.errors import Caution
from bfray.data.sums import DASHES, LABEL, NAMES, has_sure_label, matching


def filled_down(
    frame: pl.DataFrame, role: str, titles: dict[str, str], notes: list[str]
) -> pl.DataFrame:
    """A group or a time, on the rows that name an arm."""
    if "arm" not in titles or not (is_gap := (frame[role] == "") & (frame["arm"] != "")).any():
        return frame
    is_plain = ~(has_sure_label(frame["arm"]) | has_sure_label(frame[role]))
    is_plain &= ~frame["arm"].is_in(DASHES) & ~has_sure_label(frame["remark"])
    # A name may stand only beside its subtotal, as a heading.
    is_heading = has_sure_label(frame["arm"]) & ~matching(frame[role], LABEL)
    is_heading &= ~frame[role].is_in(frame[role].filter(is_plain).unique().implode())
    is_written = (frame[role] != "") & (is_plain | is_heading)
    written, gaps = frame[role].filter(is_written), (is_gap & is_plain).arg_true()
    if not len(gaps) or not len(written) or gaps[0] < is_written.arg_true()[0]:
        return frame
    # A name comes back only under an outer heading, and then most rows lack it.
    takes_turns = 2 * len(gaps) >= len(written) and not (written == written.shift()).any()
    if not takes_turns and (role == "time" or written.is_duplicated().any()):
        return frame
    notes.append(_caution(role, titles, frame["row"][gaps]))
    above = pl.when(is_written).then(role).forward_fill().fill_null("")
    return frame.with_columns(pl.when(is_gap).then(above).otherwise(role).alias(role))


def with_arms_filled_down(
    frame: pl.DataFrame, titles: dict[str, str], notes: list[str]
) -> pl.DataFrame:
    """If no arm is named twice, and rows with no name at all are common. Sums must be gone."""
    names = [role for role in NAMES if role in titles]
    is_gap = frame.select(pl.all_horizontal(pl.col(names) == "")).to_series()
    gaps = frame["row"].filter(is_gap)
    if len(gaps) < max(2, frame.height / 3) or is_gap[0]:
        return frame
    if frame.select(names).filter(~is_gap).is_duplicated().any():
        return frame
    notes.append(_caution("arm", titles, gaps))
    return frame.with_columns(pl.when(~is_gap).then(role).forward_fill() for role in names)


def _caution(role: str, titles: dict[str, str], rows: pl.Series) -> Caution:
    return Caution(
        f"{titles[role]!r} is written only on the first of its rows, so {len(rows):,} rows "
        f"take it from above (the first is row {rows[0]}). "
        f'To drop them instead, set missing = {{ {role} = "" }}'
    )
