"""An allocator's state as versioned JSON with a checksum."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bfray.common.errors import InputError, StorageError, check_format_version
from bfray.common.folder import LocalFolder
from bfray.common.limits import NEVER
from bfray.common.text import decode, read_bytes
from bfray.engines.settings import SEMANTICS_VERSION

if TYPE_CHECKING:  # Numba is slow to import, and the audit needs none
    from bfray.engines.rounds.learner import Learner

FORMAT, FORMAT_VERSION = "bfray-allocator", 2
SQLITE_HEADER = b"SQLite format 3\0"


File = str | os.PathLike[str]


def full_path(file: File) -> Path:
    try:
        return Path(os.path.realpath(os.path.expanduser(file)))
    except (TypeError, ValueError):
        raise InputError(f"{file!r} is not a path. Pass a file's name") from None


def write_state(path: File, state: Mapping[str, Any]) -> None:
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": _checksum(state)}
    target = full_path(path)
    try:
        LocalFolder(target.parent).write(target.name, json.dumps({**document, **state}).encode())
    except StorageError as error:
        cause = str(error).partition(". ")[0]
        raise StorageError(f"{cause}. Save elsewhere; any earlier file is kept") from None


def read_state(path: File) -> dict[str, Any]:
    data = read_bytes(full_path(path))
    if data.startswith(SQLITE_HEADER):
        raise InputError(f"{path} is a database, not a saved state. Use Allocator.open")
    try:
        state = dict(json.loads(decode(data)))
    except (ValueError, TypeError, RecursionError):
        state = {}
    if state.pop("format", None) != FORMAT:
        raise InputError(f"{path} is not a whole allocator state. Load a file that `save` wrote")
    version = state.pop("format_version", None)
    check_format_version(path, version, FORMAT_VERSION, "Load an earlier copy")
    # The kernel trusts its arrays, so they must be exactly as it left them.
    if state.pop("checksum", None) != _checksum(state):
        raise InputError(f"{path} was damaged or edited after it was saved. Load an earlier copy")
    return _from_format_1(state) if version == 1 else state


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """It did not count an arm's selections, so they are taken to be its rewards and its pending."""
    names = [(group, arm) for group, arms in state["groups"] for arm in arms]
    waiting = Counter((group, arm) for _, group, arm in state["pending"])
    guessed, known = set(state["stood_in"]), set(names)
    counts = [(0, 0.0) if a in guessed else pair for a, pair in enumerate(state["counts"])]
    return state | {
        "half_life": None,
        "wait": None,
        "seed": state["position"]["stream"] // 2,
        "last_id": state["position"]["round"],
        "time": 0.0,
        "missed": [0] * len(state["groups"]),
        "arms": {
            "selected": [n + waiting[name] for name, (n, _) in zip(names, counts, strict=True)],
            "count": [float(count) for count, _ in counts],
            "total": [total for _, total in counts],
        },
        "paused": [],
        "departed": [key for key, *name in state["pending"] if tuple(name) not in known],
        "intake": {"age": 0.0, "origin": None, "closed_id": 0},
        "held": [],
        "newcomer": [None, NEVER],
    }


def caches_of(learner: "Learner") -> dict[str, Any]:
    arrays = {
        name: {field: array[field].tolist() for field in array.dtype.names}
        for name, array in learner.arrays().items()
    }
    return {"semantics_version": SEMANTICS_VERSION, **arrays}


def restore_caches(learner: "Learner", caches: Mapping[str, Any]) -> None:
    """Those of another version of the engine are left as rebuilt from the counts."""
    from bfray.engines.rounds.kernel.state import stored_name

    if caches["semantics_version"] == SEMANTICS_VERSION:
        for name, array in learner.arrays().items():
            for field in array.dtype.names:
                array[field] = caches[name][stored_name(field, caches[name])]
        learner.point_at_merit()


def _checksum(state: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()
