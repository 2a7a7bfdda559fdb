import numpy as np
import pytest
import xarray as xr
from scipy import stats

import meetcuda
from meetcuda.analysis.geometry import WeightSpace, angle_between_factors, share_explained
from meetcuda.analysis.statistics import estimate
from meetcuda.analysis.summaries import likeliest_onset

FIRST, SECOND = np.mgrid[:5, :4].reshape(2, -1)


def test_the_interval_is_students():
    values = [0.1, 0.4, 0.2, 0.9]
    assert estimate(values)[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert np.isnan(estimate([1.0]).low)


def test_end_of_block_keeps_to_its_block():
    values = xr.DataArray(np.arange(7.0), {"block": ("trial", [1] * 5 + [2] * 2)}, "trial")
    assert meetcuda.end_of_block(values, last=3).values.tolist() == [3, 5.5]


def test_the_likeliest_onset():
    when = np.zeros((100, 2))
    when[40:50, 0] = 1
    assert likeliest_onset(when, 10).tolist() == [40, 45]


@pytest.mark.parametrize("degrees", [20, 90])
def test_the_angle_between_two_factors(degrees):
    axis = np.array([np.cos(np.radians(degrees)), np.sin(np.radians(degrees))])
    points = np.outer(FIRST, [1, 0]) + np.outer(SECOND, axis)
    assert angle_between_factors(points, FIRST, SECOND) == pytest.approx(degrees)


def test_the_share_of_variance():
    points = np.stack([FIRST, SECOND, FIRST + SECOND], axis=1)
    assert share_explained(points, FIRST) == pytest.approx([1, 0, 2 / 3.25])


def test_the_components_are_those_of_the_normalised_weights():
    weights = np.random.default_rng(0).normal(size=(50, 2, 2, 3)) * [[[100]], [[1]]]
    space = WeightSpace.fit(weights)
    scaled = (weights / weights.std(axis=(0, 2, 3), keepdims=True)).reshape(50, -1)
    left, sizes, _ = np.linalg.svd(scaled - scaled.mean(axis=0), full_matrices=False)
    np.testing.assert_allclose(np.abs(space.project(weights)), np.abs(left * sizes)[:, :2])
    np.testing.assert_allclose(space.explained, sizes[:2] ** 2 / np.sum(sizes**2))
