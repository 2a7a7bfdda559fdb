"""FORCE's matrix P stays symmetric, positive and bounded."""

import numpy as np
import pytest

import meetcuda
from helpers import backend_named
from meetcuda.backends.layout import Counter, stored_covariance
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretches import run_batch


@pytest.mark.parametrize("forgetting", [1, 0.99999, 0.999, 0.99, 0.9])
@pytest.mark.slow
def test_covariance_after_a_long_run(forgetting):
    job = Job(Setup.create("fig7", "force", params={"forgetting": forgetting}), 0)
    run_batch([job], backend_named("cpu"))
    assert job.failure is None
    pool = job.setup.shape.pool_size
    stored = stored_covariance(pool)
    for lower in job.state.covariance[0, :, :pool, :pool].astype(np.float64):
        assert not lower[~stored].any()
        twice = stored & stored.T
        assert np.array_equal(lower[twice], lower.T[twice])
        assert np.linalg.eigvalsh(lower, UPLO="L").min() > 0
        assert np.abs(lower).max() <= job.setup.parameters.covariance_bound
    assert (job.state.counters[0, Counter.BOUNDED_UPDATES] > 0) == (forgetting <= 0.999)


def test_covariance_is_the_inverse_of_the_regularised_correlation():
    stepper = meetcuda.Stepper(least_squares=True, params={"n_neurons": 150, "alpha_when": 0.5})
    stepper.set(cue=True, gate=[0])
    traces = []
    for _ in range(300):
        stepper.step()
        traces.append(stepper.state().traces[0, 0, :45])
    correlation = np.array(traces, np.float64).T @ np.array(traces, np.float64)
    found = stepper.state().covariance[0, 0, :45, :45]
    expected = np.linalg.inv(0.5 * np.eye(45) + correlation)
    np.testing.assert_allclose(np.tril(found), np.tril(expected), atol=1e-5)
