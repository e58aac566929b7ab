"""The checked settings of one configuration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from bfray.bandit.intervals import CONFIDENCES
from bfray.bandit.learning import read_batch
from bfray.bandit.merits import read_merit, starving_merit
from bfray.bandit.policies import POLICIES
from bfray.bandit.shares import Shares, read_shares, share_text
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ROUNDS
from bfray.common.numbers import real, shown, unit_range, whole
from bfray.plugins.code import UserCode

# Raise this with any change to a run's bits, so that no stored run is taken for a new one.
SEMANTICS_VERSION = 1


# The round kernel plays these; the batch engine plays every policy.
ROUND_POLICIES = {
    name: POLICIES[name] for name in ("bf-ucb", "ucb1", "mf", "gef", "bf-ts", "mf-ts")
}
OPTIMISMS = ("upper", "exact")
FLOORS = ("total", "steady")
COSTLY_REFRESH = 0.005  # docs/performance.md measures what this costs in regret
REMEDIES = ("floors", "half_life", "wait")
BATCH_KEYS = ("batch", *REMEDIES)

_KEYS_BEHIND = {
    "confidence": ("delta", "confidence", "optimism", "refresh", "mean_range"),
    "mean_range": ("refresh", "mean_range"),
}


@dataclass(frozen=True)
class Settings:
    """One policy and its yardstick. A setting that neither uses is None."""

    policy: str
    beta: Shares
    merit: str
    horizon: int
    delta: float | None = None
    confidence: str | None = None
    optimism: str | None = None
    refresh: float | None = None
    mean_range: tuple[float, float] | None = None
    policy_code: UserCode | None = None
    merit_code: UserCode | None = None
    batch: str | None = None  # as `read_batch` takes it; None is round by round
    floors: str | None = None  # "steady", or None for total floors
    half_life: float | None = None
    wait: int | None = None

    @property
    def is_batched(self) -> bool:
        return self.batch is not None

    @property
    def is_class(self) -> bool:
        return self.policy_code is not None and not self.policy_code.is_function

    @property
    def has_floors(self) -> bool:
        """False for a class, which says so itself."""
        return not self.is_class if self.policy_code else POLICIES[self.policy].floors

    @property
    def needs_a_function(self) -> bool:
        """Whether it is beyond the round kernel."""
        is_known = self.policy in ROUND_POLICIES or self.is_class
        return not is_known or any(getattr(self, key) is not None for key in BATCH_KEYS)

    def to_json(self) -> dict[str, Any]:
        # An unused batch key is left out, so that it is no part of a configuration's id.
        used = {k: v for k, v in vars(self).items() if v is not None or k not in BATCH_KEYS}
        return used | {
            "beta": [share_text(share) for share in self.beta],
            "mean_range": self.mean_range and list(self.mean_range),
            "policy_code": self.policy_code and self.policy_code.to_json(),
            "merit_code": self.merit_code and self.merit_code.to_json(),
        }

    @classmethod
    def from_json(cls, saved: Mapping[str, Any]) -> "Settings":
        converted = {
            "beta": tuple(Fraction(share) for share in saved["beta"]),
            "mean_range": saved["mean_range"] and tuple(saved["mean_range"]),
            "policy_code": saved["policy_code"] and UserCode(**saved["policy_code"]),
            "merit_code": saved["merit_code"] and UserCode(**saved["merit_code"]),
        }
        return cls(**{**saved, **converted})


def _choice(kind: str, choices: Sequence[str]) -> Callable[[object], str]:
    def read(value: object) -> str:
        if value not in choices:
            raise unknown(kind, value, choices)
        return str(value)

    return read


def _optional(read: Callable[[object], object]) -> Callable[[object], object]:
    """TOML has no null, so an axis can say "none"."""
    return lambda value: None if value is None or value == "none" else read(value)


def _read_floors(value: object) -> str | None:
    return None if value is None or _choice("floors", FLOORS)(value) == "total" else "steady"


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


_READERS: dict[str, Callable[[object], object]] = {
    "policy": _choice("policy", [*POLICIES]),
    "merit": lambda value: read_merit(value).name,
    "horizon": lambda value: whole(value, 1, MAX_ROUNDS),
    "delta": _read_delta,
    "confidence": _choice("confidence", CONFIDENCES),
    "optimism": _choice("optimism", OPTIMISMS),
    "refresh": lambda value: None if value is None else real(value, 0, 1),
    "mean_range": _read_mean_range,
    "batch": _optional(lambda value: read_batch(value).text),
    "floors": _read_floors,
    "half_life": _optional(lambda value: real(value, 1, 100 * MAX_ROUNDS)),
    "wait": _optional(lambda value: whole(value, 0, MAX_ROUNDS)),
}
DEFAULTS: dict[str, object] = {
    "policy": "bf-ucb",
    "beta": 0,
    "merit": "linear",
    "delta": 0.01,
    "confidence": "paper",
    "optimism": "upper",
    "refresh": None,
    "mean_range": (0.0, 1.0),
    **dict.fromkeys(BATCH_KEYS),
}


def read_setting(key: str, value: object, groups: Sequence[str]) -> Any:
    """One setting, checked and in its standard form."""
    if isinstance(value, UserCode):
        return value
    with located(key):
        return read_shares(value, groups) if key == "beta" else _READERS[key](value)


def keys_used_by(policy: str | UserCode) -> tuple[str, ...]:
    """The settings that change a run of `policy`, besides the policy itself."""
    keys = ["beta", "merit", "horizon"]
    if isinstance(policy, UserCode):
        return (*keys, *BATCH_KEYS * policy.is_function)
    recipe = POLICIES[policy]
    keys += [key for name in recipe.parameters for key in _KEYS_BEHIND.get(name, ())]
    return (*keys, "batch", *["floors"] * recipe.floors, *["half_life", "wait"] * recipe.learns)


def default_refresh(confidence: str | None, optimism: str | None) -> float:
    """0 for the estimates that the kernel can keep up to date at no cost."""
    return 0.0 if confidence in ("paper", "authors") and optimism == "upper" else COSTLY_REFRESH


def combine(values: Mapping[str, Any]) -> Settings:
    """Settings from the results of `read_setting`: unused ones dropped, `refresh` filled in."""
    chosen = {key: values[key] for key in ("policy", *keys_used_by(values["policy"]))}
    for key in ("policy", "merit"):
        if isinstance(code := chosen[key], UserCode):
            chosen |= {key: code.reference, f"{key}_code": code}
    if chosen.get("batch"):
        chosen.pop("refresh", None)  # the estimate is made once a batch
    elif chosen.get("refresh", 0) is None:
        chosen["refresh"] = default_refresh(chosen.get("confidence"), chosen.get("optimism"))
    if chosen.get("optimism") == "exact" and "merit_code" not in chosen:
        low = chosen["mean_range"][0]
        if read_merit(chosen["merit"]).is_zero_at(low):
            raise starving_merit(chosen["merit"], low)
    return Settings(**chosen)


def read_settings(groups: Sequence[str], **given: object) -> Settings:
    """Checked settings from values as a user writes them."""
    values = DEFAULTS | given
    return combine({key: read_setting(key, value, groups) for key, value in values.items()})
