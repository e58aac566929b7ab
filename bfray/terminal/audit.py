"""`bfray audit`: its arguments as values, and its verdict."""

import re
import shlex
from collections.abc import Iterable
from typing import Any

from bfray.auditing.audit import Audit, examine
from bfray.auditing.folder import PAGE, check_folder, write_audit
from bfray.auditing.remedy import SWEEP, stem_of
from bfray.common.errors import InputError
from bfray.common.folder import open_folder
from bfray.execution.machine import results_root
from bfray.sweep.overrides import read_value
from bfray.terminal import console


def run_audit(
    log: str,
    beta: str | None,
    merit: str | None,
    floors: str | None,
    out: str | None,
    reading: dict[str, Any],
) -> bool:
    """Whether every floor held."""
    folder = open_folder(out or results_root() / f"audit-{stem_of(log)}")
    check_folder(folder)
    found = examine(log, None if beta is None else _read_beta(beta), merit, floors, reading)
    console.print_notes(console.err, found.notes)
    console.out.print(repr(audit := Audit(found)))
    written = write_audit(found, folder)
    console.out.print(f"\nPage    {folder.place(PAGE)}")
    if SWEEP in written:
        console.out.print(f"Remedy  bfray run {shlex.quote(folder.place(SWEEP))}")
    return audit.floors_held


def read_keys(settings: Iterable[str]) -> dict[str, Any]:
    keys = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not equals or not key:
            raise InputError(f"--set {setting}: write KEY=VALUE, such as scale=[1,5]")
        keys[key] = read_value(text)
    return keys


def _read_beta(text: str) -> object:
    """As a sweep file has it, with or without its brackets and quotes."""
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
            raise InputError(f"beta: {text!r} is unclear. Name each group once: new=0.2,old=0.1")
        shares[name.strip()] = share.strip()
    return shares
