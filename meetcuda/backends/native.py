"""The compiled ops, `torch.ops.meetcuda.run_program` and `.step`, as a backend."""

import importlib
from collections.abc import Callable, Sequence
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import torch

from meetcuda.backends.base import Backend, Kernel
from meetcuda.backends.layout import (
    SCRATCH_ROWS,
    Counter,
    Logs,
    Member,
    Shape,
    State,
    pack_members,
)
from meetcuda.errors import BackendError


@cache
def extension() -> ModuleType:
    """The compiled CPU module. Importing it registers the ops."""
    try:
        module = importlib.import_module("meetcuda._cpu")
    except ImportError as error:
        raise BackendError(
            f"the compiled kernel failed to load: {error}. Build it with `pip install -e .` in "
            "the meetcuda folder, or ask for the much slower backend 'reference'"
        ) from error
    for op in ("run_program", "step"):
        # The ops only write into their arguments, so tracing has nothing to infer.
        torch.library.register_fake(f"meetcuda::{op}", lambda *arguments, **keywords: None)
    return module


class NativeBackend(Backend):
    budget = 400_000_000
    device = torch.device("cpu")
    instruction_set = ""

    @property
    def ops(self) -> Any:
        return torch.ops.meetcuda

    def load(self, members: Sequence[Member], shape: Shape) -> "NativeKernel":
        return NativeKernel(self, members, shape)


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


class NativeKernel(Kernel):
    def __init__(self, backend: NativeBackend, members: Sequence[Member], shape: Shape) -> None:
        self.backend = backend
        size, like = len(members), {"dtype": torch.float32, "device": backend.device}
        self.fixed: dict[str, Any] = {
            **self._to_device(pack_members(members, shape)),
            "current": torch.empty(size, 0, shape.width, **like),  # type: ignore[call-overload]
            "scratch": torch.empty(size, SCRATCH_ROWS, shape.width, **like),  # type: ignore[call-overload]
            "n_neurons": shape.n_neurons,
            "pool_size": shape.pool_size,
            "instruction_set": backend.instruction_set,
        }

    def _to_device(self, arrays: dict[str, np.ndarray]) -> dict[str, torch.Tensor]:
        """On the CPU the tensors share the arrays' memory."""
        return {name: torch.from_numpy(a).to(self.backend.device) for name, a in arrays.items()}

    def arguments(self, state: State, program: np.ndarray, logs: Logs) -> dict[str, Any]:
        """The keyword arguments that both ops take."""
        changing = {**state._asdict(), **logs._asdict(), "program": program}
        return self.fixed | self._to_device(changing)

    def run(
        self,
        state: State,
        program: np.ndarray,
        logs: Logs,
        budget: int,
        keep_going: Callable[[], bool] = lambda: True,
    ) -> bool:
        arguments = self.arguments(state, program, logs)
        while True:
            self.backend.ops.run_program(**arguments, budget=budget)
            rows = arguments["counters"].cpu().numpy()[:, Counter.ROW]
            finished = bool((rows == program.shape[1]).all())
            if finished or not keep_going():
                break
        if self.backend.device.type != "cpu":
            for name, array in (state._asdict() | logs._asdict()).items():
                torch.from_numpy(array).copy_(arguments[name])
        return finished
