"""`bfray.run`, `bfray.load` and what they return."""

import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import polars as pl
import pyarrow as pa

from bfray.common.errors import InputError, unknown
from bfray.common.folder import Location
from bfray.common.text import counted
from bfray.sweep.pipeline import Options, run_sweep
from bfray.sweep.results.answers import answers_table
from bfray.sweep.results.blocks import details_bytes
from bfray.sweep.results.labels import labels
from bfray.sweep.results.store import Store
from bfray.sweep.results.summary import summary_rows, summary_schema
from bfray.sweep.results.tables import table_pieces
from bfray.sweep.spec.read import SweepSource, read_sweep

if TYPE_CHECKING:
    from bfray.live.allocator import Allocator

log = logging.getLogger(__name__)

_READ_AT_ONCE_BYTES = 1 << 26


class Results:
    """The finished runs of a sweep, as `run` and `load` return them.

    The tables are Polars frames. Those of a large sweep are read at their first use, so its output
    folder must still be there. docs/reference/results.md describes every column.

    Attributes
    ----------
    name
        The sweep's name.
    out
        The output folder, as an absolute path or a URI.
    failures
        The cause of each failed run, by its `run_id`. The tables leave those runs out.
    runs, summary, curves, groups, arms
        The tables. With `keep = "finals"`, the last three raise `InputError`.
    answers
        The answers to the sweep's `[question]`. Without one, this raises `InputError`.
    charts
        The report's charts.
    """

    def __init__(self, store: Store) -> None:
        self._store = store
        self.name = store.sweep.name
        self.out = store.folder.location
        self.failures: dict[str, str] = dict(store.failures)  # the cause, by run id
        size = sum(
            details_bytes(config) * store.finished.count(config) for config in store.sweep.configs
        )
        if size <= _READ_AT_ONCE_BYTES:  # so that they outlive a temporary folder
            for name in (*store.tables, "summary"):
                getattr(self, name)

    @cached_property
    def runs(self) -> pl.DataFrame:
        """A row for each run: its settings, its seed and its final metrics."""
        return self._table("runs")

    @cached_property
    def curves(self) -> pl.DataFrame:
        """A row for each run and recorded round: the metrics up to that round."""
        return self._table("curves")

    @cached_property
    def groups(self) -> pl.DataFrame:
        """A row for each run, recorded round and group: what the group got, and its floor."""
        return self._table("groups")

    @cached_property
    def arms(self) -> pl.DataFrame:
        """A row for each run and arm: its mean, what it got in all, and its fair share."""
        return self._table("arms")

    @cached_property
    def summary(self) -> pl.DataFrame:
        """A row for each configuration: each final metric's mean over seeds, and 95% interval."""
        rows = list(summary_rows(self._store))
        return pl.DataFrame(pa.Table.from_pylist(rows, summary_schema(self._store.sweep)))

    @cached_property
    def answers(self) -> pl.DataFrame:
        """A row for each answer to the sweep's question: its status, its winner and its rivals."""
        if self._store.inquiry is None:
            raise InputError(f"the sweep in {self.out} asks no question. Add a [question] table")
        return pl.DataFrame(answers_table(self._store, self._store.inquiry))

    @cached_property
    def charts(self) -> dict[str, Any]:
        """The report's Altair charts, by the names of their files in figures/."""
        from bfray.sweep.report.figures import figures
        from bfray.sweep.report.study import Study

        return {figure.name: figure.chart for _, figure in figures(Study(self._store))}

    def compare(
        self, metric: str, against: Mapping[str, Any], *, where: Mapping[str, Any] | None = None
    ) -> pl.DataFrame:
        """Test each configuration against a reference, on the seeds that both have.

        Each row has `config_id`, `against_id`, the settings, `seeds`, the `difference` with its 95%
        interval from `low` to `high`, `p_value`, and `p_adjusted` by Holm's method. Its `verdict`
        is "lower", "higher" or "unclear", and an unclear one has the `seeds_needed` to settle it.

        Parameters
        ----------
        metric
            What to compare, such as "share_error".
        against
            Values that the reference has, such as `{"policy": "bf-mean"}`. Of the configurations in
            the same world that have them, the one with the most settings in common is taken.
        where
            Take only the configurations with these values, such as `{"beta": [0.1, 0.2]}`.
        """
        from bfray.sweep.analysis.compare import compare

        return compare(self._store, metric, against, where).table

    def plot(
        self,
        metric: str,
        x: str,
        y: str | None = None,
        color: str | None = None,
        *,
        where: Mapping[str, Any] | None = None,
        width: str | float = "3.3in",
        out: Location | None = None,
    ) -> Any:
        """Draw a metric for a paper, and return the Altair chart.

        A setting that varies and has no axis is held at one value, which the figure states.

        Parameters
        ----------
        metric
            What to draw, such as "fairness_regret".
        x, y
            The setting or axis to draw it over, or "t" for curves. With `y` too, it is a heat map.
        color
            The setting or axis whose values get a line each. Default: the policy.
        where
            Take only the configurations with these values, such as `{"beta": [0.1, 0.2]}`.
        width
            The figure's width in in, cm, mm or pt.
        out
            A file to write, which ends in .pdf, .svg or .png.
        """
        from bfray.sweep.analysis.plot import Request, plot

        return plot(self._store, Request(metric, x, y, color, where, width), out)

    def table(
        self,
        metrics: Sequence[str] | str,
        *,
        where: Mapping[str, Any] | None = None,
        out: Location | None = None,
    ) -> pl.DataFrame:
        """Tabulate metrics for a paper, with a row for each configuration.

        Each metric has a `_mean`, its 95% interval from `_low` to `_high`, and a `_mark`. That is
        "best" among the row's rivals, "tied" if the seeds cannot tell it from the best, or null.

        Parameters
        ----------
        metrics
            One for each column, such as `["regret", "share_error"]`.
        where
            Take only the configurations with these values, such as `{"beta": [0.1, 0.2]}`.
        out
            A file to write, which ends in .tex, .md or .csv.
        """
        from bfray.sweep.analysis.typesetting import write_table

        return write_table(self._store, metrics, where, out).frame()

    def allocator(
        self, config_id: str, groups: Any = None, *, path: Any = None, **options: Any
    ) -> "Allocator":
        """Make a live allocator with the settings of one of the sweep's configurations.

        It starts with nothing learned. A class policy and `oracle` cannot go live.

        Parameters
        ----------
        config_id
            The configuration, from `summary` or from the report's "Which to take".
        groups
            Your real arms, as `{group: [arm, ...]}`. Default: the arms of the sweep's environment.
        path
            A file for the allocator to live in, as with `Allocator.open`. Default: memory.
        **options
            Any keyword of `Allocator`, which then replaces the configuration's value.
            `policy_params` replaces only the parameters that it names.
        """
        from bfray.live.allocator import Allocator
        from bfray.sweep.spec.going_live import allocator_arguments

        configs = self._store.configs
        if config_id not in configs:
            names = labels(self._store.sweep.configs)
            raise unknown("config_id", config_id, [f"{key} ({names[key]})" for key in configs])
        arguments = allocator_arguments(configs[config_id], groups, options)
        return Allocator(**arguments) if path is None else Allocator.open(path, **arguments)

    def __repr__(self) -> str:
        sweep = self._store.sweep
        finished = sum(map(self._store.finished.count, sweep.configs))
        return (
            f"<Results {self.name!r}: {finished:,} of {self._store.run_count:,} runs finished, "
            f"{len(self.failures):,} failed, in {self.out}>"
        )

    def _table(self, name: str) -> pl.DataFrame:
        if name not in self._store.tables:
            raise InputError(
                f'{name}: the sweep in {self.out} has keep = "finals", so this table was left out. '
                'Run it with keep = "all" to get it, or replay one run with `bfray trace`'
            )
        return pl.concat(map(pl.DataFrame, table_pieces(self._store, name)))


