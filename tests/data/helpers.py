from pathlib import Path

import polars as pl

from bfray.common.errors import Caution
from bfray.data.times import read_times
from bfray.data.values import Column
from bfray.sweep.spec.environments import read_environment

COUNTS = "group,arm,trials,successes\n"


def read(content, **options):
    """The environment, and its notes with each warning marked. `content` may be a frame."""
    if isinstance(content, str | bytes):
        Path("data.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        content = "data.csv"
    notes = []
    environment = read_environment("e", {"file": content, **options}, Path(), notes)
    return environment, "\n".join("Warning: " * isinstance(n, Caution) + n[3:] for n in notes)


def means(environment):
    groups = [environment.groups[g] for g in environment.group_of_arm]
    names = map("/".join, zip(groups, environment.arms, strict=True))
    return dict(zip(names, environment.means.tolist(), strict=True))


def order(texts, dates=None):
    """Each time's place among the distinct ones, from 0."""
    cells = pl.Series(texts.split("|"))
    column = Column("day", cells, pl.Series(range(2, len(cells) + 2)))
    return (read_times([column], dates, []).rank("dense") - 1).to_list()
