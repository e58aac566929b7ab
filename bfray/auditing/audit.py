"""`bfray.audit`, and what it returns."""

import logging
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from difflib import get_close_matches
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import polars as pl

from bfray.auditing.findings import Findings
from bfray.auditing.folder import check_folder, write_audit
from bfray.auditing.log import AuditLog, RulesInForce
from bfray.auditing.table import read_table
from bfray.auditing.wording.whole import Wording
from bfray.bandit.merits import read_merit
from bfray.bandit.shares import Shares, check_ceilings, named_shares, read_ceilings, read_shares
from bfray.common.errors import Caution, InputError, located, unknown
from bfray.common.folder import Location
from bfray.common.locations import open_folder
from bfray.common.text import open_bytes
from bfray.data.cells import name_key
from bfray.data.options import Source, is_frame
from bfray.live.storing.database import is_allocator_file
from bfray.live.storing.state_file import FORMAT

logger = logging.getLogger(__name__)


class Audit:
    """What a log shows. Printing it gives the verdict in words.

    Attributes
    ----------
    groups
        A Polars table with a row for each group. Its `finding` is "short" for a lasting shortage,
        "drought" for a stretch far under the floor, "over" for a ceiling that was clearly passed,
        "chance" for a break that random draws explain, or "held". Its `merit_verdict` says whether
        the group's shares as a whole are "far" from merit, "near" it, or "unknown".
    arms
        A Polars table with a row for each arm: its `mean` and `adjusted_mean`, its `share` of its
        group, its `fair_share` with an interval, and its `verdict`. That is "too few", "too many",
        "exploring", "unsettled", "fair" or "unknown".
    kinds
        With `kind`, each kind of work's `share` of the rounds and its `ease`; otherwise None.
    slots
        With `slot`, each slot's `attention`; otherwise None. If the attention was estimated,
        `low` and `high` are its 95% interval.
    floors_held, ceilings_held
        Whether every floor, or every ceiling, held in every round. These are strict, so a system
        that draws at random often fails them.
    beyond_chance
        Whether any group's finding is "short", "drought" or "over".
    notes
        What was assumed or left out in reading the log, and what to try next.
    charts
        The page's Altair charts, by name.
    """

    def __init__(self, found: Findings) -> None:
        self._found = found
        self.groups: pl.DataFrame = found.groups
        self.arms: pl.DataFrame = found.arms
        self.kinds: pl.DataFrame | None = found.kinds
        self.slots: pl.DataFrame | None = found.slots
        self.floors_held: bool = found.floors_held
        self.ceilings_held: bool = found.ceilings_held
        self.beyond_chance: bool = bool(found.beyond_chance)
        self.notes: list[str] = found.notes

    @cached_property
    def charts(self) -> dict[str, Any]:
        """The page's Altair charts, by name."""
        from bfray.auditing.figures import figures

        return {figure.name: figure.chart for figure in figures(self._found)}

    def __repr__(self) -> str:
        return str(Wording(self._found))


def audit(
    log: Source,
    beta: Any = None,
    *,
    ceiling: Any = None,
    merit: str | None = None,
    floors: Literal["total", "steady"] | None = None,
    out: Location | None = None,
    **reading: Any,
) -> Audit:
    """Check whether a log's groups got their floors, and its arms the shares that they earned.

    Parameters
    ----------
    log
        A table with a row for each decision: a path, or a Polars, pandas or Arrow frame. It may
        also be the path of an allocator's file, which brings its own columns and rules.
    beta
        The share of the rounds that each group is guaranteed: one number for every group, or a
        dict by group, in which "*" stands for the others. By default, the audit finds the largest
        floors that the log kept, and sets each group's droughts against its usual share.
    ceiling
        The most that a group may get, written like `beta`. A group that a dict omits has none.
    merit
        What an arm's mean reward earns it: "linear", which is the default, "power(2)", "exp(4)",
        "constant", or your own as "module:function".
    floors
        "total", the default, counts from the first round. "steady" floors and ceilings must also
        hold in every stretch of rounds.
    out
        A folder for the page, the tables and a suggested sweep. By default nothing is written.
    group, arm
        The columns that name the group and who or what was chosen. The defaults are "group" and
        "arm". Without a column of groups, or with `group=False`, all arms are one group.
    groups_from
        A second file or frame that gives each arm's group, and perhaps its weight.
    reward
        The column of outcomes, from 0 to 1. The default is "reward", if there is such a column.
    success, scale, at_most, at_least
        How other outcomes become rewards: the label or labels that count as 1; the worst and the
        best value, such as (1, 5) or (60, 0); or a limit to meet. Durations are in seconds.
    time
        The column that orders the rows, or a list such as ["Date", "Time"].
    id
        A column that names each decision, such as a ticket's number. Rows with one id are one
        decision, and the last of them counts.
    min_rows
        Arms with fewer rounds than this are not compared with the others. By default, rare names
        are set aside only if a verdict would rest on them. With 1, every name counts as an arm.
    count
        A column that says how many rounds each row stands for. `reward` is then their sum.
    present
        Who was there when: "always"; "active", from an arm's or a group's first row to its last;
        or "daily", on the dates on which it has a row. By default all count as always there, but
        a verdict that "active" would change is "unsettled".
    weight
        A column with each arm's weight, such as 0.5 for half time. A fair share goes by weight
        times merit.
    kind
        A column with each row's kind of work. Means and fair shares then allow for hard work.
    slot, slots
        The column with each row's position on a page, from 1, and each position's attention, such
        as (1, 0.63, 0.5). Without `slots`, the attention is estimated from the log.
    missing, empty
        The texts that mark a missing value; and "zero" if an empty reward means 0.
    guess
        False keeps every row that looks like a total, and fills in no empty cell.
    dates, decimal, delimiter, encoding, sheet
        How the file is written, where it does not settle that itself.
    **reading
        Holds those of the keywords above that say how to read the log.

    Raises
    ------
    InputError
        If the log cannot be read as asked. The message names the place, the cause and the fix.
    """
    folder = None if out is None else open_folder(out)
    if folder:
        check_folder(folder)
    found = examine(log, beta, ceiling, merit, floors, reading)
    for note in found.notes:
        logger.warning("%s", note)
    if folder:
        write_audit(found, folder)
    return Audit(found)


