"""Files as editors and spreadsheets save them, into text with plain line ends."""

import codecs
import re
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
