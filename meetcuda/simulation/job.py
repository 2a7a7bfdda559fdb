"""One seed of one setup, and how far it has come."""

import mmap
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from meetcuda.backends.layout import PROBE_VARIABLES, Logs, Member, State
from meetcuda.network import draw_network
from meetcuda.rules import RULES
from meetcuda.simulation.setup import Setup
from meetcuda.streams import noise_key
from meetcuda.task import scoring
from meetcuda.task.program import compile_trials
from meetcuda.task.trials import PHASES, Trials, draw_trials

Part = dict[str, np.ndarray]
"""What a stretch of trials gave. Parts join along each array's first dimension."""


def _in_own_pages(values: np.ndarray) -> np.ndarray:
    """A copy that returns to the system when dropped. malloc would hold on to so small a block."""
    pages = mmap.mmap(-1, values.nbytes, access=mmap.ACCESS_COPY)
    copy = np.frombuffer(pages, values.dtype).reshape(values.shape)
    copy[:] = values
    return copy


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
    parts: list[Part] = field(default_factory=list)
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

    def member(self, keep_going: Callable[[], bool] = lambda: True) -> Member:
        p = self.setup.parameters
        network = self.setup.network or draw_network(p, self.seed, keep_going)
        return Member(network, p, noise_key(self.seed))

    def probed(self, count: int) -> np.ndarray:
        """Which of the next trials are recorded at every step."""
        numbers = self.setup.trial_numbers[self.done : self.done + count]
        return self.setup.recording.chosen_trials(numbers)

    def program(self, count: int) -> np.ndarray:
        """The rows of the next trials."""
        setup, trials = self.setup, self.trials[self.done : self.done + count]
        return compile_trials(
            trials, setup.parameters, RULES[setup.rule], setup.shape.channels, self.probed(count)
        )

    def accept(self, count: int, state: State, logs: Logs) -> None:
        """Score the next trials from their logs, and move past them."""
        setup, p = self.setup, self.setup.parameters
        trials = self.trials[self.done : self.done + count]
        when = logs.when_log[: count * p.post_cue_steps].reshape(count, p.post_cue_steps, -1)
        what = logs.what_log[:count].copy()
        if not RULES[setup.rule].identity:
            what[:] = 1
        if self.tally is None:
            self.tally = scoring.new_tally(p, setup.shape.channels)
        observer_what, observer_prediction = scoring.observe(self.tally, trials, p)
        target = setup.targets[trials.block]
        part = {
            "what": what,
            "rmse": scoring.rmse(what[:, None] * when, target, setup.rmse_steps),
            "observer_what": observer_what.astype(np.float32),
            "observer_rmse": scoring.rmse(observer_prediction, target, setup.rmse_steps),
        }
        if setup.recording.traces:
            part["when"] = _in_own_pages(when)
        if setup.recording.weights:
            part["weights"] = _in_own_pages(logs.weight_log[:count, ..., : setup.shape.pool_size])
        self.parts.append(part | self._recorded(count, logs))
        self.state = state
        self.done += count

    def _recorded(self, count: int, logs: Logs) -> Part:
        setup, recording = self.setup, self.setup.recording
        if not recording.probes:
            return {}
        numbers = setup.trial_numbers[self.done] + np.flatnonzero(self.probed(count))
        layout = (len(numbers), len(PHASES), setup.probed_steps)
        steps = int(np.prod(layout))
        neurons = np.array(recording.chosen_neurons(setup.shape.n_neurons))
        part = {
            name: logs.probe_log[:steps, PROBE_VARIABLES.index(name)]
            .reshape(*layout, len(neurons))
            .copy()
            for name in recording.variables
        }
        if recording.spikes:
            step, neuron = np.divmod(np.flatnonzero(logs.spike_log[:steps]), setup.shape.width)
            chosen = np.isin(neuron, neurons)
            trial, phase, step = np.unravel_index(step[chosen], layout)
            columns = [numbers[trial], phase, step, neuron[chosen]]
            part["spikes"] = np.stack(columns, axis=1, dtype=np.int32)
        return part
