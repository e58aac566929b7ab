"""Text as editors and spreadsheets save it, and names in any script."""

import codecs
import re
import unicodedata
from bisect import bisect
from collections.abc import Iterable, Iterator
from itertools import accumulate, chain
from pathlib import Path
from typing import BinaryIO

from bfray.common.errors import InputError

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_LONGEST_LINE = 1 << 25
UNREADABLE = "\ufffd"

# Not `str.isprintable`, which also rejects no-break spaces and the joiners of emoji and of Persian.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class NotTextError(InputError):
    """Some bytes are no text."""


class UnknownEncodingError(NotTextError):
    """The bytes are not UTF-8, and nothing says what they are."""


def open_bytes(path: Path) -> BinaryIO:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}. Check the path") from None
    except ValueError:
        raise InputError(f"{str(path)!r} is not a valid path. Check it") from None


def read_bytes(path: Path) -> bytes:
    with open_bytes(path) as stream:
        return stream.read()


def decode(data: bytes, encoding: str | None = None) -> str:
    return "".join(decode_blocks([data], encoding))


def decode_blocks(
    chunks: Iterable[bytes], encoding: str | None = None, is_lenient: bool = False
) -> Iterator[str]:
    """Yield whole lines, a block at a time, however their ends were written.

    A byte-order mark wins over `encoding`; with neither, it is UTF-8 or unmarked UTF-16.
    With `is_lenient`, what is no text becomes UNREADABLE instead of an error.
    """
    chunks = iter(chunks)
    first = next(chunks, b"")
    stated = next((name for mark, name in _MARKS if first.startswith(mark)), encoding)
    if not stated and 4 * (head := first[:400]).count(0) > len(head):
        stated = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        "".encode(stated or "utf-8")  # This refuses codecs that are not for text.
        decoder = codecs.getincrementaldecoder(stated or "utf-8")(
            "replace" if is_lenient else "strict"
        )
    except (LookupError, ValueError):
        raise InputError(f'unknown encoding {encoding!r}. Use a name such as "cp1252"') from None
    line = 1
    rest = ""
    for chunk in chain([first], chunks, [b""]):
        try:
            text = rest + decoder.decode(chunk, final=not chunk)
        except UnicodeError as error:
            line += chunk.count(b"\n", 0, getattr(error, "start", 0))
            kind = NotTextError if stated else UnknownEncodingError
            cause = f"line {line} is not {stated or 'UTF-8'} text"
            raise kind(f"{cause}. Save the file as UTF-8") from None
        text = text.replace("\0", UNREADABLE) if is_lenient else text
        text = text.lstrip("\ufeff") if line == 1 else text
        block, rest = _whole_lines(text) if chunk else (_newlines(text.rstrip("\x1a")), "")
        if "\0" in text:
            line += text.count("\n", 0, text.index("\0"))
            raise NotTextError(
                f"line {line} holds a NUL character. Save the file again as UTF-8 text"
            )
        line += block.count("\n")
        if len(rest) > _LONGEST_LINE:
            raise InputError(f"line {line} never seems to end. Check that this is the right file")
        if block:
            yield block


def _whole_lines(text: str) -> tuple[str, str]:
    """Split off the whole lines. A last carriage return waits, since a line feed may follow."""
    settled = text.rstrip("\r")
    end = max(settled.rfind("\n"), settled.rfind("\r")) + 1
    return _newlines(text[:end]), text[end:]


def _newlines(text: str) -> str:
    text = text.replace("\r\n", "\n") if "\r" in text else text
    return re.sub(r"\r*\n|\r", "\n", text) if "\r" in text else text


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Put a space for each character that an image or a terminal cannot hold."""
    return _UNPRINTABLE.sub(" ", text)


def cut(text: str, width: float) -> str:
    """Cut text to about the `width` of so many small Latin letters, between whole characters.

    The middle goes, since long names often differ only at one end.
    """
    import regex  # Only drawing needs it, so it is not imported at the start.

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
