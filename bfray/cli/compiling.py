"""`bfray compile`, which fills the cache of compiled code ahead of time."""

import time
from collections.abc import Callable, Iterator
from functools import partial

from bfray.cli.console import err, out
from bfray.common.errors import InputError


def compile_ahead(sweep: str | None = None, /, *, live: bool = False) -> None:
    """Compile now, as when you build an image, so that no sweep or allocator has to wait for it.

    Parameters
    ----------
    sweep
        A sweep file: compile only what it needs, with its own functions. Default: all of bfray.
    live
        Compile only what allocators need.
    """
    from bfray.engines.cache import kernel_cache

    if sweep and live:
        raise InputError("a sweep file and --live contradict each other. Drop one of them")
    started = time.monotonic()
    for name, step in _steps(sweep, live):
        err.print(f"Compiling {name}")
        step()
    seconds = time.monotonic() - started
    out.print(f"Done in {seconds:.0f} s. The code is for this kind of CPU, in {kernel_cache()}")


def _steps(file: str | None, is_for_live_use: bool) -> Iterator[tuple[str, Callable[[], object]]]:
    from bfray.bandit.policies import POLICIES
    from bfray.engines.programs import PROGRAMS, programs_of
    from bfray.engines.warm import warm_up
    from bfray.sweep.execution.trial import compile_own_code
    from bfray.sweep.spec.read import read_sweep

    programs = tuple(POLICIES) if is_for_live_use else PROGRAMS
    if file:
        sweep = read_sweep(file)
        yield "your own functions", partial(compile_own_code, sweep)
        needed = (programs_of(config.environment, config.settings) for config in sweep.configs)
        programs = tuple(dict.fromkeys(name for names in needed for name in names))
    else:
        yield "the allocator", _compile_allocator
    yield from ((program, partial(warm_up, program)) for program in programs)


def _compile_allocator() -> None:
    from bfray.live.allocator import Allocator
    from bfray.live.deciding.compiled import steps

    steps().compile_the_rest()
    # The policies of the round kernel have steps of their own, which a first decision compiles.
    allocator = Allocator({"group": ["first", "second"]}, policy="bf-ucb")
    allocator.update(allocator.select(), 1.0)