def examine(
    source: Source,
    beta: Any,
    ceiling: Any,
    merit: str | None,
    floors: str | None,
    reading: Mapping[str, Any],
) -> Findings:
    if not isinstance(source, str | os.PathLike) and not is_frame(source):
        raise InputError(f"log: a {type(source).__name__} is no log. Give a path or a frame")
    if floors not in (None, "total", "steady"):
        raise unknown("kind of floors", floors, ["total", "steady"])
    chosen = None if merit is None else _merit(merit)
    options = {
        key: list(value) if isinstance(value, tuple) else value
        for key, value in reading.items()
        if value is not None
    }
    rules: Sequence[RulesInForce] = [RulesInForce(None)]
    if is_allocator_file(source):
        from bfray.auditing.allocator import read_allocator

        if options:
            raise InputError(f"{min(options)} does not apply to an allocator's file. Remove it")
        log, rules, own = read_allocator(source)
        floors = floors or own.floors
        if beta is not None:
            own_floors = named_shares(rules[-1].beta or (), log.groups)
            log = log.noting(f"its own floors are {own_floors or 'none'}")
        if own.merit_code and not chosen:
            note = f"a file's code is never run. To judge its arms, give the merit {own.merit}"
            log = replace(log, unjudged=frozenset(range(len(log.groups)))).noting(Caution(note))
        else:
            chosen = chosen or read_merit(own.merit)
    elif _is_saved_state(source):
        raise InputError(f"{source} is a saved state, with no decisions. Allocator.open keeps them")
    else:
        log = read_table(source, options, beta is not None or ceiling is not None)
    if beta is not None:
        known = log.groups
        with located("beta"):
            log, shares = _with_floors(log, beta)
        uncapped = (Fraction(1),) * (len(shares) - len(known))
        rules = [
            each._replace(beta=shares, ceiling=each.ceiling and each.ceiling + uncapped)
            for each in rules
        ]
    if ceiling is not None:
        with located("ceiling"):
            ceilings = read_ceilings(_by_name(ceiling), log.groups)
            if beta is not None:
                check_ceilings(shares, ceilings, log.groups)
        rules = [each._replace(ceiling=ceilings) for each in rules]
    return Findings(log, rules, floors == "steady", chosen or read_merit("linear"))


def _is_saved_state(source: Source) -> bool:
    if is_frame(source) or not os.path.isfile(path := os.path.expanduser(source)):
        return False
    with open_bytes(Path(path)) as file:
        return re.match(rf'{{\s*"format":\s*"{FORMAT}"'.encode(), file.read(100)) is not None


def _merit(name: str) -> Any:
    from bfray.plugins.find import find_code, names_code

    with located("merit"):
        if not isinstance(name, str) or not names_code(name):
            return read_merit(name)
        from bfray.plugins.merit import load_user_merit  # Numba is slow to import

        return load_user_merit(find_code(name, Path.cwd()))


def _by_name(shares: Any) -> Any:
    return {str(k): v for k, v in shares.items()} if isinstance(shares, Mapping) else shares


def _with_floors(log: AuditLog, beta: Any) -> tuple[AuditLog, Shares]:
    """A group that was never pulled is in no row, so one that only `beta` names is added."""
    if isinstance(beta := _by_name(beta), Mapping):
        groups = log.groups
        unnamed = {name_key(name): name for name in groups if name not in beta}
        for name in [name for name in beta if name not in (*groups, "*")]:
            alike = get_close_matches(name_key(name), unnamed, n=1, cutoff=0.7)
            # It is a typing error if it leaves a group without a share, or differs only in case.
            if name_key(name) in unnamed or (unnamed and "*" not in beta):
                raise unknown("group", name, groups)
            note = f"the log never names the group {name!r}, so it has no pulls"
            note += f". It resembles {unnamed[alike[0]]!r}: check the spelling" if alike else ""
            log = replace(log, groups=(*log.groups, name)).noting(Caution(note))
    shares = read_shares(beta, log.groups)
    if not isinstance(beta, Mapping) and np.ndim(beta) and len(set(shares)) > 1:
        note = Caution(f"beta is taken in the groups' order: {named_shares(shares, log.groups)}")
        log = log.noting(note)
    return log, shares
