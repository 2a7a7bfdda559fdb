"""The step kernel, for closing your own loop around the model."""

import math
import reprlib
import threading
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch

from meetcuda.arguments import indices, switch, whole_number
from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import SHADOW, BatchMember, Shape, State, diverged, new_logs
from meetcuda.backends.program import CUE, NOT_LOGGED, Flag, rows
from meetcuda.errors import DivergenceError, InputError, warn
from meetcuda.limits import MAX_EVENTS
from meetcuda.machine import core_count
from meetcuda.model.network import Network
from meetcuda.model.parameters import Overrides
from meetcuda.simulation.attributes import Guarded
from meetcuda.simulation.engine import backend_for, draw_member, left_the_range
from meetcuda.simulation.live import LiveTensors
from meetcuda.simulation.overshoot import warn_of_overshoot
from meetcuda.simulation.settings import (
    TRIAL_PARAMETERS,
    Seeds,
    as_seeds,
    resolve_model,
    shape_of,
    unused_by,
    warn_of_unused,
)
from meetcuda.simulation.states import SizedState
from meetcuda.simulation.step_arrays import as_numbers

Channels = Collection[int]
_COPIED = (*State._fields, "current", "lowest_current", "program", "spike_log")
# Arithmetic on an enum's members takes microseconds.
_LEARN, _DEFER, _AVERAGE, _MARK, _READ_IDENTITY, _LEARN_IDENTITY = (flag.value for flag in Flag)


