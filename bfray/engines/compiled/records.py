"""Record arrays, in which compiled code keeps its state."""

from collections.abc import Callable, Container, Mapping
from typing import Any, TypeAlias

import numpy as np

Row: TypeAlias = Any  # one element of a record array, with its fields as attributes
Rows: TypeAlias = Any


def record(**fields: str) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


def restore_arrays(
    arrays: Mapping[str, Rows],
    saved: Mapping[str, Rows],
    stored_name: Callable[[str, Container[str]], str] = lambda field, _stored: field,
    optional: Container[str] = (),
) -> None:
    """Fill each array from the saved one of its name, field by field.

    An `optional` field keeps its value if the saved array lacks it.
    """
    for name, array in arrays.items():
        if saved[name].shape != array.shape:
            raise ValueError(f"its array {name!r} has the wrong shape")
        if array.dtype.names is None:
            array[...] = saved[name]
        for field in array.dtype.names or ():
            stored = saved[name].dtype.names
            if field in stored or field not in optional:
                array[field] = saved[name][stored_name(field, stored)]
