"""Schedules: blocks in order, or trials as they were given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from meetcuda.arguments import listed, plain, real_number
from meetcuda.errors import InputError, check_known, located
from meetcuda.limits import MAX_BLOCKS, MAX_CUES, MAX_EVENTS, MAX_TRIALS, check_limit
from meetcuda.model.parameters import Parameters, overrides, resolve
from meetcuda.task.blocks import ONLY_CUE, Block, Cue
from meetcuda.task.interventions import Intervention, window_steps

MS_PER_UNIT = {"ms": 1, "s": 1000}
# On the logarithmic time scale, times under the first count alike, and the second is the longest.
LOG_KNEE_MS, LOG_LONGEST_MS = 100, 10_000
_LOG_RANGE = np.log1p(LOG_LONGEST_MS / LOG_KNEE_MS)


def on_log_scale(experiment_ms: Any, span_ms: float) -> Any:
    """In the model, where the longest time falls at `span_ms`."""
    return span_ms * np.log1p(experiment_ms / LOG_KNEE_MS) / _LOG_RANGE


def event_names(events: Any) -> tuple[str, ...]:
    """The names in order. "AB" stands for A and B."""
    return tuple(listed("events", tuple(events) if isinstance(events, str) else events, MAX_EVENTS))


def check_latency(name: str, ms: float, p: Parameters) -> None:
    """Refuse an event that falls between two steps or outlasts the trial."""
    if p.steps(ms, name) + p.steps(p.event_ms) > p.post_cue_steps:
        raise InputError(
            f"{name} is {ms:g} ms, so its window ends at {ms + p.event_ms:g} ms, "
            f"past the trial's end (post_cue_ms is {p.post_cue_ms:g})"
        )


Outcome = tuple[str, float | None] | None
"""An event and its latency in ms (None if that is unknown), or None for an omission."""


def _outcomes(given: Any) -> tuple[Outcome, ...]:
    return tuple(
        None if outcome is None else (plain(outcome[0]), plain(outcome[1]))
        for outcome in listed("trials", given, MAX_TRIALS)
    )


@dataclass(frozen=True)
class Schedule:
    """Blocks in order. `meetcuda.run` makes one from a list of blocks, a name or a file.

    Args:
        blocks: The blocks.
        name: Shown in titles.
        events: The channels' names: by default, in order of first appearance.
        sequence: Every trial's outcome, if they are given and not drawn; see `from_sequence`.
        time_scale: Model time divided by the experiment's time.
        time_unit: The experiment's unit, "ms" or "s".
        cues: The cues' names, if the blocks name any: by default, in order of first appearance.
        cue_sequence: Every trial's cue, beside `sequence`.
        log_span_ms: If model time is the logarithm of the experiment's, where 10 s falls in it.

    Examples:
        >>> schedule = meetcuda.Schedule.from_sequence([("A", 30), None, ("B", 90)], ["A", "B"])
        >>> schedule.trials
        3
    """

    blocks: tuple[Block, ...]
    name: str = "custom"
    events: tuple[str, ...] = ()
    sequence: tuple[Outcome, ...] | None = None
    time_scale: float = 1.0
    time_unit: str = "ms"
    cues: tuple[str, ...] = ()
    cue_sequence: tuple[str, ...] | None = None
    log_span_ms: float | None = None

    LABELS: ClassVar = ("name", "time_scale", "time_unit", "log_span_ms")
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
            "cues": tuple(listed("cues", self.cues, MAX_CUES)),
        }
        for name, value in tidied.items():
            object.__setattr__(self, name, value)
        if not self.blocks:
            raise InputError("the schedule has no blocks")
        for number, block in enumerate(self.blocks, 1):
            if not isinstance(block, Block):
                raise InputError(f"block {number} is {block!r}, not a meetcuda.Block")
        cues = [name for block in self.blocks for name in block.by_cue]
        if ONLY_CUE in cues and len({*cues, *self.cues} - {ONLY_CUE}) > (len(set(cues)) == 1):
            raise InputError("with several cues, every block and file must name its own")
        events = [e for block in self.blocks for cue in block.by_cue.values() for e in cue.p]
        for kind, found, limit in (
            ("event", events, MAX_EVENTS),
            ("cue", filter(None, cues), MAX_CUES),
        ):
            in_blocks = tuple(dict.fromkeys(found))
            object.__setattr__(self, f"{kind}s", names := getattr(self, f"{kind}s") or in_blocks)
            if unknown := [name for name in in_blocks if name not in names]:
                raise InputError(f"{kind} {unknown[0]!r} is not one of {', '.join(names)}")
            check_limit(f"{kind}s", len(names), limit)
        check_limit("trials", self.trials, MAX_TRIALS)
        if self.sequence and self.cue_count > 1 and len(self.cue_sequence or ()) != self.trials:
            raise InputError("given trials with several cues need a cue for each")

    @classmethod
    def from_sequence(
        cls,
        outcomes: Sequence[Outcome],
        events: Sequence[str],
        name: str = "custom",
        cues: Sequence[str] | None = None,
    ) -> "Schedule":
        """Given trials. Their true statistics are unknown, so the target is their frequencies.

        Args:
            outcomes: For each trial, its event and latency in ms, or None for an omission.
            events: The channels' names.
            name: Shown in titles.
            cues: Each trial's cue, if there are several.

        Returns:
            A schedule of one block.
        """
        outcomes, events = _outcomes(outcomes), event_names(events)
        if cues is None:
            only = _frequencies(outcomes, events, len(outcomes))
            return cls((Block(only.p, only.isi, len(outcomes)),), name, events, outcomes)
        shown = tuple(listed("trials", cues, MAX_TRIALS))
        if len(shown) != len(outcomes):
            raise InputError(f"there are {len(outcomes)} outcomes and {len(shown)} cues")
        after: dict[str, list[Outcome]] = {cue: [] for cue in sorted(set(shown))}
        for cue, outcome in zip(shown, outcomes, strict=True):
            after[cue].append(outcome)
        each = {cue: _frequencies(seen, events, len(shown)) for cue, seen in after.items()}
        return cls(
            (Block(trials=len(shown), cues=each),), name, events, outcomes, cue_sequence=shown
        )

    @property
    def cue_count(self) -> int:
        """How many sets of readouts it needs."""
        return max(1, len(self.cues))

    def cues_of(self, block: Block) -> dict[int, Cue]:
        """A block's cues by their place in `cues`.

        Args:
            block: One of `blocks`.
        """
        places = {self.cues.index(name) if name else 0: cue for name, cue in block.by_cue.items()}
        return dict(sorted(places.items()))

    def experiment_time(self, model_ms: Any) -> Any:
        """A time in the model, as a time in the experiment's own unit.

        Args:
            model_ms: A number or an array.
        """
        if self.log_span_ms is None:
            return model_ms / self.time_scale / MS_PER_UNIT[self.time_unit]
        ms = LOG_KNEE_MS * np.expm1(_LOG_RANGE * model_ms / self.log_span_ms)
        return ms / MS_PER_UNIT[self.time_unit]

    def step_length(self, model_ms: Any, dt_ms: float) -> Any:
        """How long a step of the model lasts, in the experiment's own unit.

        Args:
            model_ms: When it starts.
            dt_ms: Its length in the model.
        """
        if self.log_span_ms is None:
            return self.experiment_time(dt_ms)
        return self.experiment_time(model_ms + dt_ms / 2) - self.experiment_time(
            model_ms - dt_ms / 2
        )

    @property
    def scale(self) -> float | str:
        """The time scale as an option gives it: a factor, or "log"."""
        return self.time_scale if self.log_span_ms is None else "log"

    @cached_property
    def trials(self) -> int:
        return sum(block.trials for block in self.blocks)

    def block_parameters(self, p: Parameters) -> list[Parameters]:
        """Those that each block runs under. Blocks that agree share one object.

        Args:
            p: The run's.
        """
        found: dict[tuple[Any, ...], Parameters] = {(): p}
        each = []
        for number, block in enumerate(self.blocks, 1):
            changed = {k: v for k, v in overrides(block.params).items() if v != getattr(p, k)}
            if (key := tuple(changed.items())) not in found:
                with located(f"block {number}"):
                    found[key] = resolve("paper", p.model_dump() | changed)
            each.append(found[key])
        return each

    def check_fits(self, p: Parameters) -> None:
        """Refuse a latency or an intervention that does not fit in a trial.

        Args:
            p: The parameters that set the trial's length and the time step.
        """
        blocks = zip(self.blocks, self.block_parameters(p), strict=True)
        for number, (block, own) in enumerate(blocks, 1):
            with located(f"block {number}"):
                for name, cue in block.by_cue.items():
                    for event, ms in ((e, ms) for e in cue.isi for ms in cue.latencies(e)):
                        check_latency(f"isi({event}){f' of {name}' if name else ''}", ms, own)
                for intervention in block.interventions:
                    window_steps(intervention, own)

    def to_json(self) -> dict[str, Any]:
        """It names only the features that it uses, so that stored runs keep their keys."""
        several = self.cue_count > 1
        blocks = [_block_to_json(block, several) for block in self.blocks]
        cues = {"cues": list(self.cues), "cue_sequence": self.cue_sequence} if several else {}
        sequence = self.sequence and [outcome and list(outcome) for outcome in self.sequence]
        return {
            "events": list(self.events),
            "blocks": blocks,
            "sequence": sequence,
            **cues,
            **{name: value for name in self.LABELS if (value := getattr(self, name)) is not None},
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "Schedule":
        blocks = tuple(map(_block_from_json, stored["blocks"]))
        sequence = stored["sequence"] and tuple(o and tuple(o) for o in stored["sequence"])
        labels = {name: stored[name] for name in cls.LABELS if name in stored}
        cues: dict[str, Any] = {
            name: tuple(stored[name]) for name in ("cues", "cue_sequence") if stored.get(name)
        }
        return cls(blocks, events=tuple(stored["events"]), sequence=sequence, **labels, **cues)


def _frequencies(outcomes: Sequence[Outcome], events: Sequence[str], all_trials: int) -> Cue:
    latencies: dict[str, list[float | None]] = {event: [] for event in events}
    for event, isi in filter(None, outcomes):
        latencies.setdefault(event, []).append(isi)
    return Cue(
        p={event: len(seen) / max(1, len(outcomes)) for event, seen in latencies.items()},
        isi={
            e: [ms for ms in seen if ms is not None] or 0 for e, seen in latencies.items() if seen
        },
        share=len(outcomes) / max(1, all_trials),
    )


def _block_to_json(block: Block, several_cues: bool) -> dict[str, Any]:
    if several_cues:
        cues = {name: cue.to_json() | {"share": cue.share} for name, cue in block.by_cue.items()}
        statistics = {"cues": cues}
    else:
        statistics = next(iter(block.by_cue.values())).to_json()
    own = {"params": block.params, "interventions": [one.to_json() for one in block.interventions]}
    return {"trials": block.trials, **statistics, **{name: v for name, v in own.items() if v}}


def _block_from_json(stored: Mapping[str, Any]) -> Block:
    own = {
        "trials": stored["trials"],
        "params": stored.get("params"),
        "interventions": [Intervention(**one) for one in stored.get("interventions", ())],
    }
    if "cues" in stored:
        return Block(cues={name: Cue.from_json(cue) for name, cue in stored["cues"].items()}, **own)
    only = Cue.from_json(stored)
    return Block(only.p, only.isi, **own)


def describe_scale(scale: float | str) -> str:
    if isinstance(scale, str):
        return "Model time is the logarithm of experiment time."
    return f"Model time is experiment time × {scale:g}."
