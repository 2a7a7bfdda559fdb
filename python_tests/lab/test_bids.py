"""Which runs a BIDS folder has, whose they are, and their order."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout

import meetcuda


@pytest.fixture
def add(tmp_path):
    """Adds a file. A number stands for a stream that starts at that time."""
    (tmp_path / "dataset_description.json").write_text('{"Name": "a", "BIDSVersion": "1.10.0"}')

    def call(name, content=1):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, int):
            content = {"onset": content + np.arange(3), "duration": 0, "trial_type": list("AAB")}
        if isinstance(content, dict):
            content = pd.DataFrame(content).to_csv(sep="\t", index=False)
        path.write_text(content)

    return call


def runs(folder, **options):
    table = meetcuda.trials(folder, stream=True, **options)
    firsts = table[table.isi_ms.isna()]
    return table, (firsts.onset_ms / 1000).tolist()


def test_sessions_follow_acq_time(add, tmp_path):
    add("sub-01/ses-pre/eeg/sub-01_ses-pre_task-x_events.tsv", 1)
    add("sub-01/ses-post/eeg/sub-01_ses-post_task-x_events.tsv", 500)
    with pytest.warns(UserWarning, match="neither acq_time nor a number"):
        assert runs(tmp_path)[1] == [500, 1]
    times = {
        "session_id": ["ses-post", "ses-pre"],
        "acq_time": ["2000-01-01T12:00", "2000-01-01T10:00"],
    }
    add("sub-01/sub-01_sessions.tsv", times)
    table, starts = runs(tmp_path)
    assert (starts, table.session.unique().tolist()) == ([1, 500], ["pre", "post"])
    assert "Runs are in the order of their acq_time." in table.attrs["ledger"]["findings"]
    files = sorted(tmp_path.rglob("*events.tsv"))
    assert runs(files)[1] == [1, 500]


def test_runs_follow_acq_time_and_then_their_numbers(add, tmp_path):
    names = [
        f"func/sub-01_task-x_dir-{way}_run-{n}" for n, way in ((1, "AP"), (2, "PA"), (10, "AP"))
    ]
    for start, name in enumerate(names, 1):
        add(f"sub-01/{name}_events.tsv", start)
    table, starts = runs(tmp_path)
    assert (starts, table.run.unique().tolist()) == ([1, 2, 3], [1, 2, 10])
    times = [f"2000-01-01T1{hour}:00:00" for hour in (2, 0, 1)]
    add(
        "sub-01/sub-01_scans.tsv",
        {"filename": [f"{n}_bold.nii.gz" for n in names], "acq_time": times},
    )
    assert runs(tmp_path)[1] == [2, 3, 1]


def test_each_run_of_each_session_can_start_afresh(add, tmp_path):
    for session, run in np.ndindex(2, 2):
        add(f"sub-01/ses-{session}/eeg/sub-01_ses-{session}_task-x_run-{run + 1}_events.tsv")
    assert runs(tmp_path, by="run")[0].group.max() == 4


def test_events_are_inherited_as_pybids_has_it(add, tmp_path):
    add("task-x_events.tsv", 1)
    add("sub-02/func/sub-02_task-x_events.tsv", 2)
    add("sub-03/func/sub-03_task-x_run-2_events.tsv", 3)
    for person, run in np.ndindex(3, 2):
        add(f"sub-0{person + 1}/func/sub-0{person + 1}_task-x_run-{run + 1}_bold.nii.gz", "")
    table, starts = runs(tmp_path)
    assert starts == [1, 1, 2, 2, 1, 3]
    layout = BIDSLayout(tmp_path)
    nearest = [
        layout.get_nearest(
            bold, suffix="events", extension=".tsv", ignore_strict_entities=["suffix", "extension"]
        )
        for bold in sorted(layout.get(suffix="bold", return_type="filename"))
    ]
    # PyBIDS looks no further than a folder with another run's events, which is the fifth case.
    files = [str(tmp_path / file) for file in table.file[::3]]
    assert files[:4] + files[5:] == nearest[:4] + nearest[5:]
    places = meetcuda.regressors(table, seeds=0, params={"n_neurons": 20}).attrs["meetcuda"]
    assert places["recordings"][1]["file"] == "sub-01/func/sub-01_task-x_run-2_events.tsv"


def test_a_recording_without_events_is_named(add, tmp_path):
    add("sub-01/func/sub-01_task-x_events.tsv")
    add("sub-02/func/sub-02_task-x_bold.nii.gz", "")
    with pytest.warns(UserWarning, match="no events file: sub-02"):
        runs(tmp_path)


def test_one_run_is_learned_once(add, tmp_path):
    for echo in (1, 2):
        add(f"sub-01/func/sub-01_task-x_run-1_echo-{echo}_events.tsv", 1)
    table, starts = runs(tmp_path)
    assert (starts, list(table.attrs["ledger"]["files"]["left_out"])) == ([1], ["repeating a run"])
    add("sub-01/eeg/sub-01_task-x_run-01_events.tsv", 12)
    with pytest.warns(UserWarning, match="those of eeg, and datatype=.func"):
        assert runs(tmp_path)[1] == [12]
    assert runs(tmp_path, datatype="func")[1] == [1]


def test_the_tables_in_beh_are_read_if_they_have_the_columns(add, tmp_path):
    add("sub-01/eeg/sub-01_task-x_events.tsv")
    add("sub-01/beh/sub-01_task-x_beh.tsv", {"outcome": ["win", "loss"]})
    table = meetcuda.trials(tmp_path, event_column="outcome", no_latency=True)
    assert table.event.tolist() == ["win", "loss"]
    assert runs(tmp_path)[1] == [1]


def test_a_condition_may_empty_a_run(add, tmp_path):
    for run, attend in enumerate(("look", "listen"), 1):
        rows = {"onset": [1, 2], "trial_type": "A", "attend": attend}
        add(f"sub-01/eeg/sub-01_task-x_run-{run}_events.tsv", rows)
    table, _ = runs(tmp_path, where="attend=listen")
    assert table.run.tolist() == [2, 2]
    assert table.attrs["ledger"]["rows"]["left_out"] == {"removed by --where": 2}


def test_onsets_beyond_the_recording_are_refused(add, tmp_path):
    add("sub-01/eeg/sub-01_task-x_events.tsv", {"onset": [1025, 1300], "trial_type": "A"})
    facts = {"SamplingFrequency": 500, "RecordingDuration": 45}
    add("sub-01/eeg/sub-01_task-x_eeg.json", json.dumps(facts))
    with pytest.raises(meetcuda.InputError, match="sample_rate=500"):
        runs(tmp_path)
    assert runs(tmp_path, sample_rate=500)[0].isi_ms[1] == 550


def tones(labels, start=0, **columns):
    return {"onset": start + 2 * np.arange(len(labels)), "trial_type": list(labels)} | columns


@pytest.mark.parametrize(
    ("hours", "expected", "noted"),
    [
        ((12, 10, None), [2, 1, 3], True),
        ((12, None, 10), [3, 2, 1], True),
        ((10, None, 12), [1, 2, 3], False),
        ((12, 10, 10), [2, 3, 1], False),
    ],
)
@pytest.mark.parametrize("level", ["sessions", "scans"])
def test_known_times_hold_though_others_are_missing(add, tmp_path, level, hours, expected, noted):
    names = [f"eeg/sub-1_task-x_run-{n}" for n in (1, 2, 3)]
    keys = {"filename": [f"{name}_eeg.edf" for name in names]}
    if level == "sessions":
        names = [f"ses-{n}/eeg/sub-1_ses-{n}_task-x" for n in (1, 2, 3)]
        keys = {"session_id": ["ses-1", "ses-2", "ses-3"]}
    for start, name in enumerate(names, 1):
        add(f"sub-1/{name}_events.tsv", start)
    times = [f"2000-01-01T{hour}:00" if hour else "n/a" for hour in hours]
    add(f"sub-1/sub-1_{level}.tsv", keys | {"acq_time": times})
    for given in (tmp_path, sorted(tmp_path.rglob("*events.tsv"))):
        with warnings.catch_warnings(record=True, action="always") as notes:
            assert (runs(given)[1], len(notes)) == (expected, noted)


def test_an_order_that_changes_nothing_gets_no_note(add, tmp_path):
    for session in ("pre", "post"):
        add(f"sub-01/ses-{session}/eeg/sub-01_ses-{session}_task-x_events.tsv")
    assert runs(tmp_path, by="session")[0].group.max() == 2


@pytest.mark.parametrize(
    ("one", "other", "note"),
    [
        ("meg/sub-1_task-x_split-01", "meg/sub-1_task-x_split-02", None),
        ("beh/sub-1_task-x_acq-practice_run-1", "func/sub-1_task-x_run-1", "neither acq_time"),
        ("beh/sub-1_task-x_run-1", "func/sub-1_task-x_run-1", "named as one run"),
        ("eeg/sub-1_task-x_rec-a", "eeg/sub-1_task-x_rec-b", "named as one run"),
    ],
)
@pytest.mark.parametrize(
    "second", [tones("ABBA"), tones("AABAB"), tones("AABA", onset=[0, 3, 5, 9])]
)
def test_files_that_differ_are_two_runs(add, tmp_path, recwarn, one, other, note, second):
    add(f"sub-1/{one}_events.tsv", tones("AABA"))
    add(f"sub-1/{other}_events.tsv", second)
    assert len(runs(tmp_path)[0]) == 4 + len(second["onset"])
    assert note in str(recwarn[0].message) if note else not recwarn.list


def test_a_devices_own_markers_and_columns_make_no_second_run(add, tmp_path):
    add("sub-1/eeg/sub-1_task-x_events.tsv", tones(["volume", *"AABA"], -2, sample=range(5)))
    add("sub-1/func/sub-1_task-x_events.tsv", tones("AABA"))
    assert len(runs(tmp_path, events="A,B")[0]) == 4


def test_a_note_for_each_participant_is_given_once(add, tmp_path):
    for person in range(1, 6):
        add(
            f"sub-{person}/eeg/sub-{person}_task-x_events.tsv",
            tones([*["test"] * person, *"AcAcA"], duration=0),
        )
    with pytest.warns(UserWarning, match=r"before the first cue \(and 4 more like it\)") as notes:
        meetcuda.trials(tmp_path, cue="c", events="A")
    assert len(notes) == 1


def test_any_scan_dates_its_session_and_an_unread_time_is_named(add, tmp_path):
    def session(name, start, time):
        folder, stem = f"sub-1/ses-{name}", f"sub-1_ses-{name}"
        add(f"{folder}/func/{stem}_task-x_events.tsv", start)
        add(f"{folder}/{stem}_scans.tsv", {"filename": [f"anat/{stem}_T1w.nii"], "acq_time": time})

    session("pre", 1, "2020-01-01T10:00:00")
    session("post", 500, "2020-02-01T10:00:00")
    assert runs(tmp_path)[1] == [1, 500]
    session("post", 500, "2/1/2020 10:00")
    with pytest.warns(UserWarning, match=".") as notes:
        runs(tmp_path)
    assert "'acq_time': this time is not used" in str(notes[0].message)
