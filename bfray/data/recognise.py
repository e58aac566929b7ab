"""A first guess at which column of a file is which, for the user to check."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import chain, permutations
from typing import Any

import numpy as np
import polars as pl

from bfray.common.errors import InputError
from bfray.common.text import NotTextError
from bfray.data.cells import name_key, title_words
from bfray.data.columns import FileColumns, read_columns
from bfray.data.loading import ColumnSample, sample
from bfray.data.options import Reading, Source
from bfray.data.rewards import CURRENCY, is_rate, read_rewards
from bfray.data.rows import NAMES
from bfray.data.sources import open_cells
from bfray.data.times import dated_columns
from bfray.data.values import rough_numbers, settled_mark

_PEOPLE = (
    "assigned to, assignee, agent, worker, driver, rider, courier, rep, representative, "
    "salesperson, sales person, owner, technician, engineer, operator, advisor, analyst, "
    "annotator, handled by, resolved by, employee"
)
# Likeliest first. A title may also end in "name", "id" or something in brackets.
_USUAL = {
    "arm": f"arm, ad, creative, keyword, ad set, ad group, variant, variation, {_PEOPLE}, item, "
    "product, movie, article, video, headline, subject, seller, vendor, sku, campaign",
    "group": "group, assignment group, team, campaign, campaign type, ad set, ad group, category, "
    "segment, tier, department, queue, office, genre, genres, brand, channel, region, zone, "
    "country, gender, sex, type, hit type",
    "trials": "trials, impressions, impr, views, delivered, sent, visitors, visits, sessions, "
    "attempts, link clicks, clicks",
    "successes": "successes, link clicks, clicks, conversions, purchases, orders, results, opens, "
    "signups, wins",
    "reward": "reward, click, clicked, is click, converted, conversion, success, won, solved, "
    "resolved, rating, stars, csat, score, outcome",
    "mean": "mean, ctr, cvr, conversion rate, conv rate, click rate, open rate, rate, average",
    "status": "result, status, stage, state",  # a reward, if nothing likelier is there
    "time": "time, day, date, week, month, timestamp, datetime, period, reporting starts",
}
CHOICES = {role: names.split(", ") for role, names in _USUAL.items()}
# These also count as a title's last word, as in sales_agent, Support Team and deal_stage.
_LAST_WORDS = {*_PEOPLE.split(", "), *CHOICES["status"], "team", "group", "office", "rating"}
_SHAPES = ("trials", "successes"), ("reward",), ("mean",), ("status",), ("trials",), ("successes",)
_GOOD_LABELS = (
    r"(?i)^(closed )?(won|approved|accepted|(re)?solved|done|completed?|delivered|success)$"
)
_MOSTLY = 0.9


@dataclass
class Guess:
    header: list[str]
    columns: dict[str, str]  # by role
    options: dict[str, Any] = field(default_factory=dict)  # what their values call for
    labels: list[str] = field(default_factory=list)  # of rewards that are not numbers
    groups: int | None = None

    @property
    def good_label(self) -> str | None:
        """The label of a success, if there are just two and only one of them sounds like it."""
        good = [label for label in self.labels if re.match(_GOOD_LABELS, label)]
        return good[0] if len(good) == 1 and len(self.labels) <= 2 else None


def recognise(source: Source, reading: Reading) -> Guess:
    with open_cells(source, [*chain(*CHOICES.values())], reading, []) as cells:
        header = [title for title in cells.header if title]
        guess = Guess(
            header, guess_columns(sample(cells) or dict.fromkeys(header, pl.Series([""])))
        )
    wanted = {role: title for role, title in guess.columns.items() if role != "time"}
    if wanted:
        try:
            _add_options(guess, read_columns(source, wanted, reading))
        except NotTextError:
            raise
        except InputError:
            pass  # `plan` or the audit will say what is wrong.
    return guess


def guess_columns(columns: ColumnSample, arm: str | None = None) -> dict[str, str]:
    """Guess each role's title from a sample of the columns. `arm` is the arms', if it is known."""
    dated = dated_columns(columns)
    # A column named "Reward" that holds $0.20 is the pay, and "Resolved" may be a date.
    titles = [t for t, cells in columns.items() if not cells.str.contains(rf"^{CURRENCY}\d").any()]
    found = {"arm": arm} if arm in columns and arm else {}
    for role, choices in CHOICES.items():
        free = [t for t in titles if t not in found.values() and (t not in dated or role == "time")]
        if role == "group" and "arm" in found:
            arms = columns[found["arm"]]
            free = [t for t in free if name_key(t) == "group" or not _splits_arms(columns[t], arms)]
        if role not in found and (title := first_fitting(choices, free)):
            found[role] = title
    if dated and found.get("time") not in dated:
        found["time"] = next(iter(dated))
    if not {"trials", "successes"} <= {*found} and "reward" not in found:
        # A rate alone would take one success in one trial for a sure mean of 100%.
        rates = [title for title in titles if columns[title].str.ends_with("%").any()]
        found |= _counts_behind(columns, [found["mean"]] if "mean" in found else rates)
    shape = next((shape for shape in _SHAPES if set(shape) <= set(found)), ())
    roles = [role for role in (*NAMES, *shape, "time") if role in found]
    return {"reward" if role == "status" else role: found[role] for role in roles}


def first_fitting(choices: list[str], titles: list[str]) -> str | None:
    """Find the plainest title that fits a choice: "Ad name" comes before "Ad ID"."""
    words = {title: title_words(title) for title in titles}
    for choice in choices:
        keys = [choice.replace(" ", "") + ending for ending in ("", "name", "id")]
        most_words_before = 2 if choice in _LAST_WORDS else 0
        for start in range(most_words_before + 1):
            for key in keys:
                if fits := [title for title in titles if "".join(words[title][start:]) == key]:
                    return min(fits, key=len)
    return None


def _splits_arms(groups: pl.Series, arms: pl.Series) -> bool:
    """Say whether most arms are in several groups. Each would be judged as several arms."""
    pairs = pl.DataFrame({"group": groups, "arm": arms}).filter(pl.all_horizontal(pl.all() != ""))
    by_arm = pairs.group_by("arm").agg(rows=pl.len(), groups=pl.col("group").n_unique())
    repeated = by_arm.filter(pl.col("rows") > 1)
    crossing = repeated.filter(pl.col("groups") > 1)
    return 2 * crossing.height > by_arm.height or 2 * crossing["rows"].sum() > pairs.height


def _counts_behind(columns: ColumnSample, rate_titles: list[str]) -> dict[str, str]:
    """Find two columns whose ratio is a column of rates, whatever they are called."""
    numbers = {
        title: rough_numbers(cells, settled_mark(cells)).to_numpy()
        for title, cells in columns.items()
    }
    counts = [title for title, values in numbers.items() if (values > 1).any()]
    for rate in rate_titles:
        digits = columns[rate].str.extract(r"[.,](\d+)").str.len_chars().fill_null(0).to_numpy()
        rounding = np.maximum(0.51 * 0.1**digits, 1e-9)
        for successes, trials in permutations([title for title in counts if title != rate], 2):
            rows = (numbers[trials] > 0) & (numbers[successes] >= 0) & (numbers[rate] >= 0)
            ratios = numbers[successes][rows] / numbers[trials][rows]
            written = numbers[rate][rows]
            if len(np.unique(written[written > 0])) < 2 or np.median(ratios) > 1:
                continue
            gaps = (np.abs(ratios * unit - written) for unit in (1, 100))
            if any(np.mean(gap <= rounding[rows]) >= _MOSTLY for gap in gaps):
                return {"trials": trials, "successes": successes}
    return {}


def _add_options(guess: Guess, columns: FileColumns) -> None:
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
        # The numbers of a status are codes, and a larger one is no better.
        is_status = first_fitting(CHOICES["status"], [columns.titles[role]]) is not None
        if not is_number.any() or (is_status and role == "reward"):
            guess.labels = texts.to_list() if role == "reward" else []
        elif is_rate(columns.titles[role]):
            guess.options["scale"] = [0, 100]
        else:
            guess.options |= _scale(numbers.filter(is_number))


def _scale(numbers: pl.Series) -> dict[str, list[float]]:
    low = numbers.sort()[0]
    high = numbers.sort()[-1]
    if low >= 0 and high <= 1:
        return {}
    ends = [low, high] if low < high else sorted([0, low])
    return {"scale": [int(end) if end == int(end) else end for end in ends]}
