"""One seed of one setup, and how far it has come."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meetcuda.backends.layout import BatchMember, Logs, State
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretch_results import StretchResult, recorded, scored
from meetcuda.model.rules import as_rule
from meetcuda.simulation.engine import draw_member
from meetcuda.task import scoring
from meetcuda.task.program import compile_trials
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

    def member(self, keep_going: Callable[[], bool] = lambda: True) -> BatchMember:
        return draw_member(self.setup.parameters, self.seed, self.setup.network, keep_going)

    def probed(self, count: int, first: int | None = None) -> np.ndarray:
        """Which of the next trials, or of those from `first` on, are recorded at every step."""
        numbers = self.setup.trial_numbers[self.done if first is None else first :][:count]
        return self.setup.recording.chosen_trials(numbers)

    def program(self, count: int, first: int | None = None) -> np.ndarray:
        """The rows of those trials."""
        setup, first = self.setup, self.done if first is None else first
        probed = self.probed(count, first) if setup.recording.probes else None
        trials = self.trials[first : first + count]
        return compile_trials(
            trials, setup.parameters, as_rule(setup.rule), setup.shape.channels, probed
        )

    def accept(self, count: int, state: State, logs: Logs) -> None:
        """Score the next trials from their logs, and move past them."""
        setup = self.setup
        if self.tally is None:
            self.tally = scoring.new_tally(setup.parameters, setup.shape.channels, setup.shape.cues)
        numbers = setup.trial_numbers[self.done] + np.flatnonzero(self.probed(count))
        span = slice(self.done, self.done + count)
        part = scored(setup, self.trials[span], logs, self.tally)
        self.parts.append(part | recorded(setup, numbers, logs))
        self.state = state
        self.done += count
