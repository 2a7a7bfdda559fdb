"""What the regressors mean, and that the field's own tools take them."""

import json
import subprocess
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
from bids import BIDSLayout
from mne.decoding import ReceptiveField
from nilearn.glm.first_level import make_first_level_design_matrix
from sklearn.linear_model import Ridge

import meetcuda
from helpers import contents
from meetcuda.lab.regressors.beliefs import Regressors, timing_of_readout
from meetcuda.task.trials import draw_trials

SMALL = {"seeds": [0, 1], "params": {"n_neurons": 150}, "preset": "steady"}
CUED = {"cue": "red,blue", "events": "face,house"}
FLAGS = [
    "--cue",
    "red,blue",
    "--events",
    "face,house",
    "--seeds",
    "0",
    "--set",
    "n_neurons=40",
    "--preset",
    "steady",
]


def cueing(count=40, seed=0):
    """Red is mostly followed by a face after 0.4 s, and blue by a house after 1.2 s."""
    random = np.random.default_rng(seed)
    red, valid = random.random((2, count)) < [[0.5], [0.8]]
    image = np.where(random.random(count) < 0.1, "none", np.where(red == valid, "face", "house"))
    return pd.DataFrame(
        {
            "colour": np.where(red, "red", "blue"),
            "event": image,
            "isi": np.where(red, 400, 1200),
            "valid": valid,
        }
    )


def as_events(trials):
    onset, came = 2.0 + 4 * np.arange(len(trials)), trials.event != "none"
    cues = pd.DataFrame({"onset": onset, "duration": 0.25, "trial_type": trials.colour})
    images = pd.DataFrame(
        {"onset": onset + 0.25 + trials.isi / 1000, "duration": 0.1, "trial_type": trials.event}
    )
    return pd.concat([cues, images[came]]).sort_values("onset")


@pytest.fixture
def dataset(tmp_path):
    for person, run in np.ndindex(3, 2):
        (folder := tmp_path / "raw" / f"sub-0{person}" / "eeg").mkdir(parents=True, exist_ok=True)
        name = f"sub-0{person}_task-cue_run-{10 if run else 2}_events.tsv"
        as_events(cueing(12 + run, 2 * person + run)).to_csv(folder / name, sep="\t", index=False)
    (tmp_path / "raw" / "dataset_description.json").write_text(
        '{"Name": "raw", "BIDSVersion": "1.10.0"}'
    )
    return tmp_path / "raw"


def test_each_cue_learns_its_own_events_and_latencies():
    options = {"cue_column": "colour", "keep": "valid", "seeds": 0, "preset": "tuned"}
    late = meetcuda.regressors(cueing(300), **options)[150:].dropna(subset="event")
    valid = late.valid == "True"
    assert late.surprise[~valid].mean() - late.surprise[valid].mean() > 1
    assert late.expectation[valid].mean() > 2 * late.expectation[~valid].mean()
    assert late.timing_error.abs().median() < 60


def test_the_columns_follow_from_the_readouts():
    p = meetcuda.Parameters()
    schedule = meetcuda.Schedule.from_sequence([("A", 0), ("A", 100), None], "A")
    trials, what = draw_trials(schedule, p, 0), np.full((3, 1), 0.8)
    timing = timing_of_readout(np.full((3, 200, 1), 0.25), trials.isi_steps, 30)
    columns = Regressors(what, timing, trials, np.array([0, 100, np.nan]), schedule, p)
    np.testing.assert_allclose(columns["expectation"], [0.2, 0.2, np.nan])
    np.testing.assert_allclose(columns["timing_surprise"][0], -np.log2(0.22 / 1.02))
    # Each of the 171 onsets is equally likely, and the event may never come.
    np.testing.assert_allclose(columns["hazard"], [0.8 / 171, 0.8 / (171 - 80), np.nan])


