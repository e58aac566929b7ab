"""The two output streams. Neither reads markup, so a user's text stays text."""

import logging
import os
import sys
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

from bfray.common.errors import Caution


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """A reader that has seen enough, as `head` has, must not end the work."""
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), self.file.fileno())


out = _Console(markup=False, emoji=False, highlight=False, soft_wrap=True)
err = _Console(markup=False, emoji=False, highlight=False, soft_wrap=True, stderr=True)

_UNITS = ((86400 * 365, "years"), (86400, "days"), (3600, "h"), (60, "min"))


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        is_warning = record.levelno >= logging.WARNING
        text = f"{'Warning: ' if is_warning else ''}{record.getMessage()}"
        err.print(text, style="yellow" if is_warning else None)


def show_log_messages() -> None:
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # β on a terminal that lacks it
    logger = logging.getLogger("bfray")
    logger.handlers = [_Handler()]
    logger.propagate = False
    logger.setLevel(logging.INFO)


def print_table(headers: Sequence[str], rows: Iterable[Sequence[str]], texts: int = 1) -> None:
    """The first `texts` columns are words, and the others numbers."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    for position, header in enumerate(headers):
        is_text = position < texts
        table.add_column(header, justify="left" if is_text else "right", overflow="fold")
    for row in rows:
        table.add_row(*row)
    # A log or a pipe has no width to fit.
    console = out if out.is_terminal else _Console(markup=False, emoji=False, width=400)
    console.print(table)


def duration(seconds: float) -> str:
    for size, unit in _UNITS:
        if seconds >= 2 * size:
            return (
                f"{seconds / size:,.0f} {unit}"
                if seconds >= 10 * size
                else f"{seconds / size:.1f} {unit}"
            )
    return f"{max(seconds, 1):.0f} s"


def print_notes(console: Console, notes: Iterable[str]) -> None:
    for note in notes:
        is_warning = isinstance(note, Caution)
        console.print(f"{'Warning' if is_warning else 'Note'}: {note}", style="yellow" * is_warning)
