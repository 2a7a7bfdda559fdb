import pytest

import meetcuda
from helpers import QUICK, quick_run
from meetcuda.figures.style import save_figure

LABELS = ("$x$", "<b>", "=A1", "_first", r"$\nonsense{$")


def texts_of(figure, tmp_path):
    """Matplotlib's SVG holds each string that it drew, in a comment."""
    save_figure(figure, tmp_path / "figure.svg")
    return (tmp_path / "figure.svg").read_text().replace(r"\$", "$")


def test_labels_stay_text(tmp_path):
    rows = [f"{label},{10 + index}" for index, label in enumerate(LABELS)]
    (path := tmp_path / "$t$.csv").write_text("\n".join(["event,isi", *rows]))
    result = meetcuda.run(path, params=QUICK, record=meetcuda.Recording(spikes=True))
    table = meetcuda.regressors(path, params=QUICK, seeds=0)
    for figure in (meetcuda.plot(result), meetcuda.plot_regressors(table)):
        drawn = texts_of(figure, tmp_path)
        assert "<b>" not in drawn
        assert all(f"event {label}" in drawn for label in LABELS if label != "<b>")
    assert LABELS[-1] in texts_of(meetcuda.plot_raster(result), tmp_path)


@pytest.mark.parametrize(
    "make",
    [
        lambda: quick_run(1),
        lambda: quick_run(4000),
        lambda: quick_run(rule="single", seeds=[0, 1]),
        lambda: quick_run(record=meetcuda.Recording(traces=False)),
        lambda: quick_run(seeds=[0, 1]).sel(seed=1, trial=slice(2, 3)),
    ],
    ids=["one trial", "long", "no identity", "no traces", "a selection"],
)
def test_any_result_shows_its_error(make, tmp_path):
    result = make()
    figure = meetcuda.plot(result)
    (axes,) = (axes for axes in figure.axes if axes.get_ylabel() == "RMSE")
    (line,) = (line for line in axes.lines if line.get_color() == "black")
    assert line.get_ydata().mean() == pytest.approx(float(result.rmse.mean()), rel=0.01)
    assert "ideal observer" in texts_of(figure, tmp_path)


def test_a_raster_names_the_recorded_trials():
    result = quick_run(record=meetcuda.Recording(spikes=True, trials=[1, 3]))
    with pytest.raises(meetcuda.InputError, match="these were: 1, 3"):
        meetcuda.plot_raster(result, trial=2)
