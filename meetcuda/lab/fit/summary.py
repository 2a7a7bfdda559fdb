"""Means across people, with their intervals."""

import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.lab.fit.study import MODELS, RATES


def per_person(table: pd.DataFrame) -> dict[str, dict[str, np.ndarray]]:
    """Each measure that applies, by model."""
    rows = {model: table[table.model == model] for model in MODELS}
    measures = {
        "log-likelihood gain per trial": {
            m: (r.cv_log_likelihood_gain / r.trials).to_numpy() for m, r in rows.items()
        }
    }
    if table.cv_r2.notna().any():
        measures["R² gain"] = {model: own.cv_r2_gain.to_numpy() for model, own in rows.items()}
    return measures


def model_means(table: pd.DataFrame) -> dict[str, dict[str, Estimate]]:
    """For each model, each measure's mean, and its paired difference from the reservoir's."""
    means: dict[str, dict[str, Estimate]] = {model: {} for model in MODELS}
    for measure, values in per_person(table).items():
        for model in MODELS:
            means[model][measure] = estimate(values[model])
    first = next(iter(per_person(table).values()))
    for model in MODELS:
        if table.cv_r.notna().any():
            means[model]["r"] = estimate(table.cv_r[table.model == model])
        means[model]["log-likelihood per trial minus the reservoir's"] = estimate(
            first[model] - first["reservoir"]
        )
    return means


def verdicts(table: pd.DataFrame) -> list[str]:
    """The comparison in words, by paired 95% intervals of the held-out log-likelihood."""
    values = next(iter(per_person(table).values()))
    if len(values["reservoir"]) < 2:
        best = max(MODELS, key=lambda model: values[model][0])
        return [f"The best held-out likelihood is that of {best!r}. One person gives no interval."]
    kinds: dict[str, list[str]] = {}
    for model in MODELS[1:]:
        _, low, high = estimate(values["reservoir"] - values[model])
        kinds.setdefault(
            "does better than"
            if low > 0
            else "does worse than"
            if high < 0
            else "cannot be told from",
            [],
        ).append(model)
    return [f"The reservoir {kind}: {', '.join(models)}." for kind, models in kinds.items()]


def rate_recovery(recovery: pd.DataFrame) -> dict[str, float]:
    """The rank correlation of the reservoir's true and fitted rates."""
    own = recovery[(recovery.true_model == "reservoir") & (recovery.model == "reservoir")]
    names = [name for name in RATES if f"true_{name}" in own and own[f"true_{name}"].notna().all()]
    varies = {name: own[name].nunique() > 1 for name in names}
    return {
        name: spearmanr(own[f"true_{name}"], own[name]).statistic if varies[name] else np.nan
        for name in names
    }


def model_recovery(recovery: pd.DataFrame) -> pd.DataFrame:
    """For each true model, the share of its participants that each model fits best."""
    # A delta rule at rate 1 is the previous trial. Such a tie goes to the simpler model.
    scores = recovery.cv_log_likelihood + 1e-6 * recovery.model.map(MODELS.index)
    best = recovery.loc[scores.groupby([recovery.true_model, recovery.simulated]).idxmax()]
    return pd.crosstab(best.true_model, best.model, normalize="index").reindex(
        index=MODELS, columns=MODELS, fill_value=0.0
    )
