"""Starting one of bfray's modules in a process of its own."""

import os
import subprocess
import sys
from collections.abc import Mapping
from typing import Any

from bfray.common.cache import cache_root


def start_module(
    *module_and_arguments: str, variables: Mapping[str, str] | None = None, **options: Any
) -> "subprocess.Popen[bytes]":
    """It imports from where this process does, whatever files the current folder holds."""
    shared = {"PYTHONPATH": os.pathsep.join(sys.path), "BFRAY_CACHE_DIR": str(cache_root())}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", *module_and_arguments],
        env={**os.environ, **shared, **(variables or {})},
        start_new_session=True,  # Ctrl-C is for the parent to handle
        **options,
    )
