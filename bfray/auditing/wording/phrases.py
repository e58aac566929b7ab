"""What the words for groups and for arms share: rounds, times, shares and short lists."""

import re
from typing import Any, NamedTuple

from bfray.auditing.findings import Findings
from bfray.auditing.groups import Episode

MOST_NAMED = 5


class Paragraph(NamedTuple):
    headline: str
    details: list[str]
    is_bad: bool = False


class Phrases:
    """It names rounds and times as one log does."""

    def __init__(self, found: Findings) -> None:
        self.found = found
        self.log = found.log
        self.round = "decision" if found.log.pages else "round"
        self.shared = "attention" if found.log.pages else "rounds"
        self.floor = "steady floor" if found.is_steady else "floor"

    def time(self, round_number: int) -> str:
        """Write a round's time in the log's own words, with its column's name if it is a number."""
        time = self.log.time_of(round_number)
        moments = self.log.moments
        if not isinstance(time, str):
            return f"{time:%Y-%m-%d %H:%M:%S} UTC"
        if moments is not None and moments.dtype.is_temporal():
            return re.sub(r"(?<=:\d\d)\.\d+", "", time)  # Parts of a second are only noise here.
        return f"{self.log.titles.time} {time}" if time[:1].isdigit() else time

    def span(self, episode: Episode) -> str:
        if self.log.times is None:
            return f"from {self.round} {episode.first:,} to {episode.last:,}"
        first = self.time(episode.first)
        last = self.time(episode.last)
        return f"on {first}" if first == last else f"from {first} to {last}"

    def round_and_time(self, number: int) -> str:
        time = "" if self.log.times is None else f" ({self.time(number)})"
        return f"{self.round} {number:,}{time}"


def percent(share: Any) -> str:
    return "–" if share is None else f"{round(float(f'{100 * float(share):.3g}'), 4):g}%"


def titled(title: str, usual: str, name: str) -> str:
    return name if title.lower() == usual else f"{title} {name}"


def bracketed(title: str, usual: str) -> str:
    return "" if title.lower() == usual else f" ({title})"


def first_lines(lines: list[str], total: int, most: int = MOST_NAMED) -> list[str]:
    return [*lines[:most], *([f"... and {total - most:,} more"] if total > most else [])]
