"""What a worker is doing, kept where it can be read while the worker itself cannot answer.

It is a small mapped file, so a beat costs no system call. Only the worker's own machine reads it.
"""

import mmap
import os
import struct
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil

_LAYOUT = struct.Struct("dq16s?")  # the time of the last beat, the seed, the id, and if it compiles


class Pulse(NamedTuple):
    """This says where a worker's heartbeat is."""

    file: str
    process: int


class HeartbeatReading(NamedTuple):
    silent_seconds: float  # since the run last made progress; 0 while the worker compiles
    config_id: str
    seed: int
    is_frozen: bool  # The process is stopped, so it is no fault of the run.


class Heartbeat:
    def __init__(self) -> None:
        descriptor, name = tempfile.mkstemp(prefix="bfray-heartbeat-")
        os.write(descriptor, bytes(_LAYOUT.size))
        self._memory = mmap.mmap(descriptor, _LAYOUT.size)
        os.close(descriptor)
        self.pulse = Pulse(name, os.getpid())
        self._run = 0, b""
        self._compiles = 0
        self.beat()

    def begin(self, config_id: str, seed: int) -> None:
        self._run = seed, config_id.encode()
        self.beat()

    def beat(self) -> None:
        _LAYOUT.pack_into(self._memory, 0, time.monotonic(), *self._run, self._compiles > 0)

    def count_compiles(self, step: int) -> None:
        """Note that a compile has begun or ended. They can be nested."""
        self._compiles += step
        self.beat()

    @contextmanager
    def compiling(self) -> Iterator[None]:
        self.count_compiles(1)
        try:
            yield
        finally:
            self.count_compiles(-1)


def read_heartbeat(pulse: Pulse) -> HeartbeatReading:
    beaten_at, seed, config_id, is_compiling = _LAYOUT.unpack(Path(pulse.file).read_bytes())
    status = psutil.Process(pulse.process).status()
    return HeartbeatReading(
        silent_seconds=0.0 if is_compiling else time.monotonic() - beaten_at,
        config_id=config_id.rstrip(b"\0").decode(),
        seed=seed,
        is_frozen=status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP),
    )


def end_worker(pulse: Pulse) -> None:
    """Ray asks an actor to end, which a stuck or stopped one never hears."""
    with suppress(psutil.Error):
        psutil.Process(pulse.process).kill()
    forget_heartbeat(pulse)


def forget_heartbeat(pulse: Pulse) -> None:
    with suppress(OSError):
        os.unlink(pulse.file)
