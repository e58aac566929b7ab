"""A sweep on a log's arms, which shows what fair shares would cost."""

import io
from fractions import Fraction
from pathlib import PurePath

import numpy as np
import polars as pl

from bfray.auditing.findings import Findings
from bfray.bandit.policies import RECOMMENDED
from bfray.bandit.shares import Shares, share_text
from bfray.common.notation import toml_value
from bfray.common.text import printable

SWEEP = "sweep.toml"
MEANS = "means.parquet"
_LEAST_HORIZON = 10_000


def sweep_files(found: Findings) -> dict[str, bytes]:
    """There are none if the log has no reward to go by."""
    if not (rewards := int(found.judgement.arms["rewards"].sum())):
        return {}
    means = io.BytesIO()
    arms = found.groups.select("group").join(
        found.judgement.arms, "group", "left", maintain_order="left_right"
    )
    average = float(np.nansum(found.judgement.log.rewards) / rewards)
    mean = pl.col("assumed_mean").fill_null(average).clip(0, 1)
    weight = [pl.col("weight").fill_null(1)] if "weight" in arms else []
    arms.select("group", pl.col("arm").fill_null("unseen"), *weight, mean=mean).write_parquet(means)
    return {SWEEP: _sweep(found, average).encode(), MEANS: means.getvalue()}


def _sweep(found: Findings, average: float) -> str:
    log = found.log
    beta = tuple(case.beta for case in found.latest)
    betas = [_table(beta, log.groups)]
    ceiling = found.rules[-1].ceiling
    if not found.has_beta and not ceiling:  # Floors that were kept cost nothing new.
        betas += [_share(Fraction(tenths, 10 * len(log.groups))) for tenths in (5, 9)]
    elif not found.has_beta and ceiling:
        betas = [_table(tuple(map(min, beta, ceiling)), log.groups)]
    betas = ["0"] if len(log.groups) == 1 else [*dict.fromkeys(betas)]
    world = ['weight = "weight"'] * (log.weights is not None) + _spread(found)
    rules = [f"ceiling = {_table(ceiling, log.groups)}"] if ceiling else []
    rounds = log.rounds
    earned = f"{average:.4g} a round"
    if log.pages:
        world.append(f"slots = {[float(f'{w:.6g}') for w in log.pages.attention]}")
        rounds //= len(log.pages.attention)
        earned = f"{average * len(log.pages.attention):.4g} a page"
    means = "These are the means on the log's average mix of work.\n# " * bool(log.kind_names)
    return f"""\
# What would fair shares cost? `bfray run {SWEEP}` simulates the arms of {printable(log.name)}.
# The log itself earned {earned}.
# Each audit rewrites this file: edit a copy.

name = {toml_value(f"fair-{stem_of(log.name)}")}
horizon = {max(rounds, _LEAST_HORIZON, len(log.arm_names)):_}
seeds = 10

# {means}An arm that was hardly tried is taken as average for its group,
# and a group that the log never names gets one average arm.
[environments.log]
file = "{MEANS}"
guess = false   # No row is a total, whatever its name.
{_lines(world)}
# {RECOMMENDED} keeps the floors and shares by merit.
# gef-ts only keeps the floors, and ts does neither.
[[grid]]
policy = ["{RECOMMENDED}", "gef-ts", "ts"]
beta = {betas[0] if len(betas) == 1 else f"[{', '.join(betas)}]"}
{_lines(rules)}merit = "{found.merit.name}"
floors = "{"steady" if found.is_steady else "total"}"
batch = "1%"
"""


def _lines(lines: list[str]) -> str:
    return "".join(f"{line}\n" for line in lines)


def _spread(found: Findings) -> list[str]:
    """Fit a Beta distribution to the variance within arms, if rewards are not just 0 and 1."""
    log = found.log
    rewards = pl.Series(found.log.rewards, nan_to_null=True)
    if log.counts is not None or not rewards.is_between(0, 1, closed="none").any():
        return []
    count = log.by_arm(rewards.is_not_null().to_numpy())
    mean = log.by_arm(np.nan_to_num(log.rewards)) / count.clip(1)
    most = float((count * mean * (1 - mean)).sum())
    variance = float((rewards**2).sum()) - float((count * mean**2).sum())
    concentration = min(max(most / max(variance, 1e-12) - 1, 0.01), 1e6)
    return ['rewards = "beta"', f"concentration = {concentration:.3g}"]


def stem_of(name: str) -> str:
    """The suffix is kept, so that an audit of shop.db does not replace that of shop.csv."""
    stem = PurePath(name).name[-40:]
    return "".join(letter if letter.isalnum() else "-" for letter in stem).strip("-") or "log"


def _table(beta: Shares, groups: tuple[str, ...]) -> str:
    if len(set(beta)) == 1:
        return _share(beta[0])
    pairs = (
        f"{toml_value(name)} = {_share(share)}" for name, share in zip(groups, beta, strict=True)
    )
    return f"{{ {', '.join(pairs)} }}"


def _share(share: Fraction) -> str:
    text = share_text(share)
    return f'"{text}"' if "/" in text else text
