"""The program, spelled out step by step, against the trial as docs/model.md describes it."""

import numpy as np
import pytest

import meetcuda
from helpers import quick_run
from meetcuda.backends.program import CUE, Column, Flag
from meetcuda.model.rules import RULES
from meetcuda.task.program import compile_trials
from meetcuda.task.trials import Trials


def by_step(rule, event):
    trial = Trials(*map(np.array, ([0], [event], [90], [[7, 11]])))
    program = compile_trials(trial, meetcuda.Parameters(), RULES[rule], 2)
    return np.repeat(program, program[:, Column.STEPS], axis=0)


def steps_where(mask):
    return np.flatnonzero(mask).tolist()


@pytest.mark.parametrize("rule", RULES)
def test_a_trial_with_event_b(rule):
    steps, offset, test_offset = by_step(rule, 1), 7 + 130, 7 + 330 + 11 + 130
    assert len(steps) == test_offset + 200
    cues = [*range(offset - 30, offset), *range(test_offset - 30, test_offset)]
    assert steps_where(steps[:, Column.INPUTS] & CUE) == cues
    assert steps_where(steps[:, Column.FLAGS] & Flag.LEARN) == list(range(offset, offset + 200))
    assert steps_where(steps[:, Column.TEACHER] == 0b10) == list(range(offset + 90, offset + 120))
    after = 0b11 if rule in ("offline", "single") else 0b10
    assert steps[offset : offset + 200, Column.GATE].tolist() == [0b11] * 90 + [after] * 110


def test_an_omission_has_no_teacher_and_keeps_the_gate_open():
    steps = by_step("hebbian", -1)
    assert not steps[:, Column.TEACHER].any()
    assert len(steps_where(steps[:, Column.GATE] == 0b11)) == 200


def test_calibrated_changes_only_the_timing_of_the_event_that_came():
    result = quick_run(20, rule="calibrated", record=meetcuda.Recording(weights=True)).isel(seed=0)
    changed = (result.weights.sel(pathway="when").diff("trial") != 0).any("pool_neuron")
    assert set(result.event.values) == {-1, 0, 1}
    np.testing.assert_array_equal(changed, result.event.values[1:, None] == [0, 1])
