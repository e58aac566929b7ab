"""The errors that bfray reports without a traceback."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

_MOST_CHOICES_SHOWN = 16


class InputError(ValueError):
    """A setting, file or folder is wrong. The message names the place, the cause and the fix."""


class NobodyFree(InputError):  # noqa: N818
    """No arm can take the work: each one on offer is paused, or at its capacity or its quota.

    No decision was made, so keep the work and try again later.
    """


class StorageError(OSError):
    """The output folder could not be written. What it held before is intact."""


class ExecutionError(RuntimeError):
    """Ray or its workers could not be started. Finished runs are kept."""


class Caution(str):
    """A note for the user that is shown as a warning."""


@contextmanager
def located(place: str) -> Iterator[None]:
    """Put `place` in front of any `InputError` raised inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def unknown(
    kind: str, name: object, choices: Iterable[str], most: int = _MOST_CHOICES_SHOWN
) -> InputError:
    """Make the error for a name that is not among `choices`, and suggest the nearest one."""
    known = list(choices)
    nearest = get_close_matches(str(name).lower(), known, n=1)
    suggestion = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(known[:most])
    more = ", ..." if len(known) > most else ""
    return InputError(f"unknown {kind} {name!r}.{suggestion} Choose from: {listed}{more}")


def check_format_version(place: object, version: object, newest: int, if_garbled: str) -> None:
    """Every version up to `newest` can be read. `if_garbled` is the fix for any other value."""
    if type(version) is int and version > newest:
        raise InputError(
            f"{place} has format version {version}, and this bfray reads up to {newest}. "
            "Upgrade bfray"
        )
    if type(version) is not int or version < 1:
        raise InputError(
            f"{place} was damaged or edited: its format version is wrong. {if_garbled}"
        )
