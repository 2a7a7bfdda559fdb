"""What a result holds: its variables, and the settings that it carries."""

import json
from typing import Any

import numpy as np
import xarray as xr

from meetcuda.backends.layout import PROBE_VARIABLES
from meetcuda.model.parameters import Parameters
from meetcuda.task import scoring
from meetcuda.task.schedule import Schedule

RECORDED_VARIABLES = (*PROBE_VARIABLES, "trace")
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
    "trace": ((*_PROBE[:-1], "pool_neuron"), "1/ms", "filtered spike train"),
    "spike_seed": (("spike",), "1", "seed"),
    "spike_trial": (("spike",), "1", "trial"),
    "spike_phase": (("spike",), "1", "0 in the training trial, 1 in its test trial"),
    "spike_time": (("spike",), "ms", "time from cue offset"),
    "spike_neuron": (("spike",), "1", "neuron"),
}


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


def described(values: dict[str, Any]) -> dict[str, Any]:
    return {
        name: (
            ("seed",) * (np.ndim(values[name]) - len(dimensions)) + dimensions,
            values[name],
            {"units": units, "long_name": meaning},
        )
        for name, (dimensions, units, meaning) in SCHEMA.items()
        if name in values
    }
