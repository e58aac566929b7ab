"""Dates as people write them, into the numbers of their days."""

import re
import unicodedata
from collections.abc import Sequence
from datetime import date

from bfray.data.languages import month_named, words_in

_WORDS_FOR_MONTH = set(words_in("m month 年 月 년 월"))
_ALL_IN_DIGITS = re.compile(r"\d+([-./])\d+\1\d+")
# March 2026, or Mar-26 as spreadsheets write it. An id such as SET-4711 is neither.
_MONTH_AND_YEAR = (re.compile(r"\D*(19|20)\d\d\D*"), re.compile(r"\D+(-| ?['’])\d\d"))


def day_numbers(texts: Sequence[str], order: str) -> list[int]:
    """Give each day's number, or 0 for a text that is no date in that order."""
    words = [tuple(words_in(text)) for text in texts]
    column_words = frozenset().union(*words)
    numbers = []
    for text, own in zip(texts, words, strict=True):
        try:
            day = _day(unicodedata.normalize("NFKC", text), own, column_words, order)
        except (ValueError, OverflowError):
            day = None
        numbers.append(day.toordinal() if day else 0)
    return numbers


def _day(
    text: str, words: tuple[str, ...], column_words: frozenset[str], order: str
) -> date | None:
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    numbers = re.findall(r"\d+", text)
    if len(numbers) == 3:
        # Beside three numbers, a word is a weekday. But "5 Jan 26 12" has a month and an hour.
        if words and not _ALL_IN_DIGITS.search(text) and month_named(words, column_words):
            return None
        return _numeric_day(numbers, order)
    numbers.sort(key=lambda number: len(number) != 4)  # The year goes first.
    has_year = bool(numbers) and len(numbers[0]) == 4
    if len(numbers) == 1:
        is_a_month = words and any(shape.fullmatch(text) for shape in _MONTH_AND_YEAR)
        month = month_named(words, column_words) if is_a_month else None
        return _date(numbers[0], month, 1) if month else None
    if len(numbers) != 2:
        return None
    if has_year and _WORDS_FOR_MONTH.issuperset(words):
        return _date(numbers[0], numbers[1], 1)
    if has_year and words in (("q",), ("quarter",)):
        return _date(numbers[0], 3 * int(numbers[1]) - 2, 1)
    if has_year and words in (("w",), ("wk",), ("week",), ("kw",)):
        return date.fromisocalendar(int(numbers[0]), int(numbers[1]), 1)
    month = month_named(words, column_words) if words else None
    year, day = numbers if has_year or order == "year-first" else numbers[::-1]
    return _date(year, month, day) if month else None


def _numeric_day(numbers: list[str], order: str) -> date | None:
    first, second, third = numbers
    if len(first) == 4 or (order == "year-first" and len(third) < 4):
        return _date(first, second, third)
    if order == "year-first":
        return None
    return _date(third, second, first) if order == "day-first" else _date(third, first, second)


def _date(year: str, month: str | int, day: str | int) -> date | None:
    if len(year) == 4:
        return date(int(year), int(month), int(day))
    if len(year) > 2:
        return None
    century = 2000 if int(year) < 70 else 1900
    return date(century + int(year), int(month), int(day))