def test_later_trials_and_other_groups_change_no_earlier_regressor():
    options = SMALL | {
        "cue_column": "colour",
        "by": "who",
        "time_scale": 0.1,
        "events": "face,house",
    }
    own, other = cueing().assign(who="a"), cueing(seed=1).assign(who="b")
    usual = meetcuda.regressors(pd.concat([own, other]), **options)
    later = cueing(15, seed=2).assign(who="a", colour="amber", isi=700)
    changed = meetcuda.regressors(pd.concat([other[:7], own[:20], later]), **options)
    found = changed[changed.who == "a"].reset_index(drop=True)
    pd.testing.assert_frame_equal(found[:20], usual[:20], check_exact=True)
    assert not found.surprise[20:25].equals(usual.surprise[20:25])


def test_runs_carry_learning_over_and_threads_change_nothing():
    trials, options = cueing(), SMALL | {"cue_column": "colour"}
    runs = meetcuda.regressors([trials[:25], trials[25:]], threads=1, **options)
    assert runs.run.tolist() == [1] * 25 + [2] * 15
    assert runs.drop(columns="run").equals(meetcuda.regressors(trials, threads=2, **options))


def test_without_latencies_there_are_no_timing_columns():
    table = meetcuda.regressors(cueing().drop(columns="isi"), no_latency=True, **SMALL)
    assert list(table) == ["trial", "event", "p_face", "p_house", "surprise", "identity_error"]
    assert len(meetcuda.plot_regressors(table).axes) == 2


def test_transitions_learn_an_alternation():
    stream = pd.DataFrame({"event": list("AB" * 40)})
    plain, paired = (
        meetcuda.regressors(stream, stream=True, transitions=on, no_latency=True, seeds=0)
        .surprise[-20:]
        .mean()
        for on in (False, True)
    )
    assert paired < 0.3 < 0.9 < plain


@pytest.mark.parametrize("latencies", [[40, 130], range(30, 151)], ids=["two", "uniform"])
@pytest.mark.slow
def test_the_steady_preset_predicts_latencies_that_vary(latencies):
    block = meetcuda.Block({"A": 1}, {"A": latencies}, 300)
    result = meetcuda.run(block, preset="steady", seeds=range(200, 204))
    zero = np.sqrt((result.target[-1, : int(result.attrs["rmse_ms"])] ** 2).mean())
    assert result.rmse[:, -50:].mean() / zero <= 0.45


def validator_errors(folder):
    command = [Path(sys.executable).with_name("bids-validator-deno"), folder, "--json"]
    report = json.loads(subprocess.run(command, capture_output=True, text=True).stdout)
    assert report["summary"]["totalFiles"] > 0
    return [issue["code"] for issue in report["issues"]["issues"] if issue["severity"] == "error"]


@pytest.mark.filterwarnings("default:sub-01 was left out")
def test_a_bids_folder_with_one_unreadable_participant(cli, dataset):
    (dataset / "sub-01/eeg/sub-01_task-cue_run-10_events.tsv").write_bytes(b"\0\1")
    out = dataset / "derivatives" / "meetcuda"
    code, printed = cli(
        "regressors", dataset, "--task", "cue", "--out", out, "--signal", 20, *FLAGS
    )
    assert (
        code,
        "sub-01 was left out" in printed,
        "2 groups by participant, with 4 runs" in printed,
    ) == (1, True, True)
    assert sorted(path.name for path in out.iterdir()) == [
        ".bidsignore",
        "dataset_description.json",
        "sub-00",
        "sub-02",
    ]
    second = pd.read_csv(
        out / "sub-02/eeg/sub-02_task-cue_run-10_desc-meetcuda_events.tsv", sep="\t"
    )
    assert second.trial.tolist() == list(range(13, 26))
    about = json.loads(next(out.glob("sub-02/eeg/*_events.json")).read_text())["meetcuda"]
    assert about["source"] == dataset.name
    assert validator_errors(out) == []

    second.drop(columns="duration").to_csv(
        out / "sub-02/eeg/sub-02_task-cue_run-3_events.tsv", sep="\t", index=False
    )
    assert "TSV_COLUMN_MISSING" in validator_errors(out)


