"""Small things that a release offered and that nothing here uses."""

from dataclasses import replace

from meetcuda.lab.trials.options import TrialOptions
from meetcuda.task.program import Part

ROWS_PER_TRIAL = len(Part)


def with_events_split(reading: TrialOptions) -> TrialOptions:
    """Let `--events tone,flash` stand for `--events tone --events flash`."""
    if reading.events is None or len(reading.events) != 1:
        return reading
    return replace(reading, events=reading.events[0].split(","))
