"""`fit` and `recover`."""

from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from meetcuda.arguments import whole_number
from meetcuda.errors import InputError
from meetcuda.lab.fit.models import choose_models
from meetcuda.lab.fit.options import FitOptions, split_options
from meetcuda.lab.fit.procedure import Outcome, carry_out
from meetcuda.lab.fit.store import Machine
from meetcuda.lab.fit.study import Study
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.sources import TrialSource
from meetcuda.model.parameters import Overrides
from meetcuda.model.rules import Rule
from meetcuda.simulation.settings import Seeds
from meetcuda.simulation.threads import Progress


def fit(
    trials: TrialSource,
    *,
    out: str | PathLike[str] | None = None,
    models: Any = None,
    rule: str | Rule | None = None,
    preset: str = "steady",
    seeds: Seeds = 0,
    params: Overrides = None,
    backend: str = "auto",
    threads: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
    fitting: FitOptions | None = None,
    reading: TrialOptions | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit the learning rates to people's responses, and score its rivals in the same way.

    Args:
        trials: As for `regressors`. Each group of `by`, or each BIDS participant, is one person.
        out: A folder for the tables, the regressors at the fitted rates and a page. A fit that
            was stopped resumes from it.
        models: Names and your own `Learner`s. By default "reservoir", "delta", "observer" and
            "previous", and for reaction times with latencies, "fmtp". The baseline, "covariates",
            is always there.
        rule: A Hebbian rule; the preset's own if None.
        preset: It gives all parameters but the two rates.
        seeds: The networks to average over. Each costs as much as the first.
        params: Values that replace the preset's. A learning rate given here is not fitted.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many networks run at once on the CPU; one a core if None.
        scheduler: A Dask scheduler's address, or a `distributed.Client`.
        progress: Called with the trials done and the trials in all.
        fitting: What to fit, and how.
        reading: How to read the trials.
        **options: Fields of `FitOptions` and `TrialOptions`. The main ones are these.

            - `response`: the column of responses, or in an events file, the label of their rows.
            - `kind`: "rt", "probability" or "choice".
            - `of`: the event whose probability is reported or chosen.
            - `given`: "after", if a report or a choice came after its trial's outcome.
            - `by`: the column that tells people apart.
            - `fresh`: a column, such as the session's, at whose changes the models start afresh.
            - `group`: True to fit one set of rates for everyone.
            - `covariates`: columns for the baseline, which every model gets too.
            - `fit_where`: a condition such as "correct=1" on the trials that are scored.

    Returns:
        A row for each person and model, with the columns of `by` and these.

        - `model`: its name. "covariates" is the baseline, which learns nothing.
        - `learning_rate_what`, `learning_rate_when`, `forgetting`: the fitted rates of learning
          which event comes, of learning when, and of forgetting; NaN if not fitted.
        - `cv_log_likelihood`, `cv_r2`, `cv_r`: how well the model predicts held-out trials, as a
          log-likelihood, a share of the variance and a correlation. Higher is better.
        - `cv_log_likelihood_gain`, `cv_r2_gain`: the same, less the baseline's.
        - `trials`, `missing`, `out_of_range`: the trials that were scored, and two kinds that
          could not be.
        - `flags`: each rate that should not be interpreted, and each slope with the wrong sign.
        - `slope_NAME`: the regression's weight for each of the model's predictors.

    Examples:
        >>> trials = pd.DataFrame({"event": list("AAAABBBB" * 5)})
        >>> trials["report"] = (trials.event == "A").ewm(alpha=0.3).mean()
        >>> fits = meetcuda.fit(trials, response="report", kind="probability", given="after")
        >>> fits.model.tolist()
        ['reservoir', 'delta', 'observer', 'previous', 'covariates']
    """
    study = Study(trials, *split_options(fitting, reading, options), rule, preset, params, seeds)
    return fit_study(study, models, out, Machine(backend, threads, scheduler, progress)).table


def recover(
    trials: TrialSource,
    people: int = 40,
    *,
    r2: float | None = None,
    out: str | PathLike[str] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Simulate participants on your own trials and fit them, to see what a real fit could show.

    Args:
        trials: As for `fit`. They need no responses.
        people: How many participants each model generates.
        r2: The share of their responses' variance that the model explains. By default it is the
            first model's on your own responses, or without any, one that is usual for the kind.
        out: A folder for the table and a page, as for `fit`.
        **options: All else that `fit` takes. `kind` is needed.

    Returns:
        A row for each simulated participant and fitted model: `true_model`, the true rates such
        as `true_learning_rate_what`, and the columns of `fit`.

    Examples:
        >>> trials = pd.DataFrame({"event": list("AAAABBBB" * 5)})
        >>> meetcuda.recover(trials, 2, kind="probability").shape[0]
        50
    """
    people = whole_number("people", people, 1)
    machine = Machine(**{name: options.pop(name) for name in vars(Machine()) if name in options})
    network = {n: options.pop(n) for n in ("rule", "preset", "params", "seeds") if n in options}
    models, fitting, reading = (options.pop(n, None) for n in ("models", "fitting", "reading"))
    study = Study(trials, *split_options(fitting, reading, options), **network)
    recovery = fit_study(study, models, out, machine, people, r2).recovery
    if recovery is None:
        raise InputError("no simulated participant's responses varied enough to be fitted")
    return recovery


def fit_study(
    study: Study, wanted: Any, out: Any, machine: Machine, recover: int = 0, r2: Any = None
) -> Outcome:
    folder, models = None if out is None else Path(out), choose_models(wanted, study)
    with ExitStack() as stack:
        outcome = carry_out(study, models, folder, machine, stack, recover, r2)
        if folder:
            from meetcuda.lab.fit.report import write_fit  # matplotlib is slow to import

            write_fit(outcome, folder, machine)
    return outcome
