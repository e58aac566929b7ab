"""A sweep on a log's arms, which prices keeping its floors."""

import io
import json
from fractions import Fraction
from pathlib import PurePath

import numpy as np
import polars as pl

from bfray.auditing.findings import Findings
from bfray.bandit.shares import Shares, share_text
from bfray.common.text import printable

SWEEP, MEANS = "sweep.toml", "means.parquet"
_LEAST_HORIZON = 10_000


def remedy_files(found: Findings) -> dict[str, bytes]:
    """None if there is no reward to go by."""
    if not found.arms["rewards"].sum():
        return {}
    means = io.BytesIO()
    arms = found.groups.select("group").join(
        found.assumed, "group", "left", maintain_order="left_right"
    )
    average = float(np.nanmean(found.log.rewards))
    mean = pl.col("assumed_mean").fill_null(average)
    arms.select("group", pl.col("arm").fill_null("unseen"), mean=mean).write_parquet(means)
    return {SWEEP: _sweep(found).encode(), MEANS: means.getvalue()}


def _sweep(found: Findings) -> str:
    log, rewards = found.log, pl.Series(found.log.rewards, nan_to_null=True)
    betas = [_table(found.beta, log.groups)]
    if not found.has_beta:  # floors that were kept cost nothing new, so try higher ones too
        betas += [_share(Fraction(tenths, 10 * len(log.groups))) for tenths in (5, 9)]
    betas = [*dict.fromkeys(betas)]
    return f"""\
# What would fair shares cost? `bfray run {SWEEP}` simulates the arms of {printable(log.name)}.
# The log itself earned {np.nanmean(log.rewards):.4g} a round.
# Each audit rewrites this file: edit a copy.

name = {_text(f"remedy-{stem_of(log.name)}")}
horizon = {max(log.rounds, _LEAST_HORIZON, len(log.arm_names)):_}
seeds = 10

# An arm that was hardly tried is taken as average for its group,
# and a group that the log never names gets one average arm.
[environments.log]
file = "{MEANS}"
{_spread(found, rewards)}
# bf-mean keeps the floors and shares by merit, gef-ts only keeps the floors, and ts does neither.
[[grid]]
policy = ["bf-mean", "gef-ts", "ts"]
beta = {betas[0] if len(betas) == 1 else f"[{', '.join(betas)}]"}
merit = "{found.merit.name}"
floors = "{"steady" if found.is_steady else "total"}"
batch = "1%"
"""


def _spread(found: Findings, rewards: pl.Series) -> str:
    """For rewards other than 0 and 1, a Beta distribution with the log's variance within arms."""
    if not rewards.is_between(0, 1, closed="none").any():
        return ""
    mean, count = found.arms["mean"], found.arms["rewards"]
    most = float((count * mean * (1 - mean)).sum())
    variance = float((rewards**2).sum()) - float((count * mean**2).sum())
    concentration = min(max(most / max(variance, 1e-12) - 1, 0.01), 1e6)
    return f'rewards = "beta"\nconcentration = {concentration:.3g}\n'


def stem_of(name: str) -> str:
    """With the suffix, so that an audit of shop.db does not replace that of shop.csv."""
    stem = PurePath(name).name[-40:]
    return "".join(letter if letter.isalnum() else "-" for letter in stem).strip("-") or "log"


def _table(beta: Shares, groups: tuple[str, ...]) -> str:
    if len(set(beta)) == 1:
        return _share(beta[0])
    pairs = (f"{_text(name)} = {_share(share)}" for name, share in zip(groups, beta, strict=True))
    return f"{{ {', '.join(pairs)} }}"


def _share(share: Fraction) -> str:
    text = share_text(share)
    return f'"{text}"' if "/" in text else text


def _text(text: str) -> str:
    """JSON's strings are TOML's, but for one control character."""
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
