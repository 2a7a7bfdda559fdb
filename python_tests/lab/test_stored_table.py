"""A table's visible cells are the truth, and it is selected and checked as a raw file is."""

import numpy as np
import pandas as pd
import pytest

import meetcuda
from meetcuda.lab.trials.api import read_experiment
from meetcuda.lab.trials.stored_trials import save_trials

TINY = {"seeds": 0, "params": {"n_neurons": 20}, "preset": "steady"}
WHAT_HAPPENED = ["group", "trial", "cue", "event", "isi_ms", "channel"]
CUED = {"cue": "cue", "events": "tone,flash"}


def cued(labels=("tone", "flash", "tone") * 4):
    rows = [
        (4 * n + 10 + delay, 0.2, label)
        for n, event in enumerate(labels)
        for delay, label in ((0, "cue"), (1, event), (1.5, "press"))
    ]
    return pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])


def stream(**columns):
    labels = ["low", "high", "low", "omission", "odd", "low", "high"] * 3
    onsets = np.random.default_rng(0).uniform(1, 2, 21).cumsum().round(3)
    kinds = np.where(np.isin(np.arange(21), [0, 5, 6, 10, 15]), "catch", "main")
    frame = pd.DataFrame({"onset": onsets, "duration": 0.1, "trial_type": labels, "kind": kinds})
    return frame.assign(**columns)


def bare(table):
    table = table.copy()
    table.attrs = {}
    return table


@pytest.mark.filterwarnings("ignore:where= removed")
@pytest.mark.parametrize("design", [{}, {"transitions": True}, {"isi_column": "wait"}])
@pytest.mark.parametrize(
    "selection", [{"where": "kind=main"}, {"where": "trial_type!=odd"}, {"where": "onset>9"}]
)
def test_a_selection_gives_the_same_trials_raw_or_stored(design, selection):
    raw = stream(wait=900)
    expected = meetcuda.trials(raw, stream=True, **design, **selection)[WHAT_HAPPENED]
    table = meetcuda.trials(raw, stream=True, **design)
    for stored in (table, bare(table)):
        pd.testing.assert_frame_equal(meetcuda.trials(stored, **selection)[WHAT_HAPPENED], expected)


def test_groups_of_a_stream_wait_from_their_own_stimuli():
    raw = meetcuda.trials(stream(), stream=True, by="kind")
    stored = meetcuda.trials(meetcuda.trials(stream(), stream=True), by="kind")
    pd.testing.assert_frame_equal(stored[WHAT_HAPPENED], raw[WHAT_HAPPENED])


@pytest.mark.parametrize(
    ("rows", "label", "events"),
    [
        ([1], "none", ["tone", "flash"]),
        ([1], "omission", ["tone", "flash"]),
        ([1, 4, 7, 10], "none", ["tone"]),
        ([1, 4, 7, 10], "tone", ["tone"]),
        ([1, 4, 7, 10], "beam", ["tone", "beam"]),
        ([0], "beam", ["tone", "flash", "beam"]),
    ],
)
def test_an_edited_event_beats_its_channel_and_the_attrs(rows, label, events):
    table = meetcuda.trials(cued(), **CUED)
    table.loc[rows, "event"] = label
    for stored in (table, bare(table)):
        assert meetcuda.trials(stored).attrs["meetcuda"]["events"] == events


def test_restyled_headings_do_not_hide_the_table():
    table = meetcuda.trials(cued(), **CUED)
    restyled = bare(table).rename(columns=lambda name: name.replace("_", " ").title())
    pd.testing.assert_frame_equal(meetcuda.trials(restyled)[WHAT_HAPPENED], table[WHAT_HAPPENED])


def test_a_label_none_that_was_modelled_stays_an_event():
    table = meetcuda.trials(cued(["tone", "none"] * 3), cue="cue", events="tone,none")
    assert meetcuda.trials(bare(table)).event.tolist() == ["tone", "none"] * 3


