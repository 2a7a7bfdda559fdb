"""How well `readiness` and its rivals explain reaction times. See docs/anticipation.md."""

from pathlib import Path
from typing import Any

import cyclopts
import numpy as np
import pandas as pd
from scipy.special import expit

import meetcuda
from meetcuda.cli.display import print_table
from meetcuda.lab.fit.fmtp import Fmtp
from meetcuda.lab.regressors.beliefs import EXPECTATION_OFFSET
from meetcuda.model.parameters import Parameters, resolve
from meetcuda.task.schedule import on_log_scale

SKIPPED, RT_RANGE_S, FOLDS = 10, (0.1, 1.5), 5
BUMPS = 41


def studies(foreperiods: Path, cued: Path) -> dict[str, pd.DataFrame]:
    """Tables of trials, with `rt` in seconds. Go and no-go are one event."""
    tables = {
        "three foreperiods": meetcuda.trials(
            foreperiods, by="subject", isi_column="foreperiod", unit="s"
        )
    }
    for name, task, events in (("simple", "simpleRT", "go"), ("go/no-go", "gonogo", "go=go|no-go")):
        table = meetcuda.trials(cued, task=task, cue="cue", events=events, response="button press")
        tables[name] = table.assign(rt=(table.rt_ms / 1000).where(table.trial_type == "go"))
    return tables


def readiness(table: pd.DataFrame, seeds: str, **params: Any) -> np.ndarray:
    found = meetcuda.regressors(table, preset="anticipation", seeds=seeds, params=params)
    return np.log(found.readiness.to_numpy() + EXPECTATION_OFFSET)


def bumps(latencies: np.ndarray, p: Parameters, rate: float) -> np.ndarray:
    """The same gate and time scale, with evenly spaced Gaussian bumps in place of the reservoir."""
    steps, window = np.arange(p.post_cue_steps), p.steps(p.event_ms)
    centres = np.linspace(0, p.post_cue_steps, BUMPS)
    basis = np.exp(-(((steps[:, None] - centres) / centres[1]) ** 2) / 2)
    onsets = np.round(on_log_scale(1000 * latencies, p.post_cue_ms - p.event_ms))
    weights, found = np.zeros(BUMPS), np.full(len(latencies), np.nan)
    for trial, onset in enumerate(np.nan_to_num(onsets, nan=p.post_cue_steps).astype(int)):
        if onset < p.post_cue_steps:
            found[trial] = expit(basis[onset : onset + window] @ weights).mean()
        teacher = (steps >= onset) & (steps < onset + window)
        gate = np.where(steps < onset + window, rate, rate * p.gate_after_event)
        for activity, target, share in zip(basis, teacher.tolist(), gate.tolist(), strict=True):
            weights += share * (target - expit(activity @ weights)) * activity
    return np.log(found + EXPECTATION_OFFSET)


def fmtp(latencies: np.ndarray) -> np.ndarray:
    events = np.where(np.isnan(latencies), np.array(None), "go")
    history = meetcuda.History(("go",), events, np.full(len(events), ""), latencies)
    return np.asarray(Fmtp().predict(history)["inhibition_ratio"])


def for_each_person(table: pd.DataFrame, predict: Any, *arguments: Any) -> np.ndarray:
    each = (table.isi_ms / 1000).groupby(table.group)
    return np.concatenate([predict(latencies.to_numpy(), *arguments) for _, latencies in each])


def score(table: pd.DataFrame, predictor: np.ndarray) -> tuple[float, float]:
    """The mean held-out R² of log RT beyond a quadratic trend, and the mean partial correlation."""
    used = (table.trial > SKIPPED) & table.rt.between(*RT_RANGE_S) & np.isfinite(predictor)
    group, trial, rt, found = *(table[n].to_numpy() for n in ("group", "trial", "rt")), []
    for own in (used.to_numpy() & (group == number) for number in np.unique(group)):
        y, x, trend = np.log(rt[own]), predictor[own], np.vander(trial[own] / trial.max(), 3)
        errors = [_held_out_error(design, y) for design in (trend, np.c_[trend, x])]
        rests = [v - trend @ np.linalg.lstsq(trend, v)[0] for v in (x, y)]
        found.append(((errors[0] - errors[1]) / y.var(), np.corrcoef(*rests)[0, 1]))
    gain, correlation = np.mean(found, axis=0)
    return gain, correlation


def _held_out_error(design: np.ndarray, y: np.ndarray) -> float:
    folds = (np.arange(len(y)) % FOLDS == fold for fold in range(FOLDS))
    errors = [y[out] - design[out] @ np.linalg.lstsq(design[~out], y[~out])[0] for out in folds]
    return float(np.mean(np.concatenate(errors) ** 2))


def main(foreperiods: Path, cued: Path, *, seeds: str = "100-109", bump_rate: float = 0.02) -> None:
    """Print the R² beyond the trend, and in brackets the partial correlation.

    Args:
        foreperiods: A table with subject, trial, event, foreperiod and rt, in seconds.
        cued: OpenNeuro's ds003690.
        seeds: The networks to average over.
        bump_rate: The learning rate of the bumps.
    """
    p = resolve("anticipation")
    predictors = {
        "readiness": lambda table: readiness(table, seeds),
        "the same, with the gate open": lambda table: readiness(table, seeds, gate_after_event=1),
        "the same gate on Gaussian bumps": lambda t: for_each_person(t, bumps, p, bump_rate),
        "log foreperiod": lambda table: for_each_person(table, np.log),
        "fMTP": lambda table: for_each_person(table, fmtp),
        "log fMTP": lambda table: np.log(for_each_person(table, fmtp)),
    }
    tables = studies(foreperiods, cued)
    rows = [
        [name, *("{:.3f} ({:+.2f})".format(*score(t, predict(t))) for t in tables.values())]
        for name, predict in predictors.items()
    ]
    print_table(["predictor", *tables], rows)


if __name__ == "__main__":
    cyclopts.run(main)
