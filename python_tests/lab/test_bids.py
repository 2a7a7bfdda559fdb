"""Which runs a BIDS folder has, whose they are, and their order."""

import json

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
