"""The words for months, weekdays and lengths of time, in the languages that dateparser knows.

Only its word lists are used. Its parser reads one value at a time and guesses where it is unsure,
so that "Q1 2026" becomes March, and it takes over a millisecond for each date.
"""

import unicodedata
from collections.abc import Collection, Iterable, Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import regex

_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_UNITS = {"week": "w", "day": "d", "hour": "h", "minute": "min", "second": "s"}
# These win a tie, and their dates may have other words around them, as in "Week of 5 Jan 2026".
_WIDESPREAD = ("en", "de", "fr", "es", "it", "pt", "nl")
_UMLAUTS = str.maketrans({"ä": "ae"})
_SHORTEST_MONTH = 3  # bytes; a Roman numeral such as V could as well start an id
_SHORTEST_TELLING_WORD = 4  # bytes; a shorter unit could as well be a weight or a score


class _Language(NamedTuple):
    is_widespread: bool
    months: dict[str, int]
    weekdays: frozenset[str]
    units: dict[str, str]  # the English abbreviation of each word for a length of time
    fillers: frozenset[str]
    date_words: frozenset[str]  # all that may stand in a date

    def month_in(self, words: Collection[str]) -> int | None:
        """Find the one month among a date's words. Spanish "mar" is both March and Tuesday."""
        names = [word for word in words if word in self.months]
        if len(names) > 1:
            names = [name for name in names if name not in self.weekdays] or names
        months = {self.months[name] for name in names}
        return months.pop() if len(months) == 1 else None


def words_in(text: str) -> list[str]:
    """Split off the words of a text, in lower case and without accents."""
    plain = regex.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text)).lower()
    return regex.findall(r"\p{L}[\p{L}\p{M}]*", plain)


@lru_cache(maxsize=4096)
def month_named(words: tuple[str, ...], column_words: frozenset[str]) -> int | None:
    """Find the month that a date's words name, or None if there is none or it is unclear.

    The language is the one that knows the most of these words, and then of the whole column's.
    Those that are left must agree, since "listopad" is November in Polish and October in Croatian.
    """
    months_by_fit: dict[tuple[int, int, bool], set[int | None]] = {}
    for language in _languages():
        known = len(language.date_words.intersection(words))
        if known and (language.is_widespread or known == len(set(words))):
            fit = known, len(language.date_words & column_words), language.is_widespread
            months_by_fit.setdefault(fit, set()).add(language.month_in(words))
    months = months_by_fit[max(months_by_fit)] - {None} if months_by_fit else set()
    return months.pop() if len(months) == 1 else None


def is_weekday(text: str) -> bool:
    """Say whether a word is a weekday. Abbreviations do not count, since zones look like them."""
    words = words_in(text)
    return len(text) > 4 and any(language.weekdays.issuperset(words) for language in _languages())


def units_named(words: Collection[str]) -> dict[str, str] | None:
    """Translate words for lengths of time into English abbreviations, and fillers into "".

    One language must know all the words, and any others that do must agree with it.
    """
    readings = [
        {word: language.units.get(word, "") for word in words}
        for language in _languages()
        if all(word in language.units or word in language.fillers for word in words)
    ]
    if not readings or any(reading != readings[0] for reading in readings):
        return None
    units = [word for word, unit in readings[0].items() if unit]
    is_telling = any(len(word.encode()) >= _SHORTEST_TELLING_WORD for word in units)
    return readings[0] if is_telling or len(units) > 1 else None


@cache
def _languages() -> list[_Language]:
    from dateparser.languages.loader import default_loader  # Most files never need it.

    locales = default_loader.get_locales()
    return [_language(each.shortname, each.info) for each in locales if "-" not in each.shortname]


def _language(code: str, info: Mapping[str, Any]) -> _Language:
    def names(key: str) -> list[list[str]]:
        written = [name for name in info.get(key) or () if not regex.search(r"\d", name)]
        return [words_in(form) for name in written for form in (name, name.translate(_UMLAUTS))]

    def single_words(key: str) -> list[str]:
        return [words[0] for words in names(key) if len(words) == 1]

    def all_words(keys: Iterable[str]) -> frozenset[str]:
        return frozenset(word for key in keys for words in names(key) for word in words)

    numbered = enumerate(_MONTHS.split(), 1)
    months = {
        word: number
        for number, key in numbered
        for word in single_words(key)
        if len(word.encode()) >= _SHORTEST_MONTH
    }
    weekdays = all_words(_WEEKDAYS.split())
    fillers = all_words(["skip", "pertain"])
    return _Language(
        is_widespread=code in _WIDESPREAD,
        months=months,
        weekdays=weekdays,
        units={word: unit for key, unit in _UNITS.items() for word in single_words(key)},
        fillers=fillers,
        date_words=frozenset(months) | weekdays | fillers | all_words(["year"]),
    )
