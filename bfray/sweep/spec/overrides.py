"""`--set KEY=VALUE`."""

from typing import Any

from bfray.common.errors import InputError, unknown
from bfray.common.notation import read_value
from bfray.common.tables import as_list
from bfray.sweep.spec.schema import GridTable, SweepTable


def apply_override(document: dict[str, Any], override: str) -> None:
    """Set a top-level key, a grid key in every block, or a dotted path such as `grid.1.beta`."""
    key, equals, text = (part.strip() for part in override.partition("="))
    if not equals or not key:
        raise InputError("it has no key and value. Write KEY=VALUE, such as horizon=1e5")
    path = key.split(".")
    value = text if path == ["name"] and text[:1] not in "\"'" else read_value(text)
    blocks = document["grid"] = as_list(document.get("grid", {}))
    blocks = [block for block in blocks if isinstance(block, dict)]
    if path[0] == "grid" and len(path) > 1:
        path = path[1:]
        if path[0].isdecimal() and len(path) > 1:
            if not 1 <= int(path[0]) <= len(blocks):
                raise InputError(f"there is no such block. Count them from 1 to {len(blocks)}")
            blocks, path = [blocks[int(path[0]) - 1]], path[1:]
    elif path[0] in SweepTable.model_fields:
        if path == ["horizon"]:
            for block in blocks:
                block["horizon"] = value
            return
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
