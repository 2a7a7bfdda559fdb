"""Files that version 1 of each format wrote. They are never rewritten: add to them."""

import json
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import meetcuda
from helpers import assert_same_bits, backend_named
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretches import run_batch
from meetcuda.paper.reproduction import COLUMNS
from meetcuda.storage import formats
from meetcuda.storage.arrays import load_arrays
from meetcuda.storage.folders import read_manifest
from meetcuda.sweeps.store import RunStore, pack_run
from released_cases import EVENTS_FILE

STORED = Path(__file__).parents[1] / "stored"
BLOCK = meetcuda.Block({"A": 0.5, "B": 0.3}, {"A": 4, "B": 8}, 110)
PARAMS = {"n_neurons": 12, "bias_mean": 5, "post_cue_ms": 14, "event_ms": 5, "jitter_ms": 5}


def fresh(blocks=(BLOCK,), **options):
    return meetcuda.run(blocks, rule="force", params=PARAMS, **options)


def test_every_format_has_a_stored_file_of_its_current_version():
    kinds = [kind for kind in vars(formats).values() if isinstance(kind, formats.Format)]
    assert len(kinds) >= 7
    for kind in kinds:
        assert list(STORED.glob(f"{kind.name}-v{kind.version}*")), kind


def test_result():
    stored = meetcuda.load_result(STORED / "result-v1.nc")
    assert "paper_rmse" not in xr.load_dataset(STORED / "result-v1.nc", engine="h5netcdf")
    again = meetcuda.rerun(stored)
    assert_same_bits(again if "when" in stored else again.drop_vars("paper_rmse"), stored)


def test_checkpoint(tmp_path):
    reports = []
    folder = shutil.copytree(STORED / "checkpoint-v1", tmp_path / "saves")
    resumed = fresh(checkpoint=folder, progress=lambda done, total: reports.append(done))
    assert reports[0] == 100
    assert_same_bits(resumed, fresh())


def test_model():
    continued = meetcuda.Model.load(STORED / "model-v1.safetensors").train([BLOCK])
    assert continued.rmse.equals(fresh([BLOCK, BLOCK]).rmse.sel(trial=slice(111, None)))


def test_simulator():
    stored = meetcuda.Simulator.load(STORED / "simulator-v1.safetensors")
    again = meetcuda.Simulator(
        [0, 1], inputs=2, input_gain=3, rule="force", params={"n_neurons": 12, "bias_mean": 5}
    )
    again.run(np.cos(np.arange(200)).round(1).reshape(100, 2), np.ones((100, 1)))
    assert_same_bits(stored.state(), again.state())
    assert stored.run(steps=50).outputs.tolist() == again.run(steps=50).outputs.tolist()


def test_linear_simulator():
    stored = meetcuda.Simulator.load(STORED / "simulator-v1-linear.safetensors")
    again = meetcuda.Simulator(
        [2], inputs=1, outputs=2, readout="linear", params={"n_neurons": 12, "bias_mean": 5}
    )
    again.run(np.arange(100) % 7 / 7, np.ones((100, 2)))
    assert stored.run(steps=50).outputs.tolist() == again.run(steps=50).outputs.tolist()


def test_run():
    arrays, _ = load_arrays(STORED / "run-v1.safetensors", formats.RUN)
    assert arrays["rmse"].tolist() == fresh().rmse.values.tolist()


def test_sweep():
    sweep = meetcuda.open_sweep(STORED / "sweep-v1")
    assert sweep.status.values.ravel().tolist() == ["done", "diverged"]
    assert sweep.rmse[0].values.ravel().tolist() == fresh().rmse.values.ravel().tolist()
    assert sweep.paper_rmse.isnull().all(), "it kept no traces"


def test_reproduction():
    assert read_manifest(STORED / "reproduction-v1", formats.REPRODUCTION)["format_version"] == 1
    header = (STORED / "reproduction-v1" / "scorecard.csv").read_text().splitlines()[0]
    assert header.split(",") == COLUMNS


