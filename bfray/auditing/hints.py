"""What the columns that were not named say about how a log should be read."""

import shlex
from dataclasses import replace

import numpy as np
import polars as pl

from bfray.auditing.log import AuditLog
from bfray.common.errors import Caution, InputError
from bfray.common.notation import read_value, toml_value
from bfray.common.numbers import listed
from bfray.data.columns import FileColumns
from bfray.data.loading import ColumnSample
from bfray.data.options import Reading, Source, is_frame
from bfray.data.recognise import CHOICES, first_fitting, recognise
from bfray.data.times import dated_columns
from bfray.data.values import rough_numbers

_COUNTS = [
    *CHOICES["trials"],
    *("count", "n", "calls", "tickets", "leads", "orders", "jobs", "trips", "tasks", "pulls"),
    *("rounds", "assigned", "handled", "shown", "displays", "impressionen", "impresiones"),
]
_MOSTLY = 0.9
_BLANK = "..."  # No column or label has this name, so a command that still holds it is refused.
_MOST_LABELS = 100
_KEYS_OF_THE_FILE = ("sheet", "encoding", "delimiter", "decimal", "dates")
_LEAST_RUN = 10  # rows, on average, for it to be no chance that they stand together


def guessed_command(source: Source, reading: Reading) -> str:
    """Suggest a command. What the file does not settle is left blank, and its choices listed."""
    guess = recognise(source, reading)
    roles = {"trials": "count", "successes": "reward"}
    options = {
        roles.get(role, role): title for role, title in guess.columns.items() if role != "mean"
    }
    if "count" not in options and "successes" in guess.columns:
        del options["reward"]
    advice = [f"Its columns are {listed(guess.header)}."]
    if "arm" not in options:
        options["arm"] = _BLANK
        advice.append("Fill in the arm, which is the column of who or what was chosen.")
    if guess.labels:
        options["success"] = guess.good_label or _BLANK
        advice.append(
            f"The labels in {options['reward']!r} are {listed(guess.labels, _MOST_LABELS)}."
        )
        advice += [] if guess.good_label else ["Fill in the one that is a success."]
    keys: dict[str, object] = {key: getattr(reading, key) for key in _KEYS_OF_THE_FILE}
    keys["scale"] = guess.options.get("scale") if "reward" in guess.columns else None
    keys = {key: value for key, value in keys.items() if value}
    if is_frame(source):
        keywords = ", ".join(f"{key}={value!r}" for key, value in (options | keys).items())
        command = f"bfray.audit(log, {keywords})"
    else:
        command = _shell_command(str(source), options, keys)
    return f"{' '.join(advice)} This may be right:\n  {command}"


def _shell_command(file: str, options: dict[str, str], keys: dict[str, object]) -> str:
    words = ["bfray", "audit", f"./{file}" if file.startswith("-") else file]
    for option, value in options.items():
        words += [f"--{option}={value}"] if value.startswith("-") else [f"--{option}", value]
    for key, setting in keys.items():
        is_bare = isinstance(setting, str) and read_value(setting.strip()) == setting
        words += ["--set", f"{key}={setting if is_bare else toml_value(setting)}"]
    return shlex.join(words)


def check_counts(sample: ColumnSample, columns: FileColumns) -> None:
    """A report with a row for each arm and day would pass for a log in which all take turns."""
    unused = {t: cells for t, cells in sample.items() if t not in columns.titles.values()}
    counts = [title for title, cells in unused.items() if _holds_counts(cells)]
    if not counts or not all(title in sample for title in columns.titles.values()):
        return
    names = [*dict.fromkeys(columns.titles[role] for role in ("group", "arm") if role in columns)]
    times = [column.name for column in columns.times] or [*dated_columns(unused)][:1]
    times = times or [title for title in [first_fitting(CHOICES["time"], [*unused])] if title]
    parts = [columns.titles[role] for role in ("kind", "slot") if role in columns]
    rows = pl.DataFrame({title: sample[title] for title in [*names, *times, *parts]})
    periods = rows.select(times).n_unique() if times else 1
    is_report = 2 * periods <= rows.height and not rows.is_duplicated().any()
    fix = "If a row stands for that many rounds, name the column with --count"
    if (title := first_fitting(_COUNTS, counts)) and is_report:
        raise InputError(
            f"each arm has one row{' for each time' * bool(times)}, and {title!r} looks like a "
            f"count. {fix} {shlex.quote(title)}. If a row is one round, set guess = false"
        )
    is_full_report = is_report and periods * rows.select(names).n_unique() * _MOSTLY <= rows.height
    if title := title or (counts[0] if is_full_report and periods > 1 else None):
        columns.notes.append(
            Caution(f"each row is read as one round, but {title!r} looks like a count. {fix}")
        )


def with_doubts_about_order(log: AuditLog, sample: ColumnSample) -> AuditLog:
    """Floors depend on the order of the rows, which is the file's unless --time is given."""
    rising = _rising_parts(sample)
    if rising and max(rising.values()) < _MOSTLY:
        title = min(rising, key=lambda title: rising[title])
        is_reversed = rising[title] <= 1 - _MOSTLY
        cause = f"{title!r} {'runs backwards' if is_reversed else 'is not in order'}"
        fix = f"To judge them in order of time, add --time {shlex.quote(title)}"
    elif not rising and log.counts is None and (role := _sorted_by(log)):
        cause = f"the log seems sorted by {role}"
        fix = "If that is not their order in time, name a column of times with --time"
    else:
        return log
    note = Caution(f"{cause}, and the rows are judged from the top of the file down. {fix}")
    return replace(log, disorder=cause).noting(note)


def _rising_parts(sample: ColumnSample) -> dict[str, float]:
    """For each column that may hold times, find the part of its changes that are rises."""
    moments = dated_columns(sample)
    if not moments and (title := first_fitting(CHOICES["time"], [*sample])):
        moments = {title: sample[title].cast(pl.Float64, strict=False).drop_nulls()}
    signs = {t: np.sign(np.diff(values.to_physical().to_numpy())) for t, values in moments.items()}
    return {
        t: float((sign > 0).sum() / np.abs(sign).sum()) for t, sign in signs.items() if sign.any()
    }


def _sorted_by(log: AuditLog) -> str | None:
    """Say whether all of each group's rows stand together, or else all of each arm's."""
    changes = np.flatnonzero(log.arms[1:] != log.arms[:-1])
    groups = log.arm_groups[log.arms[np.append(changes, log.rows - 1)]]
    runs = {"group": int(np.count_nonzero(np.diff(groups))) + 1, "arm": len(changes) + 1}
    for role, count in ("group", len(log.groups)), ("arm", len(log.arm_names)):
        if 1 < count == runs[role] < log.rows / _LEAST_RUN:
            return role
    return None


def _holds_counts(cells: pl.Series) -> bool:
    numbers = rough_numbers(cells.filter(cells != ""))
    is_whole = ((numbers >= 0) & (numbers == numbers.floor())).fill_null(False)
    return bool(is_whole.sum() >= _MOSTLY * len(numbers) and (numbers > 1).any())
