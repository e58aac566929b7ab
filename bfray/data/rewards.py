"""A column of outcomes into rewards from 0 to 1: by a scale, by labels or by a threshold."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from bfray.common.errors import Caution, InputError, located, unknown
from bfray.common.numbers import listed, real, worst_and_best
from bfray.data.columns import FileColumns
from bfray.data.durations import read_durations
from bfray.data.options import LogKeys
from bfray.data.values import BOOLEANS, Column, read_counts, read_numbers

_PERCENT = re.compile(r"%|per ?cent|(?<![a-z])pct(?![a-z])", re.IGNORECASE)
_RATE = re.compile(
    r"(?<![a-z])(ctr|cvr|cr|vtr|ctor|rate|ratio|taux|tasa|taxa|tasso)(?![a-z])"
    r"|(rate|ctr|cvr|quote)$|through|率|(?-i:CTR|CVR|Rate(?![a-z]))",
    re.IGNORECASE,
)
CURRENCY = r"\p{Sc}"
_MOST_LABELS = 30


def check_reward_keys(keys: LogKeys) -> None:
    has_threshold = keys.at_most is not None or keys.at_least is not None
    ways = {
        "success": keys.success is not None,
        "scale": keys.scale,
        "at_most or at_least": has_threshold,
    }
    if len(given := [key for key, is_given in ways.items() if is_given]) > 1:
        raise InputError(f"{given[0]} does not go with {given[1]}. Set one or the other")
    if keys.success == []:
        raise InputError("success needs at least one label. Give one, or leave the key out")
    if has_threshold and keys.count:
        raise InputError(
            "at_most and at_least judge single rounds, and with count a reward is a sum. "
            "Use scale instead"
        )


def read_outcomes(column: Column, keys: LogKeys, notes: list[str]) -> pl.Series:
    """Give each row's reward, in whichever way `keys` say."""
    if keys.success:
        return _read_successes(column, keys.success, notes)
    if keys.at_most is None and keys.at_least is None:
        return read_rewards(column, read_scale(keys.scale), notes)
    with located("at_least"):
        least = -math.inf if keys.at_least is None else real(keys.at_least)
    with located("at_most"):
        most = math.inf if keys.at_most is None else real(keys.at_most, least)
    is_past_one = any(1 < abs(limit) < math.inf for limit in (least, most))
    numbers = _amounts(column, is_past_one, True, notes)
    return numbers.is_between(least, most).cast(pl.Float64)


def read_sums(columns: FileColumns, keys: LogKeys) -> tuple[pl.Series, pl.Series]:
    """Read how many rounds each row stands for, and their rewards' sum, or NaN if unknown."""
    trials = columns["trials"]
    zeros = replace(trials, cells=pl.repeat("0", len(trials.cells), eager=True))
    if "successes" not in columns:
        counts, _ = read_counts(trials, zeros)
        is_labelled = "reward" in columns
        each = read_given(columns["reward"], keys, columns.notes) if is_labelled else math.nan
        return counts, counts * each
    is_unknown = columns.frame["successes"] == ""
    written = replace(columns["successes"], cells=columns.frame["successes"].replace("", "0"))
    if scale := read_scale(keys.scale):
        (counts, _) = read_counts(trials, zeros)
        (worst, best) = scale
        sums = (_amounts(written, True, True, columns.notes) - worst * counts) / (best - worst)
        written.refuse(
            ~(sums.is_between(-1e-9, counts + 1e-9) | is_unknown),
            f"is not a sum of {trials.name!r} rewards from {worst:g} to {best:g}. Widen scale",
        )
        sums = sums.clip(0, counts)
    else:
        counts, sums = read_counts(trials, written)
    return counts, sums.set(is_unknown, math.nan)


def read_given(column: Column, keys: LogKeys, notes: list[str]) -> pl.Series:
    """Read as `read_outcomes` does, with NaN for an empty cell."""
    if (is_given := column.cells != "").all():
        return read_outcomes(column, keys, notes)
    rewards = pl.repeat(math.nan, len(is_given), eager=True)
    if not is_given.any():
        return rewards
    given = read_outcomes(column.filter(is_given), keys, notes)
    return rewards.scatter(is_given.arg_true(), given)


