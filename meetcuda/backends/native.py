"""The compiled ops, `torch.ops.meetcuda.run_program` and `.step`, as a backend."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from meetcuda.backends.base import Backend, Kernel, Stepping
from meetcuda.backends.layout import (
    SCRATCH_ROWS,
    BatchMember,
    Counter,
    Logs,
    ReadoutBank,
    Shape,
    Signals,
    State,
    aligned_zeros,
    pack_members,
)
from meetcuda.errors import BackendError
from meetcuda.extension import extension


class NativeBackend(Backend):
    budget = 400_000_000
    device = torch.device("cpu")
    instruction_set = ""
    runs_readouts = True

    @property
    def ops(self) -> Any:
        return torch.ops.meetcuda

    def launch(self, op: str, arguments: dict[str, Any]) -> None:
        getattr(self.ops, op)(**arguments)

    def run_readouts(self, bank: ReadoutBank) -> None:
        tensors = [torch.from_numpy(array).to(self.device) for array in bank[:-1]]
        options = {"deferred": bank.deferred, "instruction_set": self.instruction_set}
        self.launch("run_readouts", dict(zip(bank._fields, tensors, strict=False)) | options)
        if self.device.type != "cpu":
            for array, tensor in zip((bank.weights, bank.outputs), tensors[-2:], strict=True):
                torch.from_numpy(array).copy_(tensor)

    def load(self, members: Sequence[BatchMember], shape: Shape) -> "NativeKernel":
        return NativeKernel(self, members, shape)

    def prepare_step(self, arguments: dict[str, Any]) -> Callable[[], None]:
        """A function that runs the step op on these arguments."""
        op = self.ops.step.default
        # Passing by position halves the cost of a call.
        return partial(op, *(arguments[argument.name] for argument in op._schema.arguments))


class CpuBackend(NativeBackend):
    threaded = True

    def __init__(self, instruction_set: str = "") -> None:
        usable = extension().instruction_sets()
        if instruction_set and instruction_set not in usable:
            raise BackendError(
                f"this processor cannot run {instruction_set!r}; it has {', '.join(usable)}"
            )
        self.instruction_set = instruction_set or usable[0]
        self.name = f"cpu:{self.instruction_set}"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.instruction_set,)  # another process must load the ops too

    def prepare_step(self, arguments: dict[str, Any]) -> Callable[[], None]:
        self.ops.prepare_step(**arguments)
        return extension().take_prepared_step().run


class NativeKernel(Kernel):
    def __init__(
        self, backend: NativeBackend, members: Sequence[BatchMember], shape: Shape
    ) -> None:
        self.backend = backend
        workspace = {
            "current": aligned_zeros((len(members), 0, shape.width), np.float32),
            "scratch": aligned_zeros((len(members), SCRATCH_ROWS, shape.width), np.float32),
        }
        self.fixed: dict[str, Any] = {
            **dict.fromkeys(("row_starts", "synapses", "weight_index")),
            **self.to_device(pack_members(members, shape, sparse=True) | workspace),
            "n_neurons": shape.n_neurons,
            "pool_size": shape.pool_size,
            "instruction_set": backend.instruction_set,
            "linear": shape.linear,
            "checked": False,
        }
        self._held: dict[str, Any] = {}

    def to_device(self, values: dict[str, Any]) -> dict[str, Any]:
        """Arrays become tensors, which on the CPU share their memory."""
        device = self.backend.device
        return {
            name: torch.from_numpy(value).to(device) if isinstance(value, np.ndarray) else value
            for name, value in values.items()
        }

    def arguments(
        self, state: State, program: np.ndarray, logs: Logs, signals: Signals | None = None
    ) -> dict[str, Any]:
        """The keyword arguments that both ops take."""
        held = self._held if self.holds_state else {}
        changing = state._asdict() | held | logs._asdict() | (signals or Signals())._asdict()
        return self.fixed | self.to_device(changing | {"program": program, "threads": self.threads})

    def prepare_step(self, state: State, program: np.ndarray, logs: Logs) -> Stepping:
        current = aligned_zeros((len(program), 1, state.neurons.shape[-1]), np.float32)
        tensors = self.arguments(state, program, logs) | self.to_device({"current": current})
        return Stepping(tensors, self.backend.prepare_step(tensors))

    def run(
        self,
        state: State,
        program: np.ndarray,
        logs: Logs,
        budget: int,
        keep_going: Callable[[], bool] = lambda: True,
        signals: Signals | None = None,
    ) -> bool:
        arguments = self.arguments(state, program, logs, signals)
        while True:
            self.backend.launch("run_program", arguments | {"budget": budget})
            arguments["checked"] = True
            rows = arguments["counters"].cpu().numpy()[:, Counter.ROW]
            finished = bool((rows == program.shape[1]).all())
            if finished or not keep_going():
                break
        if self.backend.device.type != "cpu":
            written = state._asdict() | logs._asdict() | (signals.logs() if signals else {})
            for name, array in written.items():
                torch.from_numpy(array).copy_(arguments[name])
            # The counters go up again each time, because a new program starts at row 0.
            self._held = {name: arguments[name] for name in State._fields if name != "counters"}
        return finished
