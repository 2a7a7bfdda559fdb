"""Gathers finished jobs into an xarray.Dataset."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from meetcuda.backends.layout import PATHWAYS, Counter
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.storage.formats import RESULT
from meetcuda.storage.schema import SCHEMA, described
from meetcuda.task import scoring
from meetcuda.task.trials import OMISSION, PHASES
from meetcuda.version import __version__


def build_result(jobs: Sequence[Job], backend_name: str) -> xr.Dataset:
    """One dataset from finished jobs of one setup. It takes over the jobs' parts."""
    setup, p = jobs[0].setup, jobs[0].setup.parameters
    block = jobs[0].trials.block
    spikes = _spikes(jobs) if setup.recording.spikes else {}
    values = {name: _join(jobs, name) for name in sorted(jobs[0].parts[0])}
    schedule = setup.schedule
    # With several cues, each seed draws its own order of them, and so has its own targets.
    condition = scoring.condition(schedule, jobs[0].trials)
    if schedule.cue_count > 1:
        condition = np.array([scoring.condition(schedule, job.trials) for job in jobs])
        values["cue"] = np.array(schedule.cues)[condition % schedule.cue_count]
    if setup.recording.traces:
        values["prediction"] = scoring.fuse(values["what"], values["when"])
        values["target"] = setup.targets[condition]

    event = np.array([job.trials.event for job in jobs], np.int8)
    isi = np.array([job.trials.isi_steps for job in jobs]) * p.dt_ms
    counters = np.concatenate([job.state.counters for job in jobs if job.state])
    neuron_seconds = counters[:, Counter.CLOCK] * (p.dt_ms / 1000 * setup.shape.n_neurons)
    values |= {
        "probability": scoring.block_probabilities(schedule)[condition],
        "event": event,
        "isi": np.where((event == OMISSION) | (isi < 0), np.nan, isi),
        "jitter": np.array([job.trials.jitter_steps for job in jobs]) * p.dt_ms,
        "firing_rate": counters[:, Counter.SPIKES] / neuron_seconds,
        "bounded_updates": counters[:, Counter.BOUNDED_UPDATES],
    }
    coordinates = {"seed": [job.seed for job in jobs], "block": block + setup.first_block + 1}
    variables = described(values | spikes)
    if "trace" in variables and setup.recording.neurons:
        variables["trace"] = (SCHEMA["voltage"][0], *variables["trace"][1:])
    result = xr.Dataset(
        variables,
        described(coordinates | _coordinates(setup)),
        {
            **RESULT.stamp(),
            "meetcuda_version": __version__,
            "schedule": schedule.name,
            "rule": setup.rule,
            "preset": setup.preset,
            "backend": backend_name,
            "rmse_ms": setup.rmse_steps * p.dt_ms,
            "settings": json.dumps(setup.to_json()),
        },
    )
    changes = enumerate((block.changes for block in schedule.blocks), setup.first_block + 1)
    if lines := [f"block {number}: {'; '.join(each)}" for number, each in changes if each]:
        result.attrs["changes"] = "\n".join(lines)
    if schedule.sequence:
        result["experiment_time"].attrs.update(units=schedule.time_unit, scale=schedule.scale)
    return result


def _coordinates(setup: Setup) -> dict[str, Any]:
    p, recording = setup.parameters, setup.recording
    trials = np.arange(setup.trial_numbers.start, setup.trial_numbers.stop)
    coordinates = {
        "trial": trials,
        "time": np.arange(p.post_cue_steps) * p.dt_ms,
        "channel": list(setup.schedule.events),
        "phase": list(PHASES),
    }
    if setup.schedule.sequence:
        coordinates["experiment_time"] = setup.schedule.experiment_time(coordinates["time"])
    if recording.weights:
        coordinates["pathway"] = list(PATHWAYS)
    if recording.probes:
        coordinates["neuron"] = recording.chosen_neurons(setup.shape.n_neurons)
        coordinates["recorded_trial"] = trials[recording.chosen_trials(setup.trial_numbers)]
        coordinates["recorded_time"] = np.arange(-p.lead_steps, p.post_cue_steps) * p.dt_ms
    return coordinates


def _join(jobs: Sequence[Job], name: str) -> np.ndarray:
    """Each part is let go as it is copied, so the results are never in memory twice."""
    last = jobs[0].parts[-1][name]
    length = sum(len(part[name]) for part in jobs[0].parts)
    joined = np.empty((len(jobs), length, *last.shape[1:]), last.dtype)
    for values, job in zip(joined, jobs, strict=True):
        start = 0
        for part in job.parts:
            piece = part.pop(name)
            values[start : start + len(piece)] = piece
            start += len(piece)
    return joined


def _spikes(jobs: Sequence[Job]) -> dict[str, np.ndarray]:
    p = jobs[0].setup.parameters
    tables = [np.concatenate([part.pop("spikes") for part in job.parts]) for job in jobs]
    trial, phase, step, neuron = np.concatenate(tables).T
    return {
        "spike_seed": np.repeat([job.seed for job in jobs], [len(table) for table in tables]),
        "spike_trial": trial.copy(),
        "spike_phase": phase.astype(np.int8),
        "spike_time": (step - p.lead_steps) * p.dt_ms,
        "spike_neuron": neuron.copy(),
    }
