import json

import numpy as np
import pandas as pd
import pytest

import meetcuda

SMALL = {"seeds": [0, 1], "params": {"n_neurons": 300}, "preset": "tuned"}
TRIALS = ["tone,400", "tone,400", "flash,1200", "none,", "tone,400"] * 6


@pytest.fixture
def regressors(tmp_path):
    def call(trials, **options):
        (tmp_path / "trials.csv").write_text("\n".join(["event,isi", *trials]))
        return meetcuda.regressors(tmp_path / "trials.csv", **SMALL | options)

    return call


@pytest.mark.parametrize("rule", ["hebbian", "calibrated", "force", "offline"])
def test_a_trials_predictions_use_only_earlier_trials(regressors, rule):
    usual = regressors(TRIALS, rule=rule)
    changed = regressors(TRIALS[:10] + ["flash,900"] * 7, rule=rule)
    predictions = usual.filter(regex="^(p|latency)_").columns
    pd.testing.assert_frame_equal(usual[:10], changed[:10], check_exact=True)
    assert usual.loc[10, predictions].equals(changed.loc[10, predictions])
    assert not usual.loc[11, predictions].equals(changed.loc[11, predictions])


def test_it_learns_the_sequence_in_the_experiments_units(regressors):
    late = regressors(TRIALS * 6, params={}).iloc[-30:].mean(numeric_only=True)
    assert [late.p_tone, late.p_flash] == pytest.approx([0.6, 0.2], abs=0.07)
    assert [late.latency_tone, late.latency_flash] == pytest.approx([400, 1200], abs=50)


def test_the_errors_follow_from_the_predictions(regressors):
    table = regressors(TRIALS, seeds=0)
    tones, omitted = table[table.event == "tone"], table[table.event.isna()]
    np.testing.assert_allclose(tones.surprise, -np.log2(tones.p_tone))
    np.testing.assert_allclose(tones.identity_error, 1 - tones.p_tone)
    np.testing.assert_allclose(tones.timing_error, 400 - tones.latency_tone)
    np.testing.assert_allclose(omitted.identity_error, omitted.p_tone + omitted.p_flash)
    assert omitted.timing_error.isna().all()
    assert np.isfinite(table.surprise).all()


def test_seeds_are_averaged(regressors):
    each = [regressors(TRIALS, seeds=seed).surprise for seed in SMALL["seeds"]]
    np.testing.assert_allclose(regressors(TRIALS).surprise, np.mean(each, axis=0))


def test_the_files_describe_every_column_and_keep_labels_as_text(regressors, tmp_path):
    meetcuda.save_regressors(regressors(["=A1,30", "<b>,60", "none,"]), tmp_path / "out.tsv")
    table = pd.read_csv(tmp_path / "out.tsv", sep="\t", keep_default_na=False)
    sidecar = json.loads((tmp_path / "out.json").read_text())
    assert table.event.tolist() == ["'=A1", "<b>", "n/a"]
    assert sidecar["event"]["Levels"]["'=A1"] == "=A1"
    assert all(sidecar[column]["Description"] for column in table.columns)
