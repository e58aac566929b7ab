"""Starting, tuning and stopping the processes that are bfray's own."""

import gc
import os
import subprocess
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import psutil

from bfray.common.cache import cache_root


def start_module(
    *module_and_arguments: str, variables: Mapping[str, str] | None = None, **options: Any
) -> "subprocess.Popen[bytes]":
    """It imports from where this process does, whatever files the current folder holds."""
    search_path = os.pathsep.join(map(str, sys.path))  # A user may have put a `Path` in it.
    shared = {"PYTHONPATH": search_path, "BFRAY_CACHE_DIR": str(cache_root())}
    return subprocess.Popen(
        [sys.executable, "-P", "-m", *module_and_arguments],
        env={**os.environ, **shared, **(variables or {})},
        # Ctrl-C is for the parent to handle; the flag says so on Windows.
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        **options,
    )


def stop_family(child: "subprocess.Popen[bytes]") -> None:
    """Ask a child and its descendants to end."""
    if child.poll() is None:
        for process in psutil.Process(child.pid).children(recursive=True):
            with suppress(psutil.Error):
                process.terminate()
        child.terminate()


def collect_seldom() -> None:
    """By default the collector walks the libraries again and again while they are imported."""
    gc.set_threshold(100_000)
