"""Panels that compare models over the trials of a block."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes

from meetcuda.figures.style import COLOURS
from meetcuda.paper.adaptation import COMPARED_TRIALS

MODEL_COLOURS = ("black", COLOURS[5], COLOURS[0], COLOURS[2], COLOURS[1], COLOURS[3])
ByModel = Mapping[str, np.ndarray]
"""Each array is (seed, block, trial in the block)."""


def curves(axes: Axes, models: ByModel, quantity: str, sem: bool) -> None:
    """The mean over seeds and blocks, with the SD over blocks or its standard error."""
    for colour, (label, values) in zip(MODEL_COLOURS, models.items(), strict=False):
        blocks = values.mean(axis=0)
        trial, mean = np.arange(1, blocks.shape[1] + 1), blocks.mean(axis=0)
        band = blocks.std(axis=0, ddof=1) / (np.sqrt(len(blocks)) if sem else 1)
        axes.fill_between(trial, mean - band, mean + band, color=colour, alpha=0.15, linewidth=0)
        axes.plot(trial, mean, color=colour, label=label)
    axes.set(xlabel="trial in the block", ylabel=f"{quantity} ± {'SEM' if sem else 'SD'}")
    axes.set_ylim(bottom=0)


def bars(axes: Axes, models: ByModel) -> None:
    width, places = 0.8 / len(models), np.arange(len(COMPARED_TRIALS))
    for index, values in enumerate(models.values()):
        blocks = values.mean(axis=0)[:, np.array(COMPARED_TRIALS) - 1]
        axes.bar(
            places + (index + 0.5) * width - 0.4,
            blocks.mean(axis=0),
            width,
            yerr=blocks.std(axis=0, ddof=1),
            color=MODEL_COLOURS[index],
            ecolor="#888888",
        )
    axes.set_xticks(places, map(str, COMPARED_TRIALS))
    axes.set(xlabel="trial in the block", ylabel="RMSE ± SD")
