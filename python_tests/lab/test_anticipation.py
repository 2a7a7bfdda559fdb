"""The gate after the event, the logarithmic time scale, and readiness."""

import numpy as np
import pandas as pd
import pytest

import meetcuda
from helpers import QUICK, assert_same_bits, backend_named, quick_run
from meetcuda.lab.fit import summary

PRESET = {"preset": "anticipation", "seeds": 0, "unit": "s"}


def waits(seconds=(0.4, 0.8, 1.6), count=150, seed=0):
    isi = np.random.default_rng(seed).choice(seconds, count)
    return pd.DataFrame({"event": "go", "isi": isi, "onset": 20.0 * np.arange(count)})


@pytest.mark.filterwarnings("ignore:the gate picks no channel")
@pytest.mark.parametrize("rule", ["hebbian", "force", "calibrated", "offline"])
def test_every_kernel_closes_the_gate_alike(native, rule):
    options = {"rule": rule, "seeds": [0, 1], "params": {"gate_after_event": 0.3}}
    found = quick_run(backend=native, **options)
    assert_same_bits(found, quick_run(backend="cpu:portable", **options))
    assert not found.when.equals(quick_run(rule=rule, seeds=[0, 1]).when)


def test_the_reference_closes_it_too():
    params = {"gate_after_event": 0.3, "recurrent_gain": 0, "feedback_gain": 0}
    found, expected = (
        quick_run(params=params, backend=backend_named(n)) for n in ("cpu", "reference")
    )
    np.testing.assert_allclose(found.when, expected.when, atol=2e-3)


def test_a_shut_gate_learns_nothing_after_the_event():
    block, record = meetcuda.Block({"A": 1}, {"A": 6}, 1), meetcuda.Recording(weights=True)
    shut, cut_short = (
        meetcuda.run(block, params=QUICK | change, record=record).weights.sel(pathway="when")
        for change in ({"gate_after_event": 0}, {"post_cue_ms": 16})
    )
    assert shut.any()
    assert shut.equals(cut_short)


def test_readiness_rises_with_the_wait_and_more_so_with_the_gate():
    def rise(**params):
        table = meetcuda.regressors(waits(), params=params, **PRESET)
        means = table[50:].groupby("isi").readiness.mean()
        return means[1.6] / means[0.4]

    assert rise() > 1.3 * max(1, rise(gate_after_event=1))


@pytest.mark.parametrize("seconds", [0.3, 6])
def test_log_time_comes_back_in_real_time(seconds):
    table = meetcuda.regressors(waits([seconds], 60), **PRESET)
    assert table.latency_go.iloc[-1] == pytest.approx(seconds, rel=0.2)
    signal = meetcuda.prediction_signal(waits([seconds], 60), 50, **PRESET)
    last = signal.prediction_go[59 * 20 * 50 :].to_numpy()
    assert seconds * 0.9 < last.argmax() / 50 < seconds * 1.5


def test_no_participant_changes_anothers_regressors():
    own, other = waits(count=20).assign(who="a"), waits([5, 9], 20).assign(who="b")
    alone, both = (
        meetcuda.regressors(pd.concat(t), by="who", **PRESET) for t in ([own], [own, other])
    )
    assert both.readiness[:20].equals(alone.readiness)


def test_a_latency_past_the_range_gets_a_note():
    with pytest.warns(UserWarning, match="10 s"):
        meetcuda.regressors(waits([1, 12], 10), **PRESET)


def test_the_command_points_to_the_preset_and_takes_the_scale(cli, tmp_path):
    waits(count=20).to_csv(tmp_path / "a.csv", index=False)
    command = ["regressors", tmp_path / "a.csv", "--unit", "s", "--seeds", 0, "--preset", "steady"]
    assert "--preset anticipation" in cli(*command, "--out", tmp_path / "a.tsv")[1]
    assert "logarithm" in cli(*command, "--time-scale", "log", "--out", tmp_path / "b.tsv")[1]


def test_a_model_keeps_the_scale(tmp_path):
    waits(count=6).to_csv(tmp_path / "a.csv", index=False)
    model, reading = meetcuda.Model(preset="anticipation"), meetcuda.TrialOptions(unit="s")
    first = model.train(tmp_path / "a.csv", reading=reading)
    assert meetcuda.rerun(first, network=model.network).equals(first)
    model.save(tmp_path / "model")
    later = meetcuda.Model.load(tmp_path / "model").train(tmp_path / "a.csv", reading=reading)
    assert later.experiment_time.equals(first.experiment_time)


def test_a_fit_predicts_reaction_times_from_readiness():
    trials = pd.concat([waits(seed=n).assign(who=n) for n in range(6)])
    noise = np.random.default_rng(0).normal(0, 0.05, len(trials))
    trials["rt"] = 0.4 * np.exp(noise) / trials.isi**0.1
    options = {"response": "rt", "kind": "rt", "baseline": "trend", "models": "reservoir"}
    table = meetcuda.fit(trials, by="who", grid=4, **options | PRESET)
    assert "reservoir" in summary.credited(table)
    assert (table.slope_log_readiness.dropna() < 0).all()
