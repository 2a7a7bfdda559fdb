"""Matching presses and choices to trials, and codes for a miss."""

import numpy as np
import pandas as pd
import pytest

import meetcuda
from meetcuda import FitOptions, InputError, TrialOptions
from meetcuda.lab.fit.observed import observe
from meetcuda.lab.trials.api import read_experiment


def events(rows):
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"]).round(3)


def observed(frame, reading=None, event=None, **fitting):
    table, _ = read_experiment(frame, TrialOptions(**reading or {"no_latency": True}))
    return observe(table, FitOptions(of=event, **fitting)).values


def test_a_press_before_its_event_is_timed_from_the_cue():
    rows = events(
        [
            (5 * n + t, 0, label)
            for n in range(3)
            for t, label in ((0, "pair"), (0.6, "left" if n else "right"), (1.5, "win"))
        ]
    )
    options = {"cue": "pair", "events": "win", "response": "left,right"}
    with pytest.raises(InputError, match=r"3 of 3 responses come before.*rt_from=.cue"):
        meetcuda.trials(rows, **options)
    table = meetcuda.trials(rows, rt_from="cue", **options)
    assert table.rt_ms.tolist() == [600] * 3
    assert table.response.tolist() == ["right", "left", "left"]
    assert table.attrs["ledger"]["rows"] == {"read": 9, "used": 9, "left_out": {}}
    reading = {"cue": "pair", "events": "win"}
    assert observed(rows, reading, response="left,right", kind="choice").tolist() == [1, 0, 0]


def test_a_row_that_starts_with_its_stimulus_ends_with_the_response():
    rows = events(
        [(1, 0.1, "A"), (1, 0.35, "answer"), (3, 0.1, "A"), (5, 0.4, "answer"), (5, 0.1, "A")]
    )
    times = meetcuda.trials(rows, stream=True, events="A", response="answer").rt_ms
    np.testing.assert_array_equal(times, [350, np.nan, 400])


@pytest.mark.parametrize(("every", "rt_range"), [(5, (0.1, 1)), (5, None), (1, (0.1, 1))])
def test_slow_presses_in_a_fast_stream_go_to_their_stimuli(every, rt_range):
    random = np.random.default_rng(0)
    onsets, delays = np.cumsum(random.uniform(0.4, 0.7, 100)), random.uniform(0.35, 0.55, 100)
    asked = np.arange(100) % every == 0
    rows = [(t, 0, "target" if on else "other") for t, on in zip(onsets, asked, strict=True)]
    rows += [(t, 0, "press") for t in (onsets + delays)[asked]]
    names = "target,other" if every > 1 else "target"
    options = {"response": "press", "of": "target", "rt_range": rt_range}
    table = meetcuda.trials(events(sorted(rows)), stream=True, events=names, **options)
    np.testing.assert_allclose(table.rt_ms, np.where(asked, 1000 * delays, np.nan), atol=1.01)


@pytest.mark.parametrize(
    ("kind", "values", "missed"),
    [
        ("probability", [0.2, 0.9, -1, 999], [2, 3]),
        ("probability", [20, 90, 99, -1], [3]),
        ("rt", [0.3, 0.4, 999, -999], [2, 3]),
        ("rt", [300, 800, 999, 9999], [3]),
        ("rt", ["[0.3]", "[]", "None", "[0.5]"], [1, 2]),
        ("choice", [1, 2, -1, 2], [2]),
        ("choice", [1, -1, -1, 1], []),
    ],
)
def test_a_code_for_a_miss_is_missing(kind, values, missed):
    found = observed(pd.DataFrame({"event": "A", "r": values}), response="r", kind=kind)
    assert np.flatnonzero(np.isnan(found)).tolist() == missed


def test_a_deadline_is_pointed_out_and_can_be_named():
    frame = pd.DataFrame({"event": "A", "r": [*np.linspace(0.3, 0.9, 30), 2, 2, 2]})
    with pytest.warns(UserWarning, match="missing.*2"):
        observed(frame, response="r", kind="rt")
    assert np.isnan(observed(frame, response="r", kind="rt", missing=2)).sum() == 3


def test_fit_where_leaves_trials_out_of_the_score_alone():
    frame = pd.DataFrame({"event": list("AAABBBAB" * 8), "correct": [1, 1, 1, 0] * 16})
    frame["report"] = (frame.event == "A").ewm(alpha=0.3).mean()
    options = {"response": "report", "kind": "probability", "given": "after", "no_latency": True}
    options |= {"params": {"n_neurons": 40}, "grid": 4}
    scored = meetcuda.fit(frame, fit_where="correct=1", **options)
    blanked = meetcuda.fit(frame.assign(report=frame.report.where(frame.correct == 1)), **options)
    assert scored.drop(columns="missing").equals(blanked.drop(columns="missing"))
    assert set(scored.trials) == {48}
