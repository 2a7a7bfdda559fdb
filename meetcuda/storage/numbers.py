"""Numbers as people type them: 0,8 and 80%, 30 ms and 1.5 s, 0-9."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from meetcuda.errors import InputError
from meetcuda.limits import MAX_SEEDS, check_limit
from meetcuda.task.schedule import MS_PER_UNIT

UNITS = {
    **dict.fromkeys(("ms", "msec", "msecs", "millisecond", "milliseconds"), "ms"),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("%", "percent"), "%"),
}
LONGEST_NUMBER = 400

_QUANTITY = re.compile(r"([+-]?[.,]?\d[\d.,' ]*?)(e[+-]?\d{1,3})? *([a-z%]*)", re.ASCII)
_DECIMAL = re.compile(r"[+-]?\d*([.,])\d*")
_ONE_GROUP = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")


def _split(text: str) -> re.Match[str] | None:
    if len(text) > LONGEST_NUMBER:
        return None
    plain = unicodedata.normalize("NFKC", text).replace("−", "-").replace("’", "'")
    return _QUANTITY.fullmatch(plain.strip().lower())


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The marks that some number among `texts` can only be using as its decimal mark."""
    marks = set()
    for text in texts:
        if ("." in text or "," in text) and (parts := _split(text)):
            if not _ONE_GROUP.fullmatch(parts[1]) and (found := _DECIMAL.fullmatch(parts[1])):
                marks.add(found[1])
            elif (found := _GROUPED.fullmatch(parts[1])) and found[2]:
                marks.add(found[2])
    return marks


def parse_quantity(
    text: str, marks: Iterable[str] = ".", sure: bool = False
) -> tuple[Decimal, str]:
    """A number and its unit, which is "" if it has none.

    Args:
        marks: The file's decimal marks. They settle what 1,200 and 1.200 mean.
        sure: The file has shown its mark, so the other one separates thousands.
    """
    parts = _split(text)
    if not parts or (parts[3] and parts[3] not in UNITS):
        raise InputError(f"{text!r} is not a number" if text else "it is empty")
    digits, marks = parts[1], set(marks)
    if group := _ONE_GROUP.fullmatch(digits):
        whole, fraction = digits.split(group[1])
        if marks == {group[1]}:
            digits = f"{whole}.{fraction}"
        elif sure and len(marks) == 1:
            digits = whole + fraction
        else:
            raise InputError(
                f"{text!r} could be {whole}{fraction} or {float(f'{whole}.{fraction}'):g}; "
                "write it without a thousands separator, or with another decimal place"
            )
    elif group := _GROUPED.fullmatch(digits):
        digits = digits.replace(group[1], "")
    if not re.fullmatch(r"[+-]?\d*[.,]?\d*", digits):
        raise InputError(f"{text!r} is not a number")
    value = Decimal(digits.replace(",", ".") + (parts[2] or ""))
    if not math.isfinite(1000 * float(value)):
        raise InputError(f"{text!r} is too large")
    return value, UNITS.get(parts[3], "")


def as_share(value: Decimal, unit: str) -> float:
    if unit not in ("", "%"):
        raise InputError(f"{value} {unit} is a time, not a probability")
    share = float(value / 100 if unit else value)
    if not 0 <= share <= 1:
        hint = f"; for a percentage write {value}%" if not unit and 1 < share <= 100 else ""
        raise InputError(f"the probability {value}{unit} is not between 0 and 1{hint}")
    return share


def as_ms(value: Decimal, unit: str) -> float:
    if unit not in MS_PER_UNIT:
        raise InputError(f"{value}{unit} is not a time")
    return float(value * MS_PER_UNIT[unit])


def parse_ranges(text: str, what: str) -> list[int]:
    """Whole numbers from text such as "0-9" or "1,4,10-12"."""
    spans = []
    for piece in text.split(","):
        found = re.fullmatch(r"\s*(\d{1,19})\s*(?:[-–]\s*(\d{1,19})\s*)?", piece, re.ASCII)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise InputError(f"cannot read {text!r} as {what}; write them like 3, 0-9 or 1,4,10-12")
        spans.append(range(int(found[1]), int(found[2] or found[1]) + 1))
    check_limit(what, sum(span.stop - span.start for span in spans), MAX_SEEDS)
    return [number for span in spans for number in span]
