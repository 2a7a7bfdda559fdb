"""Means across people with their intervals, and what may be claimed from them."""

import numpy as np
import pandas as pd

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.lab.fit.models import BASELINE, LATENCY
from meetcuda.lab.fit.scoring import LIKELIHOOD_MARGIN
from meetcuda.lab.fit.study import Study

GAIN = "log-likelihood gain per trial"
# A model that only repeats the baseline differs from it by rounding.
NEGLIGIBLE_GAIN = 1e-9


def _by_model(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    plain = pd.DataFrame(table)
    plain.attrs = {}
    return dict(iter(plain.groupby("model", sort=False)))


def per_person(table: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
    """Each measure that applies, by model."""
    rows = _by_model(table)
    measures = {
        GAIN: {m: (r.cv_log_likelihood_gain / r.trials).to_numpy() for m, r in rows.items()}
    }
    if table.cv_r2.notna().any():
        measures["R² gain"] = {model: own.cv_r2_gain.to_numpy() for model, own in rows.items()}
    return measures


def model_means(table: pd.DataFrame) -> dict[str, dict[str, Estimate]]:
    measures = per_person(table)
    if table.cv_r.notna().any():
        measures["r"] = {model: own.cv_r.to_numpy() for model, own in _by_model(table).items()}
    return {
        model: {name: estimate(values[model]) for name, values in measures.items()}
        for model in measures[GAIN]
    }


def slopes(table: pd.DataFrame) -> list[tuple[str, str, Estimate, int]]:
    """Each model's predictors, with the mean slope and the sign that it should have."""
    rows = _by_model(table)
    return [
        (model, name, estimate(rows[model][f"slope_{name}"]), sign)
        for model, signs in table.attrs["meetcuda"]["signs"].items()
        for name, sign in signs.items()
        if f"slope_{name}" in table
    ]


def reversed_models(table: pd.DataFrame) -> list[str]:
    """Those with a slope that reliably has the wrong sign, and none that reliably has the right."""
    clear = [(m, s.mean * sign) for m, _, s, sign in slopes(table) if not s.low <= 0 <= s.high]
    right = {model for model, signed in clear if signed >= 0}
    return list(dict.fromkeys(model for model, _ in clear if model not in right))


def credited(table: pd.DataFrame) -> list[str]:
    """The models whose held-out gain has a 95% interval across people that lies above 0."""
    gains, wrong = per_person(table)[GAIN], reversed_models(table)
    return [m for m, own in gains.items() if estimate(own).low > NEGLIGIBLE_GAIN and m not in wrong]


def question_asked(study: Study) -> str:
    if study.fitting.kind is None:
        return "The question: how well does each model predict the sequence itself?"
    if not (study.observed.saw_event and study.experiment.timed):
        return "The question: does a model explain more than a baseline that learns nothing?"
    if study.fitting.baseline == "trend":
        return (
            "The question: how much of the latency's effect does a model explain? The baseline is "
            "the trend and does not know the latency, so a gain is no evidence of learning."
        )
    return (
        "The question: does a model explain more than a baseline that knows the present latency, "
        "and learns nothing?"
    )


def verdicts(table: pd.DataFrame) -> list[str]:
    """The comparison in words, by paired 95% intervals of the held-out log-likelihood."""
    gains, wrong = per_person(table)[GAIN], reversed_models(table)
    lines = [f"Fitted with the wrong sign, so not credited: {', '.join(wrong)}."] if wrong else []
    if len(gains[BASELINE]) < 2:
        best = max(reversed(gains), key=lambda model: round(gains[model][0], 9))
        return [
            f"The best held-out likelihood is that of {best!r}. One person gives no interval, so "
            "no gain is claimed.",
            *lines,
        ]
    if not (winners := credited(table)):
        return ["No model does reliably better than the baseline.", *lines]
    lines.insert(0, f"Reliably better than the baseline: {', '.join(winners)}.")
    first, *others = (model for model in gains if model != BASELINE)
    kinds: dict[str, list[str]] = {}
    for model in (model for model in others if {first, model} & set(winners)):
        _, low, high = estimate(gains[first] - gains[model])
        kind = "does worse than" if high < 0 else "cannot be told from"
        kind = "does better than" if low > 0 and first in winners else kind
        kinds.setdefault(kind, []).append("latency alone" if model == LATENCY else model)
    subject = "The reservoir" if first == "reservoir" else f"The model {first}"
    return lines + [f"{subject} {kind}: {', '.join(models)}." for kind, models in kinds.items()]


def rate_recovery(recovery: pd.DataFrame) -> dict[tuple[str, str], float]:
    """For each model's parameters, the rank correlation of the true and the fitted values."""
    found = {}
    for model, own in _by_model(recovery[recovery.true_model == recovery.model]).items():
        truths = own.drop(columns="true_model").filter(regex="^true_").dropna(axis=1)
        for name in (column.removeprefix("true_") for column in truths):
            ranks = own[[f"true_{name}", name]].rank()
            found[model, name] = ranks.corr().iloc[0, 1] if own[name].nunique() > 1 else np.nan
    return found


def model_recovery(recovery: pd.DataFrame) -> pd.DataFrame:
    """For each true model, the share of its participants that each model fits best."""
    # A delta rule at rate 1 is the previous trial. Such a tie goes to the later, simpler model.
    models = list(recovery.model.unique())
    scores = recovery.cv_log_likelihood + 1e-6 * recovery.model.map(models.index)
    # On noise, some learner is usually ahead by a hair, which is no win.
    scores += LIKELIHOOD_MARGIN * (recovery.model == BASELINE)
    best = recovery.loc[scores.groupby([recovery.true_model, recovery.simulated]).idxmax()]
    shares = pd.crosstab(best.true_model, best.model, normalize="index")
    return shares.reindex(index=models, columns=models, fill_value=0.0)
