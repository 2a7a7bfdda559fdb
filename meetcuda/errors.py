"""The errors that meetcuda raises on purpose. Each message names its cause."""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches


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
