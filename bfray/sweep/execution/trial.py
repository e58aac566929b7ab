"""Trying a user's functions before a sweep starts, so that most mistakes show at once."""

import logging
import threading
from collections.abc import Iterator
from concurrent.futures import Future, wait
from contextlib import suppress

from bfray.common.errors import InputError
from bfray.plugins.code import UserCode
from bfray.plugins.files import working_in
from bfray.sweep.spec.model import Config, Sweep

_MOST_TRIALS = 100
_PATIENCE_SECONDS = 10.0


def compile_own_code(sweep: Sweep) -> None:
    """Compile each function that is marked so. One that Numba refuses is bad input."""
    seen: set[str] = set()
    for config in sweep.configs:
        marked = {
            _kind(code) for code in (*config.own_code, *sweep.metric_code) if code.is_compiled
        }
        if marked - seen:
            from bfray.engines.own_code.trial import Trial  # Only now does the driver need Numba.

            if not seen:
                logging.getLogger(__name__).info("Loading or compiling your own functions.")
            seen |= marked
            with working_in(sweep.files):
                Trial(config.environment, config.settings, sweep.metric_code).compile()


def call_own_code(sweep: Sweep) -> Iterator[str]:
    """Call each function once in Python, and give a note on any that does not return in time.

    A fault is raised as `InputError`, with the user's own traceback.
    """
    seen: set[object] = set()
    for config in sweep.configs:
        codes = [*config.own_code, *sweep.metric_code]
        key = repr([(code.reference, code.params) for code in codes]), config.environment.sizes
        if not codes or key in seen or len(seen) == _MOST_TRIALS:
            continue
        seen.add(key)
        with working_in(sweep.files):
            if all(map(_can_be_loaded, codes)) and not _returns_in_time(sweep, config):
                names = " or ".join(code.reference for code in codes)
                yield (
                    f"in {config.id}, {names} had not returned after {_PATIENCE_SECONDS:g} s. "
                    "If it may never return, add `timeout` to the sweep file"
                )
                return


def _kind(code: UserCode) -> str:
    """Parameters of other types need other machine code."""
    return repr([code.reference, [(name, type(value)) for name, value in code.params.items()]])


def _can_be_loaded(code: UserCode) -> bool:
    """It may need a library that only the workers have, which a note has said already."""
    with suppress(Exception, SystemExit):
        return bool(code.load_module())
    return False


def _returns_in_time(sweep: Sweep, config: Config) -> bool:
    from bfray.engines.own_code.trial import Trial
    from bfray.sweep.execution.worker import cause_of

    fault: Future[str | None] = Future()

    def call() -> None:
        try:
            Trial(config.environment, config.settings, sweep.metric_code).call()
            fault.set_result(None)
        except (Exception, SystemExit) as error:
            fault.set_result(cause_of(error))

    threading.Thread(target=call, daemon=True).start()
    if wait([fault], _PATIENCE_SECONDS).done and (cause := fault.result()):
        raise InputError(f"the runs of {config.id} would fail:\n{cause}")
    return fault.done()
