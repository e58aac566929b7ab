"""Compiling each program once a machine. Run as a module, it compiles those named and exits."""

import sys
from contextlib import ExitStack, suppress
from functools import cache

from filelock import FileLock

from bfray.bandit.environments import Environment
from bfray.common.processes import collect_seldom
from bfray.engines.batches.python_policy import compiled_by_merit
from bfray.engines.batches.simulation import BatchSimulation, compiled_part
from bfray.engines.cache import compiled_marker
from bfray.engines.compiled.asking import compiled_policy
from bfray.engines.programs import BY_MERIT, ENGINES, PAGES, PARTS, ROUNDS, SINGLY
from bfray.engines.reading import read_settings
from bfray.engines.start import start_simulation


@cache
def warm_up(program: str = ROUNDS) -> None:
    """Load its compiled code. If there is none, one process compiles and the others wait."""
    marker = compiled_marker(program)
    if not marker.exists():
        with ExitStack() as stack:
            with suppress(OSError):  # The compiler itself warns of a full disk.
                stack.enter_context(FileLock(marker.with_suffix(".lock")))
            if not marker.exists():
                _load(program)
                with suppress(OSError):
                    marker.touch()
    _load(program)


def _load(program: str) -> None:
    if program == BY_MERIT:
        compiled_by_merit()
        return
    if program in PARTS:
        compiled_part(program)
        return
    if program not in ENGINES:
        compiled_policy(program)
        return
    slots = (1.0, 0.5) if program == PAGES else None
    environment = Environment("warm-up", ("group",), (2,), ((0.0, 1.0),), slots=slots)
    if program == ROUNDS:
        start_simulation(environment, read_settings(environment.groups, horizon=1), 0).advance(1)
        return
    quota = "1 per 2" if program == SINGLY else None
    settings = read_settings(environment.groups, horizon=1, policy="uniform", batch=1, quota=quota)
    BatchSimulation(environment, settings, 0, plain=True).advance(1)


if __name__ == "__main__":
    collect_seldom()
    for name in sys.argv[1:]:
        warm_up(name)
