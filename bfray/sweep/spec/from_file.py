"""The text of a first sweep for a user's file."""

from collections.abc import Mapping

from bfray.bandit.policies import RECOMMENDED
from bfray.common.notation import toml_value
from bfray.data.recognise import Guess

_MEANINGS = {
    "group": "the column that puts arms in groups; or group = false for a single group",
    "arm": "the column that names what is chosen",
    "reward": "each row's reward; or name trials and successes, or mean",
    "trials": "how often an arm was chosen",
    "successes": "how often that paid",
    "scale": "the worst and the best possible value: check them",
    "add_up": "an arm has several rows",
}
_MOST_LABELS = 100


def unfilled(guess: Guess) -> list[str]:
    """The keys that the user still has to set."""
    found = set(guess.columns)
    shape = ["trials", "successes"] if found & {"trials", "successes"} else ["reward"]
    needed = ["group", "arm", *([] if "mean" in found else shape)]
    missing = [role for role in needed if role not in found]
    if missing == ["group"] and not _unused_columns(guess):
        missing = []
    return missing + ["success"] * bool(guess.labels)


def sweep_text(file: str, guess: Guess, reading: Mapping[str, str]) -> str:
    keys = {"file": file, **reading, **guess.columns, **guess.options}
    time = keys.pop("time", None)
    to_choose = unfilled(guess)
    if "group" not in [*keys, *to_choose]:
        keys["group"] = False
    lines = [
        f"{key} = {toml_value(value)}" + (f"   # {_MEANINGS[key]}" if key in guess.options else "")
        for key, value in keys.items()
    ]
    if time:
        lines.append(f"# time = {toml_value(time)}   # replays the file's history")
    meanings = _MEANINGS | {
        "success": f"which counts as 1: {toml_value(guess.labels[:_MOST_LABELS])}"
    }
    lines += [f'# {key} = "..."   # {meanings[key]}' for key in to_choose]
    if others := _unused_columns(guess):
        lines.append("# Other columns to choose from:")
        lines += [f"#   {toml_value(title)}" for title in others]
    groups = 1 if keys.get("group") is False else guess.groups
    floors = [float(f"{part / groups:.1g}") for part in (0.2, 0.6)] if groups else [0.01]
    environment = "\n".join(lines)
    return f"""\
# `bfray plan FILE` shows what is read, and `bfray run FILE` runs this sweep.

horizon = 100_000   # about as many rounds as you will really have
seeds = 10

[environments.data]
{environment}

[[grid]]
policy = "{RECOMMENDED}"
beta = {toml_value([0] if groups == 1 else [0, *floors])}   \
# each group's share; also {{ new = 0.2, "*" = 0 }}

# ts only maximises reward, so it shows what fairness costs.
[[grid]]
policy = "ts"
beta = 0
"""


def _unused_columns(guess: Guess) -> list[str]:
    return [title for title in guess.header if title not in guess.columns.values()]