@pytest.mark.parametrize(
    ("out", "more", "message"),
    [
        ("raw", [], "another BIDS dataset"),
        ("a.tsv", ["--format", "glm"], "must be a folder"),
        ("new", ["--format", "glm", "--modulators", "suprise"], "did you mean 'surprise'"),
        ("new", ["--task", "rest"], "unknown task 'rest'"),
        ("new", ["--signal", "0"], "above 0"),
    ],
)
def test_what_cannot_be_written_is_refused_first(cli, dataset, tmp_path, out, more, message):
    before = contents(tmp_path)
    code, printed = cli("regressors", dataset, "--out", tmp_path / out, *FLAGS, *more)
    assert (code, message in printed, contents(tmp_path)) == (2, True, before)


def test_nilearn_takes_the_glm_form(cli, tmp_path):
    in_ms = as_events(cueing()).eval("onset = 1000 * onset\nduration = 1000 * duration")
    in_ms.to_csv(tmp_path / "a.csv", index=False)
    assert (
        cli(
            "regressors",
            tmp_path / "a.csv",
            "--unit",
            "ms",
            "--format",
            "glm",
            "--out",
            tmp_path / "a.tsv",
            *FLAGS,
        )[0]
        == 0
    )
    events = pd.read_csv(tmp_path / "a.tsv", sep="\t")
    design = make_first_level_design_matrix(np.arange(0, 180, 1.0), events, drift_model=None)
    assert set(design) == {
        "cue_red",
        "cue_blue",
        "face",
        "house",
        "omission",
        "surprise",
        "timing_surprise",
        "constant",
    }
    assert np.linalg.matrix_rank(design) == design.shape[1]
    assert events.onset[0] == 2
    lengths = events.groupby("trial_type").duration.min()
    assert lengths["omission"] == lengths["surprise"] == lengths["face"] > 0
    assert events.groupby("trial_type").modulation.mean().filter(like="surprise").abs().max() < 1e-8


def test_mne_takes_the_signal():
    trials, rate = cueing(80), 50
    signal = meetcuda.prediction_signal(as_events(trials), rate, seeds=0, preset="tuned", **CUED)
    table = meetcuda.regressors(as_events(trials), seeds=0, preset="tuned", **CUED)
    names = ["prediction_face", "prediction_house"]
    raw = mne.io.RawArray(signal[names].T, mne.create_info(names, rate, "misc"), verbose=False)
    for trial in table[table.event == "face"][-5:].itertuples():
        during = raw.get_data(
            "prediction_face", tmin=trial.event_onset, tmax=trial.event_onset + 0.3
        )
        assert during.mean() == pytest.approx(trial.expectation, abs=0.06)
        assert not raw.get_data(tmin=trial.onset - 0.5, tmax=trial.onset + 0.2).any()

    eeg = np.roll(raw.get_data("prediction_face").T, 5, axis=0)
    field = ReceptiveField(0, 0.2, rate, names, estimator=Ridge(1e-3, fit_intercept=False)).fit(
        raw.get_data().T, eeg
    )
    assert field.delays_[field.coef_[0, 0].argmax()] == 5


def test_a_bids_row_has_the_time_of_what_it_names(cli, tmp_path):
    (source := as_events(cueing())).to_csv(tmp_path / "a.csv", index=False)
    assert cli("regressors", tmp_path / "a.csv", "--out", tmp_path / "results", *FLAGS)[0] == 0
    rows = pd.read_csv(tmp_path / "results/a_desc-meetcuda_events.tsv", sep="\t")
    faces, omitted = (rows[rows.trial_type == name] for name in ("face", "omission"))
    assert faces.onset.tolist() == pytest.approx(source.onset[source.trial_type == "face"].tolist())
    assert set(faces.duration) == {0.1}
    assert (omitted.onset > omitted.cue_onset + omitted.cue_duration).all()


