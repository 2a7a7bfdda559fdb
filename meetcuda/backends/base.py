"""What the simulation asks of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from meetcuda.backends.layout import BatchMember, Logs, ReadoutBank, Shape, Signals, State
from meetcuda.errors import InputError

COMPILED = "cpu or cuda"


class Kernel(ABC):
    """A batch of networks, loaded on a backend."""

    threads: int = 0
    """How many CPU threads may work on it; 0 leaves that to the op."""
    holds_state: bool = False
    """Set by a caller whose next state is the last call's, which a device then still has."""

    @abstractmethod
    def run(
        self,
        state: State,
        program: np.ndarray,
        logs: Logs,
        budget: int,
        keep_going: Callable[[], bool] = lambda: True,
        signals: Signals | None = None,
    ) -> bool:
        """Take each network through its program, changing `state` and `logs` in place.

        Args:
            state: Its counters say where in the program each network stands.
            program: (networks, rows, 10).
            budget: The work between two pauses; see `step_work` in csrc/layout.h. 1 is one step.
            keep_going: Asked at each pause.
            signals: Real-valued arrays for each step, and logs by bin.

        Returns:
            Whether every network has reached the end.
        """

    def prepare_step(self, state: State, program: np.ndarray, logs: Logs) -> "Stepping":
        """Put these on the device, for the step kernel. `program` has one row for each network."""
        raise InputError("a Stepper needs a compiled backend: 'auto', 'cpu' or 'cuda'")


class Stepping(NamedTuple):
    tensors: dict[str, Any]
    """The state, `program`, `current` and the logs, by name. `launch` changes them in place."""
    launch: Callable[[], None]


class Backend(ABC):
    name: str
    arithmetic: str = COMPILED
    """Backends with the same arithmetic give the same bits."""
    dtype: type[np.floating] = np.float32
    budget: int
    """The work that takes a small part of a second, so that Ctrl-C is heard."""
    threaded: bool = False
    """Whether batches should run side by side on several cores."""
    overlaps: bool = False
    """Whether the host is free for other work while a kernel runs."""
    runs_readouts: bool = False
    """Whether it has `run_readouts`."""

    @abstractmethod
    def load(self, members: Sequence[BatchMember], shape: Shape) -> Kernel: ...

    def run_readouts(self, bank: ReadoutBank) -> None:
        """Train and test every readout over the traces, changing its weights and outputs."""
        raise NotImplementedError

    def extra_bytes(self, shape: Shape) -> int:
        """Memory for one network beyond `Shape.working_bytes`."""
        return 0

    def batch_limit(self, bytes_each: int) -> int:
        """How many networks to give one call. A core is fastest with one, which stays in cache."""
        return 1
