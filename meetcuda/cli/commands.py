"""The commands. Their docstrings are the help text."""

from collections import Counter
from pathlib import Path

import meetcuda
from meetcuda.cli.display import print_table, progress_bar
from meetcuda.cli.options import (
    Changes,
    MachineOptions,
    ModelOptions,
    Reading,
    RecordOptions,
    parse_changes,
)
from meetcuda.errors import InputError
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.storage.files import check_not_input, check_output

MAX_LISTED_BLOCKS = 12


def run(
    schedule: str,
    /,
    *,
    out: Path,
    seeds: str = "0",
    checkpoint: Path | None = None,
    checkpoint_every: float = 30.0,
    overwrite: bool = False,
    model: ModelOptions = ModelOptions(),
    machine: MachineOptions = MachineOptions(),
    record: RecordOptions = RecordOptions(),
    reading: Reading = TrialOptions(),
) -> None:
    """Train one network for each seed on a schedule, and save the result.

    Args:
        schedule: A built-in name such as fig7, a TOML file, or a table of blocks or of trials.
        out: The netCDF file to write.
        seeds: Such as 3, 0-9 or 1,4,7.
        checkpoint: A folder to save progress in. The same command resumes from it.
        checkpoint_every: Seconds between saves.
        overwrite: Replace the output if it exists.
    """
    from meetcuda.task.schedule import describe_scale

    check_not_input([Path(schedule)], out)
    check_output(out, overwrite)
    with progress_bar() as progress:
        result = meetcuda.run(
            schedule,
            seeds=seeds,
            record=record.recording(),
            reading=None if reading == TrialOptions() else reading,
            checkpoint=checkpoint,
            checkpoint_every=checkpoint_every,
            progress=progress,
            **model.keywords(),
            **vars(machine),
        )
    meetcuda.save_result(result, out, overwrite=overwrite)
    errors = [
        meetcuda.end_of_block(result[name]).mean("seed") for name in ("rmse", "observer_rmse")
    ]
    rows = list(zip(errors[0].block.values, *(e.values.tolist() for e in errors), strict=True))
    mean = ("mean", *(float(error.mean()) for error in errors))
    shown = rows if len(rows) <= MAX_LISTED_BLOCKS else []
    print_table(("block", "RMSE, last 10 trials", "ideal observer"), [*shown, mean])
    if "experiment_time" in result.coords:
        print(describe_scale(result.experiment_time.attrs["scale"]))
    print(f"Wrote {out}, on the backend {result.attrs['backend']}.")


def plot(
    result: Path,
    /,
    *,
    out: Path,
    seed: int | None = None,
    raster: bool = False,
    trial: int | None = None,
    overwrite: bool = False,
) -> None:
    """Draw a result, or the summary of a sweep.

    Args:
        result: A result's file, or a sweep's folder.
        out: The picture to write: .png, .pdf or .svg.
        seed: Show this seed alone, not the mean of all.
        raster: Show the recorded spikes and variables of one trial.
        trial: The raster's trial; by default the last recorded.
        overwrite: Replace the output if it exists.
    """
    from meetcuda.analysis.recordings import one_seed
    from meetcuda.figures.style import check_figure_path, save_figure

    check_figure_path(out, overwrite)
    if result.is_dir():
        if raster or trial is not None or seed is not None:
            raise InputError("--seed, --raster and --trial are for one result, not for a sweep")
        figure = meetcuda.plot_sweep(meetcuda.open_sweep(result, variables=()))
    elif raster or trial is not None:
        figure = meetcuda.plot_raster(meetcuda.load_result(result), trial, seed)
    else:
        loaded = meetcuda.load_result(result)
        figure = meetcuda.plot(loaded if seed is None else one_seed(loaded, seed))
    save_figure(figure, out)
    print(f"Wrote {out}.")


def reproduce(
    *experiments: str,
    out: Path,
    seeds: str | None = None,
    share_seeds: str | None = None,
    preset: str = "paper",
    set: Changes = (),
    machine: MachineOptions = MachineOptions(),
) -> None:
    """Run the paper's experiments, draw its figures, and score its claims.

    Args:
        experiments: all (the default), or any of fig3 to fig8, supp1, supp2, hypotheses and
            conclusions.
        out: The folder to write. Runs that it already holds are kept.
        seeds: Such as 0-9; intervals need more than one. By default 0, and 0-9 for hypotheses.
        share_seeds: Such as 0-39, for the share of seeds below each value of Figures 3 to 7. By
            default the same as --seeds.
        preset: paper, stimulus for the paper's third input, or another. Each run keeps its rule.
        set: KEY=VALUE, to replace one parameter in every experiment. May be repeated.
    """
    with progress_bar() as progress:
        scores = meetcuda.reproduce(
            experiments or "all",
            out,
            seeds=seeds,
            share_seeds=share_seeds,
            preset=preset,
            params=parse_changes(set),
            progress=progress,
            **vars(machine),
        )
    columns = ["id", "paper", "ours", "verdict"]
    print_table(columns, scores[columns].itertuples(index=False))
    print(f"Wrote {out / 'report.html'}.")


def sweep(
    grid: Path,
    /,
    *,
    out: Path,
    scheduler: str | None = None,
    machine: MachineOptions = MachineOptions(),
) -> None:
    """Run a grid of parameters, rules, schedules and seeds.

    Args:
        grid: The sweep's TOML file.
        out: The folder to write. Runs that it already holds are skipped.
        scheduler: The address of a Dask scheduler; by default local threads do the work.
    """
    from meetcuda.figures.style import save_figure

    with progress_bar() as progress:
        summary = meetcuda.sweep(grid, out, scheduler=scheduler, progress=progress, **vars(machine))
    save_figure(meetcuda.plot_sweep(summary), out / "summary.png")
    counts = Counter(summary.status.values.flat)
    print(
        f"{counts['done']} runs done, {counts['diverged']} diverged. Wrote {out / 'summary.png'}."
    )
    if counts["diverged"]:
        print(f"The first to diverge: {next(filter(None, summary.failure.values.flat))}.")
