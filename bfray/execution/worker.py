"""Holds one policy/environment pair at a time and advances it in chunks."""

import logging
import time
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import bfray
from bfray.bandit.environments import Environment
from bfray.common.errors import InputError
from bfray.engines.cache import program_of
from bfray.engines.checkpoint import DamagedCheckpointError, load_checkpoint, save_checkpoint
from bfray.engines.start import AnySimulation, start_simulation
from bfray.engines.warm import warm_up
from bfray.execution.calls import Outcome, Task

_STEP_SECONDS = 0.05  # between looks at the clock, which is also when Ctrl-C is noticed
_FIRST_STEP_OF_USER_CODE = 4


class Worker:
    def __init__(self) -> None:
        self._held: dict[str, AnySimulation] = {}

    def work(self, tasks: Sequence[Task], seconds: float, *environments: Environment) -> Outcome:
        """Work through `tasks` for about `seconds`; the one held, if any, comes first."""
        outcome, deadline = Outcome(), time.monotonic() + seconds
        with _collecting_warnings(outcome.warnings):
            for task in tasks:
                try:
                    self._advance(task, environments[task.environment], deadline, outcome)
                except (Exception, SystemExit) as error:
                    outcome.failed[task.run_id] = _cause(error)
                if time.monotonic() >= deadline:
                    break
        return outcome

    def _advance(
        self, task: Task, environment: Environment, deadline: float, outcome: Outcome
    ) -> None:
        simulation = self._held.pop(task.run_id, None) or _start(task, environment, outcome)
        first = simulation.round
        _play(simulation, task, deadline)
        outcome.rounds_played += simulation.round - first
        if simulation.is_finished:
            outcome.finished[task.run_id] = simulation.record().to_bytes()
        else:
            outcome.checkpoint = save_checkpoint(simulation, task.run_id)
            outcome.held, outcome.held_round = task.run_id, simulation.round
            self._held = {task.run_id: simulation}


def _start(task: Task, environment: Environment, outcome: Outcome) -> AnySimulation:
    warm_up(program_of(task.settings))
    simulation = start_simulation(environment, task.settings, task.seed)
    if task.checkpoint is not None:
        try:
            load_checkpoint(simulation, task.run_id, task.checkpoint)
        except DamagedCheckpointError as error:
            outcome.warnings.append(
                f"The checkpoint of {task.run_id} is damaged or unusable ({error}), "
                "so the run is recomputed."
            )
            return start_simulation(environment, task.settings, task.seed)
    return simulation


def _play(simulation: AnySimulation, task: Task, deadline: float) -> None:
    longest = max(1, int(_STEP_SECONDS / task.slowest_round_seconds))
    has_user_code = task.settings.policy_code or task.settings.merit_code
    step = min(longest, _FIRST_STEP_OF_USER_CODE if has_user_code else 1 << 16)
    if task.settings.is_batched:  # a round only gets cheaper
        longest = task.settings.horizon
    while True:
        started = time.monotonic()
        simulation.advance(step)
        now = time.monotonic()
        if simulation.is_finished or now >= deadline:
            return
        growth = min(4.0, _STEP_SECONDS / max(now - started, 1e-9))
        step = max(1, min(longest, int(step * growth)))


def _cause(error: BaseException) -> str:
    """The traceback, from where the user's own code begins."""
    if isinstance(error, InputError):
        return str(error)
    report = traceback.TracebackException.from_exception(error)
    ours = str(Path(bfray.__file__).parent)
    theirs = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    report.stack = traceback.StackSummary.from_list(theirs or report.stack)
    return "".join(report.format()).strip()


class _Collector(logging.Handler):
    def __init__(self, messages: list[str]) -> None:
        super().__init__(logging.WARNING)
        self._messages = messages

    def emit(self, record: logging.LogRecord) -> None:
        self._messages.append(record.getMessage())


@contextmanager
def _collecting_warnings(messages: list[str]) -> Iterator[None]:
    """The driver shows each once, however many workers meet it."""
    logger, collector = logging.getLogger("bfray.plugins"), _Collector(messages)
    logger.addHandler(collector)
    logger.propagate = False
    try:
        yield
    finally:
        logger.removeHandler(collector)
        logger.propagate = True
