"""Tables 2 and 3: what each manipulation does to the prediction, seed for seed."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from scipy import stats

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.analysis.summaries import end_of_block, likeliest_onset
from meetcuda.figures.style import COLOURS, GREY, Figure, seeds_note, styled
from meetcuda.paper.experiments import UNCHANGED
from meetcuda.paper.findings import Findings, Score, Table, claim
from meetcuda.paper.runs import MEASURE, Runs
from meetcuda.storage.schema import stored_parameters, stored_schedule

MEASURES = {
    "error": "error (RMSE)",
    "switch error": "error after a switch (RMSE)",
    "latency": "latency (ms)",
    "jitter": "jitter (ms)",
    "amplitude": "amplitude",
}
SETTLED_TRIALS = EARLY_TRIALS = 20
FALSE_DISCOVERY_RATE = 0.05
LOOKS = {"effect": (COLOURS[5], COLOURS[5]), "null": (GREY, "white"), "untested": (GREY, GREY)}
CAPTION = (
    "Each manipulation against the unchanged model on the Figure 7 schedule, with the same seeds. "
    f"Error is that of each block's last 10 trials; error after a switch, of the {EARLY_TRIALS} "
    f"trials that follow one. The rest are for the likelier event in each block's last "
    f"{SETTLED_TRIALS} trials: latency is the predicted onset minus the true one, jitter its "
    "standard deviation, and amplitude the mean prediction in the true window. A change is an "
    f"effect if its paired t-test passes at a false discovery rate of {FALSE_DISCOVERY_RATE:.0%}, "
    "and null if not."
)


class Change(NamedTuple):
    size: Estimate
    q: float

    @property
    def kind(self) -> str:
        if np.isnan(self.q):
            return "untested"
        return "effect" if self.q < FALSE_DISCOVERY_RATE else "null"


Measured = dict[str, dict[str, np.ndarray]]
"""Each seed's value, by manipulation and measure."""


def measure(result: xr.Dataset, error: str = MEASURE) -> dict[str, np.ndarray]:
    p, schedule = stored_parameters(result), stored_schedule(result)
    lags, heights, early = [], [], []
    for block, (_, trials) in zip(schedule.blocks, result.groupby("block"), strict=True):
        event = max(block.p, key=lambda name: block.p[name])
        (isi,) = block.latencies(event)
        settled = trials.isel(trial=slice(-SETTLED_TRIALS, None)).sel(channel=[event])
        onset = likeliest_onset(settled.when.values, p.steps(p.event_ms))[..., 0]
        lags.append(onset * p.dt_ms - isi)
        window = settled.prediction.values[:, :, p.steps(isi) : p.steps(isi + p.event_ms)]
        heights.append(window.mean(axis=(1, 2, 3)))
        early.append(trials[error].values[:, :EARLY_TRIALS].mean(axis=1))
    return {
        "error": end_of_block(result[error]).mean("block").values,
        "switch error": np.mean(early[1:], axis=0),
        "latency": np.mean(lags, axis=(0, 2)),
        "jitter": np.std(lags, axis=2, ddof=1).mean(axis=0),
        "amplitude": np.mean(heights, axis=0),
    }


def changes(measured: Measured) -> dict[tuple[str, str], Change]:
    differences = {
        (label, name): values[name] - measured[UNCHANGED][name]
        for label, values in measured.items()
        if label != UNCHANGED
        for name in values
    }
    table = np.array(list(differences.values()))
    q = np.full(len(table), np.nan)
    if table.shape[1] > 1:
        p = [stats.ttest_1samp(row, 0).pvalue if row.any() else 1.0 for row in table]
        q = stats.false_discovery_control(p)
    return {
        key: Change(estimate(row), q) for key, row, q in zip(differences, table, q, strict=True)
    }


def analyse(runs: Runs) -> Findings:
    measured = {label: measure(runs[label], runs.measure) for label in runs.setups}
    found = changes(measured)
    table = Table(
        "Each change from the unchanged model",
        ("manipulation", "measure", "change", "from", "to", "q", "result"),
        [(label, MEASURES[name], *c.size, c.q, c.kind) for (label, name), c in found.items()],
    )
    figure = _draw(found, len(runs.seeds)) if runs.draws else None
    findings = Findings(figure, CAPTION, _scores(measured), table=table)
    for name, shown in MEASURES.items():
        findings.add(f"{UNCHANGED}: {shown}", measured[UNCHANGED][name])
    return findings


# The claim's id and words, what tests it, and the accepted range.
_RISES, _FALLS = (0, np.inf), (-np.inf, 0)
_CLAIMS = (
    ("gate_speeds", "The gate speeds adaptation (Table 2A)", "gate off", "switch error", _RISES),
    ("noise_broadens", "Variability broadens timing (Table 2C)", "noise 5", "jitter", _RISES),
    ("drive_sharpens", "Arousal sharpens timing (Table 2C)", "bias 2", "jitter", _FALLS),
    ("feedback_steadies", "Feedback steadies timing (Table 3B)", "feedback off", "jitter", _RISES),
    ("cue_scales", "A weak cue lowers the prediction (Table 3C)", "cue 5", "amplitude", _FALLS),
    ("cue_keeps_latency", "A weak cue does not shift it (Table 3C)", "cue 5", "latency", (-10, 10)),
)


def _scores(measured: Measured) -> list[Score]:
    usual = measured[UNCHANGED]
    scores = [
        claim(
            f"hypotheses.{id}",
            f"{words}: the change in {MEASURES[name]} with {label}",
            measured[label][name] - usual[name],
            *accepted,
        )
        for id, words, label, name, accepted in _CLAIMS
    ]
    survives = claim(
        "hypotheses.predicts_without_gate",
        "Prediction survives without the gate (Table 2A): its amplitude over the usual",
        measured["gate off"]["amplitude"] / usual["amplitude"],
        above=0.5,
    )
    return [survives, *scores]


@styled
def _draw(found: dict[tuple[str, str], Change], seeds: int) -> Figure:
    figure = Figure(figsize=(15, 5.2))
    panels = dict(zip(MEASURES, figure.subplots(1, len(MEASURES), sharey=True), strict=True))
    for (label, name), change in found.items():
        (mean, _, high), (edge, face) = change.size, LOOKS[change.kind]
        panels[name].errorbar(mean, label, xerr=high - mean, fmt="o", color=edge, mfc=face)
    for name, axes in panels.items():
        axes.axvline(0, color="black", linewidth=0.8, zorder=0)
        axes.locator_params("x", nbins=4)
        axes.set_xlabel(f"change in\n{MEASURES[name]}")
    panels["error"].invert_yaxis()
    kinds = sorted({change.kind for change in found.values()})
    handles = [Line2D([], [], marker="o", color=LOOKS[k][0], mfc=LOOKS[k][1]) for k in kinds]
    figure.legend(handles, kinds, loc="outside lower center", ncols=len(kinds))
    figure.suptitle(f"Manipulations against the unchanged model ({seeds_note(seeds)})")
    return figure
