"""One seed of one setup, and how far it has come."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meetcuda.backends.layout import Logs, Member, State
from meetcuda.network import draw_network
from meetcuda.rules import as_rule
from meetcuda.simulation.parts import Part as Part
from meetcuda.simulation.parts import Traces, recorded, scored
from meetcuda.simulation.setup import Setup
from meetcuda.streams import noise_key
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
        room: A result's traces and this job's place in them, if it is to fill them as it goes.
    """

    setup: Setup
    seed: int
    done: int = 0
    state: State | None = None
    tally: np.ndarray | None = None
    parts: list[Part] = field(default_factory=list)
    failure: str | None = None
    room: tuple[Traces, int] | None = None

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

    def member(self, keep_going: Callable[[], bool] = lambda: True) -> Member:
        p = self.setup.parameters
        network = self.setup.network or draw_network(p, self.seed, keep_going)
        return Member(network, p, noise_key(self.seed))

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
        room = self.room[0].at(self.room[1], span) if self.room else None
        part = scored(setup, self.trials[span], logs, self.tally, room)
        self.parts.append(part | recorded(setup, numbers, logs))
        self.state = state
        self.done += count
