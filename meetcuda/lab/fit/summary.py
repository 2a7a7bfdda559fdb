"""Means across people with their intervals, and what may be claimed from them."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.lab.fit.candidates import BASELINE, LATENCY
from meetcuda.lab.fit.search import LIKELIHOOD_MARGIN
from meetcuda.lab.fit.study import MISSING, OUT_OF_RANGE, SELF_PACED, Person, Study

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
    measures = {GAIN: {m: np.array(r.cv_log_likelihood_gain / r.trials) for m, r in rows.items()}}
    if table.cv_r2.notna().any():
        measures["R² gain"] = {model: own.cv_r2_gain.to_numpy() for model, own in rows.items()}
    return measures


def model_means(table: pd.DataFrame) -> dict[str, dict[str, Estimate]]:
    measures = per_person(table)
    if table.cv_r.notna().any():
        measures["r"] = {model: own.cv_r.to_numpy() for model, own in _by_model(table).items()}
    return {m: {name: estimate(own[m]) for name, own in measures.items()} for m in measures[GAIN]}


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


def _beats(gains: np.ndarray, others: np.ndarray) -> bool:
    return estimate(gains - others).low > NEGLIGIBLE_GAIN


def credited(table: pd.DataFrame) -> list[str]:
    """The models whose held-out gain has a 95% interval across people that lies above 0."""
    gains = per_person(table)[GAIN]
    return [model for model in gains if _beats(gains[model], gains[BASELINE])]


def trials_scored(study: Study, people: Collection[Person]) -> str:
    """Every trial of the table is counted once."""
    counts = Counter({MISSING: 0, OUT_OF_RANGE: 0})
    for person in people:
        counts.update({reason: count for reason, count in person.unscored.items() if count})
    if others := len(study.table) - sum(len(person.rows) for person in people):
        counts["of people who could not be fitted"] = others
    left_out = ", ".join(f"{count} {reason}" for reason, count in counts.items())
    return f"{sum(len(person.response) for person in people)} trials fitted; left out: {left_out}."


def baseline_terms(people: Collection[Person]) -> str:
    counts = Counter(term for person in people for term in person.knows)
    terms = (t if n == len(people) else f"{t} (for {n} of the people)" for t, n in counts.items())
    return f"The baseline knows {'; '.join(terms) or 'only the mean response'}."


def question_asked(study: Study) -> str:
    if study.fitting.kind is None:
        return "The question: how well does each model predict the sequence itself?"
    plain = "The question: does a model explain more than a baseline that learns nothing?"
    if study.self_paced:
        return f"{plain} Here {SELF_PACED}."
    if study.observed.saw_event and study.experiment.timed and study.fitting.baseline == "trend":
        return (
            "The question: how much of the latency's effect does a model explain? The baseline "
            "does not know the latency, so a gain is no evidence of learning."
        )
    return plain


def verdicts(table: pd.DataFrame) -> Iterator[str]:
    """The comparison in words, by paired 95% intervals of the held-out log-likelihood."""
    gains, winners = per_person(table)[GAIN], credited(table)
    if len(gains[BASELINE]) < 2:
        best = max(reversed(gains), key=lambda model: round(gains[model][0], 9))
        yield f"The best held-out likelihood is that of {best!r}."
        yield "One person gives no interval, so no gain is claimed."
    elif winners:
        yield f"Reliably better than the baseline: {', '.join(winners)}."
    else:
        yield "No model does reliably better than the baseline."
    # Mere repetition earns every learner a gain, so a longer memory must also beat `previous`.
    learners = [model for model in winners if model not in (LATENCY, "previous")]
    if learners and "previous" not in gains:
        yield "Add the model previous, to see whether the last trial alone could explain this."
    elif tied := [m for m in learners if not _beats(gains[m], gains["previous"])]:
        yield (
            "Not reliably better than previous, so that the last trial alone could explain the "
            f"gain: {', '.join(tied)}."
        )
    elif "previous" in winners and not learners:
        yield "The last trial alone could explain this."
    if wrong := [model for model in reversed_models(table) if model not in winners]:
        yield f"Fitted with the wrong sign, and so not credited: {', '.join(wrong)}."
    (first, *others), kinds = (model for model in gains if model != BASELINE), defaultdict(list)
    for model in (model for model in others if {first, model} & set(winners)):
        kind = "does worse than" if _beats(gains[model], gains[first]) else "cannot be told from"
        if first in winners and _beats(gains[first], gains[model]):
            kind = "does better than"
        kinds[kind].append("latency alone" if model == LATENCY else model)
    subject = "The reservoir" if first == "reservoir" else f"The model {first}"
    yield from (f"{subject} {kind}: {', '.join(models)}." for kind, models in kinds.items())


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
