"""An allocator's keywords, checked: a sweep's settings, and those that only live use has."""

import json
import secrets
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path
from typing import Any, NamedTuple

from bfray.bandit.shares import share_text
from bfray.bandit.slots import Slots, read_slots
from bfray.bandit.workload import Quota, read_capacity, read_quota
from bfray.common.errors import InputError, located, unknown
from bfray.common.limits import MAX_SEED
from bfray.common.numbers import short, whole, worst_and_best
from bfray.engines.reading import keys_used_by, read_setting, read_settings
from bfray.engines.settings import BATCH_KEYS, DEFAULTS, SETTINGS, Settings
from bfray.live.deciding.saved import SavedOptions
from bfray.live.deciding.user_policy import PassedFunction, as_now_installed, read_policy
from bfray.plugins.code import UserCode
from bfray.plugins.find import find_code, names_code

_DEFAULTS = DEFAULTS | {
    "horizon": 1_000_000,
    "seed": None,
    "max_pending": 100_000,
    "policy_params": None,
    "slots": None,
    "scale": None,
}


class Duration(NamedTuple):
    """This is so many rounds, or so many seconds."""

    length: float
    is_time: bool


@dataclass(frozen=True)
class AllocatorOptions:
    settings: Settings  # without the next three, which may be times
    half_life: Duration | None
    wait: Duration | None
    quota: Quota | None
    slots: Slots | None
    scale: tuple[float, float] | None  # the rewards that count as 0 and as 1
    seed: int
    max_pending: int

    @property
    def needs_a_function(self) -> bool:
        live = self.half_life or self.wait or self.quota or self.slots
        return bool(self.settings.needs_a_function or live)

    @property
    def function(self) -> Callable[..., Any] | None:
        """Return the policy, if it was passed as an object."""
        code = self.settings.policy_code
        return code.function if isinstance(code, PassedFunction) else None

    def to_json(self) -> SavedOptions:
        return SavedOptions(
            settings=self.settings.to_json(),
            half_life=self.half_life,
            wait=self.wait,
            quota=self.quota,
            slots=self.slots,
            scale=self.scale,
            seed=self.seed,
            max_pending=self.max_pending,
        )

    @classmethod
    def from_json(cls, saved: SavedOptions) -> "AllocatorOptions":
        quota = saved.get("quota")
        slots = saved.get("slots")
        scale = saved.get("scale")
        return cls(
            settings=Settings.from_json(saved["settings"]),
            half_life=Duration(*saved["half_life"]) if saved["half_life"] else None,
            wait=Duration(*saved["wait"]) if saved["wait"] else None,
            quota=Quota(*quota) if quota else None,
            slots=tuple(slots) if slots else None,
            scale=(scale[0], scale[1]) if scale else None,
            seed=saved["seed"],
            max_pending=saved["max_pending"],
        )

    def keywords(self) -> dict[str, Any]:
        """Return the keywords from which `read_options` would make these options."""
        settings = self.settings
        policy = as_now_installed(settings.policy_code) or settings.policy
        used = {key: DEFAULTS[key] for key in BATCH_KEYS if key in keys_used_by(policy)}
        used |= {k: v for k, v in vars(settings).items() if k in _DEFAULTS and v is not None}
        for key, duration in (("half_life", self.half_life), ("wait", self.wait)):
            used[key] = duration and (
                timedelta(seconds=duration.length) if duration.is_time else duration.length
            )
        used["quota"] = self.quota and self.quota.text
        if self.quota and self.quota.is_time:
            used["quota"] = (self.quota.most, timedelta(seconds=self.quota.window))
        return used | {
            "slots": self.slots,
            "scale": self.scale,
            "policy": policy,
            "merit": as_now_installed(settings.merit_code) or settings.merit,
            "seed": self.seed,
            "max_pending": self.max_pending,
        }