def test_modulators_add_nothing_to_the_mean_response_whatever_the_durations():
    events = as_events(cueing())
    events.loc[events.trial_type == "house", "duration"] = 1.0
    rows = meetcuda.glm_events(meetcuda.regressors(events, **CUED, **SMALL))
    design = make_first_level_design_matrix(np.arange(0, 220, 0.5), rows, drift_model=None)
    assert abs(design.surprise.sum()) < 0.005 * design.surprise.abs().sum()


@pytest.mark.parametrize("datatype", ["eeg", "func"])
@pytest.mark.slow
def test_derivatives_open_in_pybids_pass_the_validator_and_keep_edits(cli, tmp_path, datatype):
    raw, out = tmp_path / "raw", tmp_path / "raw/derivatives/meetcuda"
    (folder := raw / "sub-01/ses-a" / datatype).mkdir(parents=True)
    (raw / "dataset_description.json").write_text('{"Name": "raw", "BIDSVersion": "1.10.0"}')
    for task in ("one", "two"):
        name = f"sub-01_ses-a_task-{task}_run-2_events.tsv"
        as_events(cueing(12)).to_csv(folder / name, sep="\t", index=False)
    assert cli("regressors", raw, "--task", "one", "--out", out, "--signal", 5, *FLAGS)[0] == 0
    description = json.loads((out / "dataset_description.json").read_text()) | {"License": "CC0"}
    (out / "dataset_description.json").write_text(json.dumps(description))
    assert cli("regressors", raw, "--task", "two", "--out", out, "--format", "glm", *FLAGS)[0] == 0
    assert json.loads((out / "dataset_description.json").read_text()) == description
    halves = as_events(cueing(12)).eval("block = onset // 26")
    halves.to_csv(folder / "sub-01_ses-a_task-three_events.tsv", sep="\t", index=False)
    more = ["--task", "three", "--by", "block", "--signal", 5]
    assert cli("regressors", raw, "--out", out, *more, *FLAGS)[0] == 0
    assert sorted(
        path.name.partition("three_")[2] for path in out.rglob("*three*Block1*.tsv*")
    ) == [
        "desc-meetcudaBlock1_events.tsv",
        "recording-prediction_desc-meetcudaBlock1_stim.tsv.gz",
    ]
    assert validator_errors(out) == []
    (file,) = BIDSLayout(raw, derivatives=True).get(desc="meetcuda", run=2, extension=".tsv")
    rows = pd.read_csv(file.path, sep="\t")
    assert rows[["participant", "session", "run"]].iloc[0].tolist() == ["sub-01", "a", 2]


def test_the_signal_of_a_stream_covers_each_stimulus():
    tones = pd.DataFrame({"onset": 1.0 + np.arange(80), "trial_type": "tone"})
    options = {"stream": True, "preset": "steady", "seeds": 0}
    signal = meetcuda.prediction_signal(tones, 100, **options).prediction_tone
    expectation = meetcuda.regressors(tones, **options).expectation[70]
    assert signal[7100:7130].mean() == pytest.approx(expectation, abs=0.03)


def test_a_scanners_rate_keeps_what_falls_between_its_samples():
    fine, coarse = (
        meetcuda.prediction_signal(as_events(cueing()), rate, **CUED, **SMALL).prediction_face
        for rate in (100, 0.5)
    )
    assert coarse.sum() / 0.5 == pytest.approx(fine.sum() / 100, rel=0.05)


@pytest.mark.parametrize("format", ["bids", "glm"])
def test_events_files_keep_labels_unless_a_spreadsheet_could_run_them(tmp_path, format):
    labels = ["+1", "-", "+reward", "=A1", "@SUM(A1)", "-2+3"]
    stream = pd.DataFrame({"onset": range(6), "trial_type": labels})
    table = meetcuda.regressors(stream, stream=True, **SMALL)
    meetcuda.save_regressors(table, tmp_path / "a.tsv", format=format)
    written = set(pd.read_csv(tmp_path / "a.tsv", sep="\t").trial_type)
    assert written >= {"+1", "-", "+reward", "'=A1", "'@SUM(A1)", "'-2+3"}
