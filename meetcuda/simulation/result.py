"""Gathers finished jobs into an xarray.Dataset."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from meetcuda.backends.layout import PATHWAYS, Counter
from meetcuda.parameters import Parameters
from meetcuda.simulation.job import Job
from meetcuda.simulation.parts import Traces
from meetcuda.simulation.setup import Setup
from meetcuda.storage.formats import RESULT
from meetcuda.task import scoring
from meetcuda.task.schedule import Schedule
from meetcuda.task.trials import OMISSION, PHASES
from meetcuda.version import __version__

_TRIAL = ("seed", "trial")
_TRACE = (*_TRIAL, "time", "channel")
_PROBE = ("seed", "recorded_trial", "phase", "recorded_time", "neuron")

# Each name's dimensions, units and meaning.
SCHEMA: dict[str, tuple[tuple[str, ...], str, str]] = {
    "seed": (("seed",), "1", "seed"),
    "trial": (("trial",), "1", "trial"),
    "block": (("trial",), "1", "block"),
    "time": (("time",), "ms", "time from cue offset"),
    "experiment_time": (("time",), "", "the same in the experiment, for real trials"),
    "channel": (("channel",), "1", "event"),
    "phase": (("phase",), "1", "the training trial or its test trial"),
    "pathway": (("pathway",), "1", "readout"),
    "neuron": (("neuron",), "1", "neuron"),
    "recorded_trial": (("recorded_trial",), "1", "trial"),
    "recorded_time": (("recorded_time",), "ms", "time from cue offset"),
    "rmse": (_TRIAL, "1", "RMSE of the prediction"),
    "paper_rmse": (_TRIAL, "1", "mean of each channel's RMSE over the whole trial"),
    "what": ((*_TRIAL, "channel"), "1", "identity readout"),
    "when": (_TRACE, "1", "timing readout"),
    "prediction": (_TRACE, "1", "what times when"),
    "target": (_TRACE[1:], "1", "true probability that the event is under way"),
    "probability": (("trial", "channel"), "1", "true probability of the event"),
    "event": (_TRIAL, "1", "index of the training trial's channel, or -1 for an omission"),
    "cue": (_TRIAL, "1", "the trial's cue, if there are several"),
    "isi": (_TRIAL, "ms", "latency of the event, or NaN for an omission"),
    "jitter": ((*_TRIAL, "phase"), "ms", "pause before the baseline"),
    "observer_rmse": (_TRIAL, "1", "RMSE of the ideal observer"),
    "observer_what": ((*_TRIAL, "channel"), "1", "the ideal observer's probability"),
    "firing_rate": (("seed",), "Hz", "mean firing rate since the network was made"),
    "bounded_updates": (("seed",), "1", "FORCE updates in which the bound on P acted"),
    "weights": ((*_TRIAL, "pathway", "channel", "pool_neuron"), "1", "readout weights"),
    "voltage": (_PROBE, "mV", "membrane potential, after any reset"),
    "recovery": (_PROBE, "mV/ms", "recovery variable"),
    "synaptic_current": (_PROBE, "mV/ms", "recurrent input"),
    "spike_seed": (("spike",), "1", "seed"),
    "spike_trial": (("spike",), "1", "trial"),
    "spike_phase": (("spike",), "1", "0 in the training trial, 1 in its test trial"),
    "spike_time": (("spike",), "ms", "time from cue offset"),
    "spike_neuron": (("spike",), "1", "neuron"),
}


def reserve_traces(jobs: Sequence[Job], dtype: DTypeLike) -> None:
    """New jobs then write their traces into the result, which spares copying them at the end."""
    setup = jobs[0].setup
    if not setup.recording.traces or any(job.done for job in jobs):
        return
    shape = (
        len(jobs),
        setup.schedule.trials,
        setup.parameters.post_cue_steps,
        setup.shape.channels,
    )
    traces = Traces(np.empty(shape, dtype), np.empty(shape, dtype))
    for place, job in enumerate(jobs):
        job.room = traces, place


def build_result(jobs: Sequence[Job], backend_name: str) -> xr.Dataset:
    """One dataset from finished jobs of one setup. It takes over the jobs' parts."""
    setup, p = jobs[0].setup, jobs[0].setup.parameters
    block = jobs[0].trials.block
    spikes = _spikes(jobs) if setup.recording.spikes else {}
    values = _reserved(jobs)
    values |= {name: _join(jobs, name) for name in sorted(jobs[0].parts[0].keys() - values)}
    schedule = setup.schedule
    # With several cues, each seed draws its own order of them, and so has its own targets.
    condition = scoring.condition(schedule, jobs[0].trials)
    if schedule.cue_count > 1:
        condition = np.array([scoring.condition(schedule, job.trials) for job in jobs])
        values["cue"] = np.array(schedule.cues)[condition % schedule.cue_count]
    if setup.recording.traces:
        if "prediction" not in values:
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
    result = xr.Dataset(
        _described(values | spikes),
        _described(coordinates | _coordinates(setup)),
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
    if schedule.sequence:
        result["experiment_time"].attrs.update(units=schedule.time_unit, scale=schedule.scale)
    return result


def stored_schedule(result: xr.Dataset) -> Schedule:
    return Schedule.from_json(json.loads(result.attrs["settings"])["schedule"])


def stored_parameters(result: xr.Dataset) -> Parameters:
    return Parameters(**json.loads(result.attrs["settings"])["parameters"])


def with_paper_rmse(result: xr.Dataset) -> xr.Dataset:
    """A result that was stored without `paper_rmse` gets it, if it still has all its traces."""
    if "paper_rmse" in result or not {"rmse", "prediction", "target"} <= set(result.data_vars):
        return result
    settings = json.loads(result.attrs.get("settings", "null"))
    if not isinstance(settings, dict) or result.attrs.get("meetcuda_version") != "0.1.0":
        return result
    whole = {
        "time": stored_parameters(result).post_cue_steps,
        "channel": len(settings["schedule"]["events"]),
    }
    if any(
        result.prediction.sizes.get(d) != size or d not in result.target.dims
        for d, size in whole.items()
    ):
        return result
    if "seed" not in result.coords or "trial" not in result.coords:
        return result  # the error of a mean is not the mean of the errors
    errors = xr.apply_ufunc(
        scoring.paper_rmse,
        *xr.broadcast(result.prediction, result.target),
        input_core_dims=[list(whole)] * 2,
    )
    _, units, meaning = SCHEMA["paper_rmse"]
    return result.assign(
        paper_rmse=errors.drop_attrs().assign_attrs(units=units, long_name=meaning)
    )


def _described(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: (
            ("seed",) * (np.ndim(values[name]) - len(dimensions)) + dimensions,
            values[name],
            {"units": units, "long_name": meaning},
        )
        for name, (dimensions, units, meaning) in SCHEMA.items()
        if name in values
    }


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


def _reserved(jobs: Sequence[Job]) -> dict[str, np.ndarray]:
    """The traces, if these very jobs have filled them."""
    if not (room := jobs[0].room) or len(room[0].when) != len(jobs):
        return {}
    in_place = all(j.room and j.room[0] is room[0] and j.room[1] == n for n, j in enumerate(jobs))
    return room[0]._asdict() if in_place else {}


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
