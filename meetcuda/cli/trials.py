"""`meetcuda trials`."""

from dataclasses import replace
from pathlib import Path
from typing import Literal

from meetcuda.cli.display import fail_for_those_left_out
from meetcuda.cli.options import Reading
from meetcuda.errors import InputError
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.storage.files import check_not_input, check_table_paths


def trials(
    *files: Path,
    out: Path | None = None,
    response: str | None = None,
    rt_from: Literal["event", "cue"] | None = None,
    of: str | None = None,
    rt_range: tuple[float, float] | None = None,
    overwrite: bool = False,
    reading: Reading = TrialOptions(),
) -> None:
    """Show the trials as they are understood. With no options, list a file's columns and labels.

    Args:
        files: A file of trials or events; several, as one person's runs; or a BIDS folder.
        out: A .tsv file for the table, which regressors and fit take with no reading options.
        response: In an events file, the labels of the responses' rows.
        rt_from: What the responses are timed from; by default the event.
        of: In a stream, the stimulus that asked for a response.
        rt_range: In a stream, the least and the greatest delay of a response, in the file's unit.
        overwrite: Replace the output if it exists.
    """
    from meetcuda.lab.trials.api import with_answers
    from meetcuda.lab.trials.inventory import inventory
    from meetcuda.lab.trials.stored_trials import save_trials
    from meetcuda.lab.trials.time_scale import readiness_advice

    if not files:
        raise InputError("no file of trials was given")
    if out:
        check_not_input(files, out)
        check_table_paths(out, overwrite)
    elif not response and replace(reading, task=None, sheet=None, encoding=None) == TrialOptions():
        print(*inventory(files, reading), sep="\n")
        print(
            "Now say what the design is: --cue and --events if each stimulus has a row, --stream "
            "if there is no cue, or --event-column and --isi-column if each trial has a row."
        )
        return
    table, paths = with_answers(files, reading, response, rt_from, of, rt_range)
    print(*table.summary(), *readiness_advice(table), *table.ledger.lines(), sep="\n")
    if out:
        check_not_input(paths, out)
        save_trials(table, out)
        print(f"Wrote {out} and {out.with_suffix('.json')}.")
    fail_for_those_left_out(table.about.left_out)
