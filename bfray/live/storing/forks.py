"""Keeping a file safe across a fork.

Neither an SQLite connection nor a lock may be shared with a child. Where Python is told of a fork,
both sides let go beforehand. A server that forks in C, as uWSGI does, tells nobody, so the child
finds out from its process id.
"""

import os
import threading
import weakref
from pathlib import Path
from typing import Protocol

from bfray.live.storing.locks import posing_as_a_reader


class Handle(Protocol):
    path: Path
    threads: threading.Lock

    def disconnect(self) -> None: ...
    def distrust(self) -> None: ...


handles: "weakref.WeakSet[Handle]" = weakref.WeakSet()
_owner = os.getpid()  # the process that the handles' connections belong to
_cleaning: dict[int, threading.Lock] = {}  # by process, since a child may inherit one that is held
_held: list[Handle] = []
_forking = threading.Lock()


def notice_fork() -> None:
    """Call this before any use of SQLite."""
    global _owner
    if (process := os.getpid()) == _owner:
        return
    with _cleaning.setdefault(process, threading.Lock()):
        if process == _owner:  # Another thread was first.
            return
        for handle in list(handles):
            if handle.threads.locked():  # A thread of the parent's was in the middle of a call.
                handle.threads = threading.Lock()
                handle.distrust()
            # An inherited connection holds no locks, so on closing it could take itself for the
            # last one, and delete a log that is not the one it knew.
            with posing_as_a_reader(handle.path):
                handle.disconnect()
        _owner = process


def _before_fork() -> None:
    notice_fork()
    _forking.acquire()
    for handle in list(handles):
        handle.threads.acquire()
        _held.append(handle)
        handle.disconnect()


def _after_fork() -> None:
    global _owner
    _owner = os.getpid()
    while _held:
        _held.pop().threads.release()
    _forking.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=_before_fork, after_in_parent=_after_fork, after_in_child=_after_fork
    )
