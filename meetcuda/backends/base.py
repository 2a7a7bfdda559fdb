"""What the simulation asks of a backend."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from meetcuda.backends.layout import Logs, Member, Shape, State

COMPILED = "cpu or cuda"


class Kernel(ABC):
    """A batch of networks, loaded on a backend."""

    @abstractmethod
    def run(
        self,
        state: State,
        program: np.ndarray,
        logs: Logs,
        budget: int,
        keep_going: Callable[[], bool] = lambda: True,
    ) -> bool:
        """Take each network through its program, changing `state` and `logs` in place.

        Args:
            state: Its counters say where in the program each network stands.
            program: (networks, rows, 10).
            budget: The work between two pauses; see `step_work` in csrc/layout.h. 1 is one step.
            keep_going: Asked at each pause.

        Returns:
            Whether every network has reached the end.
        """


class Backend(ABC):
    name: str
    arithmetic: str = COMPILED
    """Backends with the same arithmetic give the same bits."""
    dtype: type[np.floating] = np.float32
    budget: int
    """The work that takes a small part of a second, so that Ctrl-C is heard."""
    threaded: bool = False
    """Whether batches should run side by side on several cores."""

    @abstractmethod
    def load(self, members: Sequence[Member], shape: Shape) -> Kernel: ...

    def extra_bytes(self, shape: Shape) -> int:
        """Memory for one network beyond `Shape.working_bytes`."""
        return 0

    def batch_limit(self, bytes_each: int) -> int:
        """How many networks to give one call. A core is fastest with one, which stays in cache."""
        return 1
