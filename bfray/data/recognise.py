"""A first guess at which column of a file is which, for the user to check."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import polars as pl

from bfray.common.errors import InputError
from bfray.data.cells import name_key
from bfray.data.columns import Columns, read_columns
from bfray.data.options import Reading, Source
from bfray.data.sources import open_cells
from bfray.data.sums import NAMES
from bfray.data.values import is_rate, read_rewards, rough_numbers, settled_mark

# Likeliest first. A name may also end in "name", "id" or something in brackets.
_USUAL = {
    "arm": "arm, ad, creative, keyword, ad set, ad group, variant, variation, item, product, "
    "movie, article, video, headline, subject, seller, worker, agent, driver, sku, campaign",
    "group": "group, campaign, campaign type, ad set, ad group, category, segment, tier, team, "
    "department, genre, genres, brand, channel, region, country, gender, sex, type",
    "trials": "trials, impressions, impr, views, delivered, sent, visitors, visits, sessions, "
    "attempts, link clicks, clicks",
    "successes": "successes, link clicks, clicks, conversions, purchases, orders, results, opens, "
    "signups, wins",
    "reward": "reward, click, clicked, is click, converted, conversion, success, won, rating, "
    "stars, score, outcome",
    "mean": "mean, ctr, cvr, conversion rate, conv rate, click rate, open rate, rate, average",
    "time": "time, day, date, week, month, timestamp, datetime, period, reporting starts",
}
_CHOICES = {role: names.split(", ") for role, names in _USUAL.items()}


@dataclass
class Guess:
    header: list[str]
    columns: dict[str, str]  # by role
    options: dict[str, Any] = field(default_factory=dict)  # what their values call for
    labels: list[str] = field(default_factory=list)  # of rewards that are not numbers
    groups: int | None = None


def recognise(source: Source, reading: Reading) -> Guess:
    with open_cells(source, [*chain(*_CHOICES.values())], reading, []) as cells:
        header = [title for title in cells.header if title]
    guess = Guess(header, _by_name(header))
    wanted = {role: title for role, title in guess.columns.items() if role != "time"}
    if wanted:
        with suppress(InputError):  # `plan` will say what is wrong
            _add_options(guess, read_columns(source, wanted, reading))
    return guess


def _by_name(header: list[str]) -> dict[str, str]:
    found: dict[str, str] = {}
    for role, choices in _CHOICES.items():
        if title := _first(choices, [title for title in header if title not in found.values()]):
            found[role] = title
    shapes = [("trials", "successes"), ("reward",), ("mean",), ("trials",), ("successes",)]
    shape = next((shape for shape in shapes if set(shape) <= set(found)), ())
    return {role: found[role] for role in (*NAMES, *shape, "time") if role in found}


def _first(choices: list[str], titles: list[str]) -> str | None:
    """Of several that fit one choice, the plainest: "Ad name" before "Ad ID"."""
    keys = {title: re.sub(r"\(.*\)|\W", "", name_key(title)) for title in titles}
    for choice in choices:
        for ending in "", "name", "id":
            if fits := [t for t, key in keys.items() if key == choice.replace(" ", "") + ending]:
                return min(fits, key=len)
    return None


def _add_options(guess: Guess, columns: Columns) -> None:
    if "group" in columns:
        guess.groups = columns.frame["group"].n_unique()
    if "trials" in columns and "arm" in columns:
        names = columns.frame.select(role for role in NAMES if role in columns)
        guess.options |= {"add_up": True} if names.is_duplicated().any() else {}
    for role in {"reward", "mean"} & set(columns.titles):
        with suppress(InputError):
            read_rewards(columns[role], None, [])
            continue
        texts = columns[role].cells.unique(maintain_order=True)
        numbers = rough_numbers(texts, settled_mark(texts) or columns.style.usual_mark)
        is_number = numbers.is_finite().fill_null(False)
        if not is_number.any():
            guess.labels = texts.to_list() if role == "reward" else []
        elif is_rate(columns.titles[role]):
            guess.options["scale"] = [0, 100]
        else:
            guess.options |= _scale(numbers.filter(is_number))


def _scale(numbers: pl.Series) -> dict[str, list[float]]:
    low, high = numbers.sort()[0], numbers.sort()[-1]
    if low >= 0 and high <= 1:
        return {}
    ends = [low, high] if low < high else sorted([0, low])
    return {"scale": [int(end) if end == int(end) else end for end in ends]}
