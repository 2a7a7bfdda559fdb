"""Turns what callers pass into plain Python values, or refuses it by name."""

import reprlib
import sys
from collections.abc import Iterable, Mapping
from itertools import islice
from numbers import Integral, Real
from typing import Any

from meetcuda.errors import InputError


def plain(value: Any) -> Any:
    """A scalar of NumPy, xarray or torch as a Python one. Anything else is left as it is."""
    return value.item() if getattr(value, "ndim", None) == 0 and hasattr(value, "item") else value


def is_several(value: Any) -> bool:
    return isinstance(plain(value), Iterable) and not isinstance(plain(value), str | bytes)


def listed(what: str, values: Any, limit: int) -> list[Any]:
    """One value or several, as a list. An endless iterable is refused, not followed."""
    if not is_several(values):
        return [plain(values)]
    if getattr(values, "ndim", None) == 1 and hasattr(values, "to_numpy"):
        values = values.to_numpy()  # xarray would wrap every element
    first = list(islice(values, limit + 1))
    if len(first) > limit:
        raise InputError(f"there are more {what} than the limit of {limit:,}")
    return [plain(value) for value in first]


def named(name: str, values: Any, keys: str) -> Mapping[Any, Any]:
    """A mapping, or a labelled pandas or xarray vector as one."""
    if getattr(values, "ndim", None) == 1 and hasattr(values, "to_series"):
        values = values.to_series()
    if getattr(values, "ndim", None) == 1 and hasattr(values, "to_dict"):
        values = values.to_dict()
    if not isinstance(values, Mapping):
        raise InputError(f"{name} is {reprlib.repr(values)}; it must map {keys} to values")
    return values


def whole_number(name: str, value: Any, least: int = 0, most: int | None = None) -> int:
    value = plain(value)
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < least or (most is not None and value > most):
        span = f"at least {least}" if most is None else f"from {least} to {most:,}"
        raise InputError(f"{name} is {reprlib.repr(value)}; it must be a whole number, {span}")
    return int(value)


def real_number(name: str, value: Any) -> float:
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, Real) or not _is_finite(value):
        raise InputError(f"{name} is {reprlib.repr(value)}, not a number")
    return float(value)


def _is_finite(value: Any) -> bool:
    return abs(value) <= sys.float_info.max  # math.isfinite overflows on a huge integer


def switch(name: str, value: Any) -> bool:
    value = plain(value)
    if value is not None and not (isinstance(value, Integral) and value in (0, 1)):
        raise InputError(f"{name} is {reprlib.repr(value)}; it must be True or False")
    return bool(value)


def indices(what: str, values: Any, limit: int) -> list[int]:
    """Whole numbers. Python would take a mask's True and False for 1 and 0."""
    if isinstance(values, Mapping):
        raise InputError(f"the {what} must be a list of whole numbers, not a mapping")
    numbers = listed(what, values, limit)
    if any(isinstance(number, bool) for number in numbers):
        raise InputError(
            f"the {what} must be whole numbers, not True or False; "
            "numpy.flatnonzero turns a mask into numbers"
        )
    if not all(isinstance(number, Integral) for number in numbers):
        raise InputError(f"the {what} must be whole numbers")
    return [int(number) for number in numbers]
