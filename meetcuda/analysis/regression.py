"""Trial-by-trial regressors from a participant's own sequence."""

import json
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from meetcuda.analysis.summaries import likeliest_onset
from meetcuda.backends.base import Backend
from meetcuda.errors import InputError
from meetcuda.parameters import Overrides
from meetcuda.readers.options import TrialOptions, as_options
from meetcuda.readers.trials import TrialSequence, read_trials
from meetcuda.rules import Rule, as_rule
from meetcuda.simulation.job import Job
from meetcuda.simulation.run import finish_jobs
from meetcuda.simulation.setup import Seeds, Setup, as_seeds, resolve_model
from meetcuda.simulation.workers import Progress
from meetcuda.storage.files import check_output, write_bytes
from meetcuda.storage.formats import REGRESSORS
from meetcuda.storage.tables import as_text, write_table
from meetcuda.task.schedule import MS_PER_UNIT
from meetcuda.task.trials import OMISSION
from meetcuda.version import __version__

# An outcome that the model rules out, such as the first omission, would be infinitely surprising.
LEAST_PROBABILITY = 0.01


def regressors(
    trials: str | PathLike[str],
    *,
    rule: str | Rule | None = None,
    preset: str = "paper",
    seeds: Seeds = range(10),
    params: Overrides = None,
    backend: str | Backend = "auto",
    threads: int | None = None,
    progress: Progress | None = None,
    reading: TrialOptions | None = None,
    **options: Any,
) -> pd.DataFrame:
    """What the model expected before each of a participant's trials, averaged over seeds.

    Args:
        trials: A table with the columns event and isi, or a BIDS events file.
        reading: The fields of `TrialOptions`, such as `cue="cue"` or `time_scale=0.1`.
        rule, preset, seeds, params, backend, threads, progress: As for `meetcuda.run`.

    Returns:
        A row a trial. `.attrs` describes each column, and the model under "meetcuda".
    """
    p, rule = resolve_model(rule, preset, params, None)
    if not as_rule(rule).identity:
        raise InputError(f"the rule {rule!r} has no identity readout, so it gives no probabilities")
    reading = as_options(reading, **options)
    sequence = read_trials(Path(trials), reading)
    setup = Setup(sequence.schedule(p, reading.time_scale), p, rule, preset)
    jobs = [Job(setup, seed) for seed in as_seeds(seeds)]
    finish_jobs(jobs, backend, threads, progress)

    unit_ms = MS_PER_UNIT[sequence.unit]
    isi = np.array([trial.isi_ms for trial in sequence.trials]) / unit_ms
    table = pd.DataFrame({"trial": np.arange(1, len(isi) + 1)})
    if reading.cue:
        table["onset"] = [trial.cue_onset_ms / unit_ms for trial in sequence.trials]
        table["event_onset"] = [trial.event_onset_ms / unit_ms for trial in sequence.trials]
    table["event"] = [trial.event for trial in sequence.trials]
    table["isi"] = isi
    total = _expectations(jobs[0], isi)
    for job in jobs[1:]:
        total += _expectations(job, isi)
    table = pd.concat([table, total / len(jobs)], axis=1)
    descriptions = _descriptions(sequence)
    table.attrs.update({column: descriptions[column] for column in table.columns})
    table.attrs["meetcuda"] = _provenance(setup, jobs, sequence)
    return table


def _expectations(job: Job, isi: np.ndarray) -> pd.DataFrame:
    p, schedule = job.setup.parameters, job.setup.schedule
    window = p.steps(p.event_ms)
    # A test trial comes after its training trial, so it is the expectation for the next one.
    # Before the first, the weights are zero and both readouts give one half.
    untrained = np.full_like(job.parts[0]["when"][:1], 0.5)
    what = np.concatenate([untrained[:, 0], *(part["what"] for part in job.parts)])[:-1]
    traces = [untrained, *(part["when"] for part in job.parts)]
    onset = np.concatenate([likeliest_onset(when, window) for when in traces])[:-1]

    probability = what / np.maximum(1, what.sum(axis=1, keepdims=True, dtype=np.float64))
    latency = schedule.experiment_time(onset * p.dt_ms)
    trial, event = np.arange(len(isi)), job.trials.event
    expected = np.where(event == OMISSION, 1 - probability.sum(axis=1), probability[trial, event])
    columns = {}
    for channel, name in enumerate(schedule.events):
        columns[f"p_{name}"] = probability[:, channel]
        columns[f"latency_{name}"] = latency[:, channel]
    columns["surprise"] = -np.log2(expected.clip(min=LEAST_PROBABILITY))
    columns["identity_error"] = 1 - expected
    columns["timing_error"] = isi - latency[trial, event]
    return pd.DataFrame(columns)


def _descriptions(sequence: TrialSequence) -> dict[str, dict[str, Any]]:
    unit = sequence.unit
    columns = {
        "trial": ("The trial's number, from 1.", None),
        "onset": ("When the cue started.", unit),
        "event_onset": ("When the event started; n/a for an omission.", unit),
        "event": ("The event that came; n/a for an omission.", None),
        "isi": ("Its latency from cue offset; n/a for an omission.", unit),
        "surprise": (
            "Minus log2 of the probability given to the outcome, taken as at least "
            f"{LEAST_PROBABILITY}. An omission has what the events leave of 1.",
            "bit",
        ),
        "identity_error": ("1 minus the probability given to the outcome.", None),
        "timing_error": ("isi minus that event's expected latency; n/a for an omission.", unit),
    }
    for name in sequence.events:
        columns[f"p_{name}"] = (f"Probability of {name}, from earlier trials only.", None)
        columns[f"latency_{name}"] = (
            f"Expected latency of {name}, from earlier trials only.",
            unit,
        )
    described: dict[str, dict[str, Any]] = {
        column: {"Description": text} | ({"Units": units} if units else {})
        for column, (text, units) in columns.items()
    }
    described["event"]["Levels"] = {as_text(name): name for name in sequence.events}
    return described


def _provenance(setup: Setup, jobs: list[Job], sequence: TrialSequence) -> dict[str, Any]:
    return REGRESSORS.stamp() | {
        "meetcuda_version": __version__,
        "source": sequence.path.name,
        "events": list(sequence.events),
        "time_scale": setup.schedule.time_scale,
        "seeds": [job.seed for job in jobs],
        "rule": setup.rule,
        "preset": setup.preset,
        "parameters": setup.parameters.model_dump(),
    }


def check_regressor_paths(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".tsv":
        raise InputError(f"{path} must end in .tsv")
    for output in (path, path.with_suffix(".json")):
        check_output(output, overwrite)


def save_regressors(
    table: pd.DataFrame, path: str | PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the table as TSV, and its description beside it as JSON."""
    path = Path(path)
    check_regressor_paths(path, overwrite)
    write_table(path, list(table.columns), table.itertuples(index=False), missing="n/a")
    sidecar = json.dumps(table.attrs, indent=2, ensure_ascii=False)
    write_bytes(path.with_suffix(".json"), f"{sidecar}\n".encode())
