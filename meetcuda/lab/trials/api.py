"""From a lab's files to the one table of trials."""

from pathlib import Path
from typing import Any

import pandas as pd

from meetcuda.errors import InputError, check_known, option, spelled
from meetcuda.lab.trials import responses
from meetcuda.lab.trials.assembly import Failures, assemble
from meetcuda.lab.trials.ledger import Ledger
from meetcuda.lab.trials.notes import note_oddities
from meetcuda.lab.trials.options import TrialOptions, as_options, reaction_range
from meetcuda.lab.trials.sources import Source, TrialSource, find_sources
from meetcuda.lab.trials.stored_trials import from_stored, headings_of, is_stored, sidecar_of
from meetcuda.lab.trials.trial_table import TrialTable
from meetcuda.storage.cells import CellTable
from meetcuda.storage.notes import gathering_notes


def trial_headers(options: TrialOptions) -> list[list[str]]:
    """The columns that mark an events file, and a table of trials with or without latencies."""
    events_file = [options.onset_column, options.event_column or "trial_type"]
    table = [options.event_column or "event", options.isi_column]
    without_isi = [table[:1], events_file[1:]] if options.stream else [table[:1]]
    return [events_file] if options.is_events_file else [table, events_file, *without_isi]


@gathering_notes()
def read_experiment(
    given: TrialSource, options: TrialOptions, response: str | None = None
) -> tuple[TrialTable, list[Path]]:
    """The table, and the files that were read. `response` may name the labels of some rows."""
    ledger, failures, headers = Ledger(), Failures(), trial_headers(options)
    name, sources = find_sources(given, headers, options, ledger)
    read: list[tuple[Source, list[CellTable]]] = []
    for source in sources:
        read.append((source, tables := list[CellTable]()))
        is_table = isinstance(source.frame, pd.DataFrame) and is_stored(source.frame)
        with failures.of(source):
            tables += source.read([["event"]] if is_table else headers, options, ledger)
    paths = [source.path for source in sources if source.frame is None]
    stored = [(source, t) for source, tables in read for t in tables if is_stored(headings_of(t))]
    if not stored:
        note_oddities(table := assemble(name, read, options, ledger, failures, response), options)
        return table, paths
    (source, first), *_ = stored
    if len(sources) > 1:
        raise InputError(f"{source.path} is a whole table from `meetcuda trials`; give it alone")
    is_frame = isinstance(source.frame, pd.DataFrame)
    attrs = source.frame.attrs if is_frame else sidecar_of(source.path)
    note_oddities(table := from_stored(first, attrs, options), None)
    return table, paths


def trials(
    trials: TrialSource,
    *,
    response: str | None = None,
    rt_from: str | None = None,
    of: str | None = None,
    rt_range: tuple[float, float] | None = None,
    reading: TrialOptions | None = None,
    **options: Any,
) -> pd.DataFrame:
    """The trials as meetcuda understands them. It runs no simulation.

    `regressors` and `fit` take this table with no reading options, so you can check or mend it.

    Args:
        trials: A file or a DataFrame; a list of them, as one person's runs; or a BIDS folder.
        response: In an events file, the labels of the responses' rows. It adds the columns
            `response` and `rt_ms`.
        rt_from: Time them from the "event", as by default, or from the "cue".
        of: In a stream, the stimulus that asked for a response.
        rt_range: In a stream, the least and the greatest delay of a response, in the file's unit.
        reading: How to read the trials.
        **options: Fields of `TrialOptions`, such as `cue="cue"` or `by=["subject"]`.

    Returns:
        A row for each trial, with times in ms, and with your own columns. `.attrs["ledger"]`
        counts what became of every file, sheet and row.

    Examples:
        >>> table = meetcuda.trials("examples/simulated_events.tsv", cue="cue", events="tone,flash")
        >>> rows = table.attrs["ledger"]["rows"]
        >>> rows["used"] + sum(rows["left_out"].values()) == rows["read"]
        True
    """
    reading = as_options(reading, **options)
    return with_answers(trials, reading, response, rt_from, of, rt_range)[0].to_frame()


def with_answers(
    given: TrialSource,
    options: TrialOptions,
    response: str | None,
    rt_from: str | None,
    of: str | None,
    rt_range: tuple[float, float] | None,
) -> tuple[TrialTable, list[Path]]:
    """As `read_experiment`, with `response` and `rt_ms` if the responses are logged as rows."""
    if rt_from is not None:
        check_known(f"value of {spelled('rt_from')}", rt_from, ("event", "cue"))
    if response is None and (rt_from or of or rt_range):
        given_alone = ", ".join(map(option, ("rt_from", "of", "rt_range")))
        raise InputError(f"{given_alone} are about a response; add {option('response')}")
    window = None if rt_range is None else reaction_range(rt_range)
    table, paths = read_experiment(given, options, response)
    event = of and responses.named_event(table, of)
    if response is None or (names := responses.response_labels(table, response)) is None:
        return table, paths
    presses = responses.match_presses(table, names, event, responses.in_ms(window, table))
    columns = {name: table[name] for name in table.frame}
    columns |= {"response": presses.name, "rt_ms": responses.press_delays(table, presses, rt_from)}
    responses.count_presses(table, presses)
    return TrialTable.build(columns, table.about, table.ledger), paths
