"""The built-in policies, and the checked settings of one configuration."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Literal

from bfray.bandit.merits import read_merit, starving_merit
from bfray.bandit.shares import Shares, read_shares, share_text
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_ROUNDS
from bfray.common.numbers import real, shown, unit_range, whole
from bfray.plugins.code import UserCode

# Raise this with any change to a run's bits, so that no stored run is taken for a new one.
SEMANTICS_VERSION = 1


@dataclass(frozen=True)
class Recipe:
    """A policy's choices. One without floors treats all arms as a single group.

    An `index` estimate gives the round to the best arm; the others share it by merit.
    """

    floors: bool
    estimate: Literal["interval", "posterior", "index"]


POLICIES = {
    "bf-ucb": Recipe(floors=True, estimate="interval"),
    "ucb1": Recipe(floors=False, estimate="index"),
    "mf": Recipe(floors=False, estimate="interval"),
    "gef": Recipe(floors=True, estimate="index"),
    "bf-ts": Recipe(floors=True, estimate="posterior"),
    "mf-ts": Recipe(floors=False, estimate="posterior"),
}
CONFIDENCES = ("paper", "authors", "kl")
OPTIMISMS = ("upper", "exact")
COSTLY_REFRESH = 0.005  # docs/performance.md measures what this costs in regret

_USED_BY = {
    "interval": ("delta", "confidence", "optimism", "refresh", "mean_range"),
    "posterior": ("refresh", "mean_range"),
    "index": (),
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

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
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
}


def read_setting(key: str, value: object, groups: Sequence[str]) -> Any:
    """One setting, checked and in its standard form."""
    if isinstance(value, UserCode):
        return value
    with located(key):
        return read_shares(value, groups) if key == "beta" else _READERS[key](value)


def keys_used_by(policy: str | UserCode) -> tuple[str, ...]:
    """The settings that change a run of `policy`, besides the policy itself."""
    estimate = _USED_BY[POLICIES[policy].estimate] if isinstance(policy, str) else ()
    return ("beta", "merit", "horizon", *estimate)


def default_refresh(confidence: str | None, optimism: str | None) -> float:
    """0 for the estimates that the kernel can keep up to date at no cost."""
    return 0.0 if confidence in ("paper", "authors") and optimism == "upper" else COSTLY_REFRESH


def combine(values: Mapping[str, Any]) -> Settings:
    """Settings from the results of `read_setting`: unused ones dropped, `refresh` filled in."""
    chosen = {key: values[key] for key in ("policy", *keys_used_by(values["policy"]))}
    for key in ("policy", "merit"):
        if isinstance(code := chosen[key], UserCode):
            chosen |= {key: code.reference, f"{key}_code": code}
    if chosen.get("refresh", 0) is None:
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
