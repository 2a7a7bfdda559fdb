"""Figures 4 to 7: learning within a block, and again after each switch."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from meetcuda.analysis.summaries import BASELINE_TRIALS, end_of_block
from meetcuda.figures.overview import plot_side_by_side
from meetcuda.paper.findings import Findings, Score, Table, claim, number
from meetcuda.paper.runs import Runs

CAPTION = (
    "Each column is one run: its schedule, the identity readout, the timing readout and the fused "
    "prediction of each event, and the error of each test trial."
)
GAIN = "drop in error, from the first 10 trials to the end of a block"


def _ends(runs: Runs, label: str, last: int = 1) -> np.ndarray:
    """(seed, block)."""
    return end_of_block(runs.error(label), last).transpose("seed", "block").values


def _baseline(runs: Runs, label: str) -> np.ndarray:
    return runs.error(label).values[:, :BASELINE_TRIALS]


def _least_gain(runs: Runs, *labels: str) -> np.ndarray:
    gains = [_baseline(runs, k).mean(axis=1, keepdims=True) - _ends(runs, k) for k in labels]
    return np.hstack(gains).min(axis=1)


def _findings(runs: Runs, scores: list[Score], heading: Callable[[str], str] = str) -> Findings:
    results = {heading(label): runs[label] for label in runs.setups}
    figure = (
        plot_side_by_side(results, runs.title, max(3.0, 13 / len(results)), runs.measure)
        if runs.draws
        else None
    )
    return Findings(figure, CAPTION, scores, table=_t_tests(runs))


def _t_tests(runs: Runs) -> Table:
    rows: list[tuple[str | float, ...]] = []
    for label in runs.setups:
        first, settled = _baseline(runs, label), _ends(runs, label, 10).mean(axis=0)
        for block, end in enumerate(_ends(runs, label).T):
            test = stats.ttest_1samp(first, end[:, None], axis=1, alternative="greater")
            significant = f"{(test.pvalue < 0.05).sum()} of {len(end)}"
            errors = (first.mean(), end.mean(), settled[block])
            medians = (np.median(test.statistic), np.median(test.pvalue))
            rows.append((label, block + 1, *errors, *medians, significant))
    return Table(
        "The paper's one-sided t-test, in each seed, of the first 10 trials against a block's last",
        (
            *("run", "block", "first 10 trials", "last trial", "last 10 trials"),
            *("median t", "median p", "seeds with p < 0.05"),
        ),
        rows,
    )


def one_block(runs: Runs) -> Findings:
    ends = np.hstack([_ends(runs, label) for label in runs.setups])
    others = np.hstack([_ends(runs, label, 10) for label in runs.setups if label != "F"])
    scores = [
        number("fig4.end_best", "Lowest trial-100 RMSE of the five conditions", ends.min(axis=1)),
        number("fig4.end_worst", "Highest trial-100 RMSE of the five conditions", ends.max(axis=1)),
        claim(
            "fig4.learns",
            f"Every condition improves: the smallest {GAIN}",
            _least_gain(runs, *runs.setups),
            above=0,
        ),
        claim(
            "fig4.equal_latencies_hardest",
            "ISI [60, 60] is the hardest: its RMSE minus the highest other, last 10 trials",
            _ends(runs, "F", 10)[:, 0] - others.max(axis=1),
            above=0,
        ),
    ]
    return _findings(runs, scores, lambda label: "A–E" if label == "A" else label)


def _recovers(runs: Runs, *labels: str) -> Score:
    meaning = f"Every block ends below the starting error: the smallest {GAIN}"
    return claim(f"{runs.name}.recovers", meaning, _least_gain(runs, *labels), above=0)


def one_switch(runs: Runs) -> Findings:
    ends = np.stack([_ends(runs, label)[:, 1] for label in runs.setups])
    after = [runs.error(label).sel(trial=101).values for label in runs.setups]
    before = [_ends(runs, label)[:, 0] for label in runs.setups]
    scores = [
        number("fig5.end_best", "Lowest trial-200 RMSE of the six switches", ends.min(axis=0)),
        number("fig5.end_worst", "Highest trial-200 RMSE of the six switches", ends.max(axis=0)),
        _recovers(runs, *runs.setups),
        claim(
            "fig5.bump",
            "The error jumps at a switch: trial 101 minus trial 100, mean of the six",
            np.mean(after, axis=0) - np.mean(before, axis=0),
            above=0,
        ),
    ]
    return _findings(runs, scores)


def _mean_end(runs: Runs, name: str, label: str) -> Score:
    meaning = "Mean RMSE of the four blocks' last trials"
    return number(f"{runs.name}.{name}", meaning, _ends(runs, label).mean(axis=1))


def four_blocks(runs: Runs) -> Findings:
    scores = [_mean_end(runs, f"schedule{n}", label) for n, label in enumerate(runs.setups, 1)]
    return _findings(runs, [*scores, _recovers(runs, *runs.setups)])


def rules(runs: Runs) -> Findings:
    scores = [_mean_end(runs, rule, rule) for rule in ("hebbian", "force", "offline", "single")]
    settled = {label: _ends(runs, label, 10) for label in runs.setups}
    for label in list(runs.setups)[1:]:
        scores.append(
            claim(
                f"fig7.beats_{label.replace(' ', '_')}",
                f"The gated Hebbian rule beats {label}: its lead in RMSE, last 10 trials",
                (settled[label] - settled["hebbian"]).mean(axis=1),
                above=0,
            )
        )
    stalls = claim(
        "fig7.force_stalls",
        "FORCE fits only the first block: the later blocks' RMSE minus the first's, last 10 trials",
        settled["force"][:, 1:].mean(axis=1) - settled["force"][:, 0],
        above=0,
    )
    letters = dict(zip(runs.setups, "ABCD", strict=False))
    findings = _findings(
        runs,
        [*scores, _recovers(runs, "hebbian"), stalls],
        lambda label: f"{letters.get(label, '')}   {label}".strip(),
    )
    for label, values in settled.items():
        findings.add(f"{label}: RMSE of each block's last 10 trials", values.mean(axis=1))
    return findings
