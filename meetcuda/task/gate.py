"""The teacher's window and the gate in each trial. Full runs and shared reservoirs both use it."""

from typing import NamedTuple

import numpy as np

from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import Rule
from meetcuda.task.trials import OMISSION, UNTIMED, Trials

# Under eligibility traces, the height of the one pulse. It is tuned on Figure 7's schedule.
PULSE = 0.5


class Gate(NamedTuple):
    """Times are (trials,), in steps from the cue's end. The rest are (trials, channels).

    Attributes:
        onset, offset: The event's window. Without one, both are the trial's end.
        came: True for the channel of the event that came. Its teacher is 1 in that window.
        before, during, after: How far each channel's gate is open, around that window.
        kept: True where the trial's changes to the timing weights stand.
    """

    onset: np.ndarray
    offset: np.ndarray
    came: np.ndarray
    before: np.ndarray
    during: np.ndarray
    after: np.ndarray
    kept: np.ndarray


def gate_of(trials: Trials, p: Parameters, rule: Rule, channels: int) -> Gate:
    """The gate is open for all until the event starts, and then for the event's channel alone."""
    came = trials.event[:, None] == np.arange(channels)
    # An event without a latency teaches the identity readout alone.
    timed = trials.isi_steps != UNTIMED
    happens = timed & (trials.event != OMISSION)
    onset = np.where(happens, trials.isi_steps, p.post_cue_steps)
    offset = np.where(happens, onset + p.steps(p.event_ms), onset)
    before = np.broadcast_to(timed[:, None], came.shape)
    during = before & came if rule.gated and p.gated else before
    kept = came if rule.provisional else np.ones_like(came)
    return Gate(onset, offset, came, before, during, during * p.gate_after_event, kept)


def is_graded(p: Parameters, rule: Rule) -> bool:
    """Whether the gate is ever between open and shut."""
    return p.gate_after_event != 1 or rule.eligibility


def gate_by_step(gate: Gate, p: Parameters, rule: Rule, factor: np.ndarray) -> np.ndarray:
    """(trials, steps, channels). `factor` (trials, steps) is what interventions do to it."""
    if rule.eligibility:
        # One pulse at the end meets what is left of each step's trace. That sum is the deferred
        # rule under a gate that rises through the trial. Products round alike on every machine.
        decay = np.full(p.post_cue_steps, 1 - p.dt_ms / p.eligibility_ms)
        decay[0] = 1
        pulse = PULSE * gate.after * factor[:, -1:]
        return pulse[:, None] * np.cumprod(decay)[::-1, None]
    step = np.arange(p.post_cue_steps)
    part = (step >= gate.onset[:, None]).astype(int) + (step >= gate.offset[:, None])
    levels = np.stack([gate.before, gate.during, gate.after], axis=1)
    return levels[np.arange(len(part))[:, None], part] * factor[..., None]