def run(
    sweep: SweepSource,
    out: Location | None = None,
    *,
    executor: Literal["ray", "inline"] = "ray",
    address: str | None = None,
    workers: int | None = None,
    tracking_uri: str | None = None,
    tracking: bool = True,
    report: bool = True,
    overrides: Sequence[str] = (),
) -> Results:
    """Run a sweep, or resume it, as `bfray run` does.

    Runs that the output folder already holds are not run again. Bad input raises `InputError`
    before anything starts. A run that fails raises nothing, and is listed in `Results.failures`.

    Parameters
    ----------
    sweep
        The path of a sweep file, or a dict with the same keys. Paths in a file are relative to
        that file, and paths in a dict to the current folder.
    out
        The output folder: a path, or a URI such as `s3://bucket/name`. Default: `results/<name>`.
    executor
        `"ray"` uses a worker process for each CPU. `"inline"` runs everything in this process,
        which helps with debugging and gives the same results.
    address
        The Ray cluster to join, as `HOST:PORT`, or `"local"` for a private Ray on this machine.
        Default: `RAY_ADDRESS`, else the cluster of the enclosing job, else a private Ray.
        If you have already called `ray.init`, that Ray is used.
    workers
        The most worker processes to use. Default: one for each CPU.
    tracking_uri
        The MLflow store. Default: `MLFLOW_TRACKING_URI`, else `results/mlflow.db`.
    tracking
        False logs nothing to MLflow.
    report
        False writes no report and no figures.
    overrides
        Values that replace the sweep's, each written as for `--set`: `["seeds=5", "beta=0.2"]`.
    """
    if isinstance(overrides, Mapping):
        raise InputError('overrides: this is a dict. Give a list of texts, such as ["beta=0.2"]')
    resolved = read_sweep(sweep, [overrides] if isinstance(overrides, str) else overrides)
    for note in resolved.notes:
        log.warning("%s", note)
    options = Options(out, executor, address, workers, tracking_uri, tracking, report)
    store = run_sweep(resolved, options, lambda _: nullcontext(lambda _: None)).store
    if store.failures:
        run_id, cause = next(iter(store.failures.items()))
        failed = counted(len(store.failures), "run")
        log.warning("%s failed. The first is %s:\n%s", failed, run_id, cause)
    return Results(store)


def load(out: Location) -> Results:
    """Read the results in an output folder, whether its sweep has finished or not.

    Parameters
    ----------
    out
        The folder that `run` wrote, or a whole copy of it: a path, or a URI such as
        `s3://bucket/name`. Any other folder raises `InputError`.
    """
    return Results(Store.open(out))
