"""Compiles MEET trials to a program."""

from enum import IntEnum
from typing import Any

import numpy as np

from meetcuda.backends.program import CUE, CUE_SHIFT, Column, Flag, rows
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import Rule
from meetcuda.task.gate import gate_of
from meetcuda.task.trials import Trials


class Part(IntEnum):
    """The rows of a training trial and its test trial."""

    PAUSE = 0
    BASELINE = 1
    CUE = 2
    WAIT = 3
    EVENT = 4
    AFTER_EVENT = 5
    TEST_PAUSE = 6
    TEST_BASELINE = 7
    TEST_CUE = 8
    TEST = 9


LEARNING = [Part.WAIT, Part.EVENT, Part.AFTER_EVENT]
PAUSES = [Part.PAUSE, Part.TEST_PAUSE]


def compile_trials(
    trials: Trials, p: Parameters, rule: Rule, channels: int, probed: np.ndarray | None = None
) -> np.ndarray:
    """A row for each `Part` of each trial, with gates that are open or shut.

    Args:
        probed: (trials,), true where spikes and variables are logged, from the baseline on.
    """
    gate, slot = gate_of(trials, p, rule, channels), np.arange(len(trials))
    came, before, during, taken_back = (
        by_channel @ (1 << np.arange(channels))
        for by_channel in (gate.came, gate.before, gate.during, ~gate.kept)
    )
    deferred = rule.deferred or rule.eligibility
    average, read_identity, learn_identity = (
        flag.value if rule.identity else 0
        for flag in (Flag.AVERAGE, Flag.READ_IDENTITY, Flag.LEARN_IDENTITY)
    )
    learn = np.where(before, Flag.LEARN.value, 0) | average | (Flag.DEFER.value if deferred else 0)
    # The shadow weights gather a deferred rule's changes, or keep what a provisional one restores.
    mark = Flag.MARK.value if deferred or rule.provisional else 0

    baseline, cue = p.steps(p.baseline_ms), p.steps(p.cue_ms)
    parts: dict[Part, dict[str, Any]] = {
        Part.PAUSE: {"steps": trials.jitter_steps[:, 0]},
        Part.BASELINE: {"steps": baseline},
        Part.CUE: {"steps": cue, "inputs": CUE, "flags": mark},
        Part.WAIT: {"steps": gate.onset, "flags": learn, "gate": before, "restore": taken_back},
        Part.EVENT: {
            "steps": gate.offset - gate.onset,
            "flags": learn,
            "gate": during,
            "teacher": came,
            "inputs": came << 1,
        },
        Part.AFTER_EVENT: {
            "steps": p.post_cue_steps - gate.offset,
            "flags": learn | read_identity | learn_identity,
            "gate": during,
            "restore": (1 << channels) - 1 if deferred else 0,
            "label": came,
        },
        Part.TEST_PAUSE: {"steps": trials.jitter_steps[:, 1]},
        Part.TEST_BASELINE: {"steps": baseline},
        Part.TEST_CUE: {"steps": cue, "inputs": CUE},
        Part.TEST: {
            "steps": p.post_cue_steps,
            "flags": average | read_identity,
            "when_at": slot * p.post_cue_steps,
            "what_at": slot,
        },
    }
    program = rows(len(trials) * len(Part)).reshape(len(trials), len(Part), len(Column))
    for part, columns in parts.items():
        for name, values in columns.items():
            program[:, part, Column[name.upper()]] = values
    program[..., Column.FLAGS] |= np.reshape(trials.cue, (-1, 1)) << CUE_SHIFT
    if probed is not None:
        log_in_turn(program, Column.PROBE_AT, probed[:, None] & ~np.isin(list(Part), PAUSES))
    return program.reshape(-1, len(Column))


def log_in_turn(program: np.ndarray, column: Column, chosen: Any, first: int = 0) -> int:
    """Give the rows `program[chosen]` consecutive places in a log, and return where they end."""
    steps = program[..., Column.STEPS][chosen]
    program[..., column][chosen] = first + np.cumsum(steps).reshape(steps.shape) - steps
    return first + int(steps.sum())
