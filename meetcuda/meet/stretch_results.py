"""Turns the logs of a stretch of MEET trials into that part of a result."""

import mmap

import numpy as np

from meetcuda.backends.layout import PROBE_VARIABLES, Logs
from meetcuda.meet.setup import Setup
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import as_rule
from meetcuda.task import scoring
from meetcuda.task.protocol import traced_steps
from meetcuda.task.trials import PHASES, Trials

StretchResult = dict[str, np.ndarray]
"""What a stretch of trials gave. These join along each array's first dimension."""


def _in_own_pages(values: np.ndarray) -> np.ndarray:
    """A copy that returns to the system when dropped. malloc would hold on to so small a block."""
    pages = mmap.mmap(-1, values.nbytes, access=mmap.ACCESS_COPY)
    copy = np.frombuffer(pages, values.dtype).reshape(values.shape)
    copy[:] = values
    return copy


def scored(
    setup: Setup, p: Parameters, trials: Trials, logs: Logs, tally: np.ndarray
) -> StretchResult:
    """The readouts and their errors. The observer's `tally` is brought up to date."""
    count = len(trials)
    when = logs.when_log[: count * p.post_cue_steps].reshape(count, p.post_cue_steps, -1)
    what = logs.what_log[:count].copy()
    if not as_rule(setup.rule).identity:
        what[:] = 1
    observer_what, observer_prediction = scoring.observe(tally, trials, p)
    target = setup.targets[scoring.condition(setup.schedule, trials)]
    prediction = scoring.fuse(what, when)
    squares = scoring.squared_error(prediction, target)
    window = setup.rmse_steps
    if p.event_ms != setup.parameters.event_ms:
        window = scoring.rmse_steps(setup.schedule, p)
    part = {
        "what": what,
        "rmse": scoring.pooled_root(squares[:, :window]),
        "paper_rmse": scoring.mean_of_channel_roots(squares),
        "observer_what": observer_what.astype(np.float32),
        "observer_rmse": scoring.rmse(observer_prediction, target, window),
    }
    if setup.recording.traces:
        part["when"] = _in_own_pages(when)
    if setup.recording.weights:
        part["weights"] = _in_own_pages(logs.weight_log[:count, ..., : setup.shape.pool_size])
    return part


def with_paper_rmse(part: StretchResult, setup: Setup, trials: Trials) -> StretchResult:
    """A part that was stored without it gets it from its traces, or NaN if it kept none."""
    if "paper_rmse" in part:
        return part
    if "when" not in part:
        return part | {"paper_rmse": np.full(len(trials), np.nan)}
    target = setup.targets[scoring.condition(setup.schedule, trials)]
    return part | {
        "paper_rmse": scoring.paper_rmse(scoring.fuse(part["what"], part["when"]), target)
    }


def recorded(
    setup: Setup, first_number: int, probed: np.ndarray, logs: Logs, trace_log: np.ndarray | None
) -> StretchResult:
    """The spikes and variables of the `probed` trials, among those from `first_number` on."""
    recording = setup.recording
    if not recording.probes:
        return {}
    numbers = first_number + np.flatnonzero(probed)
    layout = (len(numbers), len(PHASES), setup.probed_steps)
    steps = int(np.prod(layout))
    neurons = np.array(recording.chosen_neurons(setup.shape.n_neurons))
    part = {
        name: logs.probe_log[:steps, PROBE_VARIABLES.index(name)]
        .reshape(*layout, len(neurons))
        .copy()
        for name in recording.cell_variables
    }
    if "trace" in recording.variables:
        pool = recording.chosen_neurons(setup.shape.pool_size)
        places = traced_steps(len(probed), setup.parameters)[probed]
        assert trace_log is not None
        part["trace"] = trace_log[places[..., None], pool]
    if recording.spikes:
        step, neuron = np.divmod(np.flatnonzero(logs.spike_log[:steps]), setup.shape.width)
        chosen = np.isin(neuron, neurons)
        trial, phase, step = np.unravel_index(step[chosen], layout)
        columns = [numbers[trial], phase, step, neuron[chosen]]
        part["spikes"] = np.stack(columns, axis=1, dtype=np.int32)
    return part
