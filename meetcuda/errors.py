"""The errors and warnings that meetcuda gives on purpose. Each message names its cause."""

import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from types import FrameType


class MeetcudaError(Exception):
    """The base of every error that meetcuda raises on purpose.

    Examples:
        >>> try:
        ...     meetcuda.run("fig9")
        ... except meetcuda.MeetcudaError as error:
        ...     print(type(error).__name__)
        InputError
    """


class InputError(MeetcudaError, ValueError):
    """A setting, file or path cannot be used.

    Examples:
        >>> meetcuda.Block(p={"A": 2}, isi={"A": 30})
        Traceback (most recent call last):
        meetcuda.errors.InputError: p(A) is 2, more than 1
    """


class BackendError(MeetcudaError, RuntimeError):
    """A kernel, device, cluster or optional package is missing or faulty.

    Examples:
        >>> meetcuda.run("fig7", backend="cuda:99")
        Traceback (most recent call last):
        meetcuda.errors.BackendError: ...
    """


class StorageError(MeetcudaError, OSError):
    """Writing failed. What was there before is still whole.

    Examples:
        >>> try:
        ...     meetcuda.save_result(meetcuda.run("fig4a"), "kept.nc")
        ... except meetcuda.StorageError as error:
        ...     print("The disk may be full:", error)
    """


class DivergenceError(MeetcudaError, ArithmeticError):
    """A network's state left the finite range.

    Examples:
        >>> meetcuda.run("fig4a", params={"inhibitory_a_max": 9})
        Traceback (most recent call last):
        meetcuda.errors.DivergenceError: seed 0, trial 1: ... left the finite range
    """


class MeetcudaWarning(UserWarning):
    """Something was done as asked, but may not be what was meant.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("ignore", meetcuda.MeetcudaWarning)
        ...     simulator = meetcuda.Simulator(params={"cue_ms": 50})
    """


# These stand between the package and its caller: libraries that call back into it.
_NOT_CALLERS = ("meetcuda", "contextlib", "dataclasses", "functools", "pydantic")
_WORKERS = ("concurrent", "threading")


def warn(message: str) -> None:
    """Give a `MeetcudaWarning` that points at the line which called into the package."""
    # One of our worker threads has no such line, but the thread that waits for it has. In another
    # thread only the outermost call counts, since torch's ops call back into the package.
    own = _calls_in(sys._getframe())[:1] or [sys._getframe(1)]
    others = [call for top in sys._current_frames().values() for call in _calls_in(top)[-1:]]
    frame = next((call for call in own + others if _package(call) not in _WORKERS), own[0])
    warnings.warn_explicit(
        message,
        MeetcudaWarning,
        frame.f_code.co_filename,
        frame.f_lineno,
        frame.f_globals.get("__name__", "<unknown>"),
        frame.f_globals.setdefault("__warningregistry__", {}),
    )


def _calls_in(frame: FrameType | None) -> list[FrameType]:
    """The frames of a stack that called into the package, from the innermost outwards."""
    calls, within = [], False
    while frame:
        if within and _package(frame) not in _NOT_CALLERS:
            calls.append(frame)
            within = False
        within, frame = within or _package(frame) == "meetcuda", frame.f_back
    return calls


def _package(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__", "")).partition(".")[0]


@dataclass
class _Caller:
    on_command_line: bool = False


_caller = _Caller()


@contextmanager
def on_command_line() -> Iterator[None]:
    """Within this, messages name flags and not arguments."""
    before, _caller.on_command_line = _caller.on_command_line, True
    try:
        yield
    finally:
        _caller.on_command_line = before


def option(name: str, value: object = None) -> str:
    """An option as the caller would write it: `--unit ms` in a shell, `unit="ms"` in Python.

    Args:
        value: True for a switch that is to be set; None to name the option alone.
    """
    if _caller.on_command_line:
        flag = f"--{name.replace('_', '-')}"
        return flag if value is None or value is True else f"{flag} {value}"
    shown = f'"{value}"' if isinstance(value, str) else "" if value is None else value
    return f"{name}={shown}"


def spelled(name: str) -> str:
    """An option as a sentence's subject: `--time-scale` in a shell, `time_scale` in Python."""
    return option(name).removesuffix("=")


def check_known(kind: str, name: object, known: Collection[str]) -> None:
    """Refuse a name that is not among `known`, and suggest the nearest."""
    if isinstance(name, str) and name in known:
        return
    if len(str(name)) > 200:
        raise InputError(f"unknown {kind} {str(name)[:40]!r}, and so on")
    hints = get_close_matches(str(name).lower(), known, n=1, cutoff=0.6)
    hints = hints or [option for option in known if option.startswith(f"{name}_")]
    if hints:
        advice = f"did you mean {' or '.join(map(repr, hints))}?"
    else:
        advice = f"choose from {', '.join(known)}"
    raise InputError(f"unknown {kind} {name!r}; {advice}")


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put the place of a mistake, such as "block 2", before its message."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


@contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Explain a failed import of an optional package."""
    try:
        yield
    except ImportError as error:
        raise BackendError(
            f"{error}. In the meetcuda folder, run: pip install '.[{extra}]'"
        ) from error
