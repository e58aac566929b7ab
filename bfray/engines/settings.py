"""The table of settings: each field of `Settings` is one entry.

The sweep file, the allocator, the tables, MLflow, the report and the manual all read `SETTINGS`.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, field, fields
from fractions import Fraction
from operator import attrgetter
from typing import Any, Literal

from bfray.bandit.intervals import CONFIDENCES
from bfray.bandit.learning import read_batch
from bfray.bandit.merits import read_merit
from bfray.bandit.policies import POLICIES, Recipe
from bfray.bandit.shares import Shares, read_ceilings, read_shares, share_text
from bfray.bandit.workload import read_capacity, read_quota
from bfray.common.errors import InputError, unknown
from bfray.common.limits import MAX_ROUNDS
from bfray.common.numbers import real, short, shown, unit_range, whole
from bfray.plugins.code import UserCode

# Raise this with any change to a run's bits, so that no stored run is taken for a new one.
SEMANTICS_VERSION = 1

# The round kernel plays these; the batch engine plays every policy.
ROUND_POLICIES = {
    name: POLICIES[name] for name in ("bf-ucb", "ucb1", "mf", "gef", "bf-ts", "mf-ts")
}
COSTLY_REFRESH = 0.005  # docs/reference/performance.md measures what this costs in regret

ColumnType = Literal["text", "float", "int", "bool", "texts", "floats", "ints"]


@dataclass(frozen=True)
class Setting:
    help: str
    default: object  # as a user writes it
    read: Callable[..., Any]  # checks a value and gives its standard form
    column: ColumnType  # its type in the tables
    text: Callable[[Any], str] = str  # of a standard form, in a label
    symbol: str = ""  # what a label calls it, if not by its name
    is_used_by: Callable[[Recipe], bool] = lambda _: True
    is_by_group: bool = False  # `read` then also takes the groups' names
    # The round kernel and classes lack it. Its default is held as None and is no part of an id.
    needs_a_function: bool = False


def _entry(setting: Setting, is_required: bool = False) -> Any:
    return field(default=MISSING if is_required else None, metadata={"setting": setting})


def _choice(kind: str, choices: Sequence[str]) -> Callable[[object], str]:
    def read(value: object) -> str:
        if value not in choices:
            raise unknown(kind, value, choices)
        return str(value)

    return read


def _optional(read: Callable[..., object]) -> Callable[..., object]:
    """TOML has no null, so an axis can say "none"."""
    return lambda value, *rest: None if _is_none(value) else read(value, *rest)


def _is_none(value: object) -> bool:
    return value is None or (isinstance(value, str) and value == "none")


def _read_delta(value: object) -> float:
    delta = real(value)
    if not 1e-200 <= delta < 1:
        raise InputError(f"{shown(value)} is out of range. Use 0 < delta < 1, such as 0.01")
    return delta


def _read_mean_range(value: object) -> tuple[float, float]:
    low, high = unit_range(value)
    if high - low < 1e-9:
        raise InputError(f"{shown(value)} leaves nothing to learn. Use a low below the high")
    return low, high


def _read_switch(value: object) -> bool:
    if not isinstance(value, bool):
        raise InputError(f"{shown(value)} is not allowed. Write true or false, unquoted")
    return value


def _shares_text(shares: Shares) -> str:
    texts = [share_text(share) for share in shares]
    return texts[0] if len(set(texts)) == 1 else f"({', '.join(texts)})"


def _batch_text(batch: str) -> str:
    return re.sub(r"(?<![.\d])\d+$", lambda digits: f"{int(digits[0]):,}", batch)


def _takes(*parameters: str) -> Callable[[Recipe], bool]:
    return lambda recipe: any(name in recipe.parameters for name in parameters)


@dataclass(frozen=True)
class Settings:
    """One policy and the fair policy that it is scored against. An unused setting is None."""

    policy: str = _entry(
        Setting(
            "The rule that decides what share each arm deserves: "
            f"{', '.join(f'`{name}`' for name in POLICIES)}, or your own `module:function`.",
            "bf-ucb",
            _choice("policy", [*POLICIES]),
            "text",
        ),
        is_required=True,
    )
    beta: Shares = _entry(  # noqa: RUF009
        Setting(
            "Each group's floor, which is the share of the rounds that it is guaranteed. Give one "
            'number for every group, a list by position, or a table by name, in which `"*"` '
            "stands for every group that is not named. The floors must add up to 1 or less.",
            0,
            read_shares,
            "floats",
            _shares_text,
            "β",
            is_by_group=True,
        ),
        is_required=True,
    )
    merit: str = _entry(
        Setting(
            "The claim on its group's rounds that an arm's mean reward earns it: `linear`, "
            "`power(p)`, `exp(c)`, `affine(a)`, `constant`, or your own `module:function`.",
            "linear",
            lambda value: read_merit(value).name,
            "text",
        ),
        is_required=True,
    )
    horizon: int = _entry(
        Setting(
            "The number of rounds in a run.",
            None,
            lambda value: whole(value, 1, MAX_ROUNDS),
            "int",
            "{:,}".format,
            "T",
        ),
        is_required=True,
    )
    delta: float | None = _entry(
        Setting(
            "The chance that a confidence interval may be wrong. A smaller one explores more.",
            0.01,
            _read_delta,
            "float",
            short,
            "δ",
            _takes("confidence"),
        )
    )
    confidence: str | None = _entry(
        Setting(
            "The formula for each arm's confidence interval: `paper`, `authors` or `kl`.",
            "paper",
            _choice("confidence", CONFIDENCES),
            "text",
            is_used_by=_takes("confidence"),
        )
    )
    optimism: str | None = _entry(
        Setting(
            "The point of the intervals that is taken as the estimate: their `upper` ends, or the "
            "`exact` point at which the group earns most.",
            "upper",
            _choice("optimism", ("upper", "exact")),
            "text",
            is_used_by=_takes("confidence"),
        )
    )
    refresh: float | None = _entry(
        Setting(
            "In a run without batches, an estimate is made again when its group's rounds have "
            f"grown by this fraction. If you give none, it is 0, or {COSTLY_REFRESH} for costly "
            "estimates.",
            None,
            lambda value: None if value is None else real(value, 0, 1),
            "float",
            short,
            is_used_by=_takes("confidence", "mean_range"),
        )
    )
    mean_range: tuple[float, float] | None = _entry(
        Setting(
            "The range in which every arm's mean is known to lie, as `[low, high]`.",
            (0.0, 1.0),
            _read_mean_range,
            "floats",
            lambda ends: "–".join(map(short, ends)),
            is_used_by=_takes("confidence", "mean_range"),
        )
    )
    policy_code: UserCode | None = None
    merit_code: UserCode | None = None
    batch: str | None = _entry(
        Setting(
            "How often the policy learns from the rewards: every so many rounds, such as "
            '`10_000`; whenever the rounds have grown by a share, such as `"1%"`; or both, as in '
            '`"1% up to 500"`. If you give none, a policy that cannot learn after every round gets '
            "a batch that suits it.",
            "none",
            _optional(lambda value: read_batch(value).text),
            "text",
            _batch_text,
            needs_a_function=True,
        )
    )
    floors: str | None = _entry(
        Setting(
            "`total` floors count from the first round. `steady` floors and ceilings also hold "
            "in every stretch of rounds, so that a group never has a long drought. `scored` floors "
            "are measured and not enforced, for a policy that keeps its own.",
            "total",
            _optional(_choice("floors", ("total", "steady", "scored"))),
            "text",
            is_used_by=attrgetter("floors"),
            needs_a_function=True,
        )
    )
    half_life: float | None = _entry(
        Setting(
            "The number of rounds after which a reward counts half, so that the policy follows "
            "arms that change.",
            "none",
            _optional(lambda value: real(value, 1, 100 * MAX_ROUNDS)),
            "float",
            "{:,.15g}".format,
            is_used_by=attrgetter("learns"),
            needs_a_function=True,
        )
    )
    wait: int | None = _entry(
        Setting(
            "The policy counts each reward this many rounds after its decision. If no reward has "
            "come by then, it counts a 0.",
            "none",
            _optional(lambda value: whole(value, 0, MAX_ROUNDS)),
            "int",
            "{:,}".format,
            is_used_by=attrgetter("learns"),
            needs_a_function=True,
        )
    )
    order: str | None = _entry(
        Setting(
            "How a group's round finds its arm: by a `random` draw from the shares, or by `turns`, "
            "where the arm that is furthest behind its share goes next.",
            "random",
            _optional(_choice("order", ("random", "turns"))),
            "text",
            needs_a_function=True,
        )
    )
    ceiling: Shares | None = _entry(  # noqa: RUF009
        Setting(
            "The largest share of the rounds that each group may get, written like `beta`. A "
            "group that a table leaves out has no ceiling. The ceilings must add up to 1 or more.",
            "none",
            _optional(read_ceilings),
            "floats",
            _shares_text,
            is_by_group=True,
            needs_a_function=True,
        )
    )
    capacity: int | None = _entry(
        Setting(
            "The most decisions that an arm may have open at once. In a sweep, the environment's "
            "`busy` says how long a decision stays open.",
            "none",
            _optional(read_capacity),
            "int",
            "{:,}".format,
            needs_a_function=True,
        )
    )
    quota: str | None = _entry(
        Setting(
            'The most work that an arm may get: `"20 per 500"` is at most 20 of any 500 rounds.',
            "none",
            _optional(lambda value: read_quota(value).text),
            "text",
            needs_a_function=True,
        )
    )
    adjust: bool | None = _entry(
        Setting(
            "Whether the estimates allow for the kinds of work that each arm was given. `false` "
            "shows what ignoring them costs.",
            True,
            _optional(_read_switch),
            "bool",
            lambda value: str(value).lower(),
            is_used_by=attrgetter("learns"),
            needs_a_function=True,
        )
    )

    @property
    def is_batched(self) -> bool:
        return self.batch is not None

    @property
    def is_class(self) -> bool:
        return self.policy_code is not None and not self.policy_code.is_function

    @property
    def has_floors(self) -> bool:
        """Whether the scheduler keeps the floors. False for a class, which says so itself."""
        if self.floors == "scored":
            return False
        return not self.is_class if self.policy_code else POLICIES[self.policy].floors

    @property
    def needs_a_function(self) -> bool:
        """Whether it is beyond the round kernel."""
        is_known = self.policy in ROUND_POLICIES or self.is_class
        return not is_known or any(getattr(self, key) is not None for key in BATCH_KEYS)

    def to_json(self) -> dict[str, Any]:
        saved = {k: v for k, v in vars(self).items() if v is not None or k not in BATCH_KEYS}
        for key, value in saved.items():
            if isinstance(value, UserCode):
                saved[key] = value.to_json()
            elif isinstance(value, tuple):
                saved[key] = list(map(share_text, value) if SETTINGS[key].is_by_group else value)
        return saved

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Settings":
        values = dict(saved)
        for key, value in saved.items():
            if isinstance(value, Mapping):
                values[key] = UserCode(**value)
            elif isinstance(value, list):
                values[key] = tuple(map(Fraction, value) if SETTINGS[key].is_by_group else value)
        return cls(**values)


SETTINGS: dict[str, Setting] = {
    entry.name: entry.metadata["setting"] for entry in fields(Settings) if entry.metadata
}
DEFAULTS = {key: setting.default for key, setting in SETTINGS.items() if key != "horizon"}
BATCH_KEYS = tuple(key for key, setting in SETTINGS.items() if setting.needs_a_function)
