"""bfray's own files, wherever it is installed."""

import hashlib
from collections.abc import Iterable
from pathlib import Path

PACKAGE = Path(__file__).parent.parent


def source_digest(patterns: Iterable[str]) -> str:
    """Hash the source files that match the patterns, whatever their line endings are."""
    digest = hashlib.sha256()
    for pattern in patterns:
        names = sorted(file.relative_to(PACKAGE).as_posix() for file in PACKAGE.glob(pattern))
        if not names:
            # A file that has moved would otherwise drop out of the hash unnoticed.
            raise FileNotFoundError(f"{PACKAGE} has no file that matches {pattern}")
        for name in names:
            text = (PACKAGE / name).read_text(encoding="utf-8")
            digest.update(f"{name}\0{text}\0".encode())
    return digest.hexdigest()
