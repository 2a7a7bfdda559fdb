"""Gives a note that repeats, as for each file of a study, once and with a count."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from meetcuda.errors import warn

# What differs between repeats is a participant, a file or a number, and never a quoted label.
_PARTICULARS = re.compile(r"""(?<!\w)('.*?'|".*?")|sub-\S+|\S*[/\\.]\w\S*|\d[\d,]*(?: \w+)?""")
_gathered: ContextVar[list[str] | None] = ContextVar("notes", default=None)


def note(message: str) -> None:
    """Warn now, or at the end of `gathering_notes`."""
    if (gathered := _gathered.get()) is None:
        warn(message)
    else:
        gathered.append(message)


@contextmanager
def gathering_notes() -> Iterator[None]:
    messages: list[str] = []
    token = _gathered.set(messages)
    try:
        yield
    finally:
        _gathered.reset(token)
        for message in condensed(messages):
            warn(message)


def condensed(messages: Iterable[str]) -> list[str]:
    """The first of each kind, with the number of the others."""
    kinds = defaultdict(list)
    for message in messages:
        kinds[_PARTICULARS.sub(lambda found: found[1] or "", message)].append(message)
    return [
        f"{first} (and {len(others)} more like it)" if others else first
        for first, *others in kinds.values()
    ]
