"""Compiles trials to a program: the table of constant segments that a kernel runs."""

from enum import IntEnum, IntFlag
from typing import Any

import numpy as np

from meetcuda.parameters import Parameters
from meetcuda.rules import Rule
from meetcuda.task.trials import OMISSION, Trials


class Column(IntEnum):
    """A row's fields; `Row` in csrc/layout.h explains each."""

    STEPS = 0
    FLAGS = 1
    INPUTS = 2
    TEACHER = 3
    GATE = 4
    RESTORE = 5
    LABEL = 6
    WHEN_AT = 7
    WHAT_AT = 8
    PROBE_AT = 9


class Flag(IntFlag):
    LEARN = 1
    DEFER = 2
    AVERAGE = 4
    MARK = 8
    READ_IDENTITY = 16
    LEARN_IDENTITY = 32


CUE = 1
"""The cue's bit among the inputs. The channels' stimuli follow it."""
NOT_LOGGED = -1
ROWS_PER_TRIAL = 10


def rows(count: int = 1, **columns: Any) -> np.ndarray:
    """(count, 10) rows with the named columns set. Left alone, a row does nothing."""
    table = np.zeros((count, len(Column)), np.int32)
    table[:, [Column.WHEN_AT, Column.WHAT_AT, Column.PROBE_AT]] = NOT_LOGGED
    for name, values in columns.items():
        table[:, Column[name.upper()]] = values
    return table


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
    wait = np.where(happens, trials.isi_steps, p.post_cue_steps)
    event = np.where(happens, p.steps(p.event_ms), 0)

    average = Flag.AVERAGE if rule.identity else 0
    learn = Flag.LEARN | average | (Flag.DEFER if rule.deferred else 0)
    read_identity = Flag.READ_IDENTITY if rule.identity else 0
    learn_identity = Flag.READ_IDENTITY | Flag.LEARN_IDENTITY if rule.identity else 0
    mark = Flag.MARK if rule.deferred or rule.provisional else 0
    taken_back = everyone & ~chosen if rule.provisional else 0
    applied = everyone if rule.deferred else 0

    baseline = rows(count, steps=p.steps(p.baseline_ms))
    slot = np.arange(count)
    segments = [
        rows(count, steps=trials.jitter_steps[:, 0]),
        baseline,
        rows(count, steps=p.steps(p.cue_ms), inputs=CUE, flags=mark),
        rows(count, steps=wait, flags=learn, gate=everyone, restore=taken_back),
        rows(count, steps=event, flags=learn, gate=gate, teacher=chosen, inputs=chosen << 1),
        rows(
            count,
            steps=p.post_cue_steps - wait - event,
            flags=learn | learn_identity,
            gate=gate,
            restore=applied,
            label=chosen,
        ),
        rows(count, steps=trials.jitter_steps[:, 1]),
        baseline,
        rows(count, steps=p.steps(p.cue_ms), inputs=CUE),
        rows(
            count,
            steps=p.post_cue_steps,
            flags=average | read_identity,
            when_at=slot * p.post_cue_steps,
            what_at=slot,
        ),
    ]
    program = np.stack(segments, axis=1)
    if probed is not None:
        _log_in_turn(program, probed[:, None] & _AFTER_JITTER)
    return program.reshape(count * ROWS_PER_TRIAL, len(Column))


_AFTER_JITTER = ~np.isin(np.arange(ROWS_PER_TRIAL), (0, 6))


def _log_in_turn(program: np.ndarray, logged: np.ndarray) -> None:
    steps = program[logged, Column.STEPS]
    program[logged, Column.PROBE_AT] = np.cumsum(steps) - steps
