"""Which configurations a plot draws, and where. A plot never averages across settings."""

import logging
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from bfray.common.errors import InputError
from bfray.common.text import counted, printable
from bfray.sweep.results.entries import Entry
from bfray.sweep.results.labels import label, symbol, varying
from bfray.sweep.spec.columns import axis_text, column_values

log = logging.getLogger(__name__)

AxisValue = float | str

# Several columns say what one key of a configuration's description does.
_DESCRIBED_AS = {
    "common_beta": "beta",
    "n_groups": "sizes",
    "n_arms": "sizes",
    "groups": "sizes",
    "config_id": "",
}
_TITLES = {"n_groups": "Groups", "n_arms": "Arms", "common_beta": "β", "horizon": "Rounds"}


class PlottedPoint(NamedTuple):
    entry: Entry
    place: tuple[AxisValue, ...]  # its value on each axis
    series: str


class PlottedPoints(NamedTuple):
    points: list[PlottedPoint]
    remark: str  # on the settings that have no axis


def title_of(column: str) -> str:
    """Name a column for a reader: `gap` for means_params_gap."""
    return _TITLES.get(column) or symbol(column).partition("_params_")[2] or symbol(column)


def choose_points(
    entries: Sequence[Entry], axes: Sequence[str], colour: str | None
) -> PlottedPoints:
    """Give each series at most one configuration at each place, by holding the other settings."""
    columns = [*axes, *([colour] if colour else [])]
    points = _placed(entries, axes, colour)
    drawn = {key for column in columns for key in _described_keys(column, entries)}
    others = [
        key for key in varying([point.entry.settings for point in points]) if key not in drawn
    ]
    held = []
    while crowded := [same for same in _by_spot(points) if len(same) > 1]:
        key = next((key for key in others if any(_differ(same, key) for same in crowded)), None)
        if key is None:
            raise _no_room(crowded[0], columns)
        points = _held(points, key)
        held.append(key)
    if held:
        names = ", ".join(dict.fromkeys(map(_column_of, held)))
        log.warning("the plot holds still: %s. Choose their values with where", names)
    return PlottedPoints(points, _remark(points, others))


def _placed(
    entries: Sequence[Entry], axes: Sequence[str], colour: str | None
) -> list[PlottedPoint]:
    points = []
    for entry in entries:
        row = column_values(entry.config)
        values = [_value(entry, row, column) for column in axes]
        series = _value(entry, row, colour) if colour else ""
        if None not in values:
            place = tuple(value for value in values if value is not None)
            points.append(PlottedPoint(entry, place, "none" if series is None else as_text(series)))
    if not points:
        raise InputError(f"no configuration here has a value of {' and '.join(axes)}")
    if lacking := len(entries) - len(points):
        log.warning("left out %s with no %s", counted(lacking, "configuration"), " or ".join(axes))
    return points


def as_text(value: AxisValue) -> str:
    return printable(value) if isinstance(value, str) else f"{value:.12g}"


def _value(entry: Entry, row: dict[str, object], column: str) -> AxisValue | None:
    """Give a number where the column holds one, and otherwise the words that labels use."""
    value = row.get("common_beta" if column == "beta" else column)
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if column in entry.settings:
        return entry.settings[column]
    return None if value is None else axis_text(value)


def _described_keys(column: str, entries: Sequence[Entry]) -> list[str]:
    role, is_parameter, name = column.partition("_params")
    if not is_parameter or role not in ("policy", "merit"):
        return [_DESCRIBED_AS.get(column, column)]
    keys = {key for entry in entries for key in entry.settings if key.startswith(f"{role}.")}
    if not name:
        return list(keys)
    key = f"{role}.{name[1:]}"
    return [key if key in keys else role]  # A built-in merit has its parameter in its name.


def _column_of(key: str) -> str:
    return key.replace(".", "_params_", 1)


def _by_spot(points: Sequence[PlottedPoint]) -> list[list[PlottedPoint]]:
    spots = defaultdict(list)
    for point in points:
        spots[point.series, point.place].append(point)
    return list(spots.values())


def _differ(points: Sequence[PlottedPoint], key: str) -> bool:
    return len({point.entry.settings.get(key) for point in points}) > 1


def _held(points: Sequence[PlottedPoint], key: str) -> list[PlottedPoint]:
    """Keep the value that fills the most spots. A series or policy that lacks it keeps another."""
    spots = dict.fromkeys((p.series, p.place, p.entry.settings.get(key)) for p in points)
    ranked = [value for value, _ in Counter(value for _, _, value in spots).most_common()]
    kept = []
    for same in _families(points, by_policy=key != "policy").values():
        own = {point.entry.settings.get(key) for point in same}
        value = next(value for value in ranked if value in own)
        kept += [point for point in same if point.entry.settings.get(key) == value]
    return kept


def _families(points: Sequence[PlottedPoint], by_policy: bool) -> dict[str, list[PlottedPoint]]:
    """Put together the points of a series, and name them. Policies have different settings."""
    by_policy &= len({point.entry.policy for point in points}) > 1
    families = defaultdict(list)
    for point in points:
        names = dict.fromkeys([point.series, point.entry.policy if by_policy else ""])
        families[", ".join(filter(None, names))].append(point)
    return families


def _no_room(crowded: Sequence[PlottedPoint], columns: Sequence[str]) -> InputError:
    differing = varying([point.entry.settings for point in crowded]) or ["config_id"]
    return InputError(
        f"{len(crowded)} configurations have the same {' and '.join(columns)}, and differ in "
        f"{', '.join(map(_column_of, differing))}. Plot by that, or choose its values with where"
    )


def _remark(points: Sequence[PlottedPoint], keys: Sequence[str]) -> str:
    """State the settings that vary in the sweep and have no axis, so that the image is complete."""
    families = _families(points, by_policy=True)
    values = {key: text for point in points for key, text in point.entry.settings.items()}
    common = []
    own = []
    moving = []
    for key in filter(values.__contains__, keys):
        if len({point.entry.settings.get(key) for point in points} - {None}) == 1:
            common.append(key)
        elif any(_differ(same, key) for same in families.values()):
            moving.append(key)
        elif key != "policy":  # The families' names tell it.
            own.append(key)
    parts = [label(values, common)]
    for name, same in families.items():
        if settings := label(same[0].entry.settings, own):
            parts.append(f"{name}: {settings}")
        elif "policy" in keys and "policy" not in common:
            parts.append(name)
    if moving:
        parts.append(f"also varying: {', '.join(map(symbol, moving))}")
    return printable("; ".join(filter(None, parts)))
