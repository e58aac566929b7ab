"""What runs on a Ray node.

Until `start` it imports next to nothing, so an actor that dies sooner has died with its node.
"""

from __future__ import annotations

import os
import socket
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import ray

import bfray
from bfray.common.package import PACKAGE, source_digest
from bfray.common.processes import collect_seldom
from bfray.plugins.files import Files, working_in
from bfray.sweep.execution.warnings import collecting_warnings

if TYPE_CHECKING:
    from bfray.bandit.environments import Environment
    from bfray.engines.cache import CompiledCode
    from bfray.sweep.execution.calls import Outcome, Task
    from bfray.sweep.execution.heartbeat import Pulse


def node_id() -> str:
    return str(ray.get_runtime_context().get_node_id())


@cache
def simulation_fingerprint() -> str:
    """Hash all the source that a run's numbers come from."""
    parts = "bandit", "common", "engines", "plugins", "sweep/execution", "sweep/results"
    return source_digest(f"{part}/**/*.py" for part in parts)


class Started(NamedTuple):
    pulse: Pulse
    kind_of_cpu: str
    is_warm: bool  # Its machine has compiled all that the sweep needs.


class SimulationActor:
    def locate(self) -> str:
        return node_id()

    def start(
        self,
        variables: Mapping[str, str],
        fingerprint: str,
        files: Files | None,
        programs: Sequence[str],
    ) -> Started | str:
        """If its simulation code is not the driver's, it does not start and says where that is."""
        if simulation_fingerprint() != fingerprint:
            return f"bfray {bfray.__version__} in {PACKAGE} on {socket.gethostname()}"
        os.environ.update(variables)
        collect_seldom()
        self._files = files
        self._warnings: list[str] = []
        with collecting_warnings(self._warnings, "bfray"):
            from bfray.sweep.execution.worker import Worker  # The driver has no need of Numba.

        from bfray.engines.cache import kernel_cache, missing_programs

        self._worker = Worker()
        is_warm = not missing_programs(programs)
        return Started(self._worker.heartbeat.pulse, kernel_cache().name, is_warm)

    def compile(self, programs: Sequence[str]) -> CompiledCode:
        from bfray.engines.cache import kernel_cache, pack_compiled
        from bfray.engines.warm import warm_up

        with collecting_warnings(self._warnings):
            for program in programs:
                warm_up(program)
        return pack_compiled(kernel_cache().name)

    def install(self, code: CompiledCode) -> None:
        from bfray.engines.cache import unpack_compiled

        unpack_compiled(code)

    def work(self, tasks: Sequence[Task], seconds: float, *environments: Environment) -> Outcome:
        with working_in(self._files):
            outcome = self._worker.work(tasks, seconds, *environments)
        outcome.warnings += self._warnings
        return outcome
