"""The model learns as well as the docs say. No constant was chosen on these seeds."""

import pytest

import meetcuda

pytestmark = pytest.mark.slow

NO_TRACES = meetcuda.Recording(traces=False)


def settled_error(schedule, seeds, **model):
    result = meetcuda.run(schedule, seeds=range(seeds), record=NO_TRACES, **model)
    return float(meetcuda.end_of_block(result.rmse).mean())


def test_figure_7():
    hebbian = settled_error("fig7", 10)
    assert hebbian <= 0.105
    for rule in ("offline", "single", "force"):
        assert hebbian < settled_error("fig7", 10, rule=rule)


@pytest.mark.parametrize(
    ("model", "bound"), [({"rule": "calibrated"}, 0.075), ({"preset": "tuned"}, 0.052)]
)
def test_the_better_models(model, bound):
    assert settled_error("fig8", 5, **model) <= bound
    prediction = meetcuda.run("fig4a", seeds=range(5), **model).prediction
    window = prediction.sel(channel="A", time=slice(30, 59))
    assert 0.42 <= meetcuda.end_of_block(window).mean() <= 0.55
