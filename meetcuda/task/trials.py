"""Draws each trial's event, latency and jitter."""

from dataclasses import dataclass

import numpy as np

from meetcuda.parameters import Parameters
from meetcuda.streams import Purpose, stream
from meetcuda.task.schedule import TOLERANCE, Block, Schedule

OMISSION = -1
PHASES = ("train", "test")


@dataclass(frozen=True)
class Trials:
    """One entry a trial.

    Attributes:
        block: Its block's place in the schedule.
        event: A channel, or OMISSION.
        isi_steps: The event's latency; 0 for an omission.
        jitter_steps: (trials, 2), before the training trial and before its test trial.
    """

    block: np.ndarray
    event: np.ndarray
    isi_steps: np.ndarray
    jitter_steps: np.ndarray

    def __len__(self) -> int:
        return len(self.event)

    def __getitem__(self, part: slice) -> "Trials":
        return Trials(*(values[part] for values in vars(self).values()))


def draw_trials(schedule: Schedule, p: Parameters, seed: int, first_block: int = 0) -> Trials:
    """Each block has its own streams, so a schedule run in parts draws the same trials."""
    outcomes, jitters = [], []
    for number, block in enumerate(schedule.blocks, first_block):
        draws = stream(seed, Purpose.JITTER, number).random((block.trials, len(PHASES)))
        whole_ms = np.floor(draws * (int(p.jitter_ms) + 1))
        jitters.append(np.floor(whole_ms / p.dt_ms + 1e-9).astype(np.int32))
        if schedule.sequence is None:
            draws = stream(seed, Purpose.EVENTS, number).random(block.trials)
            outcomes.append(_draw_outcomes(block, schedule.events, p, draws))
    if schedule.sequence is not None:
        given = [
            (schedule.events.index(outcome[0]), p.steps(outcome[1])) if outcome else (OMISSION, 0)
            for outcome in schedule.sequence
        ]
        outcomes.append(np.array(given, np.int32))
    event, isi_steps = np.concatenate(outcomes).T
    return Trials(block_of_trial(schedule), event, isi_steps, np.concatenate(jitters))


def block_of_trial(schedule: Schedule) -> np.ndarray:
    counts = [block.trials for block in schedule.blocks]
    return np.repeat(np.arange(len(counts), dtype=np.int32), counts)


def _draw_outcomes(
    block: Block, events: tuple[str, ...], p: Parameters, draws: np.ndarray
) -> np.ndarray:
    """(trials, 2): the channel and the latency in steps."""
    chances = {
        (channel, p.steps(ms)): block.p[event] * share
        for channel, event in enumerate(events)
        for ms, share in block.latencies(event).items()
    }
    if (omitted := 1 - sum(block.p.values())) > TOLERANCE:
        chances[OMISSION, 0] = omitted
    if p.event_draw == "exact":
        # Evenly spaced quantiles in random order give every outcome its share to within a trial.
        draws = (np.argsort(draws, kind="stable") + 0.5) / len(draws)
    edges = np.cumsum(list(chances.values()))
    return np.array(list(chances), np.int32)[np.searchsorted(edges / edges[-1], draws, "right")]
