"""One seed of one setup, and how far it has come."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meetcuda.backends.layout import BatchMember, Logs, State
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretch_results import StretchResult, recorded, scored
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import as_rule
from meetcuda.simulation.engine import draw_member
from meetcuda.task import scoring
from meetcuda.task.protocol import Protocol, compile_protocol
from meetcuda.task.trials import Trials, draw_trials


@dataclass(eq=False)
class Job:
    """Between two stretches of trials, these fields are all that a checkpoint needs.

    Attributes:
        done: How many trials are finished.
        state: The network's, after them; None before the first.
        tally: The ideal observer's counts.
        failure: Why the job stopped early, if it did.
    """

    setup: Setup
    seed: int
    done: int = 0
    state: State | None = None
    tally: np.ndarray | None = None
    parts: list[StretchResult] = field(default_factory=list)
    failure: str | None = None

    def __post_init__(self) -> None:
        self.setup.check_seed(self.seed)

    @property
    def key(self) -> str:
        return f"{self.setup.key}-{self.seed}"

    @property
    def remaining(self) -> int:
        return 0 if self.failure else self.setup.schedule.trials - self.done

    @cached_property
    def trials(self) -> Trials:
        setup = self.setup
        return draw_trials(setup.schedule, setup.parameters, self.seed, setup.first_block)

    def parameters(self, first: int | None = None) -> Parameters:
        """Those of the next trial, or of the one after `first` trials."""
        return self._span(self.done if first is None else first)[1]

    @property
    def next_change(self) -> int:
        """How many trials will be finished when the parameters next change, or at the end."""
        return self._span(self.done)[0]

    def _span(self, first: int) -> tuple[int, Parameters]:
        spans = self.setup.spans
        return spans[min(bisect_right(spans, first, key=lambda span: span[0]), len(spans) - 1)]

    def member(self, keep_going: Callable[[], bool] = lambda: True) -> BatchMember:
        """The network as the next trial has it. A seed draws the same wiring under any gains."""
        p = self.parameters()
        own = None if self.setup.redraws(p) else self.setup.network
        return draw_member(p, self.seed, own, keep_going)

    def probed(self, count: int, first: int | None = None) -> np.ndarray:
        """Which of the next trials, or of those from `first` on, are recorded at every step."""
        numbers = self.setup.trial_numbers[self.done if first is None else first :][:count]
        return self.setup.recording.chosen_trials(numbers)

    def protocol(self, count: int, first: int | None = None) -> Protocol:
        """What the kernel does in those trials, which must share their parameters."""
        setup, first = self.setup, self.done if first is None else first
        probed = self.probed(count, first) if setup.recording.probes else None
        return compile_protocol(
            self.trials[first : first + count],
            setup.schedule.blocks,
            self.parameters(first),
            as_rule(setup.rule),
            setup.shape.channels,
            probed,
            traced="trace" in setup.recording.variables and bool(np.any(probed)),
        )

    def program(self, count: int, first: int | None = None) -> np.ndarray:
        """The rows of those trials."""
        return self.protocol(count, first).program

    def accept(
        self, count: int, state: State, logs: Logs, trace_log: np.ndarray | None = None
    ) -> None:
        """Score the next trials from their logs, and move past them."""
        setup = self.setup
        if self.tally is None:
            self.tally = scoring.new_tally(setup.parameters, setup.shape.channels, setup.shape.cues)
        span = slice(self.done, self.done + count)
        part = scored(setup, self.parameters(), self.trials[span], logs, self.tally)
        first_number = setup.trial_numbers[self.done]
        self.parts.append(part | recorded(setup, first_number, self.probed(count), logs, trace_log))
        self.state = state
        self.done += count
