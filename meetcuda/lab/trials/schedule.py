"""A file as the schedule of `meetcuda.run`: the one door from the core to the lab."""

from pathlib import Path

from meetcuda.errors import InputError, option
from meetcuda.lab.trials.api import read_experiment, trial_headers
from meetcuda.lab.trials.options import TrialOptions, as_options
from meetcuda.lab.trials.time_scale import choose_time_scale, note_jitter, schedule_of, wanted_scale
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.meet.schedules import blocks_from_table
from meetcuda.model.parameters import Parameters
from meetcuda.storage.cells import CellTable, read_table
from meetcuda.task.schedule import Schedule


def schedule_from_table(
    path: Path,
    p: Parameters,
    reading: TrialOptions | None,
    preset: str,
    time_scale: float | str | None,
) -> Schedule:
    """The header says whether the rows are blocks or trials. `reading` overrides `time_scale`."""
    options = as_options(reading)
    if options.time_scale is None:
        options = as_options(options, time_scale=time_scale)
    cells = read_table(path, [["trials"], *trial_headers(options)], options.encoding, options.sheet)
    is_real = options.cue or options.cue_column or options.stream or cells.find(options.isi_column)
    if cells.find("trials") and not (is_real or options.event_onset_column):
        return blocks_from_table(cells, p)
    table = one_group(cells, options)
    if not table.timed.any():
        raise InputError(
            f"{path} has no column {options.isi_column!r} of latencies, so there is no timing to "
            "score; `meetcuda regressors` takes such a file"
        )
    scale = choose_time_scale(table, p, wanted_scale(table, preset))
    schedule = schedule_of(table, slice(0, len(table)), p, scale, cells.path.stem)
    note_jitter([schedule], p)
    return schedule


def one_group(cells: CellTable, options: TrialOptions) -> TrialTable:
    """The trials of one model."""
    if options.by or len((table := read_experiment(cells, options)[0]).groups) > 1:
        raise InputError(
            f"{option('by')} is for regressors and fits; pick one group's rows with "
            f"{option('where')}"
        )
    return table
