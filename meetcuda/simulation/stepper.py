"""The step kernel, for closing your own loop around the model."""

import threading
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch

from meetcuda.arguments import indices, switch, whole_number
from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    BatchMember,
    Shape,
    State,
    diverged,
    new_logs,
)
from meetcuda.backends.program import CUE, NOT_LOGGED, Flag, rows
from meetcuda.errors import DivergenceError, InputError
from meetcuda.limits import MAX_EVENTS
from meetcuda.machine import core_count
from meetcuda.model.network import Network
from meetcuda.model.parameters import Overrides
from meetcuda.simulation.attributes import FixedSettings
from meetcuda.simulation.engine import backend_for, draw_member, left_the_range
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

Channels = Collection[int]
_WRITABLE = ("when", "voltage", "current", "controls")
# Arithmetic on an enum's members takes microseconds.
_LEARN, _DEFER, _AVERAGE, _MARK, _READ_IDENTITY, _LEARN_IDENTITY = (flag.value for flag in Flag)


class Stepper(FixedSettings):
    """A batch of networks, one for each seed, that advance one step a call.

    Use it when the next input depends on the last output. The tensors below are on the backend's
    device. They are updated in place and never replaced, so assigning to one copies into it.

    Args:
        seeds: One seed or several.
        channels: How many outputs each readout has, up to 8.
        least_squares: Learn by FORCE. The other rules are patterns of `set` calls.
        preset: "paper", "tuned", "steady" or "anticipation".
        params: Values that replace the preset's.
        network: Your own, in place of those that the seeds draw.
        backend: "auto", "cpu" or "cuda".

    Attributes:
        when: (networks, channels), the timing readout's latest output.
        what: (networks, channels), the identity readout's latest output.
        spikes: (networks, neurons), bool, of the latest step.
        voltage: (networks, neurons).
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

    _fixed = ("seeds", "channels", "spikes", "what")
    _arguments = ("least_squares", "preset", "params", "parameters", "network", "backend")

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
        warn_of_unused(
            TRIAL_PARAMETERS,
            "it is for the MEET trial, and a Stepper follows `set`",
            preset,
            params,
        )
        warn_of_unused(*unused_by(rule), preset, params)
        self.seeds = as_seeds(seeds)
        self.channels = whole_number("channels", channels, 1, MAX_EVENTS)
        shape = shape_of(network or p, self.channels, rule)
        chosen = backend_for(backend, len(self.seeds), _threads(), shape, stepped=True)
        self._load([draw_member(p, seed, network) for seed in self.seeds], shape, chosen)

    def _load(self, members: Sequence[BatchMember], shape: Shape, backend: Backend) -> None:
        batch, n = Batch(members, shape, backend, threads=_threads()), shape.n_neurons
        self._rows = rows(len(members))  # on the CPU, this is the memory of `controls`
        logs = new_logs(len(members), shape, np.float32, spike_steps=1)
        self._tensors, self._launch = tensors, _ = batch.prepare_step(self._rows, logs)
        # Detached, these are no views to autograd, so what a user writes leaves the rest alone.
        self.when, self.what = (output.detach() for output in tensors["outputs"].unbind(1))
        self.spikes: torch.Tensor = tensors["spike_log"][:, 0, :n]
        self.voltage: torch.Tensor = tensors["neurons"][:, 0, :n].detach()
        self.current: torch.Tensor = tensors["current"][:, 0, :n].detach()
        self.controls: torch.Tensor = tensors["program"][:, 0]
        self._lock, self._batch = threading.Lock(), batch

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in _WRITABLE or "_batch" not in vars(self):
            super().__setattr__(name, value)
        elif value is not (own := getattr(self, name)):
            try:
                own.copy_(torch.as_tensor(value).detach())
            except (RuntimeError, TypeError, ValueError) as error:
                raise InputError(f"{name} has shape {tuple(own.shape)}: {error}") from None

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
            stimulus: The channels whose event drives the reservoir.
            teacher: The channels whose timing target is 1.
            gate: The channels whose timing weights learn.
            average: Add the trace to the mean that the identity readout sees.
            defer: Learn in the shadow copy of the timing weights.
            mark: After the step, copy the timing weights to the shadow.
            restore: After the step, these channels take their weights from the shadow.
            read_identity: After the step, update `what` from the mean and start a new mean.
            label: As `read_identity`, and learn that these channels' events came.
        """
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
        on_gpu = self.controls.is_cuda
        if on_gpu and torch.cuda.is_current_stream_capturing():
            raise InputError(
                "set copies from the host, so a CUDA graph cannot hold it. Call it between "
                "replays, or in the graph write to `controls` from a tensor on the GPU"
            )
        self._rows[:] = (0, flags, inputs, *masks, NOT_LOGGED, NOT_LOGGED, NOT_LOGGED)
        if on_gpu:
            self.controls.copy_(torch.from_numpy(self._rows))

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
        """One launch, with no allocation and no wait for the device: safe in a CUDA graph."""
        # No gradient passes through a step, so a graph of what was written would only grow.
        if self.current.requires_grad or self.voltage.requires_grad or self.when.requires_grad:
            for written in (self.current, self.voltage, self.when):
                written.detach_()
        self._lock.acquire()  # `with` would cost a tenth of a step
        try:
            self._launch()
        finally:
            self._lock.release()

    def __getstate__(self) -> dict[str, Any]:
        names = (*State._fields, "current", "program", "spike_log")
        arrays = {name: self._tensors[name].cpu().numpy().copy() for name in names}
        loaded = self._batch.members, self._batch.shape, self._batch.backend
        return {"seeds": self.seeds, "loaded": loaded, "arrays": arrays}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self.seeds, self.channels = stored["seeds"], stored["loaded"][1].channels
        self._load(*stored["loaded"])
        for name, array in stored["arrays"].items():
            self._tensors[name].copy_(torch.from_numpy(array))

    def state(self) -> State:
        """A copy of all the networks' state. It waits for the device."""
        return State(*(self._tensors[name].cpu().numpy().copy() for name in State._fields))

    def check_finite(self) -> None:
        """Raise if a network has diverged, and warn if its input is too strongly negative.

        `step` does neither, since it never waits for the device.
        """
        state = self.state()
        for index, variable in diverged(state).items():
            raise DivergenceError(left_the_range(f"seed {self.seeds[index]}", variable))
        injected = self._tensors["current"].cpu().numpy()[:, 0]
        warn_of_overshoot(self._batch.members, state.synaptic_current + injected)


def _threads() -> int:
    return min(core_count(), torch.get_num_threads())
