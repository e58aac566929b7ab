"""The table of paired differences between policies."""

from collections.abc import Iterator

from bfray.charts.frames import FrameRow, rows_of
from bfray.sweep.report.study import CLAIM_RISK, Study
from bfray.sweep.results.entries import Entry, Pair, differences, grouped
from bfray.sweep.results.labels import label


def compared_metrics(study: Study) -> list[str]:
    return ["reward_per_round", "regret", "fairness_regret", "share_error", *study.own_metrics]


def paired_differences(study: Study) -> list[FrameRow]:
    """Give a row for each pair that shares a seed. All the table's intervals hold together."""
    pairs = list(_pairs(study))
    rows = [_names(study, *pair) for pair in pairs]
    metrics = compared_metrics(study)
    risk = CLAIM_RISK / max(len(pairs) * len(metrics), 1)
    for metric in metrics:
        estimates = differences(pairs, metric)
        columns = rows_of(estimates, f"{metric}_", risk)
        for row, seeds, own in zip(rows, estimates.seeds.tolist(), columns, strict=True):
            row.setdefault("seeds", seeds)
            row |= own
    return [row for row in rows if row["seeds"]]


def _names(study: Study, entry: Entry, reference: Entry) -> FrameRow:
    unshared = [k for k in study.tuned if k in reference.settings and k not in entry.settings]
    minus = label(reference.settings, ["policy", *unshared])
    return {"configuration": study.name(entry), "minus": minus}


def _pairs(study: Study) -> Iterator[Pair]:
    """Pair each configuration with those of the first-listed policy that have its settings."""
    for rivals in grouped(study.entries, [*study.world_keys, *study.yardstick]):
        first = [entry for entry in rivals if entry.policy == rivals[0].policy]
        for entry in rivals:
            if entry.policy != rivals[0].policy:
                yield from ((entry, other) for other in first if _agree(study, entry, other))


def _agree(study: Study, entry: Entry, other: Entry) -> bool:
    keys = [key for key in study.tuned if key in entry.settings and key in other.settings]
    return all(entry.settings[key] == other.settings[key] for key in keys)
