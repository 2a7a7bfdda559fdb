"""Launches the step kernel, and lends its memory to a user as tensors.

The kernel keeps raw pointers, and torch frees a tensor's memory when it moves it, as it does to
send it to another process. So a lent tensor only borrows its memory, and a move is reported.
"""

import weakref
from typing import Any

import numpy as np
import torch

# The public wrapper would add a tenth of a step's time.
from torch._C import _increment_version

from meetcuda.backends.base import Stepping
from meetcuda.backends.layout import WHAT, WHEN, Shape
from meetcuda.errors import InputError
from meetcuda.op_writes import untracked

# A write through NumPy leaves no mark on its tensor, so every so many steps all is looked at.
STEPS_BETWEEN_LOOKS = 25


class LiveTensors:
    """A step pays only for the tensors that have been lent.

    Attributes:
        tensors: The kernel's arguments, and `lowest_current`: the least that `current` has been.
        views: By a `Stepper`'s names for them, the parts that can be lent.
    """

    def __init__(self, stepping: Stepping, shape: Shape) -> None:
        own, n, pool = stepping.tensors, shape.n_neurons, shape.pool_size
        self.tensors = own | {"lowest_current": own["current"].clone()}
        self.on_gpu = own["current"].is_cuda
        self._launch = untracked(stepping.launch) if self.on_gpu else stepping.launch
        self.views = {
            "when": own["outputs"][:, WHEN],
            "what": own["outputs"][:, WHAT],
            "spikes": own["spike_log"][:, 0, :n],
            "voltage": own["neurons"][:, 0, :n],
            "traces": own["traces"][:, 0, :pool],
            "weights": own["readouts"][:, WHEN, :, :pool],
            "identity_weights": own["readouts"][:, WHAT, :, :pool],
            "current": own["current"][:, 0, :n],
            "controls": own["program"][:, 0],
        }
        self.lent: dict[str, torch.Tensor] = {}
        self._overwritten: list[torch.Tensor] = []
        self._differentiable: list[torch.Tensor] = []
        self._current: torch.Tensor | None = None
        self._current_version, self._steps_to_look = 0, STEPS_BETWEEN_LOOKS
        self._places = {name: _place(view) for name, view in self.views.items()}
        self._watches: dict[str, Any] = {}
        self._moves: list[Any] = []

    def lend(self, name: str) -> torch.Tensor:
        if name not in self.lent:
            self.lent[name] = tensor = self._borrow(name)
            if name == "current":
                self._current = tensor
            elif name != "controls":
                self._overwritten.append(tensor)
                if tensor.is_floating_point():
                    self._differentiable.append(tensor)
        return self.lent[name]

    def _borrow(self, name: str) -> torch.Tensor:
        """To autograd it is no view, so what a user writes to one leaves the others alone."""
        with torch.inference_mode(False):
            if self.on_gpu:
                return self.views[name].data
            array = self.views[name].numpy()
            # Torch lets go of the array at the moment when it moves the tensor.
            self._watches[name] = weakref.ref(array, self._moves.append)
            return torch.from_numpy(array)

    def step(self) -> None:
        self._steps_to_look -= 1
        if self._moves or self._steps_to_look <= 0:
            self._steps_to_look = STEPS_BETWEEN_LOOKS
            self.check_in_place()
            self._note_current()
        elif self._current is not None and self._current._version != self._current_version:
            self._note_current()
        for tensor in self._differentiable:
            if tensor.requires_grad:
                _forget_graph(tensor)
        _increment_version(self._overwritten)
        self._launch()

    def _note_current(self) -> None:
        if self._current is not None:
            _forget_graph(self._current)
            self._current_version = self._current._version
            self.tensors["lowest_current"].clamp_max_(self.tensors["current"])

    def take_lowest_current(self) -> np.ndarray:
        """(networks, width): the least that `current` has been since the last call."""
        lowest, now = self.tensors["lowest_current"], self.tensors["current"]
        found = np.minimum(lowest.cpu().numpy(), now.cpu().numpy())
        lowest.fill_(0)
        self._current_version = -1
        return found[:, 0]

    def check_in_place(self) -> None:
        """Raise if a lent tensor has left the kernel's memory, and put it back."""
        self._moves.clear()
        moved = [name for name, tensor in self.lent.items() if _place(tensor) != self._places[name]]
        for name in moved:
            self.lent[name].data = self._borrow(name)
        if moved:
            raise InputError(
                f"the Stepper's {' and '.join(moved)} had been moved or resized, which steps "
                "cannot follow. It is back, without what was written to it since. Send another "
                f"process {moved[0]}.clone(), and assign to {moved[0]}, not to its .data"
            )


def _place(tensor: torch.Tensor) -> tuple[int, int]:
    return tensor.data_ptr(), tensor.numel()


def _forget_graph(tensor: torch.Tensor) -> None:
    """No gradient passes through a step, so a graph of what was written would only grow."""
    if not tensor.is_leaf:
        tensor.detach_()
