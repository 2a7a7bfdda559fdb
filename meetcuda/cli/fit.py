"""`meetcuda fit`."""

from pathlib import Path
from typing import Annotated

from cyclopts import Group, Parameter

from meetcuda.cli.display import fail_for_those_left_out, print_table, progress_bar
from meetcuda.cli.options import Changes, MachineOptions, Reading, parse_changes
from meetcuda.lab.fit.options import FitOptions
from meetcuda.lab.trials.options import TrialOptions

Fitting = Annotated[FitOptions, Parameter(name="*", group=Group("The fit", sort_key=1))]


def fit(
    *trials: Path,
    out: Path,
    models: str | None = None,
    recover: int = 0,
    recover_r2: float | None = None,
    seeds: str = "0",
    preset: str = "steady",
    rule: str | None = None,
    set: Changes = (),
    scheduler: str | None = None,
    fitting: Fitting = FitOptions(),
    machine: MachineOptions = MachineOptions(),
    reading: Reading = TrialOptions(),
) -> None:
    """Fit the learning rates to people's responses, beside simpler rivals.

    Args:
        trials: A file of trials or events; several, as one person's runs; or a BIDS folder.
        out: The folder to write. The same command resumes from it.
        models: Some of reservoir, delta, observer, previous and fmtp, with commas.
        recover: Also simulate this many participants of each model, and fit them.
        recover_r2: The share of their responses' variance that their model explains.
        seeds: The networks to average over.
        preset: It gives all parameters but the two rates.
        rule: A Hebbian rule; by default the preset's own.
        set: KEY=VALUE, to replace one parameter. A learning rate set here is not fitted.
        scheduler: The address of a Dask scheduler; by default local threads do the work.
    """
    from meetcuda.lab.fit import summary
    from meetcuda.lab.fit.api import fit_study
    from meetcuda.lab.fit.store import Machine
    from meetcuda.lab.fit.study import Study

    study = Study(trials, fitting, reading, rule, preset, parse_changes(set), seeds)
    print(study.experiment.describe(), flush=True)
    with progress_bar() as progress:
        where = Machine(machine.backend, machine.threads, scheduler, progress)
        outcome = fit_study(study, models, out, where, recover, recover_r2)
    if (table := outcome.table) is not None:
        own, means = table[table.model == outcome.models[0].name], summary.model_means(table)
        print(summary.trials_scored(study, outcome.fits))
        measures = list(means["covariates"])
        print_table(
            ["model", *measures],
            ([model, *(row[m].mean for m in measures)] for model, row in means.items()),
        )
        if slopes := summary.slopes(table):
            signs = {1: "+", -1: "-", 0: "either"}
            rows = (
                (model, name, f"{slope.mean:+.3g}", signs[sign])
                for model, name, slope, sign in slopes
            )
            print_table(["model", "predictor", "mean slope", "expected sign"], rows)
        print(summary.question_asked(study), *summary.verdicts(table), sep="\n")
        if flagged := (own["flags"] != "").sum():
            print(f"The {own.model.iloc[0]} is flagged for {flagged} of {len(own)}; see fits.tsv.")
    if outcome.recovery is not None:
        for (model, name), correlation in summary.rate_recovery(outcome.recovery).items():
            print(f"Rank correlation of true and fitted {name} ({model}): {correlation:.2f}.")
    print(f"Wrote {out / 'report.html'}.")
    fail_for_those_left_out(outcome.left_out)