def read_options(groups: Sequence[str], given: Mapping[str, Any]) -> AllocatorOptions:
    for key in given.keys() - _DEFAULTS.keys():
        raise unknown("keyword", key, _DEFAULTS)
    values: dict[str, Any] = _DEFAULTS | dict(given)
    half_life = _read_duration("half_life", values.pop("half_life"))
    wait = _read_duration("wait", values.pop("wait"))
    quota = read_live_quota(values.pop("quota"))
    slots = values.pop("slots")
    scale = values.pop("scale")
    with located("slots"):
        slots = None if slots is None else read_slots(slots)
    with located("scale"):
        scale = None if scale is None else worst_and_best(scale)
        scale = None if scale == (0, 1) else scale
    with located("seed"):
        seed = values.pop("seed")
        seed = secrets.randbits(63) if seed is None else whole(seed, 0, MAX_SEED)
    with located("max_pending"):
        max_pending = whole(values.pop("max_pending"), 1, 10**9)
    with located("policy"):
        values["policy"] = read_policy(values["policy"], values.pop("policy_params"))
    if names_code(values["merit"]):
        values["merit"] = find_code(str(values["merit"]), Path.cwd())
    settings = read_settings(groups, **values)
    return AllocatorOptions(settings, half_life, wait, quota, slots, scale, seed, max_pending)


def read_live_quota(value: object) -> Quota | None:
    """Read a quota as in a sweep, or as a pair: the most decisions, and rounds or a time."""
    if not isinstance(value, tuple | list) or len(value) != 2:
        text = read_setting("quota", value, ())
        return text and read_quota(text)
    most, window = value
    with located("quota"):
        if not isinstance(window, timedelta):
            return read_quota(f"{read_capacity(most)} per {read_capacity(window)}")
        return Quota(read_capacity(most), _seconds(window), True)


def agreed_options(
    place: object,
    stored: AllocatorOptions,
    groups: Sequence[str],
    given: Mapping[str, Any],
    run_code: bool,
) -> AllocatorOptions:
    """Return the stored options, if `given` contradicts none and their code may run."""
    for role in ("policy", "merit"):
        code = getattr(stored.settings, f"{role}_code")
        if code and role not in given and not run_code:
            raise InputError(
                f"{place} holds the code of the {role} {code.reference}. "
                "If you trust the file, pass run_code=True"
            )
    old = stored.keywords()
    stated = {key: value for key, value in given.items() if key != "seed" or value is not None}
    if (code := stored.settings.policy_code) and names_code(given.get("policy")):
        old["policy_params"] = code.params or None
    options = read_options(groups, old | stated)
    before = _described(stored, stored)
    after = _described(options, stored)
    for key in ["policy", *before]:  # Another policy would explain every other difference.
        if key in after and before[key] != after[key]:
            difference = f"{key} = {before[key]}, not {after[key]}"
            raise InputError(
                f"{place} was made with {'other ' + key if 'code' in key else difference}. "
                "Leave that setting out to use the file's, or start another file"
            )
    code = options.settings.policy_code
    if code and not options.function:
        try:
            code.load()
        except (ImportError, AttributeError) as error:
            raise InputError(
                f"{place} needs the policy {code.reference}, which cannot be imported ({error}). "
                "Pass the function as policy="
            ) from None
    return options


def _described(options: AllocatorOptions, stored: AllocatorOptions) -> dict[str, str]:
    """Return the text of each keyword, for comparing.

    Code goes by the files that were `stored` for it, since an earlier bfray found fewer helpers.
    """
    texts = {}
    for key, value in options.keywords().items():
        if isinstance(value, UserCode):
            stored_code = getattr(stored.settings, f"{key}_code")
            names = stored_code.sources if stored_code and stored_code.sources else value.sources
            sources = {name: value.sources.get(name) for name in names}
            texts[f"code for {value.reference}"] = json.dumps(sources, sort_keys=True)
            texts[f"{key}_params"] = json.dumps(value.params, sort_keys=True)
            value = value.reference
        elif key in SETTINGS and SETTINGS[key].is_by_group and isinstance(value, tuple):
            value = f"[{', '.join(map(share_text, value))}]"
        texts[key] = (
            short(value) if isinstance(value, float) else str(value).replace("None", "none")
        )
    return texts


def _read_duration(key: str, value: object) -> Duration | None:
    if not isinstance(value, timedelta):
        rounds = read_setting(key, value, ())
        return None if rounds is None else Duration(rounds, False)
    with located(key):
        return Duration(_seconds(value), True)


def _seconds(time: timedelta) -> float:
    if time <= timedelta(0):
        raise InputError(f"{time} is not allowed. Use a time above 0")
    return time.total_seconds()
