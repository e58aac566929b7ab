"""What bfray needs of Ray and has no public way to ask for.

If Ray drops one of these private names, a sweep still runs.
"""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pkgutil import resolve_name

log = logging.getLogger(__name__)


def reread_authentication() -> bool:
    """Ray reads its mode and token once a process. False if it cannot be made to again."""
    try:
        core = import_module("ray._raylet")
        loader = core.AuthenticationTokenLoader.instance()
        core.Config.initialize("")
        loader.reset_cache()
    except (ImportError, AttributeError):
        return False
    return True


@contextmanager
def on_loopback() -> Iterator[None]:
    """Ray reads the variable for this at its import, which may have been before now."""
    with _replaced("ray._private.ray_constants", "ENABLE_RAY_CLUSTER", False) as is_done:
        if not is_done:
            log.warning("This version of Ray may listen on the network, and not on loopback alone.")
        yield


@contextmanager
def without_services() -> Iterator[None]:
    """The autoscaler, and the server that reports usage, take seconds and have nothing to do."""
    with (
        _replaced("ray._private.node:Node", "start_monitor", lambda *_, **__: None),
        _replaced("ray._private.node:Node", "start_api_server", lambda *_, **__: None),
    ):
        yield


@contextmanager
def without_autoscaler_messages() -> Iterator[None]:
    """At its largest size, a cluster reports bfray's pending actors as an error at every tick.

    Ray reads the variable for this at its import, which may have been before now.
    """
    is_wanted = os.environ.get("RAY_SCHEDULER_EVENTS", "0") != "0"
    with _replaced("ray._private.ray_constants", "AUTOSCALER_EVENTS", is_wanted):
        yield


@contextmanager
def _replaced(owner_name: str, name: str, value: object) -> Iterator[bool]:
    try:
        previous = getattr(owner := resolve_name(owner_name), name)
    except (ImportError, AttributeError):
        owner = None
    if owner is None:
        yield False
        return
    setattr(owner, name, value)
    try:
        yield True
    finally:
        setattr(owner, name, previous)
