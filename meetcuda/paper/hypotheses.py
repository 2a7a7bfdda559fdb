"""Tables 2 and 3: what each manipulation does to the prediction, seed for seed."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from matplotlib.lines import Line2D
from scipy import stats

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.analysis.summaries import end_of_block, likeliest_onset
from meetcuda.figures.style import COLOURS, GREY, Figure, seeds_note, styled
from meetcuda.paper.experiments import NO_SWITCH, UNCHANGED
from meetcuda.paper.findings import Findings, Score, Table, claim
from meetcuda.paper.runs import MEASURE, Runs
from meetcuda.storage.schema import stored_parameters, stored_schedule

MEASURES = {
    "error": "error (RMSE)",
    "switch error": "error after a switch (RMSE)",
    "latency": "latency (ms)",
    "jitter": "jitter (ms)",
    "amplitude": "amplitude",
    "relearning": "trials to relearn",
    "identity error": "identity error",
}
SETTLED_TRIALS = EARLY_TRIALS = 20
LEARNED = 0.5
FALSE_DISCOVERY_RATE = 0.05
LOOKS = {"effect": (COLOURS[5], COLOURS[5]), "null": (GREY, "white"), "untested": (GREY, GREY)}
CAPTION = (
    "Each manipulation against the unchanged model on the Figure 7 schedule, with the same seeds. "
    f"Error is that of each block's last 10 trials; error after a switch, of the {EARLY_TRIALS} "
    f"trials that follow one. The rest are for the likelier event in each block's last "
    f"{SETTLED_TRIALS} trials: latency is the predicted onset minus the true one, jitter its "
    "standard deviation, and amplitude the mean prediction in the true window. Trials to relearn "
    f"are those after a switch before its timing output there first averages {LEARNED}, and at "
    "most the whole block. Identity error is the distance of its identity output from its "
    "probability, in the trials that follow a switch. From the second block on, the gate is "
    "doubled throughout, or shut for 30 ms from the event's onset. A change is an "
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


def _in_window(values: xr.DataArray, isi: float, event_ms: float) -> np.ndarray:
    """(seed, trial): one event's mean while it is due."""
    due = (values.time >= isi) & (values.time < isi + event_ms)
    return values.isel(time=due).mean(("time", "channel")).values


def measure(result: xr.Dataset, error: str = MEASURE) -> dict[str, np.ndarray]:
    p, schedule = stored_parameters(result), stored_schedule(result)
    lags, heights, early, waits, misses = [], [], [], [], []
    for block, (_, trials) in zip(schedule.blocks, result.groupby("block"), strict=True):
        event = max(block.p, key=lambda name: block.p[name])
        (isi,) = block.latencies(event)
        own = trials.sel(channel=[event])
        settled = own.isel(trial=slice(-SETTLED_TRIALS, None))
        onset = likeliest_onset(settled.when.values, p.steps(p.event_ms))[..., 0]
        lags.append(onset * p.dt_ms - isi)
        heights.append(_in_window(settled.prediction, isi, p.event_ms).mean(axis=1))
        learned = _in_window(own.when, isi, p.event_ms) >= LEARNED
        waits.append((learned.cumsum(axis=1) == 0).sum(axis=1))
        misses.append(abs(own.what.values[:, :EARLY_TRIALS, 0] - block.p[event]).mean(axis=1))
        early.append(trials[error].values[:, :EARLY_TRIALS].mean(axis=1))
    return {
        "error": end_of_block(result[error]).mean("block").values,
        "switch error": np.mean(early[1:], axis=0),
        "latency": np.mean(lags, axis=(0, 2)),
        "jitter": np.std(lags, axis=2, ddof=1).mean(axis=0),
        "amplitude": np.mean(heights, axis=0),
        "relearning": np.mean(waits[1:], axis=0),
        "identity error": np.mean(misses[1:], axis=0),
    }


def _kept(result: xr.Dataset) -> list[Score]:
    """What becomes of latencies that were learned before the gate was shut, and stay the same."""
    block, event_ms = stored_schedule(result).blocks[0], stored_parameters(result).event_ms
    scores = []
    for event, which in zip(block.p, ("early", "late"), strict=True):
        (isi,) = block.latencies(event)
        heights = _in_window(result.when.sel(channel=[event]), isi, event_ms)
        before, after = heights.reshape(-1, 2, block.trials)[..., -SETTLED_TRIALS:].mean(axis=2).T
        meaning = (
            f"It spares a known {which} latency (Discussion): its timing output after a block with "
            "the gate shut, over that before"
        )
        scores.append(claim(f"hypotheses.shut_spares_{which}", meaning, after / before, above=0.5))
    return scores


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
    labels = [label for label in runs.setups if label != NO_SWITCH]
    measured = {label: measure(runs[label], runs.measure) for label in labels}
    found = changes(measured)
    table = Table(
        "Each change from the unchanged model",
        ("manipulation", "measure", "change", "from", "to", "q", "result"),
        [(label, MEASURES[name], *c.size, c.q, c.kind) for (label, name), c in found.items()],
    )
    figure = _draw(found, len(runs.seeds)) if runs.draws else None
    findings = Findings(figure, CAPTION, _scores(measured) + _kept(runs[NO_SWITCH]), table=table)
    for name, shown in MEASURES.items():
        findings.add(f"{UNCHANGED}: {shown}", measured[UNCHANGED][name])
    return findings


# The claim's id and words, what tests it, and the accepted range.
_RISES, _FALLS, _STAYS = (0, np.inf), (-np.inf, 0), (-0.02, 0.02)
_CLAIMS = (
    ("gate_speeds", "The gate speeds adaptation (Table 2A)", "gate off", "switch error", _RISES),
    ("noise_broadens", "Variability broadens timing (Table 2C)", "noise 5", "jitter", _RISES),
    ("drive_sharpens", "Arousal sharpens timing (Table 2C)", "bias 2", "jitter", _FALLS),
    ("feedback_steadies", "Feedback steadies timing (Table 3B)", "feedback off", "jitter", _RISES),
    ("cue_scales", "A weak cue lowers the prediction (Table 3C)", "cue 5", "amplitude", _FALLS),
    ("cue_keeps_latency", "A weak cue does not shift it (Table 3C)", "cue 5", "latency", (-10, 10)),
    (
        "strong_speeds",
        "A stronger gate speeds timing (Table 3A)",
        "gate doubled",
        "relearning",
        _FALLS,
    ),
    ("strong_spares", "It spares identity (Table 3A)", "gate doubled", "identity error", _STAYS),
    (
        "shut_blocks",
        "A gate shut after the event stops relearning (Discussion)",
        "gate shut",
        "relearning",
        (50, np.inf),
    ),
    ("shut_spares", "It spares identity (Discussion)", "gate shut", "identity error", _STAYS),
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
    figure = Figure(figsize=(17, 5.8))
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
