"""A worker plays one run at a time, in chunks, until its call's time is up.

It also reduces and encodes what it has finished, so that the driver has no work for each run.
"""

import time
import traceback
from collections.abc import Sequence
from pathlib import Path

import numba.core.event

import bfray
from bfray.bandit.environments import Environment
from bfray.common.errors import InputError
from bfray.engines.batches.simulation import BatchSimulation
from bfray.engines.checkpoint import DamagedCheckpointError, load_checkpoint, save_checkpoint
from bfray.engines.own_code.guard import Guard
from bfray.engines.programs import programs_of
from bfray.engines.record import Record
from bfray.engines.start import AnySimulation, start_simulation
from bfray.engines.warm import warm_up
from bfray.sweep.execution.calls import HeldRun, Outcome, Task
from bfray.sweep.execution.heartbeat import Heartbeat
from bfray.sweep.execution.warnings import collecting_warnings
from bfray.sweep.results.blocks import blocks_of
from bfray.sweep.spec.model import Config

_STEP_SECONDS = 0.05  # between looks at the clock, which is also when Ctrl-C is noticed
_FIRST_STEP_OF_USER_CODE = 4


class _CompileListener(numba.core.event.Listener):  # type: ignore[misc]
    """Time spent compiling, a user's own functions included, is no stall."""

    def __init__(self, heartbeat: Heartbeat) -> None:
        self._heartbeat = heartbeat

    def on_start(self, _event: object) -> None:
        self._heartbeat.count_compiles(1)

    def on_end(self, _event: object) -> None:
        self._heartbeat.count_compiles(-1)


class Worker:
    def __init__(self) -> None:
        self.heartbeat = Heartbeat()
        self._held: dict[str, tuple[AnySimulation, Guard]] = {}
        self._deadline = 0.0

    def work(self, tasks: Sequence[Task], seconds: float, *environments: Environment) -> Outcome:
        """Work through `tasks` for about `seconds`. The run that is held, if any, comes first."""
        outcome = Outcome()
        self._deadline = time.monotonic() + seconds
        compiles = numba.core.event.install_listener(
            "numba:compile", _CompileListener(self.heartbeat)
        )
        with collecting_warnings(outcome.warnings), compiles:
            for task in tasks:
                config = Config(task.config_id, environments[task.environment], task.settings)
                self._work_on(task, config, outcome)
                if time.monotonic() >= self._deadline:
                    break
        self.heartbeat.begin("", 0)
        outcome.seconds = time.monotonic() - (self._deadline - seconds)
        return outcome

    def _work_on(self, task: Task, config: Config, outcome: Outcome) -> None:
        records: list[Record] = []  # of the seeds just before `following`
        following = task.seeds.start

        def encode() -> None:
            first_seed = following - len(records)
            outcome.blocks += blocks_of(config, first_seed, records, task.keeps_details)
            records.clear()

        for seed in task.seeds:
            try:
                if (record := self._advance(task, config, seed, outcome)) is None:
                    break
                records.append(record)
            except (Exception, SystemExit) as error:
                outcome.failed.setdefault(len(outcome.ended), {})[seed] = cause_of(error)
                encode()
            following = seed + 1
            if time.monotonic() >= self._deadline:
                break
        encode()
        outcome.ended.append(following - task.seeds.start)

    def _advance(self, task: Task, config: Config, seed: int, outcome: Outcome) -> Record | None:
        """Play a run. Return None if the time is up before the run is."""
        run_id = config.run_id(seed)
        self.heartbeat.begin(config.id, seed)
        simulation, guard = self._held.pop(run_id, (None, None))
        if guard is None:
            self._compile(config)
            guard = Guard([*config.own_code, *task.metrics])
        code_warnings = outcome.code_warnings.setdefault(config.id, [])
        with guard.watching(code_warnings):
            simulation = simulation or self._start(task, config, seed, outcome)
            first = simulation.round
            _play(simulation, task, self._deadline, self.heartbeat)
        outcome.rounds_played += simulation.round - first
        _count_python_time(simulation, outcome)
        has_hidden_state = guard.finds_hidden_state(simulation.own_functions, code_warnings)
        if simulation.is_finished:
            return simulation.record()
        checkpoint = None if has_hidden_state else save_checkpoint(simulation, run_id)
        outcome.held = HeldRun(simulation.round, checkpoint)
        self._held = {run_id: (simulation, guard)}
        return None

    def _compile(self, config: Config) -> None:
        started = time.monotonic()
        with self.heartbeat.compiling():
            for program in programs_of(config.environment, config.settings):
                warm_up(program)
        self._deadline += time.monotonic() - started  # Compiling must not cut a block short.

    def _start(self, task: Task, config: Config, seed: int, outcome: Outcome) -> AnySimulation:
        simulation = start_simulation(config.environment, task.settings, seed, task.metrics)
        if task.checkpoint is not None and seed == task.seeds.start:
            try:
                load_checkpoint(simulation, config.run_id(seed), task.checkpoint)
            except DamagedCheckpointError as error:
                outcome.warnings.append(
                    f"The checkpoint of {config.run_id(seed)} is damaged or unusable ({error}), "
                    "so the run is recomputed."
                )
                return start_simulation(config.environment, task.settings, seed, task.metrics)
        return simulation


def _play(simulation: AnySimulation, task: Task, deadline: float, heartbeat: Heartbeat) -> None:
    longest = max(1, int(_STEP_SECONDS / task.slowest_round_seconds))
    has_user_code = (
        task.settings.policy_code or task.settings.merit_code or simulation.own_functions
    )
    step = min(longest, _FIRST_STEP_OF_USER_CODE if has_user_code else 1 << 16)
    if task.settings.is_batched:  # a round only gets cheaper
        longest = task.settings.horizon
    while True:
        started = time.monotonic()
        simulation.advance(step)
        heartbeat.beat()
        now = time.monotonic()
        if simulation.is_finished or now >= deadline:
            return
        growth = min(4.0, _STEP_SECONDS / max(now - started, 1e-9))
        step = max(1, min(longest, int(step * growth)))


def _count_python_time(simulation: AnySimulation, outcome: Outcome) -> None:
    plain = [own.code.reference for own in simulation.own_functions if not own.is_compiled]
    if plain and isinstance(simulation, BatchSimulation):
        outcome.python_seconds[" and ".join(plain)] += simulation.python_seconds
        simulation.python_seconds = 0.0


def cause_of(error: BaseException) -> str:
    """Give the traceback, from where the user's own code begins."""
    if isinstance(error, InputError):
        return str(error)
    report = traceback.TracebackException.from_exception(error)
    ours = str(Path(bfray.__file__).parent)
    theirs = [frame for frame in report.stack if not frame.filename.startswith(ours)]
    report.stack = traceback.StackSummary.from_list(theirs or report.stack)
    return "".join(report.format()).strip()
