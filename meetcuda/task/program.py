"""Compiles MEET trials to a program."""

from typing import Any

import numpy as np

from meetcuda.backends.program import CUE, CUE_SHIFT, Column, Flag, rows
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import Rule
from meetcuda.task.trials import OMISSION, UNTIMED, Trials

ROWS_PER_TRIAL = 10


def compile_trials(
    trials: Trials, p: Parameters, rule: Rule, channels: int, probed: np.ndarray | None = None
) -> np.ndarray:
    """Ten rows for each training trial and its test trial.

    Args:
        probed: (trials,), true where spikes and variables are logged, from the baseline on.
    """
    count = len(trials)
    happens = trials.event != OMISSION
    everyone = (1 << channels) - 1
    chosen = np.where(happens, 1 << trials.event.clip(min=0), 0)
    gate = chosen if rule.gated and p.gated else everyone
    # An event without a latency teaches the identity readout alone.
    untimed = trials.isi_steps == UNTIMED
    wait = np.where(happens & ~untimed, trials.isi_steps, p.post_cue_steps)
    event = np.where(happens & ~untimed, p.steps(p.event_ms), 0)

    average = Flag.AVERAGE if rule.identity else 0
    learn = Flag.LEARN.value * ~untimed | int(average | (Flag.DEFER if rule.deferred else 0))
    read_identity = Flag.READ_IDENTITY if rule.identity else 0
    learn_identity = Flag.READ_IDENTITY | Flag.LEARN_IDENTITY if rule.identity else 0
    mark = Flag.MARK if rule.deferred or rule.provisional else 0
    taken_back = everyone & ~chosen if rule.provisional else 0
    applied = everyone if rule.deferred else 0

    slot, baseline, cue = np.arange(count), p.steps(p.baseline_ms), p.steps(p.cue_ms)
    rest = p.post_cue_steps - wait - event
    segments: list[dict[str, Any]] = [
        {"steps": trials.jitter_steps[:, 0]},
        {"steps": baseline},
        {"steps": cue, "inputs": CUE, "flags": int(mark)},
        {"steps": wait, "flags": learn, "gate": everyone, "restore": taken_back},
        {"steps": event, "flags": learn, "gate": gate, "teacher": chosen, "inputs": chosen << 1},
        {
            "steps": rest,
            "flags": learn | int(learn_identity),
            "gate": gate,
            "restore": applied,
            "label": chosen,
        },
        {"steps": trials.jitter_steps[:, 1]},
        {"steps": baseline},
        {"steps": cue, "inputs": CUE},
        {
            "steps": p.post_cue_steps,
            "flags": int(average | read_identity),
            "when_at": slot * p.post_cue_steps,
            "what_at": slot,
        },
    ]
    program = rows(count * ROWS_PER_TRIAL).reshape(count, ROWS_PER_TRIAL, len(Column))
    for place, segment in enumerate(segments):
        for name, values in segment.items():
            program[:, place, Column[name.upper()]] = values
    if p.gate_after_event != 1:
        table = trials.event.clip(min=0) * (rule.gated and p.gated)
        program[:, _AFTER_EVENT, Column.WHEN_AT] = (count + table) * p.post_cue_steps
    program[..., Column.FLAGS] |= np.reshape(trials.cue, (-1, 1)) << CUE_SHIFT
    if probed is not None:
        _log_in_turn(program, probed[:, None] & _AFTER_JITTER)
    return program.reshape(count * ROWS_PER_TRIAL, len(Column))


def gates_after_events(p: Parameters, rule: Rule, channels: int) -> np.ndarray:
    """(steps, channels): the real-valued gates that follow the test trials in the signals.

    A row's own gate is open or shut. So the row after an event points here, where each channel has
    a trial's length in which it alone is partly open.
    """
    if p.gate_after_event == 1:
        return np.zeros((0, channels))
    tables = np.eye(channels) if rule.gated and p.gated else np.ones((1, channels))
    return p.gate_after_event * tables.repeat(p.post_cue_steps, axis=0)


_AFTER_EVENT = 5
_AFTER_JITTER = ~np.isin(np.arange(ROWS_PER_TRIAL), (0, 6))


def _log_in_turn(program: np.ndarray, logged: np.ndarray) -> None:
    steps = program[logged, Column.STEPS]
    program[logged, Column.PROBE_AT] = np.cumsum(steps) - steps
