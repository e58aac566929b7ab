"""A run under way as bytes: a NumPy archive, whose entries have checksums, and no pickle."""

import io

import numpy as np
from numpy.lib.npyio import NpzFile

from bfray.engines.start import AnySimulation

CHECKPOINT_VERSION = 4  # Each engine reads what the earlier versions stored for it.


class DamagedCheckpointError(Exception):
    """The run must start again, from a new simulation."""


def save_checkpoint(simulation: AnySimulation, run_id: str) -> bytes | None:
    """None if the run's policy cannot be saved."""
    arrays = simulation.checkpoint()
    if arrays is None:
        return None
    file = io.BytesIO()
    np.savez(file, allow_pickle=False, format_version=CHECKPOINT_VERSION, run_id=run_id, **arrays)
    return file.getvalue()


def load_checkpoint(simulation: AnySimulation, run_id: str, data: bytes) -> None:
    try:
        saved = dict(NpzFile(io.BytesIO(data)))
        if not 1 <= saved["format_version"] <= CHECKPOINT_VERSION or saved["run_id"] != run_id:
            raise ValueError("it is of another run or format version")
        simulation.restore(saved)
    except Exception as error:  # a damaged archive fails in many ways
        raise DamagedCheckpointError(str(error)[:100] or type(error).__name__) from error
