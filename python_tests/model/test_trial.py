import numpy as np
import pytest

import meetcuda
from helpers import QUICK, quick_run
from meetcuda.model.trial import PlainModel


@pytest.mark.parametrize("changes", [{}, {"stimulus_gain": 2}, {"dt_ms": 0.5}], ids=str)
def test_the_kernel_does_what_the_plain_trial_says(changes):
    params = QUICK | {"bias_mean": 4, "event_draw": "exact"} | changes
    run = quick_run(5, params, seeds=1, backend="cpu").isel(seed=0)
    assert set(run.event.values) == {-1, 0, 1}
    model = PlainModel(meetcuda.Network.draw(1, params=params), meetcuda.Parameters(**params), 2)
    for _, trial in run.groupby("trial"):
        trial = trial.squeeze("trial")
        pause, test_pause = trial.jitter.values
        model.train(pause, None if trial.event < 0 else int(trial.event), float(trial.isi))
        np.testing.assert_allclose(model.test(test_pause), trial.prediction, atol=1e-4)
