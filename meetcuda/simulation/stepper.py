"""The step kernel, for closing your own loop around the model."""

from collections.abc import Collection

import numpy as np
import torch

from meetcuda.arguments import indices, whole_number
from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.backends.layout import (
    Member,
    State,
    first_non_finite,
    initial_state,
    new_logs,
    stack,
)
from meetcuda.backends.native import NativeBackend
from meetcuda.errors import DivergenceError, InputError
from meetcuda.limits import MAX_EVENTS, check_memory, core_count
from meetcuda.network import Network, draw_network
from meetcuda.parameters import Overrides
from meetcuda.simulation.setup import Seeds, as_seeds, resolve_model, shape_of
from meetcuda.streams import noise_key
from meetcuda.task.program import CUE, Flag, rows

Channels = Collection[int]


class Stepper:
    """A batch of networks, one for each seed, that advance one step a call.

    The tensors below are on the backend's device. They are updated in place and never replaced.

    Attributes:
        when, what: (networks, channels), the latest outputs of the two readouts.
        spikes: (networks, neurons), bool, of the latest step.
        voltage: (networks, neurons).
        current: (networks, neurons), yours to write. It is added to each neuron's input.
        controls: (networks, 10), int32: a program row for each network. `set` fills it, or you
            can, on the device; `meetcuda.task.program` names its columns and flags.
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
        """`least_squares` chooses FORCE's update. The other rules are patterns of `set` calls."""
        p, rule = resolve_model("force" if least_squares else "hebbian", preset, params, network)
        self.seeds = as_seeds(seeds)
        self.channels = channels = whole_number("channels", channels, 1, MAX_EVENTS)
        size, shape = len(self.seeds), shape_of(network or p, channels, rule)
        check_memory(size * shape.working_bytes, "use fewer seeds")
        chosen = choose_backend(backend, size, core_count())
        if not isinstance(chosen, NativeBackend):
            raise InputError("a Stepper needs a compiled backend: 'auto', 'cpu' or 'cuda'")

        members = [Member(network or draw_network(p, s), p, noise_key(s)) for s in self.seeds]
        state = stack([initial_state(m, shape, np.float32) for m in members], np.float32)
        logs = new_logs(size, shape, np.float32, spike_steps=1)
        tensors = chosen.load(members, shape).arguments(state, rows(size)[:, None], logs)
        tensors["current"] = tensors["neurons"].new_zeros(size, 1, shape.width)
        self._tensors, self._op = tensors, chosen.ops.step.default
        # Passing by position halves the cost of a call.
        self._arguments = [tensors[argument.name] for argument in self._op._schema.arguments]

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
            cue, stimulus: The inputs that are on.
            teacher: The channels whose timing target is 1.
            gate: The channels whose timing weights learn.
            average: Add the trace to the mean that the identity readout sees.
            defer: Learn in the shadow copy of the timing weights.
            mark: After the step, copy the timing weights to the shadow.
            restore: After the step, these channels take their weights from the shadow.
            read_identity: After the step, update `what` from the mean and start a new mean.
            label: As `read_identity`, and learn that these channels' events came.
        """
        flags = (
            Flag.LEARN * (len(gate) > 0)
            | Flag.AVERAGE * average
            | Flag.DEFER * defer
            | Flag.MARK * mark
            | Flag.READ_IDENTITY * (read_identity or label is not None)
            | Flag.LEARN_IDENTITY * (label is not None)
        )
        row = rows(
            flags=flags,
            inputs=CUE * cue | self._mask(stimulus) << 1,
            teacher=self._mask(teacher),
            gate=self._mask(gate),
            restore=self._mask(restore),
            label=self._mask(() if label is None else label),
        )
        self.controls.copy_(torch.from_numpy(row))

    def _mask(self, channels: Channels) -> int:
        channels = indices("channels", channels, 1000)
        for channel in channels:
            if channel not in range(self.channels):
                raise InputError(f"there is no channel {channel!r}; use 0 to {self.channels - 1}")
        return sum(1 << channel for channel in set(channels))

    def step(self) -> None:
        """One launch, with no allocation and no wait for the device: safe in a CUDA graph."""
        self._op(*self._arguments)

    def state(self) -> State:
        """A copy of all the networks' state. It waits for the device."""
        return State(*(self._tensors[name].cpu().numpy().copy() for name in State._fields))

    def check_finite(self) -> None:
        """Raise if a network has diverged. `step` cannot, since it never waits for the device."""
        state = self.state()
        for index, seed in enumerate(self.seeds):
            if variable := first_non_finite(state.member(index)):
                raise DivergenceError(f"seed {seed}: {variable} left the finite range")
