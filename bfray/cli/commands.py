"""The command line: arguments in, one call, exit status out.

Each command imports what it needs, so that `--help` answers at once.
"""

import gc
import os
import shlex
import signal
import sys
from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, CycloptsError, Parameter

from bfray import __version__
from bfray.cli.analysis import compare, plot, table
from bfray.cli.audit import audit
from bfray.cli.compiling import compile_ahead
from bfray.cli.console import err, out, print_notes, show_log_messages
from bfray.cli.statuses import BAD_INPUT, FAILED, INTERRUPTED, SUCCEEDED, TERMINATED
from bfray.common.errors import ExecutionError, InputError, StorageError
from bfray.common.processes import collect_seldom
from bfray.common.text import counted

app = App(
    name="bfray",
    help="Sweeps of fair bandit policies on Ray, compared in MLflow and a report.",
    version=__version__,
    default_parameter=Parameter(negative=(), show_default=False),
    result_action="return_value",
    suppress_keyboard_interrupt=False,
)
Overrides = Annotated[list[str] | None, Parameter(name="--set")]


class Terminated(KeyboardInterrupt):
    """SIGTERM, which unwinds just as Ctrl-C does."""


app.command(audit, sort_key=-1)
app.command(compile_ahead, name="compile", sort_key=20)
for command in compare, plot, table:
    app.command(command, sort_key=4.5)


@app.command(sort_key=0)
def init(
    name: str | None = None,
    /,
    *,
    file: Annotated[str | None, Parameter(name="--from")] = None,
    overrides: Overrides = None,
) -> None:
    """Write a commented sweep file, a shipped one, or one for your data.

    Parameters
    ----------
    name
        A new name, or a shipped sweep: quickstart, desk, shop, paper, affordable, sensitivity,
        adult, beta, classic, custom, delay, delta, drift, features, kinds, learners, merit, plays,
        queues, revenue or sizes. desk and shop come with a log to audit.
    file
        A data file. The columns that can be recognised are filled in.
    overrides
        KEY=VALUE for reading that file, such as sheet=Ads or encoding=cp1251.
    """
    from bfray.sweep.spec.samples import SAMPLES
    from bfray.sweep.spec.templates import write_for_file, write_template

    if file is not None:
        sweep, to_choose = write_for_file(name, file, overrides or (), Path())
        step = f"Set {', '.join(to_choose)} in it" if to_choose else "Check its columns"
        out.print(f"Wrote {sweep}. {step}. Next: bfray plan {shlex.quote(str(sweep))}")
    elif overrides:
        raise InputError("--set says how to read a data file. Add --from FILE, or remove it")
    else:
        written = write_template(name, Path())
        out.print(f"Wrote {', '.join(map(str, written))}. Next: bfray run {written[0]}")
        if sample := SAMPLES.get(written[0].stem):
            out.print(f"To audit the invented log: bfray audit {sample.file} {sample.options}")


@app.command(sort_key=1)
def plan(sweep: str, /, *, overrides: Overrides = None) -> None:
    """Check a sweep file, list what it would run, and estimate the time and the disk.

    Parameters
    ----------
    sweep
        The sweep file.
    overrides
        KEY=VALUE, in place of the file's. May be repeated.
    """
    from bfray.cli.plan import print_plan
    from bfray.sweep.spec.read import read_sweep

    print_plan(read_sweep(sweep, overrides or ()))


@app.command(sort_key=2)
def run(
    sweep: str,
    /,
    *,
    out: str | None = None,
    executor: Literal["ray", "inline"] = "ray",
    address: str | None = None,
    workers: int | None = None,
    tracking_uri: str | None = None,
    no_tracking: bool = False,
    no_report: bool = False,
    overrides: Overrides = None,
) -> int:
    """Run a sweep, or resume it.

    Parameters
    ----------
    sweep
        The sweep file.
    out
        The output folder, a path or a URI such as s3://bucket/name. Default: results/NAME.
    executor
        ray, the default; or inline, which is one process.
    address
        The Ray cluster to join. Default: RAY_ADDRESS, the enclosing job's, or a local Ray.
    workers
        The most workers. Default: one for each CPU.
    tracking_uri
        The MLflow store. Default: MLFLOW_TRACKING_URI, or SQLite in results/.
    no_tracking
        Log nothing to MLflow.
    no_report
        Write no report or figures.
    overrides
        KEY=VALUE, in place of the file's, such as seeds=3. May be repeated.
    """
    from bfray.sweep.spec.read import read_sweep

    resolved = read_sweep(sweep, overrides or ())
    print_notes(err, resolved.notes)

    from bfray.cli.outcome import print_completed
    from bfray.cli.progress import showing_progress
    from bfray.sweep.pipeline import Options, run_sweep

    options = Options(
        out=out,
        executor=executor,
        address=address,
        workers=workers,
        tracking_uri=tracking_uri,
        tracking=not no_tracking,
        report=not no_report,
    )
    try:
        completed = run_sweep(resolved, options, showing_progress)
    except KeyboardInterrupt:
        err.print("Interrupted. Finished work is stored, and the same command resumes.")
        raise
    print_completed(completed, options.report)
    return FAILED if completed.store.failures else SUCCEEDED


