"""The sweep files that `bfray init` writes."""

import os
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bfray.common.errors import InputError, located, unknown
from bfray.common.notation import read_value
from bfray.common.package import PACKAGE
from bfray.common.tables import check_table
from bfray.common.text import printable
from bfray.data.options import FILE_EXAMPLES, Reading, within
from bfray.sweep.spec.samples import SAMPLES

_STARTER = "starter"


def shipped_sweeps() -> dict[str, Path]:
    # Inside the package in a wheel, and beside it in a checkout.
    folder = PACKAGE / "sweeps" if (PACKAGE / "sweeps").is_dir() else PACKAGE.parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def write_template(name: str | None, folder: Path) -> list[Path]:
    """Copy a shipped sweep, the files that it names and its sample log; or the starter."""
    shipped = shipped_sweeps()
    stem = (name or "sweep").removesuffix(".toml")
    if stem == name and stem not in shipped and get_close_matches(stem, shipped, cutoff=0.8):
        error = unknown("sweep", stem, shipped)
        raise InputError(f"{error}. For a new file of that name, write {name}.toml")
    source = shipped.get(stem, shipped[_STARTER])
    text = source.read_text(encoding="utf-8")
    named = re.findall(r'^file = "(.+?)"', text, re.MULTILINE)
    named += [f"{module}.py" for module in re.findall(r'^[^#\n]*?"(\w+):\w+"', text, re.MULTILINE)]
    named = [n for n in named if n not in (sample.file for sample in SAMPLES.values())]
    copies = {folder / f"{stem}.toml": source} | {folder / n: source.with_name(n) for n in named}
    contents = {target: original.read_bytes() for target, original in copies.items()}
    if sample := SAMPLES.get(stem):
        contents[folder / sample.file] = sample.content()
    return _write(contents)


def write_for_file(
    name: str | None, file: str, settings: Sequence[str], folder: Path
) -> tuple[Path, list[str]]:
    """A sweep for a data file, and the keys that it leaves to the user."""
    from bfray.data.recognise import recognise  # Polars is slow to import
    from bfray.sweep.spec.from_file import sweep_text, unfilled

    if printable(file) != file:
        raise InputError(f"{file!r} cannot be written in a sweep file. Rename it")
    stem = name.removesuffix(".toml") if name else Path(file).name.split(".")[0] or "sweep"
    target = folder / f"{stem}.toml"
    keys: dict[str, Any] = {
        key.strip(): text.strip('"') for key, _, text in (s.partition("=") for s in settings)
    }
    if "guess" in keys:
        keys["guess"] = read_value(keys["guess"])
    with located("--set"):
        reading = check_table(Reading, keys, FILE_EXAMPLES)
    with located(file):
        try:
            guess = recognise(within(folder, file), reading)
        except InputError as error:
            if key := re.search(r"\b(sheet|encoding) = ", str(error)):
                raise InputError(f"{error}. Here that is --set {key[1]}=...") from None
            raise
    if not os.path.isabs(os.path.expanduser(file)):
        file = Path(os.path.relpath(folder / file, target.parent)).as_posix()
    _write({target: sweep_text(file, guess, keys).encode()})
    return target, unfilled(guess)


def _write(copies: dict[Path, bytes]) -> list[Path]:
    for target in copies:
        if target.exists():
            raise InputError(f"{target} already exists. Move it away, or choose another name")
    try:
        for target, content in copies.items():
            target.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}. Use another folder") from None
    return list(copies)
