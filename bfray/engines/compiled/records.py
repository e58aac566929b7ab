"""Record arrays, in which compiled code keeps its state."""

from typing import Any, TypeAlias

import numpy as np

Row: TypeAlias = Any  # one element of a record array, with its fields as attributes
Rows: TypeAlias = Any


def record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)
