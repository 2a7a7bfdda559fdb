"""Draws docs/model.png, the trial and the circuit, and docs/overview.png, for the README."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

import meetcuda
from meetcuda.figures.style import COLOURS, GREY

DOCS = Path(__file__).parents[1]
BLUE, ORANGE, GREEN = COLOURS[:3]
LINES = {
    "cue": (GREY, -30, 0),
    "teacher y, channel A": (BLUE, 0, 0),
    "teacher y, channel B": (ORANGE, 90, 120),
    "gate G, channel A": (BLUE, 0, 90),
    "gate G, channel B": (ORANGE, 0, 200),
}


def draw_trial(trial: Axes) -> None:
    for row, (colour, start, end) in enumerate(LINES.values()):
        trial.plot(
            [-230, start, start, end, end, 210],
            np.array([0, 0, 1, 1, 0, 0]) * 0.6 * (end > start) - row,
            color=colour,
        )
    for edge in (-130, -30, 0, 200):
        trial.axvline(edge, color="#dddddd", zorder=0)
    for middle, phase in (
        (-180, "random pause"),
        (-80, "baseline"),
        (-15, "cue"),
        (100, "learning"),
    ):
        trial.text(middle, 0.9, phase, ha="center")
    trial.set_yticks(0.2 - np.arange(len(LINES)), list(LINES))
    trial.set(xlabel="time from the cue's end (ms)", xlim=(-230, 210), ylim=(-4.4, 1.5))
    trial.set_title("A training trial on which event B comes at 90 ms", loc="left")
    trial.spines[["top", "right", "left"]].set_visible(False)
    trial.tick_params(left=False)


def draw_circuit(circuit: Axes) -> None:
    def box(x: float, y: float, text: str, colour: str = GREY) -> None:
        circuit.text(
            x,
            y,
            text,
            ha="center",
            va="center",
            bbox={"boxstyle": "round,pad=0.45", "facecolor": "white", "edgecolor": colour},
        )

    def arrow(
        start: tuple[float, float], end: tuple[float, float], colour: str = GREY, bend: float = 0
    ) -> None:
        circuit.annotate(
            "",
            end,
            start,
            arrowprops={
                "arrowstyle": "-|>",
                "color": colour,
                "connectionstyle": f"arc3,rad={bend}",
            },
        )

    circuit.add_patch(Circle((2.4, 2), 1.2, color="#f0f0f0"))
    cells = np.random.default_rng(1).uniform(-1.1, 1.1, (160, 2))
    cells = cells[np.hypot(*cells.T) < 1.1]
    circuit.scatter(
        cells[:, 0] + 2.4,
        cells[:, 1] + 2,
        s=14,
        c=np.where(cells[:, 0] > 0.4, "black", "#aaaaaa").tolist(),
    )
    circuit.text(2.4, 0.35, "fixed reservoir\n(black: the pool)", ha="center", va="center")
    box(0.3, 2, "cue")
    box(5.6, 2.9, "timing readout\n$z(t)$, at every step", GREEN)
    box(5.6, 1.1, "identity readout\n$z_{what}$, once a trial", GREEN)
    box(8.3, 2, "prediction\n$z_{what} \\times z(t)$")
    arrow((0.6, 2), (1.2, 2))
    arrow((3.5, 2.4), (4.6, 2.9), GREEN)
    arrow((3.5, 1.6), (4.6, 1.1), GREEN)
    arrow((6.6, 2.9), (7.6, 2.3))
    arrow((6.6, 1.1), (7.6, 1.7))
    arrow((5.0, 3.3), (2.9, 3.1), bend=0.35)
    circuit.text(3.9, 3.7, "weak feedback", ha="center", color=GREY)
    circuit.text(4.15, 2.35, "traces $r$", ha="center", color=GREEN)
    circuit.text(3.9, 0.98, "mean $\\bar{r}$", ha="center", color=GREEN)
    circuit.text(
        5.85,
        1.95,
        "green weights learn:\ntrace × error × gate",
        ha="center",
        va="center",
        color=GREEN,
    )
    circuit.set(xlim=(-0.2, 9.2), ylim=(0, 4), aspect="equal")
    circuit.axis("off")


def draw_learned(spikes: Axes, prediction: Axes) -> None:
    """One network's spikes in its last test, and ten networks' prediction in their last ten."""
    block = meetcuda.Block(p={"A": 0.8, "B": 0.2}, isi={"A": 30, "B": 120})
    record = meetcuda.Recording(spikes=True, trials=[100])
    result = meetcuda.run(block, seeds=range(10), record=record)
    shown = (result.spike_seed == 0) & (result.spike_phase == 1)
    spikes.plot(result.spike_time[shown], result.spike_neuron[shown], "k.", markersize=0.9)
    spikes.set(ylabel="neuron", ylim=(0, 1000), xlim=(-70, 200), yticks=[0, 1000])
    spikes.tick_params(labelbottom=False)
    learned = result.prediction.sel(trial=slice(91, 100)).mean(["seed", "trial"])
    target = result.target.sel(trial=100)
    for event, colour in zip("AB", (BLUE, ORANGE), strict=True):
        true, start = target.sel(channel=event), min(block.latencies(event))
        prediction.fill_between(result.time, true, step="post", color=colour, alpha=0.2, lw=0)
        prediction.plot(result.time, learned.sel(channel=event), color=colour, linewidth=2)
        words = f"{event} comes here\nin {block.p[event]:.0%} of trials"
        prediction.text(start + 15, block.p[event] + 0.04, words, ha="center", color=colour)
    prediction.set(xlabel="time from the cue's end (ms)", ylabel="probability", ylim=(0, 1.2))
    prediction.set_yticks([0, 0.5, 1])
    prediction.text(-15, 0.5, "cue", ha="center")
    for axes in (spikes, prediction):
        axes.axvspan(-30, 0, color=GREY, alpha=0.15, lw=0)
        axes.spines[["top", "right"]].set_visible(False)


figure, (trial, circuit) = plt.subplots(
    2, figsize=(9, 6.6), height_ratios=(1, 1.15), layout="constrained"
)
draw_trial(trial)
draw_circuit(circuit)
circuit.set_title("The circuit", loc="left")
figure.savefig(DOCS / "model.png", dpi=110)

figure, panels = plt.subplot_mosaic(
    "cs;cp", figsize=(12, 3.9), width_ratios=(1.6, 1), layout="constrained"
)
panels["p"].sharex(panels["s"])
draw_circuit(panels["c"])
draw_learned(panels["s"], panels["p"])
panels["c"].set_title("1. A fixed network hears a cue, and two readouts learn", loc="left")
panels["s"].set_title("2. Its spikes keep time after the cue", loc="left")
panels["p"].set_title("3. Its prediction (lines), after 100 trials", loc="left")
figure.savefig(DOCS / "overview.png", dpi=100)
