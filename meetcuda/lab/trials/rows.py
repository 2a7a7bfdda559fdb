"""One table on its way to trials: its rows, and what has become of each."""

from collections import Counter
from functools import cached_property

import numpy as np

from meetcuda.lab.trials.columns import Cells, ParsedTable
from meetcuda.lab.trials.filters import conditions
from meetcuda.lab.trials.options import TrialOptions
from meetcuda.lab.trials.sources import Source
from meetcuda.storage.cells import CellTable

REMOVED = "removed by --where"
RunTrials = dict[str, np.ndarray]
"""One run's trials, by column. `row` and `cue_row` are places in the table's rows."""


class SourceRows(ParsedTable):
    """The rows of one file or sheet.

    Attributes:
        passes: (conditions, rows), for the option `where`.
        blank: Likewise, true where the cell that a condition asks about is missing.
        reasons: Why each row is in no trial; None for those that are, or may yet be.
        findings: Sentences for the ledger.
    """

    def __init__(self, source: Source, table: CellTable, options: TrialOptions, file: str) -> None:
        times = [options.onset_column, options.duration_column, options.isi_column]
        super().__init__(table, [*times, options.event_onset_column])
        self.source, self.options, self.file = source, options, file
        self.reasons = np.full(len(self), None, object)
        self.findings: list[str] = []
        self.conditions = conditions(options.where)
        self.passes, self.blank = np.ones((2, len(self.conditions), len(self)), bool)
        for place, condition in enumerate(self.conditions):
            cells = self[condition.column]
            self.passes[place] = condition.of_cells(cells, self.passes.all(axis=0))
            self.blank[place] = cells.missing

    @cached_property
    def labels(self) -> Cells:
        options = self.options
        usual = "trial_type" if options.is_events_file or not self.table.find("event") else "event"
        return self[options.event_column or usual]

    @cached_property
    def wanted(self) -> np.ndarray:
        return self.passes.all(axis=0)

    @cached_property
    def allowed(self) -> np.ndarray:
        """In an events file, a row that leaves a condition open goes with the rest of its trial."""
        return (self.passes | self.blank).all(axis=0)

    @cached_property
    def latencies(self) -> Cells | None:
        """None if there is no such column. One that the user has named must be there."""
        options = self.options
        if options.no_latency or options.event_onset_column:
            return None
        named = options.isi_column != TrialOptions.isi_column
        if named or options.isi_codes or options.frame_rate:
            return self[options.isi_column]
        return self.get(options.isi_column)

    @cached_property
    def has_row_for_each_stimulus(self) -> bool:
        options = self.options
        timed_by_onsets = not (self.latencies or options.event_onset_column)
        return options.is_events_file or bool(
            options.stream and self.table.find(options.onset_column) and timed_by_onsets
        )

    def leave(self, rows: np.ndarray, reason: str | np.ndarray) -> None:
        self.reasons[rows] = reason

    def left_out(self) -> Counter[str]:
        return Counter(filter(None, self.reasons)) + Counter(self.table.skipped)
