"""Draws each trial's event, latency and jitter."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from meetcuda.model.parameters import Parameters
from meetcuda.model.streams import Purpose, stream
from meetcuda.task.blocks import TOLERANCE, Cue
from meetcuda.task.schedule import Schedule

OMISSION = -1
UNTIMED = -1
PHASES = ("train", "test")


@dataclass(frozen=True)
class Trials:
    """One entry a trial.

    Attributes:
        block: Its block's place in the schedule.
        event: A channel, or OMISSION.
        isi_steps: The event's latency; 0 for an omission, and UNTIMED if it is unknown.
        jitter_steps: (trials, 2), before the training trial and before its test trial.
        cue: Its cue's place in the schedule's.
    """

    block: np.ndarray
    event: np.ndarray
    isi_steps: np.ndarray
    jitter_steps: np.ndarray
    cue: np.ndarray = field(default_factory=lambda: np.zeros(1, np.int32))

    def __post_init__(self) -> None:
        if len(self.cue) != len(self):
            object.__setattr__(self, "cue", np.broadcast_to(self.cue, len(self)))

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, part: slice) -> "Trials":
        return Trials(*(values[part] for values in vars(self).values()))


def draw_trials(schedule: Schedule, p: Parameters, seed: int, first_block: int = 0) -> Trials:
    """Each block has its own streams, so a schedule run in parts draws the same trials."""
    outcomes, jitters = [], []
    blocks = zip(schedule.blocks, schedule.block_parameters(p), strict=True)
    for number, (block, own) in enumerate(blocks, first_block):
        draws = stream(seed, Purpose.JITTER, number).random((block.trials, len(PHASES)))
        whole_ms = np.floor(draws * (int(own.jitter_ms) + 1))
        jitters.append(np.floor(whole_ms / p.dt_ms + 1e-9).astype(np.int32))
        if schedule.sequence is None:
            outcomes.append(
                _draw_block(
                    schedule.cues_of(block), block.trials, schedule.events, own, seed, number
                )
            )
    if schedule.sequence is not None:
        outcomes.append(_given(schedule, p))
    event, isi_steps, cue = np.concatenate(outcomes).T
    return Trials(block_of_trial(schedule), event, isi_steps, np.concatenate(jitters), cue)


def _given(schedule: Schedule, p: Parameters) -> np.ndarray:
    table = np.zeros((schedule.trials, 3), np.int32)
    table[:, :2] = [
        (schedule.events.index(o[0]), UNTIMED if o[1] is None else p.steps(o[1]))
        if o
        else (OMISSION, 0)
        for o in schedule.sequence or ()
    ]
    if schedule.cue_count > 1:
        table[:, 2] = [schedule.cues.index(cue) for cue in schedule.cue_sequence or ()]
    return table


def block_of_trial(schedule: Schedule) -> np.ndarray:
    counts = [block.trials for block in schedule.blocks]
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def _draw_block(
    cues: dict[int, Cue],
    trials: int,
    events: tuple[str, ...],
    p: Parameters,
    seed: int,
    number: int,
) -> np.ndarray:
    """(trials, 3): the channel, the latency in steps and the cue."""
    table = np.full((trials, 3), next(iter(cues)), np.int32)
    if len(cues) > 1:
        shares = {place: cue.share or 0.0 for place, cue in cues.items()}
        table[:, 2] = _choose(shares, stream(seed, Purpose.CUE_ORDER, number).random(trials), p)
    draws = stream(seed, Purpose.EVENTS, number).random(trials)
    for place, cue in cues.items():
        chances = {
            (channel, p.steps(ms)): cue.p[event] * share
            for channel, event in enumerate(events)
            for ms, share in cue.latencies(event).items()
        }
        if (omitted := 1 - sum(cue.p.values())) > TOLERANCE:
            chances[OMISSION, 0] = omitted
        own = table[:, 2] == place
        table[own, :2] = _choose(chances, draws[own], p)
    return table


def _choose(chances: dict[Any, float], draws: np.ndarray, p: Parameters) -> np.ndarray:
    if p.event_draw == "exact":
        # Evenly spaced quantiles in random order give every outcome its share to within a trial.
        draws = (np.argsort(draws, kind="stable") + 0.5) / len(draws)
    edges = np.cumsum(list(chances.values()))
    return np.array(list(chances), np.int32)[np.searchsorted(edges / edges[-1], draws, "right")]