def read_scale(scale: Sequence[object] | None) -> tuple[float, float] | None:
    with located("scale"):
        return None if scale is None else worst_and_best(scale)


def read_rewards(column: Column, scale: tuple[float, float] | None, notes: list[str]) -> pl.Series:
    """Read numbers, percentages or true and false, and bring them from `scale` to [0, 1]."""
    worst, best = scale or (0, 1)
    low, high = sorted((worst, best))
    if scale:
        numbers = _amounts(column, True, max(-low, high) >= 1000, notes)
    else:
        if read_durations(column, []) is not None:
            column.refuse(
                column.cells != "",
                "is a duration. Say which are good, in seconds: at_most = 300 or scale = [600, 0]",
            )
        numbers = read_numbers(column, False, False)
        _doubt_fractions(column, numbers, notes)
    fix = (
        "Widen scale"
        if scale
        else "Set scale = [worst, best], such as [1, 5] or [60, 0]; or at_most or at_least"
    )
    column.refuse((numbers < low) | (numbers > high), f"is outside {low:g} to {high:g}. {fix}")
    return pl.Series((numbers.to_numpy() - worst) / (best - worst) + 0.0)


def is_rate(title: str) -> bool:
    return bool(_PERCENT.search(title) or _RATE.search(title))


def _amounts(
    column: Column, has_scale: bool, may_have_thousands: bool, notes: list[str]
) -> pl.Series:
    """Read numbers that may have a unit: durations, in seconds, or money in one currency."""
    if (lengths := read_durations(column, notes)) is not None:
        return lengths
    first = column.cells.filter(column.cells != "0").head(1)
    for symbol in first.str.extract(f"({CURRENCY})").drop_nulls():
        bare = column.cells.str.replace(rf"\s*[{symbol}]\s*", "")
        column = replace(column, cells=bare)
    return read_numbers(column, has_scale, may_have_thousands)


def _doubt_fractions(column: Column, numbers: pl.Series, notes: list[str]) -> None:
    is_fraction = (numbers > 0) & (numbers < 1)
    if is_rate(column.name) and is_fraction.any() and not column.cells.str.ends_with("%").any():
        doubt = "could be a percentage or a fraction. Set scale = [0, 100] or [0, 1]"
        if _PERCENT.search(column.name):
            column.refuse(is_fraction, doubt)
        value = numbers.filter(is_fraction)[0]
        reading = f"{value:g} in {column.name!r} is read as {100 * value:g}%"
        notes.append(Caution(f"{reading}, but {doubt}"))


def _read_successes(column: Column, labels: Sequence[str], notes: list[str]) -> pl.Series:
    """Give 1 where the cell is one of `labels`, and 0 elsewhere."""
    seen = column.cells.unique(maintain_order=True).to_list()
    for label in labels:
        if _label_key(label) not in map(_label_key, seen):
            error = unknown("success label", label, seen, _MOST_LABELS)
            raise InputError(f"column {column.name!r}: {error}")
    wanted = {_label_key(label) for label in labels}
    failures = [cell for cell in seen if _label_key(cell) not in wanted]
    lookalikes = [cell for cell in failures if _label_key(cell.rstrip(".!")) in wanted]
    column.refuse(
        column.cells.is_in(lookalikes), "is nearly the success label. List it in success = [...]"
    )
    if len(failures) > 1:
        notes.append(
            f"{len(failures):,} labels count as failures: {listed(failures, _MOST_LABELS)}. If one "
            'means that the outcome is not known yet, list it: missing = { reward = ["..."] }'
        )
    return (~column.cells.is_in(failures)).cast(pl.Float64)


def _label_key(label: str) -> str | float:
    text = label.strip().lower()
    try:
        return float(BOOLEANS.get(text, text).replace(",", ".")) if text != "nan" else text
    except ValueError:
        return text