@pytest.mark.slow
def test_an_older_reproduction_runs_again_only_what_lacks_the_papers_measure(tmp_path):
    folder = shutil.copytree(STORED / "reproduction-v1", tmp_path / "paper")
    store, small = RunStore(folder), {"n_neurons": 12, "jitter_ms": 0}
    jobs = [
        Job(Setup.create("fig4a", params=small, record=meetcuda.Recording(traces=t)), 0)
        for t in (True, False)
    ]
    for job in jobs:
        run_batch([job], backend_named("cpu"))
        for part in job.parts:
            del part["paper_rmse"]
        with mock.patch("meetcuda.meet.result.__version__", "0.1.0"):
            store.put(job, pack_run(job, "cpu"))
    assert list(store.missing(jobs)) == []
    assert list(store.missing(jobs, "paper_rmse")) == jobs[1:]
    assert store.load(jobs[0]).paper_rmse.equals(meetcuda.run("fig4a", params=small).paper_rmse)
    assert "paper_rmse" not in store.load(jobs[1])
    meetcuda.reproduce("fig3", folder, params=small)
    assert (folder / "reproduction.json").read_text() == (
        STORED / "reproduction-v2/reproduction.json"
    ).read_text()


@pytest.mark.filterwarnings("ignore:there are no latencies")
@pytest.mark.parametrize("name", ["fit-v1", "fit-v2"])
def test_fit(tmp_path, name):
    folder = shutil.copytree(STORED / name, tmp_path / "fit")
    reports, trials = [], pd.DataFrame({"event": list("AABA" * 5)})
    fits = meetcuda.fit(
        trials, out=folder, grid=3, params={"n_neurons": 12}, progress=lambda *r: reports.append(r)
    )
    stored = pd.read_csv(STORED / name / "fits.tsv", sep="\t")
    assert reports == [(0, 0)]
    # The stored delta rule was scored at the grid's three rates alone, and its best lies between.
    same = stored.model != "delta"
    assert [*fits.cv_log_likelihood[same]] == pytest.approx([*stored.cv_log_likelihood[same]])


def test_timed_fit(tmp_path):
    folder, reports = shutil.copytree(STORED / "fit-v1-timed", tmp_path / "fit"), []
    times = [300 + 7 * n * n % 90 for n in range(24)]
    trials = pd.DataFrame({"event": list("AABA" * 6), "isi": [14, 14, 4] * 8, "rt": times})
    params = {"n_neurons": 12, "bias_mean": 5, "post_cue_ms": 20, "event_ms": 5}
    options = {"response": "rt", "kind": "rt", "unit": "ms", "grid": 3, "params": params}
    fits = meetcuda.fit(trials, out=folder, progress=lambda *r: reports.append(r), **options)
    assert reports == [(0, 0)]
    assert fits.equals(meetcuda.fit(trials, **options))


def test_trials():
    stored = meetcuda.trials(STORED / "trials-v1.tsv")
    pd.testing.assert_frame_equal(stored, meetcuda.trials(STORED / "trials.csv"))
    assert stored.attrs["meetcuda"]["source"] == "trials.csv"


def test_trials_with_responses():
    stored = meetcuda.trials(STORED / "trials-v1-events.tsv")
    raw = meetcuda.trials(EVENTS_FILE, cue="cue", events="tone,flash", response="button")
    pd.testing.assert_frame_equal(stored, raw)


def test_a_fit_of_a_stored_table_resumes_without_a_run(tmp_path):
    folder, reports = shutil.copytree(STORED / "fit-v2-timed", tmp_path / "fit"), []
    trials, params = STORED / "trials-v1-events.tsv", {"n_neurons": 12, "bias_mean": 5}
    options = {"response": "button", "kind": "rt", "grid": 3, "params": params}
    fits = meetcuda.fit(trials, out=folder, progress=lambda *r: reports.append(r), **options)
    assert reports == [(0, 0)]
    assert fits.equals(meetcuda.fit(trials, **options))
    assert set(pd.read_csv(STORED / "fit-v2-timed" / "fits.tsv", sep="\t")) <= set(fits)


@pytest.mark.parametrize("version", [1, 2])
def test_regressors(version):
    about = json.loads((STORED / f"regressors-v{version}.json").read_text())["meetcuda"]
    stored = pd.read_csv(STORED / f"regressors-v{version}.tsv", sep="\t", na_values="n/a")
    options = {"seeds": about["seeds"], "rule": about["rule"], "params": about["parameters"]}
    again = meetcuda.regressors(STORED / about["source"], **options)
    for column in stored.columns.drop("event"):
        assert again[column].tolist() == pytest.approx(stored[column].tolist(), nan_ok=True)
