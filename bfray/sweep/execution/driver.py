"""The driver's loop."""

import logging
import time
from collections.abc import Callable

from bfray.common.errors import StorageError
from bfray.sweep.execution.calls import Pool
from bfray.sweep.execution.run_queue import RunQueue
from bfray.sweep.results.store import Store

log = logging.getLogger(__name__)

_FLUSH_SECONDS = 0.5
_IDLE_SECONDS = 2.0


def drive(store: Store, queue: RunQueue, pool: Pool, watch: Callable[[RunQueue], None]) -> None:
    """Keep the workers busy until every run is stored or has failed."""
    flushed_at = time.monotonic()
    try:
        while queue.remaining or queue.begin_next_stage(pool.size()):
            for worker in pool.idle(queue.demand):
                tasks, environments = queue.next_call(worker, pool.size(), pool.call_seconds())
                if tasks:
                    pool.submit(worker, tasks, environments)
                else:
                    pool.release(worker)
            if time.monotonic() - flushed_at >= _FLUSH_SECONDS:  # while the workers are busy
                store.send()
                watch(queue)
                flushed_at = time.monotonic()
            # With nothing to store, only an answer can change anything, and that ends the wait.
            timeout = _FLUSH_SECONDS if store.parts.has_unstored else _IDLE_SECONDS
            for worker, answer in pool.collect(timeout):
                queue.settle(worker, answer)
    except BaseException as error:
        store.folder.stop_waiting()  # A bucket that is down must not keep the user waiting.
        try:
            store.flush()
        except StorageError as failure:
            if failure is not error:
                log.warning("The latest runs were not stored: %s.", failure)
        raise
    store.flush()
    watch(queue)
