"""MEET trials for readouts that share a reservoir."""

from typing import NamedTuple

import numpy as np

from meetcuda.backends.program import CUE, Column, rows
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import Rule
from meetcuda.task.gate import gate_of
from meetcuda.task.trials import Trials

ROWS_PER_PHASE = 4


class Lessons(NamedTuple):
    """`Span` and `Teaching` in csrc/readouts.h, each as (channels, trials, fields)."""

    spans: np.ndarray
    teaching: np.ndarray


def can_share_reservoir(p: Parameters, rule: Rule) -> bool:
    """Whether the spikes depend on the seed and the pauses alone, and readouts learn apart."""
    return not (p.feedback_gain or p.stimulus_gain or rule.least_squares or rule.eligibility)


def reservoir_program(jitter_steps: np.ndarray, p: Parameters) -> np.ndarray:
    """The cues and pauses of (trials, phases), with each wait for an event logged in turn."""
    phases = jitter_steps.size
    program = rows(phases * ROWS_PER_PHASE).reshape(phases, ROWS_PER_PHASE, -1)
    program[..., Column.STEPS] = 0, p.steps(p.baseline_ms), p.steps(p.cue_ms), p.post_cue_steps
    program[:, 0, Column.STEPS] = jitter_steps.ravel()
    program[:, 2, Column.INPUTS] = CUE
    program[:, 3, Column.WHEN_AT] = np.arange(phases) * p.post_cue_steps
    return program.reshape(phases * ROWS_PER_PHASE, -1)


def _lessons(spans: list[np.ndarray | int], teaching: list[np.ndarray | int]) -> Lessons:
    fields = np.broadcast_arrays(*spans, *teaching)
    return Lessons(
        np.stack(fields[:3], -1).astype(np.int32), np.stack(fields[3:], -1).astype(np.float32)
    )


def identity_lessons(trials: Trials, channels: int) -> Lessons:
    """The identity readout sees one step, which is the trial's mean trace."""
    return _lessons([trials.cue, 0, 1], [trials.event == np.arange(channels)[:, None], 0, 1, 0])


def timing_lessons(trials: Trials, p: Parameters, rule: Rule, channels: int) -> Lessons:
    gate = gate_of(trials, p, rule, channels)
    # What a provisional rule gives back at the onset, nothing has read. So it need not be learned.
    teaching = (gate.came, gate.before & gate.kept, gate.during, gate.after)
    return _lessons([trials.cue, gate.onset, gate.offset], [values.T for values in teaching])
