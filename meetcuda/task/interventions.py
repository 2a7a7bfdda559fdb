"""What an experimenter does within a trial: a current, silence, or a change of the gate."""

import reprlib
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from meetcuda.arguments import indices, listed, plain, real_number, switch
from meetcuda.errors import InputError, check_known
from meetcuda.limits import MAX_NEURONS
from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters

GROUPS = ("excitatory", "inhibitory", "pool")


@dataclass(frozen=True, kw_only=True)
class Intervention:
    """Something done in every trial of a block. Where several overlap, currents add and factors
    multiply.

    Args:
        neurons: Their numbers from 0, or "excitatory", "inhibitory" or "pool"; all if None.
        window_ms: Its start, which is included, and its end, which is not. The cue and the
            baseline are at negative times. If None, it lasts from the baseline, or with
            `after="event"` from the event's onset, to the trial's end.
        after: The window counts from the end of the "cue" or from the onset of the "event". A
            trial without an event, such as a test trial, is then left alone.
        phase: "train", "test" or "both".
        current: Added to each chosen neuron's input.
        silence: Hold the chosen neurons at −70 mV, so that they do not spike at all.
        gate: A factor on the gate of timing's learning. The gate is one signal for all neurons.

    Examples:
        >>> light = meetcuda.Intervention(neurons="pool", window_ms=(0, 60), silence=True)
        >>> block = meetcuda.Block({"A": 1}, {"A": 30}, trials=2, interventions=[light])
        >>> result = meetcuda.run(block, record=meetcuda.Recording(spikes=True, neurons=range(300)))
        >>> int(((result.spike_time >= 0) & (result.spike_time < 60)).sum())
        0
    """

    neurons: Collection[int] | str | None = None
    window_ms: Sequence[float] | None = None
    after: str = "cue"
    phase: str = "both"
    current: float | None = None
    silence: bool | None = None
    gate: float | None = None

    def __post_init__(self) -> None:
        checks: dict[str, Any] = {
            "neurons": _neurons,
            "window_ms": _window,
            "current": real_number,
            "silence": switch,
            "gate": real_number,
        }
        for name, value in vars(self).items():
            checked = checks[name](name, value) if name in checks and value is not None else value
            object.__setattr__(self, name, plain(checked))
        check_known("value of after", self.after, ("cue", "event"))
        check_known("phase", self.phase, ("train", "test", "both"))
        if self.current is None and self.silence is None and self.gate is None:
            raise InputError("an intervention needs a current, silence or a factor on the gate")
        if self.current and self.silence:
            raise InputError("a silenced neuron feels no current; give one of the two")
        for name in ("current", "gate"):
            if abs(getattr(self, name) or 0) > float(np.finfo(np.float32).max):
                raise InputError(f"{name} is {getattr(self, name):g}, too large to simulate")
        if self.after == "event" and self.phase == "test":
            raise InputError("a test trial has no event, so no window can count from one")
        if self.gate is not None:
            self._check_gate(self.gate)

    def _check_gate(self, factor: float) -> None:
        if factor < 0:
            raise InputError(f"gate is {factor:g}; a factor on the gate must be 0 or more")
        if self.neurons is not None:
            raise InputError("the gate is one signal for all neurons, so it takes no `neurons`")
        if self.phase == "test":
            raise InputError("nothing is learned in a test trial, so it has no gate")
        if self.after == "cue" and self.window_ms and self.window_ms[0] < 0 >= self.window_ms[1]:
            raise InputError("nothing is learned before the cue's end, so there is no gate then")

    @property
    def reaches_neurons(self) -> bool:
        return bool(self.current or self.silence)

    @property
    def changes_gate(self) -> bool:
        return self.gate not in (None, 1)

    def __str__(self) -> str:
        if isinstance(self.neurons, str | None):
            who = f"{self.neurons or 'all'} neurons"
        else:
            who = "1 neuron" if len(self.neurons) == 1 else f"{len(self.neurons)} neurons"
        parts = [f"{who} silenced"] if self.silence else []
        parts += [f"current {self.current:g} to {who}"] if self.current else []
        parts += [] if self.gate is None else [f"gate × {self.gate:g}"]
        text = " and ".join(parts) or "sham"
        if self.window_ms:
            text += f", {self.window_ms[0]:g} to {self.window_ms[1]:g} ms"
        text += " after the event" if self.after == "event" else ""
        return text if self.phase == "both" else f"{text} ({self.phase})"

    def to_json(self) -> dict[str, Any]:
        given = {name: value for name, value in vars(self).items() if value is not None}
        return {name: list(v) if isinstance(v, tuple) else v for name, v in given.items()}


def _neurons(name: str, given: Any) -> str | tuple[int, ...]:
    if isinstance(group := plain(given), str):
        check_known("group of neurons", group, GROUPS)
        return group
    numbers = sorted(set(indices(name, given, MAX_NEURONS)))
    if numbers and numbers[0] < 0:
        raise InputError(f"there is no neuron {numbers[0]}; they are counted from 0")
    return tuple(numbers)


def _window(name: str, given: Any) -> tuple[float, ...]:
    bounds = tuple(real_number(f"a bound of {name}", ms) for ms in listed("bounds", given, 100))
    if len(bounds) != 2 or bounds[0] > bounds[1]:
        raise InputError(f"{name} is {reprlib.repr(given)}; it takes a start and then an end")
    return bounds


def window_steps(intervention: Intervention, p: Parameters) -> tuple[int, int]:
    """From the cue's end or from the event's onset. Refuses a window that leaves the trial."""
    first, last = -p.lead_steps, p.post_cue_steps
    if intervention.window_ms is None:
        return (first if intervention.after == "cue" else 0), last
    start, end = (p.steps(ms, "a bound of window_ms") for ms in intervention.window_ms)
    # After an event the room depends on its latency, so a window is cut to the trial.
    if (start < first or end > last) if intervention.after == "cue" else start >= last:
        raise InputError(
            f"window_ms is {tuple(intervention.window_ms)}, and a trial runs from "
            f"{first * p.dt_ms:g} to {p.post_cue_ms:g} ms"
        )
    return max(start, first - last), min(end, last)


def chosen_neurons(intervention: Intervention, network: Network) -> np.ndarray:
    """True for each neuron that it reaches."""
    numbers, inhibitory = np.arange(network.n_neurons), network.synapses.inhibitory
    if not isinstance(intervention.neurons, str | None):
        return np.isin(numbers, list(intervention.neurons))
    if intervention.neurons in (None, "pool"):
        return numbers < (network.pool_size if intervention.neurons else network.n_neurons)
    if network.synapses.planes > 1:  # your own weights, whose signs are all that tells the type
        weights = network.weights
        inhibitory = weights.min(axis=1) < 0
        if (inhibitory & (weights.max(axis=1) > 0)).any():
            raise InputError(
                f"some of this network's neurons both excite and inhibit, so none count as "
                f"{intervention.neurons}; choose them by number"
            )
    return inhibitory if intervention.neurons == "inhibitory" else ~inhibitory


def window_in_trial(
    intervention: Intervention, p: Parameters, phase: str, isi_ms: float
) -> tuple[float, float] | None:
    """In ms from the cue's end, or None if it leaves this trial alone. NaN is no latency."""
    if intervention.phase not in (phase, "both"):
        return None
    start, end = (steps * p.dt_ms for steps in window_steps(intervention, p))
    if intervention.after == "cue":
        return (start, end) if phase == "train" or intervention.reaches_neurons else None
    return None if phase == "test" or np.isnan(isi_ms) else (isi_ms + start, isi_ms + end)
