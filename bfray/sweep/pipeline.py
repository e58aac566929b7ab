"""A sweep from start to end: runs, tables, report and tracking."""

import logging
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from itertools import chain
from typing import Any

from bfray.common.errors import InputError, located, unknown
from bfray.common.folder import Folder, LocalFolder, Location
from bfray.common.locations import open_folder
from bfray.common.lock import driver_lock, has_driver
from bfray.common.numbers import whole
from bfray.engines.cache import compiling_meanwhile, missing_programs
from bfray.engines.programs import programs_of
from bfray.sweep.execution.calls import Pool
from bfray.sweep.execution.cluster import cluster_address, ray_pool
from bfray.sweep.execution.driver import drive
from bfray.sweep.execution.machine import refuse_vanishing, results_root
from bfray.sweep.execution.run_queue import RunQueue
from bfray.sweep.execution.trial import compile_own_code
from bfray.sweep.results.answers import write_answers
from bfray.sweep.results.manifest import read_manifest
from bfray.sweep.results.store import Store
from bfray.sweep.results.summary import write_summary
from bfray.sweep.results.tables import load_libraries, write_tables
from bfray.sweep.spec.model import Sweep
from bfray.sweep.tracking.target import resolve_uri, sqlite_path
from bfray.sweep.tracking.tracker import Synced, Tracker

log = logging.getLogger(__name__)

Watch = Callable[[RunQueue], None]


@dataclass(frozen=True)
class Options:
    out: Location | None = None
    executor: str = "ray"
    address: str | None = None
    workers: int | None = None
    tracking_uri: str | None = None
    tracking: bool = True
    report: bool = True


@dataclass(frozen=True)
class Completed:
    store: Store
    summary: list[dict[str, Any]]
    tracking_uri: str | None
    synced: Synced | None


def run_sweep(
    sweep: Sweep, options: Options, watching: Callable[[Store], AbstractContextManager[Watch]]
) -> Completed:
    """Run or resume a sweep, and write its tables, its report and its MLflow runs.

    Every option is checked before anything is written or started.
    """
    _check(options)
    folder = output_folder(sweep, options.out)
    uri = tracking_uri(options.tracking_uri) if options.tracking else None
    address = cluster_address(options.address) if options.executor == "ray" else None
    compile_own_code(sweep)
    with Store.driving(folder, sweep) as store, ExitStack() as stack:
        tracker = (
            stack.enter_context(Tracker(folder.location, uri, results_root())) if uri else None
        )
        with watching(store) as watch:
            queue = RunQueue(store)
            watch(queue)
            if queue.remaining:
                with ExitStack() as session:
                    if options.executor == "ray" and not address:
                        session.enter_context(compiling_meanwhile(_programs(queue)))
                    pool = session.enter_context(_pool(sweep, options, address, queue))
                    drive(store, queue, pool, watch)
                    # Ray takes a second or two to stop, which need not delay the tables.
                    stack.enter_context(ThreadPoolExecutor(1)).submit(session.pop_all().close)
        with _writing_tables(store):
            summary = write_summary(store)
            write_answers(store)
            if options.report:
                _write_report(store)
        return Completed(store, summary, uri, tracker.finish() if tracker else None)


def sync_folder(location: Location, given_uri: str | None) -> tuple[str, Synced]:
    folder = open_folder(location)
    uri = tracking_uri(given_uri)
    read_manifest(folder)  # a wrong folder is bad input, not a fault of MLflow's
    with Tracker(folder.location, uri, results_root()) as tracker:
        return uri, tracker.finish()


def rebuild_views(location: Location) -> Store:
    """Write the report, and any missing tables unless a driver is about to write them."""
    store = Store.open(location)
    is_running = has_driver(store.folder)
    with nullcontext() if is_running else driver_lock(store.folder):
        if not is_running and store.lacks_tables():
            write_tables(store)
            write_summary(store)
            write_answers(store)
        _write_report(store)
    return store


def output_folder(sweep: Sweep, out: Location | None) -> Folder:
    if out is None:
        name = re.sub(r'[\\/:*?"<>|]|^\.', "_", sweep.name).encode()[:200].decode(errors="ignore")
        return LocalFolder(results_root() / name)
    folder = open_folder(out)
    if isinstance(folder, LocalFolder):
        refuse_vanishing(folder.path, "--out", "s3://bucket/sweep or an absolute path")
    return folder


def tracking_uri(given: str | None) -> str:
    uri = resolve_uri(given, results_root())
    if path := sqlite_path(uri):
        refuse_vanishing(path, "--tracking-uri", "a server or sqlite:////absolute/mlflow.db")
    return uri


def _check(options: Options) -> None:
    if options.executor not in ("ray", "inline"):
        raise unknown("executor", options.executor, ["ray", "inline"])
    if options.workers is not None:
        with located("--workers"):
            whole(options.workers, 1, 10**6)
    if options.executor == "inline" and options.address:
        raise InputError("--address is for Ray, and --executor inline has none. Drop one of them")
    if options.tracking_uri and not options.tracking:
        raise InputError("--tracking-uri and --no-tracking contradict each other. Drop one of them")


def _programs(queue: RunQueue) -> list[str]:
    needed = (programs_of(config.environment, config.settings) for config in queue.configs)
    return list(dict.fromkeys(chain.from_iterable(needed)))


@contextmanager
def _pool(sweep: Sweep, options: Options, address: str | None, queue: RunQueue) -> Iterator[Pool]:
    if options.executor == "ray":
        with ray_pool(
            address,
            options.workers,
            queue.demand,
            files=sweep.files,
            timeout=sweep.timeout,
            programs=_programs(queue),
        ) as pool:
            yield pool
    else:
        from bfray.sweep.execution.inline import InlinePool  # only this driver needs Numba

        if missing_programs(_programs(queue)):
            log.info("Compiling the engine. This happens once on a machine.")
        inline = InlinePool(sweep.files, sweep.timeout)
        with inline.naming_stalls(queue.name_stall):
            yield inline


@contextmanager
def _writing_tables(store: Store) -> Iterator[None]:
    """Write the tables in a thread. Ctrl-C stops it, but a fault in the report does not."""
    load_libraries()
    stop = threading.Event()
    with ThreadPoolExecutor(1) as thread:
        try:
            writing = thread.submit(write_tables, store, stop)
            yield
            writing.result()
        except KeyboardInterrupt:
            stop.set()
            raise


def _write_report(store: Store) -> None:
    from bfray.sweep.report.page import write_report  # Altair is slow to import

    write_report(store)
