"""Logs with several rows for one decision, as when a help desk exports each update of a ticket."""

import re
from collections.abc import Mapping, Sequence

import polars as pl

from bfray.common.errors import Caution
from bfray.data.cells import title_words
from bfray.data.loading import ColumnSample
from bfray.data.options import Reading
from bfray.data.times import dated_columns, read_times
from bfray.data.values import Column

# A customer's or an item's id also repeats, and rightly, so a title must name the work itself.
_ID_OF_WORK = re.compile(
    r"(sys |(ticket|case|incident|issue|request|task|job|order|deal|opportunity|decision) ?)?"
    r"(id|key|number|no|nr|ref|reference)|ticket|case|incident|issue"
)
_LIKE_AN_ID = r"^[\w#/-]*[0-9][\w#/-]*$"
_SHORTEST_ID = 3  # characters, unless the title says what the column is
_MOST_ROWS_FOR_AN_ID = 50  # on average
_LEAST_REPEATS = 5
_MOSTLY = 0.9


def is_superseded(ids: pl.Series, times: Sequence[Column], reading: Reading) -> pl.Series:
    """Mark the rows that a later row with the same id replaces. A row with no id stands alone."""
    order = _in_order_of_time(times, reading) if times else pl.int_range(len(ids), eager=True)
    is_earlier = ~ids.gather(order).is_last_distinct()
    has_id = ~ids.is_in(["", *reading.markers("id")])
    return is_earlier.clone().scatter(order, is_earlier) & has_id


def doubts_about_ids(sample: ColumnSample, titles: Mapping[str, str]) -> list[str]:
    """Warn of a column that looks like an id and repeats, or of ids whose rows run backwards."""
    if "id" in titles:
        return _doubts_about_order(sample, titles)
    if titles["arm"] not in sample:
        return []
    unused = [title for title in sample if title not in titles.values()]
    named = [title for title in unused if _ID_OF_WORK.fullmatch(" ".join(title_words(title)))]
    for title in dict.fromkeys([*named, *unused]):
        ids = sample[title].filter(sample[title] != "")
        if not 1 < ids.n_unique() < len(ids) <= _MOST_ROWS_FOR_AN_ID * ids.n_unique():
            continue
        # The rows of one page share an id, and each is a decision.
        is_named = title in named and "slot" not in titles
        if is_named or _has_rows_alike(sample, title, titles["arm"]):
            example = ids.filter(ids.is_duplicated())[0]
            return [
                Caution(
                    f"{title!r} looks like an id, and it repeats: {example!r} is on several rows. "
                    "Each row is read as a decision. If the rows with one id are updates of one "
                    f'decision, set id = "{title}" (in an audit, --id), so that the last one counts'
                )
            ]
    return []


def _in_order_of_time(times: Sequence[Column], reading: Reading) -> pl.Series:
    """List the rows in order. One with no time comes first, and ties follow the file's course."""
    lacks = ["", *reading.markers("time")]
    has_time = pl.select(pl.all_horizontal(~time.cells.is_in(lacks) for time in times)).to_series()
    rows = has_time.arg_true()
    if not len(rows):
        return (~has_time).arg_true()
    moments = read_times([time.filter(has_time) for time in times], reading.dates, [])
    if not moments.is_sorted() and moments.is_sorted(descending=True):
        rows = rows.reverse()
    else:
        rows = pl.DataFrame({"row": rows, "at": moments}).sort("at", "row")["row"]
    return pl.concat([(~has_time).arg_true(), rows.rename(has_time.name)])


def _has_rows_alike(sample: ColumnSample, title: str, arm: str) -> bool:
    """Say whether the rows with one value share their arm, or a moment, as updates do."""
    rows = pl.DataFrame({"id": sample[title], "arm": sample[arm]})
    is_given = rows["id"] != ""
    ids = rows["id"].filter(is_given)
    if not (ids.str.contains(_LIKE_AN_ID) & (ids.str.len_chars() >= _SHORTEST_ID)).all():
        return False
    is_repeat = is_given & ~rows["id"].is_first_distinct()
    # An id that has no more values than the arms do may just be a fact about them.
    is_of_arms = ids.n_unique() <= 2 * rows["arm"].n_unique()
    if is_repeat.sum() < _LEAST_REPEATS or is_of_arms or dated_columns({title: sample[title]}):
        return False

    def gain_over_chance(cells: pl.Series) -> float:
        table = rows.with_columns(cell=cells)
        is_same = table.select(pl.col("cell") == pl.col("cell").shift().over("id")).to_series()
        chance = float(((cells.unique_counts() / len(cells)) ** 2).sum())
        same = int(is_same.filter(is_repeat).sum()) / int(is_repeat.sum())
        return (same - chance) / (1 - chance) if chance < 1 else 0

    same_arm = gain_over_chance(rows["arm"])
    if same_arm > 0.5:
        return True
    # On a page the moment is also the same, but no arm is there twice.
    if not rows.filter(is_given).is_duplicated().any():
        return False
    moments = [other for other in dated_columns(sample) if sample[other].str.contains(":").any()]
    return any(gain_over_chance(sample[other]) > _MOSTLY for other in moments)


def _doubts_about_order(sample: ColumnSample, titles: Mapping[str, str]) -> list[str]:
    """The last row is not the latest if the file lists each id's updates newest first."""
    if titles["id"] not in sample:
        return []
    dated = dated_columns(sample)
    steps = {}
    for title, moments in dated.items():
        rows = pl.DataFrame({"id": sample[titles["id"]].filter(sample[title] != ""), "at": moments})
        steps[title] = rows.select(pl.col("at").to_physical().diff().over("id")).to_series()
    time = titles.get("time", "")
    if time in dated and ((steps[time] != 0).any() or dated[time].is_sorted(descending=True)):
        return []
    for title, step in steps.items():
        if (step < 0).sum() > (step > 0).sum():
            return [
                Caution(
                    f"{title!r} runs backwards among the rows of one {titles['id']!r}, so the last "
                    f'row is not the latest. Set time = "{title}" (in an audit, --time)'
                )
            ]
    return []
