"""An allocator's file, into a log. The file knows who was on offer, and under which rules."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from bfray.auditing.log import AuditLog, LoggedPages, RulesInForce, Spells, ends_of
from bfray.auditing.presence import merged
from bfray.bandit.slots import Slots, check_reach, has_pages
from bfray.common.arrays import Integers
from bfray.common.errors import InputError
from bfray.common.text import counted
from bfray.data.logs import numbered
from bfray.data.work import NO_KIND
from bfray.engines.settings import Settings
from bfray.live.storing.history import History, read_history
from bfray.live.storing.state_file import File

_NEGLIGIBLE_SHARE = 0.05  # of a group's rounds, which are too few to change a verdict


def read_allocator(file: File) -> tuple[AuditLog, list[RulesInForce], Settings]:
    history = read_history(file)
    made = history.counted
    names = ["group", "arm"]
    if made.is_empty():
        raise InputError(f"{file} holds no decisions. Audit it once it has made some")
    arms = pl.concat([history.spells[names], made[names]]).unique(maintain_order=True)
    arms = arms.with_columns(number=pl.int_range(pl.len()))
    spells = history.spells.join(arms, names, maintain_order="left")
    latest = arms.join(spells.sort("end").unique("number", keep="last"), "number", "left")
    weights = latest.sort("number")["weight"].fill_null(1).to_numpy()
    offered = Spells(*(spells[name].to_numpy() for name in ("number", "first", "end", "weight")))
    times = None if made["time"].has_nulls() else made["time"]
    log = AuditLog(
        name=Path(file).name,
        groups=history.groups,
        arm_names=tuple(arms["arm"]),
        arm_groups=arms["group"].cast(pl.Enum(history.groups)).to_physical().to_numpy().astype(int),
        arms=made.join(arms, names, maintain_order="left")["number"].to_numpy(),
        rewards=made["reward"].to_numpy(),
        times=times,
        moments=times if times is not None and times.is_sorted() else None,
        weights=weights if (weights != 1).any() else None,
        spells=offered,
        is_from_allocator=True,
        absences={g: merged(rows) for g, rows in history.absences.items()},
        notes=tuple(_notes(history)),
    )
    if made["kind"].count():
        kind_names, kinds = numbered(made["kind"].fill_null(NO_KIND))
        log = replace(log, kinds=kinds, kind_names=tuple(kind_names))
    earlier = dict(enumerate(zip(history.earlier_selected, history.earlier_present, strict=True)))
    rules = [RulesInForce(each.beta, each.ceiling, each.first_row) for each in history.stretches]
    if history.slots and has_pages(history.slots):
        ends = np.flatnonzero(np.diff(made["page"].to_numpy(), append=-1)) + 1
        slots = made["slot"].to_numpy() - 1
        is_cut = any(history.earlier_selected)
        log = replace(log, pages=LoggedPages(slots, np.array(history.slots), ends, is_cut=is_cut))
        log = _with_small_offers(log, offered, history.slots, rules)
    else:
        rules[0] = rules[0]._replace(earlier=earlier)
    ends_of_rules = ends_of(rules, log.rows)
    used = [each for each, end in zip(rules, ends_of_rules, strict=True) if each.first < end]
    return _with_unknown_offers(log, history), used, history.settings


def _notes(history: History) -> list[str]:
    notes = []
    if before := sum(history.earlier_selected):
        notes.append(
            f"the {before:,} decisions before this log count towards the floors, but cannot be "
            "checked. Round 1 is the first that the file holds"
        )
    if cancelled := history.decisions.height - history.counted.height:
        notes.append(
            f"the audit leaves out {counted(cancelled, 'cancelled decision')}. A group is owed a "
            "cancelled round only from the moment of cancelling, so a late one can show as a "
            "brief break"
        )
    return notes


def _with_unknown_offers(log: AuditLog, history: History) -> AuditLog:
    """A file of format 1 may know only that some of a group's arms were on offer."""
    unjudged = set()
    for g, rows in history.unknown_offers.items():
        own = log.rows_by_group[g]
        if np.isin(own, rows).sum() > _NEGLIGIBLE_SHARE * len(own):
            unjudged.add(g)
    if not unjudged:
        return log
    return replace(log, unjudged=log.unjudged | unjudged).noting(
        f"for {len(unjudged):,} of {len(log.groups):,} groups, the file does not say which arms "
        "were on offer, so their verdicts are unknown"
    )


def _with_small_offers(
    log: AuditLog, spells: Spells, slots: Slots, rules: Sequence[RulesInForce]
) -> AuditLog:
    """An arm appears once on a page, so a page from few arms may be unable to meet the rules."""
    firsts = [each.first for each in rules]
    edges = np.unique(np.concatenate([[0, log.rows], firsts, spells.first, spells.end]))
    changes = np.zeros((len(edges), len(log.groups)), np.int64)
    for rows, change in (spells.first, 1), (spells.end, -1):
        np.add.at(changes, (np.searchsorted(edges, rows), log.arm_groups[spells.arm]), change)
    sizes = changes.cumsum(0)[:-1]
    stretch = np.searchsorted(firsts, edges[:-1], "right") - 1
    situations, which = np.unique(
        np.column_stack([stretch, sizes.clip(0, len(slots) + 1)]), axis=0, return_inverse=True
    )
    ranges = np.column_stack([edges[:-1], edges[1:]])

    def unmet(rules: Sequence[RulesInForce]) -> Integers:
        is_met = np.array([_can_be_met(slots, rules[row[0]], row[1:]) for row in situations])
        return merged(ranges[~is_met[which]])

    absences = {g: merged(ranges[own == 0]) for g, own in enumerate(sizes.T) if not own.all()}
    floors_only = [each._replace(ceiling=None) for each in rules]
    log = replace(
        log, absences=absences, without_floors=unmet(floors_only), without_ceilings=unmet(rules)
    )
    if excused := int(np.diff(log.without_ceilings).sum()):
        log = log.noting(
            f"{excused:,} decisions were on pages with too few arms on offer to meet a floor or a "
            "ceiling, and are not held against it"
        )
    arms = sizes.sum(1)
    is_small = (arms <= 2 * len(slots)) & (arms < arms.max())
    if np.diff(edges)[is_small].sum() > _NEGLIGIBLE_SHARE * log.rows:
        log = replace(log, unjudged=frozenset(range(len(log.groups)))).noting(
            "many pages had so few arms on offer that the slots, and not merit, set their shares. "
            "The arms' verdicts are therefore unknown"
        )
    return log


def _can_be_met(slots: Slots, rules: RulesInForce, sizes: Integers) -> bool:
    present = np.flatnonzero(sizes).tolist()
    beta = tuple((rules.beta or ())[g] for g in present)
    ceiling = rules.ceiling and tuple(rules.ceiling[g] for g in present)
    try:
        check_reach(slots, [*map(str, present)], sizes[present].tolist(), beta, ceiling)
    except InputError:
        return False
    return True
