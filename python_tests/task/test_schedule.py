import numpy as np
import pytest
from hypothesis import given, strategies as st

import meetcuda
from meetcuda import Block, InputError, Parameters, Schedule
from meetcuda.task import scoring
from meetcuda.task.builtin import FIG8_ORDER, SCHEDULES
from meetcuda.task.trials import OMISSION, draw_trials

RICH = Block({"A": 0.5, "B": 0.3}, {"A": {30: 0.8, 160: 0.2}, "B": 90}, 1000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"A": 0.7, "B": 0.5}, {"A": 1, "B": 2}), r"p\(A\) \+ p\(B\) is 1.2, more than 1"),
        (({"A": 1.5}, {"A": 1}), r"p\(A\) is 1.5, more than 1"),
        (({"A": 1}, {"A": -5}), r"isi\(A\) is -5, below 0"),
        (({"A": 1}, {}), "has a probability but no isi"),
        (({"A": 1}, {"A": 1, "B": 2}), "has an isi but no probability"),
        (({"A": 1}, {"A": {30: 0.5, 60: 0.2}}), "sum to 0.7"),
        (({"A": 1}, {"A": []}), "sum to 0"),
        (({"A": 1}, {"A": 30}, 0), "trials is 0"),
        (({"": 1}, {"": 30}), "printable text"),
        ((0.5, 30), "must map event names"),
    ],
)
def test_a_bad_block_is_refused_where_it_is_made(arguments, message):
    with pytest.raises(InputError, match=message):
        Block(*arguments)


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (Block({"A": 1}, {"A": 180}), "block 2: .* ends at 210 ms, past the trial's end"),
        (Block({"A": 1}, {"A": 30.5}), "block 2: .* no multiple of dt_ms"),
        (Block({"A": 1}, {"A": 30}, 10**6), "limit of 1,000,000"),
        (Block(dict.fromkeys("CDEFGHI", 0), {}), "9 events is more than the limit of 8"),
        ("fig7", "block 2 is 'fig7', not a meetcuda.Block"),
    ],
)
def test_a_block_that_does_not_fit_is_refused(block, message):
    with pytest.raises(InputError, match=message):
        meetcuda.run([RICH, block])


def shares(trials):
    outcomes = ((0, 30), (0, 160), (1, 90), (OMISSION, 0))
    return [np.mean((trials.event == e) & (trials.isi_steps == ms)) for e, ms in outcomes]


def test_outcomes_follow_their_probabilities():
    drawn = draw_trials(Schedule((RICH,)), Parameters(), 0)
    exact = draw_trials(Schedule((RICH,)), Parameters(event_draw="exact"), 0)
    assert shares(drawn) == pytest.approx([0.4, 0.1, 0.3, 0.2], abs=0.045)
    assert shares(exact) == [0.4, 0.1, 0.3, 0.2]
    assert len(set(exact.event[:20])) > 1, "exact proportions are still shuffled"
    assert (drawn.jitter_steps.min(), drawn.jitter_steps.max()) == (0, 200)


def test_the_target_and_the_rmse_window_follow_the_task():
    schedule, p = Schedule((RICH,)), Parameters()
    (target,) = scoring.block_targets(schedule, p)
    assert target[[29, 30, 59, 60, 160, 189, 190], 0] == pytest.approx(
        [0, 0.4, 0.4, 0, 0.1, 0.1, 0]
    )
    assert scoring.rmse_steps(schedule, p) == 190
    assert scoring.rmse_steps(SCHEDULES["fig4a"], p) == 150
    assert scoring.rmse_steps(SCHEDULES["fig4a"], Parameters(dt_ms=0.5)) == 300


@pytest.mark.parametrize("forgetting", [0, 0.2])
def test_the_observer_is_a_weighted_count(forgetting):
    p = Parameters(observer_forgetting=forgetting)
    trials = draw_trials(Schedule((RICH,)), p, 1)[:50]
    what, prediction = scoring.observe(scoring.new_tally(p, 2), trials, p)
    weights = (1 - forgetting) ** np.arange(50)[::-1]
    assert what[-1, 1] == pytest.approx(np.average(trials.event == 1, weights=weights))
    late = np.average(trials.isi_steps == 160, weights=weights)
    assert prediction[-1, 170, 0] == pytest.approx(late)


def test_figure_8_visits_each_condition_once_in_each_third():
    assert np.sort(np.reshape(FIG8_ORDER, (3, 20))).tolist() == [list(range(20))] * 3


@given(st.lists(st.none() | st.tuples(st.sampled_from("AB"), st.integers(0, 170)), min_size=1))
def test_a_given_sequence_survives_json_and_is_run_as_given(outcomes):
    schedule = Schedule.from_json(Schedule.from_sequence(outcomes, "AB").to_json())
    trials = draw_trials(schedule, Parameters(), 0)
    pairs = zip(trials.event, trials.isi_steps, strict=True)
    assert [None if event == OMISSION else ("AB"[event], ms) for event, ms in pairs] == outcomes
