"""Compiling each program once a machine. Run as a module, it compiles those named and exits."""

import sys
from contextlib import ExitStack, suppress
from functools import cache

from filelock import FileLock

from bfray.bandit.environments import Environment
from bfray.engines.batches.simulation import BatchSimulation
from bfray.engines.cache import BATCHES, ROUNDS, compiled_marker
from bfray.engines.settings import read_settings
from bfray.engines.start import start_simulation


@cache
def warm_up(program: str = ROUNDS) -> None:
    """Load its compiled code. If there is none, one process compiles and the others wait."""
    marker = compiled_marker(program)
    if not marker.exists():
        if program not in (ROUNDS, BATCHES):
            warm_up(BATCHES)
        with ExitStack() as stack:
            with suppress(OSError):  # a full disk, which the compiler warns of
                stack.enter_context(FileLock(marker.with_suffix(".lock")))
            if not marker.exists():
                _play_one_round(program)
                with suppress(OSError):
                    marker.touch()
    _play_one_round(program)


def _play_one_round(program: str) -> None:
    environment = Environment("warm-up", ("group",), (1,), ((0.0, 1.0),))
    policy = "uniform" if program in (ROUNDS, BATCHES) else program
    given = {} if program == ROUNDS else {"policy": policy, "batch": 1}
    settings = read_settings(environment.groups, horizon=1, **given)
    if program == BATCHES:
        BatchSimulation(environment, settings, 0, plain=True).advance(1)
    else:
        start_simulation(environment, settings, 0).advance(1)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        warm_up(name)