def test_an_edited_group_beats_the_attrs():
    table = meetcuda.trials(stream(half=np.arange(21) // 11), stream=True, by="half")
    pooled = table.assign(group=1, trial=range(21), participant=None)
    assert meetcuda.trials(pooled).group.max() == 1
    split = meetcuda.trials(cued(), **CUED).assign(group=[1] * 6 + [2] * 6)
    assert meetcuda.regressors(split, **TINY).group.tolist() == split.group.tolist()


@pytest.mark.parametrize("time_scale", [0.05, "log"])
def test_a_copy_without_its_sidecar_gives_the_same(tmp_path, time_scale):
    raw = stream(rating=[f"{n}%" for n in range(21)])
    raw.to_csv(tmp_path / "task-x_events.tsv", sep="\t", index=False)
    for person in ("sub-1", "sub-2"):
        (tmp_path / person / "func").mkdir(parents=True)
        (tmp_path / person / "func" / f"{person}_task-x_bold.nii").touch()
    options = meetcuda.TrialOptions(stream=True, time_scale=time_scale)
    save_trials(read_experiment(tmp_path, options)[0], path := tmp_path / "trials.tsv")
    path.with_suffix(".json").unlink()
    expected = meetcuda.regressors(tmp_path, reading=options, **TINY)
    pd.testing.assert_frame_equal(found := meetcuda.regressors(path, **TINY), expected)
    assert found.attrs["meetcuda"]["recordings"] == expected.attrs["meetcuda"]["recordings"]
    assert meetcuda.trials(path).attrs["meetcuda"]["units"] == {"rating": "%"}


def test_what_earlier_sidecars_held_moves_into_columns():
    table = meetcuda.trials(cued(), **CUED).assign(participant="sub-1")
    path = "sub-1/func/sub-1_task-x_events.tsv"
    table.attrs["meetcuda"] |= {"time_scale": "log", "places": {"sub-1//1": path}}
    again = meetcuda.trials(table)
    assert (set(again.model_time_scale), set(again.bids_path)) == ({"log"}, {path})


@pytest.mark.parametrize(
    ("design", "shifted", "message"),
    [
        ("cued", ["onset_ms"], "'event_onset_ms' is not"),
        ("cued", ["isi_ms"], "'event_onset_ms' is not"),
        ("cued", ["duration_ms"], "'event_onset_ms' is not"),
        ("cued", ["onset_ms", "event_onset_ms"], "other labels lie outside"),
        ("stream", ["onset_ms"], "'event_onset_ms' is not"),
        ("stream", ["isi_ms"], "not the time since"),
    ],
)
def test_times_that_contradict_each_other_are_named(design, shifted, message, recwarn):
    raw, options = (cued(), CUED) if design == "cued" else (stream(), {"stream": True})
    table = meetcuda.trials(raw, **options)
    clocks = table.filter(regex="(onset|_at)_ms").columns
    meetcuda.trials(table.assign(**{name: table[name] - 6000 for name in clocks}))
    assert not recwarn.list
    meetcuda.trials(table.assign(**{name: table[name] + 2000 for name in shifted}))
    assert message in str(recwarn[0].message)


@pytest.mark.parametrize("column", ["participant", "subject"])
def test_joined_people_get_the_note_that_a_raw_file_gets(column):
    table = meetcuda.trials(pd.DataFrame({"event": ["A", "B"] * 4, "isi": 500}))
    joined = pd.concat([table.assign(**{column: who}) for who in "xy"]).assign(trial=range(16))
    with pytest.warns(UserWarning, match=f'add by="{column}"'):
        meetcuda.trials(joined)
    assert meetcuda.trials(joined, by=column).group.max() == 2


@pytest.mark.filterwarnings("ignore:where= removed")
@pytest.mark.parametrize("events", ["tone,flash", "tone,fl*", "any=tone|flash"])
def test_selecting_by_label_drops_whole_trials_raw_or_stored(events):
    raw = meetcuda.trials(cued(), cue="cue", events=events, where="trial_type!=flash")
    whole = meetcuda.trials(cued(), cue="cue", events=events)
    stored = meetcuda.trials(whole, where="trial_type!=flash")
    assert len(raw) == 8
    pd.testing.assert_frame_equal(raw[WHAT_HAPPENED], stored[WHAT_HAPPENED])


@pytest.mark.filterwarnings("ignore:where= removed")
def test_a_removed_cue_takes_its_event_along():
    raw = cued(["press", "tone", "tone"])
    raw.loc[3, "trial_type"] = "cue2"
    table = meetcuda.trials(raw, cue="cue*", events="tone", where="trial_type!=cue2")
    assert table.event.isna().tolist() == [True, False]


def test_omissions_that_a_selection_makes_are_named():
    assert len(meetcuda.trials(cued(), cue="cue", where="trial_type!=press")) == 12
    with pytest.warns(UserWarning, match="without 'flash'.*list it in events="):
        meetcuda.trials(cued(), cue="cue", where="trial_type!=press,flash")


@pytest.mark.parametrize("column", ["group", "trial", "design"])
def test_a_table_that_lost_a_column_is_not_read_as_a_raw_file(column):
    table = meetcuda.trials(cued(), **CUED)
    pd.testing.assert_frame_equal(meetcuda.trials(table.drop(columns=column)), table)
    with pytest.raises(meetcuda.InputError, match="needs its column 'design'"):
        meetcuda.trials(bare(table).drop(columns=[column, "design"]))


@pytest.mark.parametrize(("column", "by"), [("group", None), ("participant", "participant")])
def test_joined_people_may_be_told_apart_by_name(column, by):
    table = bare(meetcuda.trials(cued(), **CUED))
    joined = pd.concat([table.assign(**{column: who}) for who in "yx"])
    found = meetcuda.regressors(joined, by=by, **TINY)
    assert found.participant.tolist() == ["y"] * 12 + ["x"] * 12
    assert found.surprise[:12].tolist() == found.surprise[12:].tolist()
