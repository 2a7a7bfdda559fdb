"""Blocks of trials, and what each of their cues predicts."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from meetcuda.arguments import is_several, listed, named, plain, real_number, whole_number
from meetcuda.errors import InputError
from meetcuda.limits import MAX_CUES, MAX_EVENTS, MAX_INTERVENTIONS, MAX_TRIALS, check_limit
from meetcuda.model.parameters import FIXED_PARAMETERS, Overrides, checked_overrides, overrides
from meetcuda.task.interventions import Intervention

Latency = float | Sequence[float] | Mapping[float, float]
# Shares typed to a few digits, such as three of 0.333333, still count as a whole.
TOLERANCE = 1e-5
ONLY_CUE = ""
# All blocks of a result share its time axes and the window of its error.
SAME_IN_ALL_BLOCKS = FIXED_PARAMETERS | {"baseline_ms", "cue_ms", "rmse_ms"}


@dataclass(frozen=True)
class Cue:
    """What follows one of a block's cues.

    Args:
        p: Each event's probability after this cue. The rest of its trials are omissions.
        isi: Each event's latency in ms, as for a `Block`.
        share: The share of the block's trials that start with this cue. Cues without one divide
            what the others leave.

    Examples:
        >>> high = meetcuda.Cue(p={"A": 0.8, "B": 0.2}, isi={"A": 30, "B": 90}, share=0.75)
        >>> low = meetcuda.Cue(p={"A": 0.2, "B": 0.8}, isi={"A": 120, "B": 60})
        >>> meetcuda.Block(trials=200, cues={"high": high, "low": low}).by_cue["low"].share
        0.25
    """

    p: Mapping[str, float]
    isi: Mapping[str, Latency]
    share: float | None = None

    def __post_init__(self) -> None:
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
        if unknown := [event for event in given_isi if event not in p]:
            raise InputError(f"event {unknown[0]!r} has an isi but no probability")
        if (total := sum(p.values())) > 1 + TOLERANCE:
            raise InputError(f"{' + '.join(f'p({e})' for e in p)} is {total:g}, more than 1")
        isi = {plain(e): _latency(f"isi({e})", value) for e, value in given_isi.items()}
        # Copies, so that a caller who reuses a dict cannot change a block that was checked.
        share = None if self.share is None else _number("share", self.share, 1)
        for name, value in (("p", p), ("isi", isi), ("share", share)):
            object.__setattr__(self, name, value)

    def latencies(self, event: str) -> Mapping[float, float]:
        """The probability of each latency, given the event.

        Args:
            event: Its name.
        """
        latency = self.isi.get(event, {})
        return latency if isinstance(latency, Mapping) else {latency: 1.0}  # type: ignore[dict-item]

    def to_json(self) -> dict[str, Any]:
        isi = {e: [list(pair) for pair in self.latencies(e).items()] for e in self.isi}
        return {"p": dict(self.p), "isi": isi}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Cue":
        return cls(stored["p"], {e: dict(v) for e, v in stored["isi"].items()}, stored.get("share"))


@dataclass(frozen=True)
class Block:
    """Trials with the same statistics. Give `p` and `isi` for one cue, or `cues` for several.

    Args:
        p: Each event's probability. The probability of an omission is 1 minus their sum.
        isi: Each event's latency in ms from cue offset: one number, a list of equally likely
            ones, or a mapping from latency to probability.
        trials: How many training trials there are. Each is followed by a test trial.
        cues: A `Cue` for each name, up to 64. Each cue has readouts of its own.
        params: Values that replace the run's in this block alone, as a drug would. The wiring, the
            state and what was learned carry over.
        interventions: What is done within each of its trials; see `Intervention`.

    Examples:
        >>> block = meetcuda.Block(p={"A": 0.5, "B": 0.3}, isi={"A": 30, "B": [90, 150]})
        >>> block.latencies("B")
        {90.0: 0.5, 150.0: 0.5}
    """

    p: Mapping[str, float] = field(default_factory=dict)
    isi: Mapping[str, Latency] = field(default_factory=dict)
    trials: int = 100
    cues: Mapping[str, Cue] | None = None
    params: Overrides = None
    interventions: Sequence[Intervention] = ()

    def __post_init__(self) -> None:
        values: dict[str, Any] = {
            "trials": whole_number("trials", self.trials, 1),
            "params": _checked_params(self.params) or None,
            "interventions": _checked_interventions(self.interventions),
        }
        if self.cues is None:
            only = Cue(self.p, self.isi, 1)
            values |= {"p": only.p, "isi": only.isi, "by_cue": {ONLY_CUE: only}}
        elif len(self.p) or len(self.isi):
            raise InputError("a block takes either p and isi, or cues that each have their own")
        else:
            values["cues"] = _checked_cues(self.cues)
        for name, value in values.items():
            object.__setattr__(self, name, value)

    @cached_property
    def by_cue(self) -> Mapping[str, Cue]:
        """Every cue with its share filled in. A block without `cues` has one, named ""."""
        cues = self.cues or {}
        given = [cue.share for cue in cues.values() if cue.share is not None]
        each = max(0, 1 - sum(given)) / max(1, len(cues) - len(given))
        return {name: replace(c, share=each) if c.share is None else c for name, c in cues.items()}

    @property
    def changes(self) -> list[str]:
        """Its own parameters and its interventions, in words."""
        settings = ", ".join(
            f"{name} = {value:g}" if isinstance(value, float) else f"{name} = {value}"
            for name, value in overrides(self.params).items()
        )
        return list(filter(None, [settings, *map(str, self.interventions)]))

    def latencies(self, event: str) -> Mapping[float, float]:
        """The probability of each latency, given the event, in a block with one cue.

        Args:
            event: Its name.
        """
        if len(self.by_cue) > 1:
            raise InputError("each cue of this block has latencies of its own; see its `cues`")
        return next(iter(self.by_cue.values())).latencies(event)


def _checked_params(given: Overrides) -> dict[str, Any]:
    params = checked_overrides(given)
    if fixed := [name for name in params if name in SAME_IN_ALL_BLOCKS]:
        raise InputError(
            f"{fixed[0]} cannot change between blocks, because it sets a shape, the wiring or the "
            "first state; set it for the whole run"
        )
    return dict(sorted(params.items()))


def _checked_interventions(given: Any) -> tuple[Intervention, ...]:
    several = [] if given is None else listed("interventions", given, MAX_INTERVENTIONS)
    if wrong := [one for one in several if not isinstance(one, Intervention)]:
        raise InputError(f"interventions holds {wrong[0]!r}, not a meetcuda.Intervention")
    return tuple(several)


def _checked_cues(given: Any) -> dict[str, Cue]:
    given = named("cues", given, "cue names")
    if not given:
        raise InputError("cues names no cue")
    check_limit("cues", len(given), MAX_CUES)
    for name, cue in given.items():
        check_event_name(name, "a cue")
        if not isinstance(cue, Cue):
            raise InputError(f"cue {name!r} is {cue!r}, not a meetcuda.Cue")
    shares = [cue.share for cue in given.values() if cue.share is not None]
    total, left_open = sum(shares), len(shares) < len(given)
    if total > 1 + TOLERANCE or (total < 1 - TOLERANCE and not left_open):
        raise InputError(f"the cues' shares sum to {total:g}, not 1")
    return {str(name): cue for name, cue in given.items()}


def check_event_name(name: object, whose: str = "an event") -> None:
    # The two joiners are not "printable", but Persian words and emoji need them.
    visible = name.replace("\u200c", "").replace("\u200d", "") if isinstance(name, str) else ""
    if not visible.strip() or not visible.isprintable():
        raise InputError(f"{whose}'s name must be printable text, not {name!r}")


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
