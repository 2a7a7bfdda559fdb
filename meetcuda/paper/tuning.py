"""Figure 3: the prediction's height follows the event's probability."""

import numpy as np
import xarray as xr
from scipy import stats

from meetcuda.analysis.statistics import half_width
from meetcuda.figures.style import COLOURS, MARKERS, Figure, seed_band, seeds_note, styled
from meetcuda.paper.experiments import PROBABILITIES
from meetcuda.paper.findings import CORRELATION_TOLERANCE, SLOPE_TOLERANCE, Findings, claim, number
from meetcuda.paper.runs import Runs
from meetcuda.storage.schema import stored_parameters
from meetcuda.task.builtin import A_FIRST

LEVELS = np.array(list(PROBABILITIES.values()))
ONSETS = dict(zip("AB", A_FIRST, strict=True))
# The intercept, R² and slope's t that the paper prints.
PAPER_FITS = {"A": (-0.0685, 0.8113, 14.0360), "B": (0.9681, 0.9614, -20.1181)}


def analyse(runs: Runs) -> Findings:
    last = xr.concat([runs[label].prediction.isel(trial=-1) for label in PROBABILITIES], "level")
    event_ms = stored_parameters(runs[next(iter(PROBABILITIES))]).event_ms
    windows = {
        event: last.sel(channel=event).isel(time=(last.time >= ms) & (last.time < ms + event_ms))
        for event, ms in ONSETS.items()
    }
    findings = Findings(
        _draw(last, windows, event_ms) if runs.draws else None,
        "A: the last test trial at each p(A), over the true windows. B: the mean prediction in "
        "each event's window. In one network, the earlier event's prediction swings with the last "
        "few outcomes; a smooth curve needs several seeds. The R² that the paper prints is not "
        "the square of its r; ours is r².",
        [],
    )
    steadiness = []
    for event, window in windows.items():
        heights = window.mean("time").transpose("seed", "level").values
        fits = [stats.linregress(LEVELS, height) for height in heights]
        slope, intercept, r, p, error = np.array(fits).T
        rho, rho_p = np.array([stats.spearmanr(LEVELS, height) for height in heights]).T
        for name, meaning, values, tolerance in (
            ("pearson", "Pearson's r", r, CORRELATION_TOLERANCE),
            ("slope", "Least-squares slope", slope, SLOPE_TOLERANCE),
            ("spearman", "Spearman's ρ", rho, CORRELATION_TOLERANCE),
        ):
            meaning += f" of {event}'s window mean against p(A)"
            findings.scores.append(
                number(f"fig3.{name}_{event.lower()}", meaning, values, tolerance)
            )
        paper_intercept, paper_r2, paper_t = PAPER_FITS[event]
        findings.add(f"{event}: intercept", intercept, paper_intercept)
        findings.add(f"{event}: r²", r**2, paper_r2)
        findings.add(f"{event}: t of the slope", slope / error, paper_t)
        findings.add(f"{event}: p of the slope and of r, in the worst seed", [p.max()])
        findings.add(f"{event}: p of Spearman's ρ, in the worst seed", [rho_p.max()])
        findings.add(f"{event}: window mean at p = 0.5", heights[:, len(LEVELS) // 2])
        steadiness.append(rho if event == "A" else -rho)
    meaning = "Each event's prediction rises with its probability: the weaker rank correlation"
    findings.scores.append(claim("fig3.monotonic", meaning, np.min(steadiness, axis=0), above=0.9))
    return findings


@styled
def _draw(last: xr.DataArray, windows: dict[str, xr.DataArray], event_ms: float) -> Figure:
    figure = Figure(figsize=(15, 7))
    ((left, right),) = figure.subfigures(1, 2, squeeze=False, width_ratios=(2, 1))
    grid, summary = left.subplots(3, 4, sharex=True, sharey=True), right.subplots()
    seeds = last.sizes["seed"]
    for colour, marker, (event, window) in zip(COLOURS, MARKERS, windows.items(), strict=False):
        true = LEVELS if event == "A" else 1 - LEVELS
        for level, axes in enumerate(grid.flat[: len(LEVELS)]):
            axes.bar(ONSETS[event], true[level], event_ms, align="edge", color=colour, alpha=0.25)
            seed_band(axes, last.time, last.sel(channel=event).isel(level=level).values, colour)
            axes.set(title=f"p(A) = {LEVELS[level]:.0%}", ylim=(0, 1.05))
        heights = window.mean("time").transpose("seed", "level").values
        bars = half_width(heights) if seeds > 1 else window.std("time").values[:, 0]
        summary.errorbar(
            LEVELS, heights.mean(axis=0), bars, color=colour, marker=marker, label=f"event {event}"
        )
        summary.plot(LEVELS, true, "--", color=colour, linewidth=1, label=f"true p({event})")
    grid[-1, -1].remove()
    grid[-2, -1].tick_params(labelbottom=True)
    left.suptitle("A   The last test trial; boxes are the true windows", fontsize=13)
    left.supxlabel("time from cue offset (ms)", fontsize=11)
    left.supylabel("prediction (what × when)", fontsize=11)
    spread = " ± SD in time" if seeds == 1 else ""
    right.suptitle(f"B   Mean in the event's window{spread}", fontsize=13)
    summary.set(xlabel="p(A)", ylabel="prediction (what × when)", ylim=(-0.05, 1.15))
    summary.legend(loc="upper center", ncols=2)
    figure.suptitle(f"Figure 3: probability tuning ({seeds_note(seeds)})")
    return figure
