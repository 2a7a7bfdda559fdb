"""Warnings point at the caller, name what the caller wrote, and cover settings that do nothing."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pandas as pd
import pytest

import meetcuda
from meetcuda.cli import main

SMALL = {"n_neurons": 50}
TASK = {"p": {"A": 0.8}, "isi": {"A": 30}}
TOO_STRONG = meetcuda.Block(**TASK, trials=20, interventions=[meetcuda.Intervention(current=-90)])


def test_a_worker_warns_at_the_callers_line_while_another_is_in_a_kernel():
    with pytest.warns(meetcuda.MeetcudaWarning) as caught:
        meetcuda.run(TOO_STRONG, params=SMALL, seeds=range(16), threads=2)
    assert {warning.filename for warning in caught} == {__file__}


def test_a_call_that_a_pool_makes_does_not_warn_from_within_the_package():
    with pytest.warns(meetcuda.MeetcudaWarning) as caught, ThreadPoolExecutor(1) as pool:
        pool.submit(meetcuda.run, TOO_STRONG, params=SMALL).result()
    package = Path(meetcuda.__file__).parent
    assert not any(Path(warning.filename).is_relative_to(package) for warning in caught)


IDLE = SMALL | {"eligibility_ms": 50}
TRIALS = pd.DataFrame({"event": list("AAB" * 10), "isi": [30, 30, 90] * 10})
GRID = {"schedules": [meetcuda.Block(**TASK, trials=2)], "params": IDLE}


@pytest.mark.parametrize(
    "call",
    [
        lambda out: meetcuda.regressors(TRIALS, params=IDLE),
        lambda out: meetcuda.fit(TRIALS, params=IDLE),
        lambda out: meetcuda.sweep(GRID, out),
        lambda out: meetcuda.reproduce("fig3", out, params=IDLE),
    ],
)
def test_eligibility_ms_without_its_rule_is_noted(call, tmp_path):
    with pytest.raises(meetcuda.MeetcudaWarning, match="eligibility_ms has no effect"):
        call(tmp_path / "out")


def test_eligibility_ms_is_not_noted_if_a_rule_reads_it(tmp_path):
    meetcuda.sweep(GRID | {"rules": ["hebbian", "eligibility"]}, tmp_path / "out")
    meetcuda.regressors(TRIALS, rule="eligibility", params=IDLE, seeds=0)


def test_a_simulator_refuses_the_preset_stimulus_but_takes_it_from_a_model():
    with pytest.raises(meetcuda.InputError, match=r"Model\.simulator"):
        meetcuda.Simulator(preset="stimulus", params=SMALL)
    model = meetcuda.Model(preset="stimulus", params=SMALL, events=["A"])
    assert model.simulator().input_weights[0, 1].any()


@pytest.mark.parametrize(
    ("command", "said"),
    [
        ("run fig4a --checkpoint saves --checkpoint-every -1", "--checkpoint-every is -1"),
        ("regressors trials.csv --time-scale -2", "--time-scale is -2"),
        ("regressors trials.csv --max-latency 0", "--max-latency is 0"),
        ("regressors trials.csv --time-scale 5", "lower --time-scale"),
        ("regressors trials.csv --modulators surprise", "--format glm"),
        ("fit trials.csv --response rt --kind rt --rt-range 5 1", "--rt-range takes"),
    ],
)
def test_a_command_names_its_flags(command, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    TRIALS.to_csv("trials.csv", index=False)
    with pytest.raises(SystemExit):
        main([*command.split(), "--out", "out.tsv"])
    assert said in capsys.readouterr().err


def test_an_interval_without_a_checkpoint_is_noted():
    with pytest.warns(meetcuda.MeetcudaWarning, match="checkpoint_every has no effect"):
        meetcuda.run(meetcuda.Block(**TASK, trials=2), params=SMALL, checkpoint_every=5)