class _Live:
    """An attribute that is one of the kernel's tensors. Assigning to it copies into it."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, stepper: "Stepper | None", owner: type | None = None) -> torch.Tensor:
        if stepper is None:
            return self  # type: ignore[return-value]
        if (tensor := stepper._live.lent.get(self.name)) is not None:
            return tensor
        with stepper._lock:
            return stepper._live.lend(self.name)

    def __set__(self, stepper: "Stepper", value: Any) -> None:
        if "_live" not in vars(stepper):
            raise InputError(
                f"{self.name} is one of a Stepper's tensors, so make the Stepper first"
            )
        if value is (own := self.__get__(stepper)):
            return
        if not torch.is_tensor(value):
            value = torch.from_numpy(as_numbers(self.name, value).copy())
        if not torch.can_cast(value.dtype, own.dtype):
            raise InputError(f"{self.name} holds {own.dtype}, and cannot take {value.dtype}")
        with stepper._lock, torch.no_grad():
            try:
                own.copy_(value.clone())  # it may be a view of this very tensor
            except RuntimeError as error:
                raise InputError(f"{self.name} has shape {tuple(own.shape)}: {error}") from None
            if self.name == "weights":
                stepper._live.tensors["readouts"][:, SHADOW, :, : own.shape[-1]] = own


class Stepper(Guarded):
    """A batch of networks, one for each seed, that advance one step a call.

    Use it when the next input depends on the last output. The tensors below are on the backend's
    device. They are updated in place and never replaced, so assigning to one copies into it.

    Args:
        seeds: One seed or several.
        channels: How many outputs each readout has, up to 8.
        least_squares: Learn by FORCE. The other rules are patterns of `set` calls.
        preset: "paper", "stimulus", "tuned", "steady" or "anticipation".
        params: Values that replace the preset's.
        network: Your own, in place of those that the seeds draw.
        backend: "auto", "cpu" or "cuda".

    Attributes:
        when: (networks, channels), the timing readout's latest output.
        what: (networks, channels), the identity readout's latest output.
        spikes: (networks, neurons), bool, of the latest step.
        voltage: (networks, neurons).
        traces: (networks, pool), the filtered spikes that the readouts see.
        weights: (networks, channels, pool), the timing readout's. Assigning sets its shadow too.
        identity_weights: (networks, channels, pool), the identity readout's.
        current: (networks, neurons), yours to write. It is added to each neuron's input.
        controls: (networks, 10), int32: a program row for each network. `set` fills it, or you
            can, on the device; `meetcuda.backends.program` names its columns and flags.

    Examples:
        >>> stepper = meetcuda.Stepper(seeds=range(4), backend="cpu")
        >>> stepper.set(cue=True, teacher=[0], gate=[0, 1])
        >>> stepper.step()
        >>> tuple(stepper.when.shape)
        (4, 2)
    """

    when, what, spikes, voltage, traces = _Live(), _Live(), _Live(), _Live(), _Live()
    weights, identity_weights, current, controls = _Live(), _Live(), _Live(), _Live()

    _fixed = ("seeds", "channels", "spikes", "what")
    _advice = "write to one of its tensors, or make a new one"

    def __init__(
        self,
        seeds: Seeds = 0,
        *,
        channels: int = 2,
        least_squares: bool = False,
        preset: str = "paper",
        params: Overrides = None,
        network: Network | None = None,
        backend: str | Backend = "auto",
    ) -> None:
        rule = "force" if switch("least_squares", least_squares) else "hebbian"
        p, _ = resolve_model(rule, preset, params, network)
        reason = "it is for the MEET trial, and a Stepper follows `set`"
        warn_of_unused(TRIAL_PARAMETERS, reason, preset, params)
        warn_of_unused(*unused_by(rule), preset, params)
        self.seeds = as_seeds(seeds)
        self.channels = whole_number("channels", channels, 1, MAX_EVENTS)
        shape = shape_of(network or p, self.channels, rule)
        chosen = backend_for(backend, len(self.seeds), _threads(), shape, stepped=True)
        self._load([draw_member(p, seed, network) for seed in self.seeds], shape, chosen)

    def _load(self, members: Sequence[BatchMember], shape: Shape, backend: Backend) -> None:
        self._rows = rows(len(members))  # on the CPU, this is the memory of `controls`
        self._loaded, self._has_averaged = (members, shape, backend), False
        logs = new_logs(len(members), shape, np.float32, spike_steps=1)
        with torch.inference_mode(False):  # its tensors could not be written to afterwards
            batch = Batch(members, shape, backend, threads=_threads())
            self._live = LiveTensors(batch.prepare_step(self._rows, logs), shape)
        self._lock = threading.RLock()

    def set(
        self,
        *,
        cue: bool = False,
        stimulus: Channels = (),
        teacher: Channels = (),
        gate: Channels = (),
        average: bool = False,
        defer: bool = False,
        mark: bool = False,
        restore: Channels = (),
        read_identity: bool = False,
        label: Channels | None = None,
    ) -> None:
        """Set what every network does on each step from now on. What is left out is off.

        Args:
            cue: Whether the cue is on.
            stimulus: The channels whose event drives the reservoir, by `stimulus_gain`.
            teacher: The channels whose timing target is 1.
            gate: The channels whose timing weights learn.
            average: Add the trace to the mean that the identity readout sees.
            defer: Learn in the shadow copy of the timing weights.
            mark: After the step, copy the timing weights to the shadow.
            restore: After the step, these channels take their weights from the shadow.
            read_identity: After the step, update `what` from the mean and start a new mean.
            label: As `read_identity`, and learn that these channels' events came.
        """
        if (
            not type(cue)
            is type(average)
            is type(defer)
            is type(mark)
            is type(read_identity)
            is bool
        ):
            _check_switches(
                cue=cue, average=average, defer=defer, mark=mark, read_identity=read_identity
            )
        learns_identity = label is not None
        gate_mask = self._mask(gate)
        flags = (
            (_LEARN if gate_mask else 0)
            | (_AVERAGE if average else 0)
            | (_DEFER if defer else 0)
            | (_MARK if mark else 0)
            | (_READ_IDENTITY if read_identity or learns_identity else 0)
            | (_LEARN_IDENTITY if learns_identity else 0)
        )
        inputs = (CUE if cue else 0) | self._mask(stimulus) << 1
        masks = (
            self._mask(teacher),
            gate_mask,
            self._mask(restore),
            self._mask(() if label is None else label),
        )
        on_gpu = self._live.on_gpu
        if on_gpu and torch.cuda.is_current_stream_capturing():
            raise InputError(
                "set copies from the host, so a CUDA graph cannot hold it. Call it between "
                "replays, or in the graph write to `controls` from a tensor on the GPU"
            )
        self._rows[:] = (0, flags, inputs, *masks, NOT_LOGGED, NOT_LOGGED, NOT_LOGGED)
        if on_gpu:
            self._live.views["controls"].copy_(torch.from_numpy(self._rows))
        if not self._has_averaged and flags & (_AVERAGE | _READ_IDENTITY):
            self._has_averaged = True
            if not average and "controls" not in self._live.lent:
                warn("the identity readout sees a mean of no steps; set average=True before")

    def _mask(self, channels: Channels) -> int:
        """This runs on every step of a closed loop, so plain lists of numbers take a short cut."""
        mask = 0
        for channel in (
            channels if type(channels) in (list, tuple) else indices("channels", channels, 1000)
        ):
            if type(channel) is not int:
                (channel,) = indices("channels", [channel], 1)
            if not 0 <= channel < self.channels:
                raise InputError(f"there is no channel {channel!r}; use 0 to {self.channels - 1}")
            mask |= 1 << channel
        return mask

    def step(self) -> None:
        """Advance every network. It never allocates or waits, so a CUDA graph can hold it."""
        self._lock.acquire()  # `with` would cost a tenth of a step
        try:
            self._live.step()
        finally:
            self._lock.release()

    def _arrays(self, names: Collection[str]) -> dict[str, np.ndarray]:
        with self._lock:
            self._live.check_in_place()
            return {name: self._live.tensors[name].cpu().numpy().copy() for name in names}

    def __getstate__(self) -> dict[str, Any]:
        # An attribute that is one of these tensors must be the copy's own tensor in the copy.
        lent = {id(tensor): name for name, tensor in self._live.lent.items()}
        aliases = {name: lent[id(value)] for name, value in vars(self).items() if id(value) in lent}
        return {
            "seeds": self.seeds,
            "loaded": self._loaded,
            "arrays": self._arrays(_COPIED),
            "attributes": self._attributes(but=("_live", "_rows", *aliases)),
            "aliases": aliases,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        members, shape, backend = stored["loaded"]
        self.seeds, self.channels = stored["seeds"], shape.channels
        self._load(members, shape, backend_for(backend, len(members), _threads(), shape))
        for name, array in stored["arrays"].items():
            self._live.tensors[name].copy_(torch.tensor(array))
        self._take_attributes(stored.get("attributes", {"_has_averaged": True}))
        vars(self).update({n: self._live.lend(t) for n, t in stored.get("aliases", {}).items()})

    def state(self) -> State:
        """A copy of all the networks' state, between two steps. It waits for the device."""
        return SizedState.of(State(**self._arrays(State._fields)), self._loaded[1])

    def check_finite(self) -> None:
        """Raise if a network has diverged, and warn of too negative an input since the last check.

        `step` does neither, since it never waits for the device.
        """
        with self._lock:
            state, lowest = self.state(), self._live.take_lowest_current()
        if lost := diverged(state):
            index = min(lost)
            raise DivergenceError(left_the_range(f"seed {self.seeds[index]}", lost[index]))
        warn_of_overshoot(self._loaded[0], state.synaptic_current + lowest, cued=True)


def _check_switches(**switches: Any) -> None:
    """Python would take a list of False, a word or a half for True."""
    for name, value in switches.items():
        single = value.item() if math.prod(getattr(value, "shape", (0,))) == 1 else value
        if single is not None and not (isinstance(single, int | float) and single % 1 == 0):
            raise InputError(
                f"{name} is {reprlib.repr(value)}; it must be True or False, for all networks. "
                "`controls` can set each one apart, and `current` can grade an input"
            )


def _threads() -> int:
    return min(core_count(), torch.get_num_threads())
