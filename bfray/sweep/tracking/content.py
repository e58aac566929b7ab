"""What a configuration's MLflow run holds: params, points and files."""

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np
import pyarrow as pa
import pyarrow.csv
from numpy.typing import NDArray

from bfray.engines.record import CURVES_UP_TO_FORMAT_3, recorded_rounds
from bfray.engines.settings import BATCH_KEYS, SETTINGS
from bfray.sweep.results.answers import AnswerWording
from bfray.sweep.results.earlier import is_misscored, may_be_outdated
from bfray.sweep.results.labels import describe
from bfray.sweep.results.race import Status
from bfray.sweep.results.store import Store
from bfray.sweep.results.summary import final_values
from bfray.sweep.results.tables import run_ids
from bfray.sweep.spec.columns import axis_text, axis_values
from bfray.sweep.spec.environment_keys import world_lines
from bfray.sweep.spec.model import Config, Sweep
from bfray.sweep.tracking.target import digest

Point = tuple[str, float, int]  # key, value, round

_MOST_GROUPS = 20  # with curves and a β of their own
_POINTS_A_SWEEP = 30_000  # MLflow takes about 8,000 a second
_FEWEST_POINTS = 10
_LONGEST_VALUE = 6000
_MOST_PARAMS = 100
_MOST_ANSWERS = 3
_LONGEST_ANSWER = 700  # A tag holds 5,000 characters, escapes included.
_ROWS_ONLY = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
_NAMED_DEFAULTS = [key for key in BATCH_KEYS if SETTINGS[key].default != "none"]


def params(config: Config, seeds: int) -> dict[str, str]:
    """Numbers are written out in full, since MLflow sorts params as text."""
    numbers = {key: np.format_float_positional(v, trim="-") for key, v in _numbers(config).items()}
    axes = {key: axis_text(value) for key, value in axis_values(config).items()}
    described = describe(config, _NAMED_DEFAULTS) | axes
    texts = {safe_key(key): text for key, text in described.items()} | numbers
    if world := "; ".join(world_lines(config.environment)):
        texts["world"] = world
    kept = list(texts.items())[: _MOST_PARAMS - 1]
    return {key: text[:_LONGEST_VALUE] for key, text in kept} | {"seeds": str(seeds)}


def points(store: Store, config: Config) -> list[Point]:
    if not (finals := store.finished.finals(config)):
        return []
    # At step 0 they are drawn as bars, and by name they sort after the curves.
    means = final_values(store.sweep, finals)
    summary = [(f"summary.{key}", value, 0) for key, value in means.items() if value is not None]
    # As metrics too, since only those can be filtered as numbers.
    settings = [(f"setting.{key}", value, 0) for key, value in _numbers(config).items()]
    every = [*_curves(store, config), *summary, *settings]
    return [(key, value, step) for key, value, step in every if math.isfinite(value)]


def certain_keys(config: Config) -> set[str]:
    """Metrics that every release has logged. A batch of points that is lost has some of them."""
    groups = _group_keys(config.environment.groups)
    by_group = (f"{name}.{g}" for name in ("pull_share", "policy_distance") for g in groups)
    curves = [name for name in CURVES_UP_TO_FORMAT_3 if not is_misscored(name, config)]
    return {*curves, *by_group, "summary.reward_mean", "setting.n_groups"}


def seeds_digest(store: Store, config: Config) -> str:
    """Changes whenever a configuration's run would stand for other seeds, or hold other keys."""
    seeds = np.sort(store.finished.seeds(config)).tolist()
    content: list[object] = [seeds, list(store.failures_of(config).items())]
    content += [metric.stored_name for metric in store.sweep.metrics.values() if metric.fingerprint]
    content += sorted(config.axes)
    if may_be_outdated(config):
        content.append(store.sweep.is_from_earlier_release)
    return digest(content)


def files(store: Store, config: Config) -> dict[str, bytes]:
    own = {"seeds.csv": _seeds_table(store, config)}
    if failures := store.failures_of(config):
        causes = (f"seed {seed}: {cause}" for seed, cause in failures.items())
        own["failures.txt"] = "\n\n".join(causes).encode()
    return own | sweep_files(store.sweep)


