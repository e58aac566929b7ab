"""An allocator's state as versioned JSON with a checksum."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bfray.common.errors import InputError, StorageError, check_format_version
from bfray.common.folder import LocalFolder
from bfray.common.text import decode, read_bytes
from bfray.engines.rounds.learner import Learner
from bfray.engines.settings import SEMANTICS_VERSION

FORMAT, FORMAT_VERSION = "bfray-allocator", 1


def write_state(path: Path, state: Mapping[str, Any]) -> None:
    document = {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": _checksum(state)}
    target = path.resolve()
    try:
        LocalFolder(target.parent).write(target.name, json.dumps({**document, **state}).encode())
    except StorageError as error:
        cause = str(error).partition(". ")[0]
        raise StorageError(f"{cause}. Save elsewhere; any earlier file is kept") from None


def read_state(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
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
    return state


def caches_of(learner: Learner) -> dict[str, Any]:
    arrays = {
        name: {field: array[field].tolist() for field in array.dtype.names}
        for name, array in learner.arrays().items()
    }
    return {"semantics_version": SEMANTICS_VERSION, **arrays}


def restore_caches(learner: Learner, caches: Mapping[str, Any]) -> None:
    """Those of another version of the engine are left as rebuilt from the counts."""
    if caches["semantics_version"] == SEMANTICS_VERSION:
        for name, array in learner.arrays().items():
            for field in array.dtype.names:
                array[field] = caches[name][field]
        learner.point_at_merit()


def _checksum(state: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(state, sort_keys=True).encode()).hexdigest()
