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

    def prepare(self, actor: Any, kind: str, is_warm: bool) -> None:
        if kind not in self._code and not missing_programs(self.programs, kind):
            self._code[kind] = ray.put(pack_compiled(kind))
        if kind in self._code:
            self._send(actor, kind, is_warm)
        elif is_warm and self._waiting[kind]:
            self._on_ready(actor, None)
        else:
            self._waiting[kind].append(actor)
            if len(self._waiting[kind]) == 1:
                if not is_warm:
                    log.info("Compiling the engine on one node, for all with that kind of CPU.")
                self._ask_first(kind)

    def _ask_first(self, kind: str) -> None:
        answer = self._waiting[kind][0].compile.remote(self.programs)
        self._on_answer(answer, self._compiled, kind)

    def _compiled(self, kind: str, answer: Future[CompiledCode]) -> None:
        self._on_ready(self._waiting[kind].pop(0), error := answer.exception())
        if error is None:
            unpack_compiled(answer.result())
            self._code[kind] = ray.put(answer.result())
            for actor in self._waiting.pop(kind):
                self._send(actor, kind, is_warm=False)
        elif self._waiting[kind]:
            self._ask_first(kind)

    def _send(self, actor: Any, kind: str, is_warm: bool) -> None:
        if is_warm:
            self._on_ready(actor, None)
        else:
            self._on_answer(actor.install.remote(self._code[kind]), self._installed, actor)

    def _installed(self, actor: Any, answer: Future[None]) -> None:
        self._on_ready(actor, answer.exception())