def _seeds_table(store: Store, config: Config) -> bytes:
    finals = store.finished.finals(config)
    seeds = pa.array(store.finished.seeds(config))
    columns = {"run_id": run_ids(config.id, seeds), "seed": seeds}
    for name in (*store.sweep.metrics, "cpu_seconds"):
        columns[name] = pa.array(finals.get(name, np.empty(0)), from_pandas=True)
    file = pa.BufferOutputStream()
    file.write(f"{','.join(columns)}\n".encode())
    pyarrow.csv.write_csv(pa.table(columns), file, _ROWS_ONLY)
    return bytes(file.getvalue())


def sweep_files(sweep: Sweep) -> dict[str, bytes]:
    source = {f"sweep.{'json' if sweep.source.startswith('{') else 'toml'}": sweep.source}
    overrides = {"overrides.txt": "\n".join(sweep.overrides)} if sweep.overrides else {}
    return {name: text.encode() for name, text in (source | overrides).items()}


def answers_note(store: Store) -> str:
    """Give the question's first answers in Markdown, in which a user's text stays text."""
    if not store.inquiry:
        return ""
    wording = AnswerWording(store, store.inquiry)
    answers = (
        wording.answer(race)[:_LONGEST_ANSWER] for race in store.inquiry.races[:_MOST_ANSWERS]
    )
    escaped = (re.sub(r"[\\`*_\[\]<>|~&]", r"\\\g<0>", " ".join(text.split())) for text in answers)
    return "".join(f"**Answer:** {text}\n\n" for text in escaped)


def winners(store: Store) -> set[str]:
    races = store.inquiry.races if store.inquiry else []
    answered = (race for race in races if race.status is Status.ANSWERED)
    return {race.contest.config_ids[race.leader or 0] for race in answered}


def safe_key(text: str) -> str:
    return re.sub(r"[^\w\-. ]|^\.|\.$", "_", text)[:200]


@lru_cache(maxsize=64)
def _group_keys(groups: tuple[str, ...]) -> list[str]:
    keys = [safe_key(group) for group in groups[:_MOST_GROUPS]]
    counts = Counter(key.lower() for key in keys)
    return [f"{key} {g}" if counts[key.lower()] > 1 else key for g, key in enumerate(keys)]


def _numbers(config: Config) -> dict[str, float]:
    settings = config.settings
    environment = config.environment
    numbers: dict[str, float | None] = {}
    for key, setting in SETTINGS.items():
        if setting.is_by_group:
            shares = zip(
                _group_keys(environment.groups), getattr(settings, key) or (), strict=False
            )
            numbers |= {f"{key}.{group}": share for group, share in shares}
        elif setting.column in ("int", "float"):
            numbers[key] = getattr(settings, key)
    numbers["batch"] = (
        int(settings.batch) if settings.batch and settings.batch.isdecimal() else None
    )
    numbers |= {"n_arms": sum(environment.sizes), "n_groups": len(environment.sizes)}
    for key, value in axis_values(config).items():
        if isinstance(value, int | float) and not isinstance(value, bool):
            numbers[safe_key(key)] = value
    return {key: float(value) for key, value in numbers.items() if value is not None}


@lru_cache(maxsize=64)
def _spread(length: int, count: int) -> NDArray[np.int64]:
    return np.unique(np.linspace(0, length - 1, count).round().astype(np.int64))


def _curves(store: Store, config: Config) -> Iterator[Point]:
    averages = store.finished.averages(config)
    rounds = recorded_rounds(config.settings.horizon)
    names = [name for name, metric in store.sweep.metrics.items() if metric.has_curve]
    curves = {name: averages[f"curves.{name}"].mean for name in names}
    for g, group in enumerate(_group_keys(config.environment.groups)):
        curves[f"pull_share.{group}"] = averages["groups.share"].mean[:, g]
        curves[f"policy_distance.{group}"] = averages["groups.policy_distance"].mean[:, g]
    count = max(_FEWEST_POINTS, _POINTS_A_SWEEP // len(store.sweep.configs) // len(curves))
    kept = _spread(len(rounds), count)
    steps = rounds[kept].tolist()
    for key, values in curves.items():
        yield from zip([key] * len(steps), values[kept].tolist(), steps, strict=True)
