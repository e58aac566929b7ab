"""Text as editors and spreadsheets save it, and names in any script."""

import codecs
import re
import unicodedata
from bisect import bisect
from itertools import accumulate
from pathlib import Path

from bfray.common.errors import InputError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)

# Not `str.isprintable`, which also rejects no-break spaces and the joiners of emoji and of Persian.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class UnknownEncodingError(InputError):
    """The bytes are not UTF-8, and nothing says what they are."""


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid path. Check it") from None


def decode(data: bytes, encoding: str | None = None) -> str:
    """A byte-order mark wins over `encoding`; with neither, UTF-8 or unmarked UTF-16."""
    stated = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if not stated and 4 * (head := data[:400]).count(0) > len(head):
        stated = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(stated or "utf-8")
    except LookupError:
        raise InputError(f'unknown encoding {encoding!r}. Use a name such as "cp1252"') from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        kind = InputError if stated else UnknownEncodingError
        raise kind(f"line {line} is not {stated or 'UTF-8'} text. Save the file as UTF-8") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(f"line {line} holds a NUL character. Save the file again as UTF-8 text")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r*\n|\r", "\n", text.replace("\r\n", "\n")) if "\r" in text else text


def printable(text: str) -> str:
    """With a space for each character that an image or a terminal cannot hold."""
    return _UNPRINTABLE.sub(" ", text)


def cut(text: str, width: float) -> str:
    """No wider than about `width` small Latin letters, and cut between whole characters.

    The middle goes, since long names often differ only at one end.
    """
    import regex  # only for drawing, so not at start-up

    characters = regex.findall(r"\X", text)
    widths = [_width(character[0]) for character in characters]
    if sum(widths) <= width:
        return text
    head = bisect(list(accumulate(widths)), 0.6 * (width - 2))
    tail = bisect(list(accumulate(reversed(widths))), 0.4 * (width - 2))
    return "".join([*characters[:head], "…", *characters[len(characters) - tail :]])


def _width(letter: str) -> float:
    is_wide = unicodedata.east_asian_width(letter) in "WF" or ord(letter) > 0xFFFF
    return 2.2 if is_wide else 1.35 if letter.isupper() else 1
