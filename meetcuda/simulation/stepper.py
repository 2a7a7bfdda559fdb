"""The step kernel, for closing your own loop around the model."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch

from meetcuda.arguments import indices, whole_number
from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    Member,
    Shape,
    State,
    aligned_zeros,
    first_non_finite,
    new_logs,
)
from meetcuda.backends.native import NativeBackend, NativeKernel
from meetcuda.backends.program import CUE, NOT_LOGGED, Flag, rows
from meetcuda.errors import DivergenceError, InputError
from meetcuda.limits import MAX_EVENTS, check_memory, core_count
from meetcuda.network import Network, draw_network
from meetcuda.parameters import Overrides
from meetcuda.simulation.setup import Seeds, as_seeds, resolve_model, shape_of
from meetcuda.streams import noise_key

Channels = Collection[int]
# Arithmetic on an enum's members takes microseconds.
_LEARN, _DEFER, _AVERAGE, _MARK, _READ_IDENTITY, _LEARN_IDENTITY = (flag.value for flag in Flag)


class Stepper:
    """A batch of networks, one for each seed, that advance one step a call.

    Use it when the next input depends on the last output. The tensors below are on the backend's
    device. They are updated in place and never replaced.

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
        p, rule = resolve_model("force" if least_squares else "hebbian", preset, params, network)
        self.seeds = as_seeds(seeds)
        self.channels = channels = whole_number("channels", channels, 1, MAX_EVENTS)
        size, shape = len(self.seeds), shape_of(network or p, channels, rule)
        chosen = choose_backend(backend, size, core_count(), shape)
        check_memory(size * (shape.working_bytes + chosen.extra_bytes(shape)), "use fewer seeds")
        if not isinstance(chosen, NativeBackend):
            raise InputError("a Stepper needs a compiled backend: 'auto', 'cpu' or 'cuda'")

        members = [Member(network or draw_network(p, s), p, noise_key(s)) for s in self.seeds]
        self._load(members, shape, chosen)

    def _load(self, members: Sequence[Member], shape: Shape, backend: NativeBackend) -> None:
        size, threads = len(members), min(core_count(), torch.get_num_threads())
        self._batch = batch = Batch(members, shape, backend, threads=threads)
        assert isinstance(batch.kernel, NativeKernel)
        program, logs = rows(size)[:, None], new_logs(size, shape, np.float32, spike_steps=1)
        current = aligned_zeros((size, 1, shape.width), np.float32)
        tensors = batch.kernel.arguments(batch.state, program, logs)
        self._tensors = tensors = tensors | batch.kernel.to_device({"current": current})
        self._launch = backend.prepare_step(tensors)
        self._rows = program[:, 0]  # on the CPU, this is the memory of `controls`

        n = shape.n_neurons
        self.when, self.what = tensors["outputs"].unbind(1)
        self.spikes: torch.Tensor = tensors["spike_log"][:, 0, :n]
        self.voltage: torch.Tensor = tensors["neurons"][:, 0, :n]
        self.current: torch.Tensor = tensors["current"][:, 0, :n]
        self.controls: torch.Tensor = tensors["program"][:, 0]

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
        self._rows[:] = (0, flags, inputs, *masks, NOT_LOGGED, NOT_LOGGED, NOT_LOGGED)
        if self.controls.is_cuda:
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
        self._launch()

    def __getstate__(self) -> dict[str, Any]:
        names = (*State._fields, "current", "program", "spike_log")
        arrays = {name: self._tensors[name].cpu().numpy().copy() for name in names}
        loaded = self._batch.members, self._batch.shape, self._batch.backend
        return {"seeds": self.seeds, "loaded": loaded, "arrays": arrays}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        self._load(*stored["loaded"])
        self.seeds, self.channels = stored["seeds"], self._batch.shape.channels
        for name, array in stored["arrays"].items():
            self._tensors[name].copy_(torch.from_numpy(array))

    def state(self) -> State:
        """A copy of all the networks' state. It waits for the device."""
        return State(*(self._tensors[name].cpu().numpy().copy() for name in State._fields))

    def check_finite(self) -> None:
        """Raise if a network has diverged. `step` cannot, since it never waits for the device."""
        state = self.state()
        for index, seed in enumerate(self.seeds):
            if variable := first_non_finite(state.member(index)):
                raise DivergenceError(f"seed {seed}: {variable} left the finite range")
