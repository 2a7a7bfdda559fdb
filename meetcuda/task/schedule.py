"""Blocks of trials, and schedules of blocks."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from meetcuda.arguments import is_several, listed, named, plain, real_number, whole_number
from meetcuda.errors import InputError, check_known, located
from meetcuda.limits import MAX_BLOCKS, MAX_EVENTS, MAX_TRIALS, check_limit
from meetcuda.parameters import Parameters

MS_PER_UNIT = {"ms": 1, "s": 1000}
Latency = float | Sequence[float] | Mapping[float, float]
# Shares typed to a few digits, such as three of 0.333333, still count as a whole.
TOLERANCE = 1e-5


@dataclass(frozen=True)
class Block:
    """Trials with the same statistics.

    Args:
        p: Each event's probability. What the sum leaves of 1 is the share of omissions.
        isi: Each event's latency in ms from cue offset: one number, a list of equally likely
            ones, or a mapping from latency to probability.
        trials: How many training trials, each followed by a test trial.
    """

    p: Mapping[str, float]
    isi: Mapping[str, Latency]
    trials: int = 100

    def __post_init__(self) -> None:
        trials = whole_number("trials", self.trials, 1)
        given_p, given_isi = (
            named(name, getattr(self, name), "event names") for name in ("p", "isi")
        )
        if not given_p:
            raise InputError("p names no event")
        check_limit("events", len(given_p), MAX_EVENTS)
        p = {plain(event): _number(f"p({event})", value, 1) for event, value in given_p.items()}
        for event in p:
            check_event_name(event)
            if p[event] > 0 and event not in given_isi:
                raise InputError(f"event {event!r} has a probability but no isi")
        for event in given_isi.keys() - p.keys():
            raise InputError(f"event {event!r} has an isi but no probability")
        if (total := sum(p.values())) > 1 + TOLERANCE:
            raise InputError(f"{' + '.join(f'p({e})' for e in p)} is {total:g}, more than 1")
        isi = {plain(e): _latency(f"isi({e})", value) for e, value in given_isi.items()}
        # Copies, so that a caller who reuses a dict cannot change a block that was checked.
        for name, value in (("p", p), ("isi", isi), ("trials", trials)):
            object.__setattr__(self, name, value)

    def latencies(self, event: str) -> Mapping[float, float]:
        """The probability of each latency, given the event."""
        latency = self.isi.get(event, {})
        return latency if isinstance(latency, Mapping) else {latency: 1.0}  # type: ignore[dict-item]


def event_names(events: Any) -> tuple[str, ...]:
    """The names in order. "AB" stands for A and B."""
    return tuple(listed("events", tuple(events) if isinstance(events, str) else events, MAX_EVENTS))


def check_event_name(name: object) -> None:
    # The two joiners are not "printable", but Persian words and emoji need them.
    visible = name.replace("\u200c", "").replace("\u200d", "") if isinstance(name, str) else ""
    if not visible.strip() or not visible.isprintable():
        raise InputError(f"an event's name must be printable text, not {name!r}")


def _number(name: str, value: Any, most: float = math.inf) -> float:
    value = real_number(name, value)
    if not 0 <= value <= most:
        raise InputError(f"{name} is {value:g}, {'below 0' if value < 0 else 'more than 1'}")
    return float(value)


def _latency(name: str, value: Any) -> float | dict[float, float]:
    if isinstance(value, Mapping):
        shares = {_number(name, ms): _number(f"a share of {name}", q, 1) for ms, q in value.items()}
    elif is_several(value):
        latencies = listed(f"latencies in {name}", value, MAX_TRIALS)
        counts = Counter(_number(name, ms) for ms in latencies)
        shares = {ms: count / len(latencies) for ms, count in counts.items()}
    else:
        return _number(name, value)
    if abs((total := sum(shares.values())) - 1) > TOLERANCE:
        raise InputError(f"the probabilities of {name} sum to {total:g}, not 1")
    return dict(sorted(shares.items()))


def check_latency(name: str, ms: float, p: Parameters) -> None:
    """Refuse an event that falls between two steps or outlasts the trial."""
    if p.steps(ms, name) + p.steps(p.event_ms) > p.post_cue_steps:
        raise InputError(
            f"{name} is {ms:g} ms, so its window ends at {ms + p.event_ms:g} ms, "
            f"past the trial's end (post_cue_ms is {p.post_cue_ms:g})"
        )


Outcome = tuple[str, float] | None
"""An event and its latency in ms, or None for an omission."""


def _outcomes(given: Any) -> tuple[Outcome, ...]:
    return tuple(
        None if outcome is None else (plain(outcome[0]), plain(outcome[1]))
        for outcome in listed("trials", given, MAX_TRIALS)
    )


@dataclass(frozen=True)
class Schedule:
    """Blocks in order.

    Attributes:
        events: The channels' names: by default, in order of first appearance.
        sequence: Every trial's outcome, if they are given and not drawn; see `from_sequence`.
        time_scale, time_unit: Model time over the experiment's, and the experiment's unit.
    """

    blocks: tuple[Block, ...]
    name: str = "custom"
    events: tuple[str, ...] = ()
    sequence: tuple[Outcome, ...] | None = None
    time_scale: float = 1.0
    time_unit: str = "ms"

    LABELS: ClassVar = ("name", "time_scale", "time_unit")
    """The fields that change no result."""

    def __post_init__(self) -> None:
        time_scale = plain(self.time_scale)
        if real_number("time_scale", time_scale) <= 0:
            raise InputError(f"time_scale is {time_scale}; it must be above 0")
        check_known("time unit", plain(self.time_unit), MS_PER_UNIT)
        tidied = {
            "blocks": tuple(listed("blocks", self.blocks, MAX_BLOCKS)),
            "events": event_names(self.events),
            "sequence": None if self.sequence is None else _outcomes(self.sequence),
            "name": str(plain(self.name)),
            "time_scale": time_scale,
            "time_unit": plain(self.time_unit),
        }
        for name, value in tidied.items():
            object.__setattr__(self, name, value)
        if not self.blocks:
            raise InputError("the schedule has no blocks")
        for number, block in enumerate(self.blocks, 1):
            if not isinstance(block, Block):
                raise InputError(f"block {number} is {block!r}, not a meetcuda.Block")
        in_blocks = tuple(dict.fromkeys(event for block in self.blocks for event in block.p))
        object.__setattr__(self, "events", self.events or in_blocks)
        for event in set(in_blocks) - set(self.events):
            raise InputError(f"event {event!r} is not one of {', '.join(self.events)}")
        check_limit("events", len(self.events), MAX_EVENTS)
        check_limit("trials", self.trials, MAX_TRIALS)

    @classmethod
    def from_sequence(
        cls, outcomes: Sequence[Outcome], events: Sequence[str], name: str = "custom"
    ) -> "Schedule":
        """Given trials. Their true statistics are unknown, so the target is their frequencies."""
        outcomes, events = _outcomes(outcomes), event_names(events)
        latencies: dict[str, list[float]] = {event: [] for event in events}
        for event, isi in filter(None, outcomes):
            latencies.setdefault(event, []).append(isi)
        block = Block(
            p={event: len(seen) / max(1, len(outcomes)) for event, seen in latencies.items()},
            isi={event: seen for event, seen in latencies.items() if seen},
            trials=len(outcomes),
        )
        return cls((block,), name, tuple(events), tuple(outcomes))

    def experiment_time(self, model_ms: Any) -> Any:
        """A time in the model, as a time in the experiment's own unit."""
        return model_ms / self.time_scale / MS_PER_UNIT[self.time_unit]

    @cached_property
    def trials(self) -> int:
        return sum(block.trials for block in self.blocks)

    def check_fits(self, p: Parameters) -> None:
        for number, block in enumerate(self.blocks, 1):
            with located(f"block {number}"):
                for event in block.isi:
                    for ms in block.latencies(event):
                        check_latency(f"isi({event})", ms, p)

    def to_json(self) -> dict[str, Any]:
        blocks = [
            {
                "trials": block.trials,
                "p": dict(block.p),
                "isi": {e: [list(pair) for pair in block.latencies(e).items()] for e in block.isi},
            }
            for block in self.blocks
        ]
        sequence = self.sequence and [outcome and list(outcome) for outcome in self.sequence]
        return {
            "events": list(self.events),
            "blocks": blocks,
            "sequence": sequence,
            **{name: getattr(self, name) for name in self.LABELS},
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Schedule":
        blocks = tuple(
            Block(block["p"], {e: dict(v) for e, v in block["isi"].items()}, block["trials"])
            for block in stored["blocks"]
        )
        sequence = stored["sequence"] and tuple(o and tuple(o) for o in stored["sequence"])
        labels = {name: stored[name] for name in cls.LABELS}
        return cls(blocks, events=tuple(stored["events"]), sequence=sequence, **labels)
