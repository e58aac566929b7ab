"""`--set KEY=VALUE`."""

import re
from decimal import Decimal
from typing import Any

from bfray.common.errors import Caution, InputError, unknown
from bfray.common.notation import read_value
from bfray.common.tables import as_list
from bfray.sweep.spec.schema import GridTable, SweepTable

_PYTHONS_WORDS = {"True": True, "False": False, "None": None}


def apply_override(document: dict[str, Any], override: str) -> list[str]:
    """Set a top-level key, a grid key in every block, or a dotted path such as `grid.1.beta`.

    It returns a warning for each value that is taken as text, and looks like something else.
    """
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError("it has no key and value. Write KEY=VALUE, such as horizon=1e5")
    path = key.split(".")
    value = text if path == ["name"] and text[:1] not in "\"'" else read_value(text)
    warnings: list[str] = []
    if any(part.endswith("_params") for part in path) and text[:1] not in "\"'":
        value = _as_meant(value, text)
        warnings = [_doubt(key, item) for item in as_list(value) if _looks_misread(item, text)]
    blocks = document["grid"] = as_list(document.get("grid", {}))
    blocks = [block for block in blocks if isinstance(block, dict)]
    if path[0] == "grid" and len(path) > 1:
        path = path[1:]
        if path[0].isdecimal() and len(path) > 1:
            if not 1 <= int(path[0]) <= len(blocks):
                raise InputError(f"there is no such block. Count them from 1 to {len(blocks)}")
            blocks = [blocks[int(path[0]) - 1]]
            path = path[1:]
    elif path[0] in SweepTable.model_fields:
        if path == ["horizon"]:
            for block in blocks:
                block["horizon"] = value
            return warnings
        known = document.get("environments") if path[0] == "environments" else None
        if isinstance(known, dict) and len(path) > 2 and path[1] not in known:
            raise unknown("environment", path[1], known)
        blocks = [document]
    elif path[0] not in GridTable.model_fields:
        raise unknown("key", path[0], SweepTable.model_fields | GridTable.model_fields)
    for table in blocks:
        for part in path[:-1]:
            table = table.setdefault(part, {})
            if not isinstance(table, dict):
                raise InputError(f"{part} is not a table. Set it as a whole")
        table[path[-1]] = value
    return warnings


def _as_meant(value: object, text: str) -> object:
    """A user's parameter may be anything, so Python's spellings must not arrive as text."""
    if isinstance(value, list):
        return [_as_meant(item, text) for item in value]
    if not isinstance(value, str) or _is_quoted(value, text):
        return value
    if re.fullmatch(r"[-+]?(\d+\.|\.\d+)([eE][-+]?\d+)?", value):
        return Decimal(value)
    return _PYTHONS_WORDS.get(value, value)


def _is_quoted(value: str, text: str) -> bool:
    return f'"{value}"' in text or f"'{value}'" in text


def _looks_misread(value: object, text: str) -> bool:
    if not isinstance(value, str) or _is_quoted(value, text) or "space(" in value:
        return False
    is_word = value.lower() in ("true", "false", "none", "null", "nan", "inf", "yes", "no")
    return (
        is_word
        or value.startswith(("[", "(", "{"))
        or bool(re.fullmatch(r"[-+.,;%/\d\se]*\d[-+.,;%/\d\se]*", value))
    )


def _doubt(key: str, value: object) -> Caution:
    return Caution(
        f"--set {key}: {value!r} is taken as text. Write a list as [1, 30], and a switch as true "
        "or false. If you mean text, put it in quotes"
    )
