"""`bfray audit`: its arguments as values, and its verdict.

The audit itself is imported only when it runs, so that `--help` answers at once.
"""

import re
import shlex
import traceback
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module
from typing import Annotated, Any, Literal

from cyclopts import Parameter

from bfray.cli import console
from bfray.cli.statuses import BAD_INPUT, FAILED, SUCCEEDED
from bfray.common.errors import InputError, StorageError

ColumnOption = Annotated[str | None, Parameter(group="The log's columns")]
ColumnsOption = Annotated[list[str] | None, Parameter(group="The log's columns")]


def audit(
    log: str,
    /,
    *,
    beta: str | None = None,
    ceiling: str | None = None,
    floors: Literal["total", "steady"] | None = None,
    merit: str | None = None,
    present: Literal["always", "active", "daily"] | None = None,
    slots: str | None = None,
    fail_on: Literal["any", "beyond-chance"] = "any",
    out: str | None = None,
    overrides: Annotated[list[str] | None, Parameter(name="--set")] = None,
    group: ColumnOption = None,
    arm: ColumnOption = None,
    reward: ColumnOption = None,
    success: ColumnsOption = None,
    time: ColumnsOption = None,
    id: ColumnOption = None,
    count: ColumnOption = None,
    weight: ColumnOption = None,
    kind: ColumnOption = None,
    slot: ColumnOption = None,
) -> int:
    """Check a log of decisions for floors and merit. Exits with 1 if a floor or ceiling broke.

    With no columns named, it prints the command that it would guess.

    Parameters
    ----------
    log
        A table with a row for each decision, or an allocator's file.
    beta
        Each group's guaranteed share: 0.2, or new=0.2,senior=0.1. Default: the largest kept.
    ceiling
        The most that a group may get: 0.6, or senior=0.7. Default: none.
    floors
        total, the default, counts from the first round. steady must also hold in every stretch.
    merit
        What an arm's mean reward earns it, such as power(2). Default: linear.
    present
        Who was there when. active: from first row to last. daily: on dates with a row. Default:
        always, but a verdict that active would change is unsettled.
    slots
        Each slot's attention, such as 1,0.63,0.5. Default: estimated from the log.
    fail_on
        any, the default, fails on every break. beyond-chance fails on short, drought and over.
    out
        The output folder. Default: results/audit-NAME.
    overrides
        KEY=VALUE on how to read the file, such as scale=[60,0], at_most=300 or
        groups_from=teams.csv. May be repeated.
    group
        The groups. Default: group; without such a column, all arms are one group.
    arm
        Who or what was chosen. Default: arm.
    reward
        The outcomes. Default: reward, if there is such a column.
    success
        The label among the outcomes that counts as 1. May be repeated.
    time
        What orders the rows. Give it twice for a date and a time of day.
    id
        What names a decision, such as a ticket's number. Of its rows, only the last counts.
    count
        How many rounds each row stands for. The reward is then their sum.
    weight
        Each arm's weight, such as 0.5 for half time.
    kind
        Each row's kind of work, so that hard work is allowed for.
    slot
        Each row's position on a page, from 1.
    """
    named = {"group": group, "arm": arm, "reward": reward, "success": success, "time": time}
    named |= {"count": count, "weight": weight, "kind": kind, "slot": slot, "id": id}
    named |= {"present": present}
    try:
        reading = _read_keys(overrides or ()) | {k: v for k, v in named.items() if v is not None}
        reading |= {} if slots is None else {"slots": _read_slots(slots)}
        rules = _read_shares("beta", beta), _read_shares("ceiling", ceiling), merit, floors
        return _run(log, rules, reading, out, fail_on == "any")
    except (InputError, StorageError) as error:
        hint = ". Here, give a key as --set KEY=VALUE" if " = " in str(error) else ""
        raise InputError(f"{error}{hint}") from None
    except Exception:  # A user's merit may raise, and Python's own 1 would say that a floor broke.
        traceback.print_exc()
        return BAD_INPUT


def _run(
    log: str,
    rules: tuple[object, object, str | None, str | None],
    reading: dict[str, Any],
    out: str | None,
    is_strict: bool,
) -> int:
    from bfray.auditing.audit import Audit, examine
    from bfray.auditing.folder import PAGE, check_folder, write_audit
    from bfray.auditing.suggestion import SWEEP, stem_of
    from bfray.common.locations import open_folder
    from bfray.sweep.execution.machine import results_root

    folder = open_folder(out or results_root() / f"audit-{stem_of(log)}")
    check_folder(folder)
    with ThreadPoolExecutor(1) as meanwhile:
        meanwhile.submit(import_module, "altair")  # The page needs it, and it is slow to import.
        result = Audit(found := examine(log, *rules, reading))
    console.print_notes(console.err, found.notes)
    console.out.print(repr(result))
    has_broken = not (result.floors_held and result.ceilings_held)
    if is_strict and has_broken and not result.beyond_chance:
        console.out.print("Any break fails the audit. --fail-on beyond-chance would pass this log.")
    written = write_audit(found, folder)
    console.out.print(f"\nPage    {folder.place(PAGE)}")
    if SWEEP in written:
        command = f"bfray run {shlex.quote(folder.place(SWEEP))}"
        console.out.print(f"Next    {command}   # what fair shares would cost")
    return FAILED if (has_broken if is_strict else result.beyond_chance) else SUCCEEDED


def _read_keys(settings: Iterable[str]) -> dict[str, Any]:
    from bfray.common.notation import read_value

    keys = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key:
            raise InputError(f"--set {setting}: write KEY=VALUE, such as scale=[1,5]")
        keys[key] = read_value(text)
    return keys


def _read_slots(text: str) -> object:
    """Read a list with or without its brackets, or a number of equal slots."""
    return _read_keys([f"slots=[{text.strip(' []')}]" if "," in text else f"slots={text}"])["slots"]


def _read_shares(key: str, text: str | None) -> object:
    """Read shares as a sweep file has them, with or without the brackets and quotes."""
    from bfray.common.notation import read_value

    if text is None:
        return None
    if not isinstance(value := read_value(text), str):
        return value
    parts = text.strip(" {}[]")
    if "=" not in text:
        return [part.strip() for part in parts.split(",")] if "," in text else parts
    # A share ends each pair, so a name may hold a comma.
    pairs = (pair.rpartition("=") for pair in re.findall(r"([^=]*=[^,]*|.+),?", parts))
    shares: dict[str, str] = {}
    for name, equals, share in pairs:
        if not equals or name.strip() in shares:
            raise InputError(f"{key}: {text!r} is unclear. Name each group once: new=0.2,old=0.1")
        shares[name.strip()] = share.strip()
    return shares
