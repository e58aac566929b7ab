"""A sweep file, or the same as a dict, into a `Sweep`."""

import json
import os
import tomllib
from collections.abc import Iterator, KeysView, Mapping, Sequence, ValuesView
from dataclasses import replace
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from bfray.common.errors import InputError, located
from bfray.common.limits import MAX_RUNS, MAX_SEED
from bfray.common.numbers import real, shown, whole
from bfray.common.text import decode, printable, read_bytes
from bfray.data.options import is_frame
from bfray.engines.reading import read_setting
from bfray.plugins.code import unload_all
from bfray.plugins.files import pack_files, working_in
from bfray.plugins.watching import forget_what_was_imported
from bfray.sweep.spec.grid import GridBlock
from bfray.sweep.spec.model import Config, Sweep
from bfray.sweep.spec.overrides import apply_override
from bfray.sweep.spec.own_code import CodeReader
from bfray.sweep.spec.question import FIRST_STAGE, cautions_of, read_question
from bfray.sweep.spec.schema import GridTable, SweepTable, check_table
from bfray.sweep.spec.variants import Variants

SweepSource = str | os.PathLike[str] | Mapping[str, Any]

_LONGEST_NAME = 200


def read_sweep(source: SweepSource, overrides: Sequence[str] = ()) -> Sweep:
    """Paths in a file are relative to it; in a dict, to the current folder."""
    if isinstance(source, Mapping):
        document = plain_copy(source)
        place = "sweep"
        folder = Path.cwd()
        name = "sweep"
        text = json.dumps(document, indent=2, default=_described)
    else:
        path = Path(source)
        place = str(path)
        folder = path.absolute().parent
        name = path.stem
        data = read_bytes(path)
        with located(place):
            text = decode(data)
            document = _parse(text)
    warnings = []
    for override in overrides:
        with located(f"--set {override}"):
            warnings += apply_override(document, override)
    with located(place):
        table = check_table(SweepTable, document)
        sweep = _resolve(table, _check_name(table.name or name), folder)
    return replace(sweep, source=text, overrides=tuple(overrides), notes=(*warnings, *sweep.notes))


def _resolve(table: SweepTable, name: str, folder: Path) -> Sweep:
    seeds = _read_seeds(table.seeds)
    with located("timeout"):
        timeout = None if table.timeout is None else real(table.timeout, 0.1, 10**7)
    with located("files"):
        files = pack_files(table.files, folder) if table.files else None
    # In a notebook, a user's code and all that it reads may have changed since the last sweep.
    unload_all()
    forget_what_was_imported()
    notes: list[str] = []
    with working_in(files):
        code = CodeReader(folder, notes, files)
        metric_code = code.metrics(table.metrics, table.metric_params)
        # A question plays only a few seeds of most configurations.
        certain_seeds = len(seeds) if table.question is None else min(len(seeds), FIRST_STAGE)
        configs = _expand(table, certain_seeds, code)
    notes += [note for config in configs if (note := _mean_range_note(config))]
    sweep = Sweep(
        name=name,
        configs=configs,
        seeds=seeds,
        source="",
        notes=tuple(dict.fromkeys(notes)),
        keep=table.keep,
        metric_code=metric_code,
        files=files,
        timeout=timeout,
    )
    if table.question is None:
        return sweep
    with located("[question]"):
        question = read_question(table.question, configs, sweep.metrics, len(seeds))
    return replace(sweep, question=question, notes=(*sweep.notes, *cautions_of(question, configs)))


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text, parse_float=Decimal)  # β is the decimal as written
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}. `bfray init` writes an example to compare with"
        ) from None


def plain_copy(value: Any) -> Any:
    """Make a copy of dicts and lists, whatever containers the caller used."""
    if isinstance(value, Mapping):
        return {str(key): plain_copy(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if _is_series(value):
        items = value.to_list() if hasattr(value, "to_list") else value.to_pylist()
        return [plain_copy(item) for item in items]
    if isinstance(value, range) and len(value) > MAX_RUNS:
        raise InputError(f"{value} is past the limit of {MAX_RUNS:,} runs. Use fewer values")
    if isinstance(value, list | tuple | range | KeysView | ValuesView):
        return [plain_copy(item) for item in value]
    if isinstance(value, Iterator | set | frozenset):
        raise InputError(
            f"{shown(value)} has no fixed order, or can be read only once. Give a list"
        )
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _is_series(value: object) -> bool:
    """Recognise one column of Polars, pandas or Arrow without importing any of them."""
    has_list = hasattr(type(value), "to_list") or hasattr(type(value), "to_pylist")
    return has_list and not hasattr(type(value), "columns") and hasattr(value, "__len__")


def _described(value: object) -> str:
    return "a frame" if is_frame(value) else getattr(value, "__name__", None) or str(value)


def _check_name(name: str) -> str:
    if len(name) > _LONGEST_NAME or not name.strip() or printable(name) != name:
        raise InputError(
            f"name: {shown(name)} is not allowed. Use 1 to {_LONGEST_NAME} printable characters, "
            "not only spaces, and no tab or line break"
        )
    return name


def _read_seeds(seeds: object) -> tuple[int, ...]:
    with located("seeds"):
        if not isinstance(seeds, list):
            return tuple(range(whole(seeds, 1, MAX_RUNS)))
        listed = tuple(whole(seed, 0, MAX_SEED) for seed in seeds)
        if not listed or len(set(listed)) < len(listed):
            raise InputError("the list is empty or repeats a seed. List each once, or give a count")
        return listed


def _expand(table: SweepTable, seeds: int, code: CodeReader) -> tuple[Config, ...]:
    if table.horizon is not None:
        read_setting("horizon", table.horizon, ())
    variants = Variants(table.environments, code)
    blocks = {}
    for number, block in enumerate(table.grid, 1):
        with located(place := f"[[grid]] {number}"):
            blocks[place] = GridBlock(check_table(GridTable, block), variants, table.horizon, code)
    count = sum(block.count() for block in blocks.values())
    if count * seeds > MAX_RUNS:
        raise InputError(
            f"{count:,} configurations with {seeds:,} seeds each are past the limit of "
            f"{MAX_RUNS:,} runs. Use fewer seeds or grid values, or split the sweep"
        )
    # A varied environment may leave a key to the grid, so only the others are read as they stand.
    varied = {name for block in blocks.values() for name in block.varied_environments()}
    for name in table.environments:
        if name not in varied:
            variants.read(name, [])
    configs: dict[str, Config] = {}
    for place, block in blocks.items():
        with located(place):
            for config in block:
                configs.setdefault(config.id, config)
    return tuple(
        replace(config, axes={**variants.columns(config.environment), **config.axes})
        for config in configs.values()
    )


def _mean_range_note(config: Config) -> str | None:
    low, high = config.settings.mean_range or (0, 1)
    bounds = None if (low, high) == (0, 1) else config.environment.source.bounds()
    if bounds is None or (low <= bounds[0] and bounds[1] <= high):
        return None
    return (
        f"{config.environment.name}: means run from {bounds[0]:.3g} to {bounds[1]:.3g}, "
        f"outside mean_range [{low:g}, {high:g}], so some fair shares cannot be learned"
    )
