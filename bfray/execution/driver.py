"""The driver's loop."""

import time
from collections.abc import Callable

from bfray.execution.calls import Pool
from bfray.execution.schedule import Schedule
from bfray.results.store import Store

_FLUSH_SECONDS = 0.5


def drive(store: Store, schedule: Schedule, pool: Pool, watch: Callable[[Schedule], None]) -> None:
    """Until every run is stored or has failed."""
    flushed_at = time.monotonic()
    try:
        while schedule.remaining:
            for worker in pool.idle(schedule.remaining):
                tasks, environments = schedule.next_call(worker, pool.size())
                if tasks:
                    pool.submit(worker, tasks, environments)
                else:
                    pool.release(worker)
            if time.monotonic() - flushed_at >= _FLUSH_SECONDS:  # while the workers are busy
                store.send()
                watch(schedule)
                flushed_at = time.monotonic()
            for worker, outcome in pool.collect(timeout=_FLUSH_SECONDS / 2):
                schedule.settle(worker, outcome)
    finally:
        store.flush()
    watch(schedule)
