"""Compiling once for each kind of CPU in a cluster, and passing the result to the other nodes."""

import logging
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from typing import Any

import ray

from bfray.engines.cache import CompiledCode, missing_programs, pack_compiled, unpack_compiled

log = logging.getLogger(__name__)


class Exchange:
    """A kind of CPU is known by the name of its cache folder.

    The driver keeps what it is sent, so that the nodes of a later sweep start warm too.
    """

    def __init__(
        self,
        programs: Sequence[str],
        on_answer: Callable[..., None],
        on_ready: Callable[[Any, BaseException | None], None],
    ) -> None:
        """`on_ready` is called with each actor once it may work, or with the error that it met."""
        self.programs = programs
        self._on_answer = on_answer
        self._on_ready = on_ready
        self._code: dict[str, Any] = {}  # in Ray's object store, by kind
        self._waiting: dict[str, list[Any]] = defaultdict(list)  # The first of each compiles.

    def prepare(self, actor: Any, cpu: str, is_warm: bool) -> None:
        if cpu not in self._code and not missing_programs(self.programs, cpu):
            self._code[cpu] = ray.put(pack_compiled(cpu))
        if cpu in self._code:
            self._send(actor, cpu, is_warm)
        elif is_warm and self._waiting[cpu]:
            self._on_ready(actor, None)
        else:
            self._waiting[cpu].append(actor)
            if len(self._waiting[cpu]) == 1:
                if not is_warm:
                    log.info("Compiling the engine on one node, for all with that kind of CPU.")
                self._ask_first(cpu)

    def _ask_first(self, cpu: str) -> None:
        answer = self._waiting[cpu][0].compile.remote(self.programs)
        self._on_answer(answer, self._compiled, cpu)

    def _compiled(self, cpu: str, answer: Future[CompiledCode]) -> None:
        self._on_ready(self._waiting[cpu].pop(0), error := answer.exception())
        if error is None:
            unpack_compiled(answer.result())
            self._code[cpu] = ray.put(answer.result())
            for actor in self._waiting.pop(cpu):
                self._send(actor, cpu, is_warm=False)
        elif self._waiting[cpu]:
            self._ask_first(cpu)

    def _send(self, actor: Any, cpu: str, is_warm: bool) -> None:
        if is_warm:
            self._on_ready(actor, None)
        else:
            self._on_answer(actor.install.remote(self._code[cpu]), self._installed, actor)

    def _installed(self, actor: Any, answer: Future[None]) -> None:
        self._on_ready(actor, answer.exception())
