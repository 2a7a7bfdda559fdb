"""Decodes a text file however it was saved."""

import codecs
import re
import tomllib
import unicodedata
from pathlib import Path
from typing import Any, NamedTuple

from meetcuda.errors import InputError
from meetcuda.limits import MAX_FILE_BYTES, MAX_TOML_BYTES, check_limit
from meetcuda.storage.foreign import refuse_foreign

# UTF-32 comes first because its little-endian mark begins with UTF-16's.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
NUL = "\u2400"
"""It stands for a NUL byte, so that a cell with one is no other cell's label or number."""
MAX_KEY_DOTS = 100
_LOOKALIKE_KINDS = ("Zs", "Cf", "Pi", "Pf", "Pd")  # spaces, invisibles, quotation marks, dashes
# An amplifier may leave a few NUL bytes in a marker. Binary files are full of them.
MAX_NUL_SHARE = 0.05


class Text(NamedTuple):
    content: str
    guessed: bool
    """The file was no kind of Unicode, and was read as Windows-1252."""


def read_text(path: Path, encoding: str | None = None, limit: int = MAX_FILE_BYTES) -> Text:
    try:
        check_limit(f"bytes in {path}", path.stat().st_size, limit)
        with path.open("rb") as file:
            raw = file.read(limit + 1)  # a pipe has no size to check beforehand
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    check_limit(f"bytes in {path}", len(raw), limit)
    refuse_foreign(path, raw[:400])
    if raw.startswith(SPREADSHEET_MARKS):
        raise InputError(f"{path} is a spreadsheet or an archive, not text")
    encoding = encoding or _marked_encoding(raw)
    try:
        text = Text(raw.decode(encoding or "utf-8"), False)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"{path} is not {encoding} text: {error}") from None
        text = Text(raw.decode("cp1252", errors="replace"), True)
    refuse_foreign(path, text.content[:400].lstrip("\ufeff").encode(errors="replace"))
    in_first_line = "\0" in re.split("[\r\n]", text.content[:10_000])[0]
    if in_first_line or text.content.count("\0") > MAX_NUL_SHARE * len(text.content):
        raise InputError(f"{path} is not a text file")
    text = text._replace(content=text.content.replace("\0", NUL))
    # Joined files leave marks in the middle, and old DOS tools leave a Ctrl-Z at the end.
    return text._replace(content=text.content.replace("\ufeff", "").rstrip("\x1a"))


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = (raw[start:400:2].count(0) for start in (0, 1))
    if max(even, odd) > len(raw[:400]) / 4:  # unmarked UTF-16: ASCII has every other byte zero
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def read_toml(path: Path) -> dict[str, Any]:
    lines = read_text(path, limit=MAX_TOML_BYTES).content.splitlines()
    too_deep = InputError(f"{path} is nested too deeply; a schedule or sweep needs four levels")
    # The parser's time grows with the square of a dotted key's length.
    if any(piece.count(".") > MAX_KEY_DOTS for line in lines for piece in _keys(line)):
        raise too_deep
    try:
        return tomllib.loads("\n".join(lines))
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_lookalike(lines, error)}") from None


def _keys(line: str) -> list[str]:
    return re.sub(r"\"[^\"]*\"|'[^']*'", "", line).partition("#")[0].split(",")


def _lookalike(lines: list[str], error: ValueError) -> str:
    """Names a character, pasted from a web page or a document, that looks like one of TOML's."""
    place = re.search(r"line (\d+)", str(error))
    line = "".join(lines[int(place[1]) - 1 : int(place[1])] if place else lines[-1:])
    for character in line:
        if character in "\u00a0\u202f\u2007":
            return "; that line has a non-breaking space, so retype its spaces"
        if not character.isascii() and unicodedata.category(character) in _LOOKALIKE_KINDS:
            return f"; that line has a {unicodedata.name(character).lower()}, so retype it"
    return ""
