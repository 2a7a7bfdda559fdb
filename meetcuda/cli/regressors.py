"""`meetcuda regressors`."""

from pathlib import Path
from typing import Literal

import meetcuda
from meetcuda.cli.display import fail_for_those_left_out, progress_bar
from meetcuda.cli.options import MachineOptions, ModelOptions, Reading
from meetcuda.lab.trials.ledger import counted
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.storage.files import check_not_input


def regressors(
    *trials: Path,
    out: Path,
    format: Literal["table", "bids", "glm"] | None = None,
    modulators: str | None = None,
    signal: float | None = None,
    plot: Path | None = None,
    seeds: str = "0-9",
    overwrite: bool = False,
    model: ModelOptions = ModelOptions(),
    machine: MachineOptions = MachineOptions(),
    reading: Reading = TrialOptions(),
) -> None:
    """Turn participants' trials into regressors for EEG or fMRI.

    Args:
        trials: A file of trials or events; several, as one person's runs; or a BIDS folder.
        out: A .tsv file, or a folder for a file for each run. JSON files describe the columns.
        format: By default table for a file, and bids for a folder. glm is nilearn's long form.
        modulators: For glm, the columns to add; by default surprise,timing_surprise.
        signal: Also write the prediction as a continuous signal, with this many samples a second.
        plot: Also draw the first group's regressors in this picture.
        seeds: The networks to average over.
        overwrite: Replace the outputs if they exist.
    """
    from meetcuda.figures.style import check_figure_path, save_figure
    from meetcuda.lab.regressors.experiment import Experiment
    from meetcuda.lab.regressors.outputs import Destination

    if plot:
        check_figure_path(plot, overwrite)
    experiment = Experiment.read(trials, reading, seeds=seeds, **model.keywords())
    check_not_input(experiment.paths, out)
    untrained = experiment.untrained()
    recordings = untrained.attrs["meetcuda"]["recordings"]
    destination = Destination.create(out, format, recordings, overwrite, signal is not None)
    chosen = modulators.split(",") if modulators else None
    destination.files(untrained, chosen)
    print(experiment.describe(), flush=True)
    with progress_bar() as progress:
        table, samples = experiment.run(progress=progress, rate=signal, **vars(machine))
    destination.write(table, samples, chosen)
    if plot:
        save_figure(meetcuda.plot_regressors(table), plot)
    files = f"{out} and {out.with_suffix('.json')}"
    if destination.in_folder:
        files = f"{counted(len(destination.recordings), 'run')} in {out}"
    print(f"Wrote {files}." if samples is None else f"Wrote {files}, with the signal beside.")
    fail_for_those_left_out(experiment.table.about.left_out)