@app.command(sort_key=3)
def status(folder: str, /) -> None:
    """Count the done, failed and waiting runs, also while the sweep is going.

    Parameters
    ----------
    folder
        The sweep's output folder.
    """
    from bfray.cli.outcome import print_status
    from bfray.sweep.results.store import Store

    print_status(Store.open(folder))


@app.command(sort_key=4)
def report(folder: str, /) -> None:
    """Rebuild the report from the runs that have finished.

    Parameters
    ----------
    folder
        The sweep's output folder.
    """
    from bfray.sweep.pipeline import rebuild_views
    from bfray.sweep.results.store import REPORT

    out.print(f"Report  {rebuild_views(folder).folder.place(REPORT)}")


@app.command(sort_key=5)
def ui(*, tracking_uri: str | None = None, port: int | None = None) -> None:
    """Open MLflow's comparison view on the local store.

    Parameters
    ----------
    tracking_uri
        The store. Default: MLFLOW_TRACKING_URI, or SQLite in results/.
    port
        The port on 127.0.0.1. Default: 5000, or the next that is free.
    """
    from bfray.sweep.execution.machine import results_root
    from bfray.sweep.tracking.target import resolve_uri
    from bfray.sweep.tracking.ui import open_ui

    open_ui(resolve_uri(tracking_uri, results_root()), port)


@app.command(sort_key=6)
def sync(folder: str, /, *, tracking_uri: str | None = None) -> int:
    """Send MLflow what it lacks. Safe to repeat.

    Parameters
    ----------
    folder
        The sweep's output folder.
    tracking_uri
        The MLflow store. Default: MLFLOW_TRACKING_URI, or SQLite in results/.
    """
    from bfray.cli.outcome import print_link
    from bfray.sweep.pipeline import sync_folder

    uri, synced = sync_folder(folder, tracking_uri)
    if synced.error:
        return FAILED
    waiting = f"; {synced.waiting:,} are not finished yet" if synced.waiting else ""
    out.print(f"Sent {counted(synced.logged, 'configuration')}{waiting}.")
    print_link(uri, synced.experiment_id)
    return SUCCEEDED


@app.command(sort_key=7)
def trace(folder: str, run_id: str, /, *, out: str, rounds: float | None = None) -> None:
    """Replay a run, and write each decision's t, group, arm and reward, and any slot or kind.

    Parameters
    ----------
    folder
        The sweep's output folder.
    run_id
        From runs.parquet.
    out
        The Parquet file to write.
    rounds
        Only the first so many rounds.
    """
    from bfray.sweep.results.trace import write_trace

    err.print(f"Wrote {counted(write_trace(folder, run_id, out, rounds), 'round')} to {out}")


def exit_status(arguments: list[str]) -> int:
    try:
        return app(arguments, exit_on_error=False) or SUCCEEDED
    except CycloptsError:  # it has printed the reason
        return BAD_INPUT
    except (InputError, StorageError, ExecutionError) as error:
        err.print(f"Error: {error}", style="red")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt as interruption:
        return TERMINATED if isinstance(interruption, Terminated) else INTERRUPTED


def main() -> None:
    def interrupt(number: int, _frame: object) -> None:
        raise Terminated if number == signal.SIGTERM else KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    signal.signal(signal.SIGINT, interrupt)
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # nothing here is linear algebra
    show_log_messages()
    collect_seldom()
    status = exit_status(sys.argv[1:])
    gc.freeze()  # or Python goes through every object on its way out
    sys.exit(status)
