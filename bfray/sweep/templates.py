"""The sweep files that ship with bfray."""

import re
from difflib import get_close_matches
from pathlib import Path

from bfray.common.errors import InputError, unknown

_STARTER = "starter"


def shipped_sweeps() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    # Inside the package in a wheel, and beside it in a checkout.
    folder = package / "sweeps" if (package / "sweeps").is_dir() else package.parent / "sweeps"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def write_template(name: str | None, folder: Path) -> list[Path]:
    """Copy a shipped sweep and the files that it names; or the starter, as `name`."""
    shipped = shipped_sweeps()
    stem = (name or "sweep").removesuffix(".toml")
    if stem == name and stem not in shipped and get_close_matches(stem, shipped, cutoff=0.8):
        error = unknown("sweep", stem, shipped)
        raise InputError(f"{error}. For a new file of that name, write {name}.toml")
    source = shipped.get(stem, shipped[_STARTER])
    text = source.read_text(encoding="utf-8")
    named = re.findall(r'^file = "(.+?)"', text, re.MULTILINE)
    named += [f"{module}.py" for module in re.findall(r'^[^#\n]*?"(\w+):\w+"', text, re.MULTILINE)]
    copies = {folder / f"{stem}.toml": source} | {folder / n: source.with_name(n) for n in named}
    for target in copies:
        if target.exists():
            raise InputError(f"{target} already exists. Move it away, or choose another name")
    try:
        for target, original in copies.items():
            target.write_bytes(original.read_bytes())
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror}. Use another folder") from None
    return list(copies)
