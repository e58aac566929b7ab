"""What a configuration's MLflow run holds: params, points and a table of its seeds."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from bfray.engines.record import FINALS, METRICS
from bfray.results.labels import describe, world_lines
from bfray.results.statistics import Averages, Moments
from bfray.results.store import Store
from bfray.results.summary import final_values, to_csv
from bfray.sweep.model import Config

Point = tuple[str, float, int]  # key, value, round

_MOST_GROUPS = 20  # with curves and a β of their own
_POINTS_A_SWEEP = 30_000  # MLflow takes about 8,000 a second
_FEWEST_POINTS = 10
_LONGEST_VALUE = 6000


def params(config: Config, seeds: int) -> dict[str, str]:
    """Numbers are written out in full, since MLflow sorts params as text."""
    numbers = {key: np.format_float_positional(v, trim="-") for key, v in _numbers(config).items()}
    texts = {safe_key(key): text for key, text in describe(config).items()} | numbers
    if world := "; ".join(world_lines(config.environment)):
        texts["world"] = world
    return {key: text[:_LONGEST_VALUE] for key, text in texts.items()} | {"seeds": str(seeds)}


def points_and_seeds(store: Store, config: Config) -> tuple[list[Point], bytes]:
    averages, finals = Averages(), Moments()
    rows: list[dict[str, Any]] = []
    for _, seed, record in store.finished([config]):
        averages.add(record)
        finals.add(values := record.finals())
        rows.append({"run_id": config.run_id(seed), "seed": seed})
        rows[-1] |= dict(zip(FINALS, values.tolist(), strict=True))
        rows[-1]["cpu_seconds"] = record.cpu_seconds
    table = to_csv(["run_id", "seed", *FINALS, "cpu_seconds"], rows)
    if not rows:
        return [], table
    points = list(_curves(config, averages, len(store.sweep.configs)))
    # At step 0 they are drawn as bars, and by name they sort after the curves.
    points += [(f"summary.{k}", v, 0) for k, v in final_values(finals).items() if v is not None]
    # As metrics too, since only those can be filtered as numbers.
    points += [(f"setting.{key}", value, 0) for key, value in _numbers(config).items()]
    return points, table


def safe_key(text: str) -> str:
    return re.sub(r"[^\w\-. ]|^\.|\.$", "_", text)[:200]


def _group_keys(groups: Sequence[str]) -> list[str]:
    keys = [safe_key(group) for group in groups[:_MOST_GROUPS]]
    counts = Counter(key.lower() for key in keys)
    return [f"{key} {g}" if counts[key.lower()] > 1 else key for g, key in enumerate(keys)]


def _numbers(config: Config) -> dict[str, float]:
    settings, environment = config.settings, config.environment
    shares = zip(_group_keys(environment.groups), settings.beta, strict=False)
    numbers = {f"beta.{group}": share for group, share in shares} | {
        "delta": settings.delta,
        "refresh": settings.refresh,
        "horizon": settings.horizon,
        "batch": int(settings.batch) if settings.batch and settings.batch.isdecimal() else None,
        "half_life": settings.half_life,
        "wait": settings.wait,
        "n_arms": sum(environment.sizes),
        "n_groups": len(environment.sizes),
    }
    return {key: float(value) for key, value in numbers.items() if value is not None}


def _curves(config: Config, averages: Averages, configs: int) -> Iterator[Point]:
    curves = dict(zip(METRICS, averages.curves.mean, strict=True))
    pulls, _, distances = averages.groups.mean
    for g, group in enumerate(_group_keys(config.environment.groups)):
        curves[f"pull_share.{group}"] = pulls[:, g] / averages.t
        curves[f"policy_distance.{group}"] = distances[:, g]
    count = max(_FEWEST_POINTS, _POINTS_A_SWEEP // configs // len(curves))
    kept = np.unique(np.linspace(0, len(averages.t) - 1, count).round().astype(int))
    for key, values in curves.items():
        for t, value in zip(averages.t[kept].tolist(), values[kept].tolist(), strict=True):
            yield key, value, int(t)
