"""The rows' order stands unless every clock and counter agrees on another."""

import numpy as np
import pandas as pd
import pytest

import meetcuda

N = 40
SHUFFLED = np.random.default_rng(0).permutation(N)
FORWARD = {
    "trials.thisN": np.arange(N),
    "trials.thisTrialN": np.arange(N) % 10,
    "arrow.started": 12 + 2.5 * np.arange(N),
    "Target.OnsetTime": 9000 + 2500 * np.arange(N),
    "onset": 2.5 * np.arange(N),
    "timestamp": pd.date_range("2020-01-01", periods=N, freq="3s").astype(str),
    "flip": 3.1 * np.arange(N),
    "block": np.arange(N) // 10,
}
# Each design's options, and the rows that one trial takes.
DESIGNS = {
    "stream": ({"stream": True}, [(0, "tone")]),
    "cued": ({"cue": "cue"}, [(0, "cue"), (0.3, "tone")]),
    "rows": ({"event_column": "trial_type", "no_latency": True}, [(0, "tone")]),
}


def trials(**columns):
    return pd.DataFrame({"event": "A", "isi": 500, "item": np.arange(N)} | columns)


def laid_out(onsets, design, **columns):
    each = pd.DataFrame({"onset": onsets, "duration": 0, "item": range(len(onsets))} | columns)
    rows = [each.assign(onset=onsets + t, trial_type=label) for t, label in DESIGNS[design][1]]
    return pd.concat(rows).sort_index(kind="stable").round(3)


@pytest.mark.parametrize("witness", FORWARD)
def test_one_count_does_not_overrule_another_clock_or_count(witness, recwarn):
    with pytest.warns(UserWarning, match=f"'trial_num' and '{witness}' disagree"):
        table = meetcuda.trials(trials(trial_num=SHUFFLED, **{witness: FORWARD[witness]}))
    assert table.item.tolist() == list(range(N))


def test_rows_are_sorted_where_all_agree():
    by_speed = trials(response_time=SHUFFLED**3 / 5e4, **FORWARD).sort_values("response_time")
    for frame in (by_speed, by_speed.drop(columns="onset")):
        assert meetcuda.trials(frame).item.tolist() == list(range(N))


def test_rows_stand_where_two_columns_want_different_orders():
    with pytest.warns(UserWarning, match="'onset' and 'trial' disagree"):
        table = meetcuda.trials(trials(onset=3.0 * SHUFFLED, trial=SHUFFLED[::-1]))
    assert table.item.tolist() == list(range(N))


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(
    ("column", "first"),
    [(None, 40), ("colour", 40), ("block", 40), ("trial", 40), ("block", 3), ("trial", 3)],
)
def test_two_clocks_are_not_shuffled_together(design, column, first, recwarn):
    random = np.random.default_rng(1)
    for _ in range(6):
        gaps = random.uniform(1, 2, (2, 40)) + 30 * (random.random((2, 40)) < 0.1)
        onsets = np.r_[gaps[0, :first].cumsum() + 1, gaps[1].cumsum()]
        items = np.arange(len(onsets))
        more = {column: items if column == "trial" else (items >= first) + 1} if column else {}
        table = meetcuda.trials(laid_out(onsets, design, **more), **DESIGNS[design][0])
        assert table.item.tolist() == items.tolist()


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize(("kinds", "longest"), [(2, 1), (2, 3), (4, 4), (6, 2)])
def test_a_file_sorted_by_condition_is_put_back(design, kinds, longest):
    random = np.random.default_rng(2)
    for _ in range(6):
        onsets = random.uniform(1, longest, 72).cumsum()
        rows = laid_out(onsets, design, colour=random.permutation(np.arange(72) % kinds))
        table = meetcuda.trials(rows.sort_values("colour", kind="stable"), **DESIGNS[design][0])
        assert table.item.tolist() == list(range(72))


def test_the_order_of_files_matters_only_within_a_model(tmp_path):
    for person in (1, 10, 2):
        trials(who=person).to_csv(tmp_path / f"p{person}.csv", index=False)
    files = sorted(tmp_path.iterdir())
    assert meetcuda.trials(files, by="who").group.max() == 3
    with pytest.warns(UserWarning, match="alphabetical and not that of their numbers"):
        meetcuda.trials(files)


def test_latencies_that_are_a_clock_or_outlast_their_trials_are_named():
    onsets = 10_000 + 4000 * np.arange(N)
    with pytest.raises(meetcuda.InputError, match=r"keep rising.*event_onset_column="):
        meetcuda.trials(trials(onset=onsets, isi=onsets + 400))
    with pytest.warns(UserWarning, match="keep rising"):
        meetcuda.trials(trials(isi=onsets + 400))
    with pytest.warns(UserWarning, match="row 3.*on 1 trial the event comes after the next"):
        meetcuda.trials(trials(onset=onsets, isi=np.where(np.arange(N) == 3, 5000, 400)))


@pytest.mark.parametrize("design", DESIGNS)
def test_runs_that_are_each_sorted_by_condition_are_put_back(design):
    random = np.random.default_rng(3)
    onsets = random.uniform(2, 3, (3, N)).cumsum(axis=1).ravel()
    colour = random.integers(2, size=3 * N)
    rows = laid_out(onsets, design, run=np.arange(3 * N) // N, colour=colour)
    table = meetcuda.trials(rows.sort_values(["run", "colour"]), **DESIGNS[design][0])
    assert table.item.tolist() == list(range(3 * N))
    assert table.run.tolist() == (table.source_run + 1).tolist()


@pytest.mark.parametrize("design", DESIGNS)
def test_runs_that_were_sorted_into_each_other_are_named(design):
    onsets = np.r_[3.0 * np.arange(N), 3.0 * np.arange(N) + 1]
    rows = laid_out(onsets, design, run=np.arange(2 * N) // N).sort_values("onset")
    with pytest.warns(UserWarning, match="go back and forth in 'run'"):
        meetcuda.trials(rows, **DESIGNS[design][0])
    assert meetcuda.trials(rows.sort_values(["run", "onset"]), **DESIGNS[design][0]).run.max() == 2


def test_a_blank_does_not_hide_the_order(recwarn):
    counts = np.where(np.arange(N) == 5, np.nan, np.arange(N))
    meetcuda.trials(trials(trial=counts))
    assert not recwarn.list
    table = meetcuda.trials(trials(trial=np.arange(N), onset=3.0 * counts).iloc[SHUFFLED])
    assert table.item.tolist() == list(range(N))
    assert ["without an onset" in str(note.message) for note in recwarn] == [True]
    with pytest.warns(UserWarning, match="'trial' have blanks and are out of order"):
        meetcuda.trials(trials(trial=counts).iloc[SHUFFLED])


def test_labels_are_not_taken_for_people():
    rows = trials(event=np.repeat(["A", "B"], N // 2), trial=np.arange(N) % 20)
    with pytest.warns(UserWarning, match="sorted by their labels"):
        meetcuda.trials(rows)
