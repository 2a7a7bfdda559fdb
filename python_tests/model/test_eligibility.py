"""The rule `eligibility`, against its definition on recorded traces."""

import numpy as np
import pytest

import meetcuda
from helpers import QUICK, assert_same_bits, quick_blocks, quick_run

RECORD = meetcuda.Recording(variables=["trace"], weights=True)
CUES = meetcuda.Block(
    trials=14,
    cues={
        "x": meetcuda.Cue({"A": 0.5, "B": 0.3}, {"A": 6, "B": 30}),
        "y": meetcuda.Cue({"A": 0.2, "B": 0.5}, {"A": 20, "B": 0}),
    },
)


@pytest.mark.parametrize("backend", ["cpu", "reference"])
@pytest.mark.parametrize("tau", [15, 1000])
def test_one_pulse_applies_what_is_left_of_each_trace(backend, tau):
    params = QUICK | {"bias_mean": 6, "eligibility_ms": tau}
    run = meetcuda.run(CUES, rule="eligibility", params=params, record=RECORD, backend=backend)
    run = run.isel(seed=0)
    assert set(run.event.values) == {-1, 0, 1}
    weights = {cue: np.zeros((21, 2)) for cue in "xy"}
    for index, (cue, event, isi) in enumerate(zip(run.cue.values, run.event, run.isi, strict=True)):
        phi, eligible = weights[cue], np.zeros((21, 2))
        for time, r in enumerate(run.trace.sel(phase="train").values[index, -40:]):
            teacher = (np.arange(2) == int(event)) & (float(isi) <= time < float(isi) + 10)
            error = teacher - 1 / (1 + np.exp(-r @ phi))
            eligible = eligible * (1 - 1 / tau) + np.outer(r, error)
        phi += 0.5 * 10 * eligible * (np.arange(2) == int(event))
        np.testing.assert_allclose(run.weights.sel(pathway="when")[index].T, phi, atol=1e-3)


def test_it_resumes_and_continues_with_the_same_bits(tmp_path):
    whole = meetcuda.run(quick_blocks() * 2, rule="eligibility", params=QUICK)
    model = meetcuda.Model(rule="eligibility", params=QUICK)
    model.train(quick_blocks())
    model.save(tmp_path / "model.safetensors")
    later = meetcuda.Model.load(tmp_path / "model.safetensors").train(quick_blocks())
    assert later.when.equals(whole.when.sel(trial=later.trial))

    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    options = {"rule": "eligibility", "checkpoint": tmp_path / "saves"}
    with pytest.raises(KeyboardInterrupt):
        quick_run(230, progress=interrupt, **options)
    assert_same_bits(quick_run(230, **options), quick_run(230, rule="eligibility"))
