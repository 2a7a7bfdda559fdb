"""Everything that decides a run's result, checked before any work."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import accumulate, groupby
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from meetcuda.arguments import listed, plain
from meetcuda.backends.layout import PATHWAYS, PROBE_VARIABLES, Shape
from meetcuda.errors import InputError, check_known, warn
from meetcuda.limits import MAX_BLOCKS
from meetcuda.meet.changes import check_changes
from meetcuda.meet.recording import Recording
from meetcuda.model.network import Network, draw_network
from meetcuda.model.parameters import (
    Overrides,
    Parameters,
    network_key,
    resolve,
)
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.settings import resolve_model, shape_of, warn_of_idle_eligibility
from meetcuda.task.blocks import Block
from meetcuda.task.builtin import SCHEDULES
from meetcuda.task.schedule import Schedule
from meetcuda.task.scoring import block_targets, rmse_steps

if TYPE_CHECKING:
    from meetcuda.lab.trials.options import TrialOptions

ScheduleLike = str | PathLike[str] | Block | Sequence[Block] | Schedule

# For estimating the size of a spike recording: above both presets' mean rates.
ASSUMED_RATE_HZ = 50


@dataclass(frozen=True, eq=False)
class Setup:
    """All of a run but its seed.

    Attributes:
        network: The user's own; if None, each seed draws one.
        first_block, first_trial: How many a continued model has already been through.
    """

    schedule: Schedule
    parameters: Parameters
    rule: str
    preset: str = "paper"
    recording: Recording = Recording()
    network: Network | None = None
    first_block: int = 0
    first_trial: int = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "rule", as_rule(self.rule).name)
        if not isinstance(self.recording, Recording):
            raise InputError(f"record is {self.recording!r}, not a meetcuda.Recording")
        self.schedule.check_fits(self.parameters)
        self.recording.check_fits(self.shape.n_neurons, self.trial_numbers)
        last = max(self.recording.neurons or [0])
        if "trace" in self.recording.variables and last >= self.shape.pool_size:
            raise InputError(
                f"neuron {last} has no trace to record; only the pool has, which is neurons 0 to "
                f"{self.shape.pool_size - 1}"
            )
        check_changes(self.schedule, self.parameters, self.rule, self.network)

    @classmethod
    def create(
        cls,
        schedule: ScheduleLike,
        rule: str | Rule | None = None,
        preset: str = "paper",
        params: Overrides = None,
        record: Recording | None = None,
        network: Network | None = None,
        reading: "TrialOptions | None" = None,
    ) -> "Setup":
        """From the arguments of `meetcuda.run`."""
        parameters, rule = resolve_model(rule, preset, params, network)
        warn_of_idle_eligibility([rule], preset, params)
        schedule = as_schedule(schedule, parameters, reading, preset)
        return cls(schedule, parameters, rule, plain(preset), record or Recording(), network)

    @cached_property
    def shape(self) -> Shape:
        return shape_of(
            self.network or self.parameters,
            len(self.schedule.events),
            self.rule,
            self.schedule.cue_count,
        )

    @property
    def trial_numbers(self) -> range:
        return range(self.first_trial + 1, self.first_trial + 1 + self.schedule.trials)

    @cached_property
    def spans(self) -> list[tuple[int, Parameters]]:
        """The parameters of each series of blocks that share them, beside its last trial."""
        ends = accumulate(block.trials for block in self.schedule.blocks)
        each = zip(ends, self.schedule.block_parameters(self.parameters), strict=True)
        return [list(alike)[-1] for _, alike in groupby(each, lambda span: id(span[1]))]

    def redraws(self, p: Parameters) -> bool:
        """Whether a block with these parameters has other cells or gains than the run."""
        return p is not self.parameters and network_key(p) != network_key(self.parameters)

    def check_seed(self, seed: int) -> None:
        """A block can change a given network only if that is the one which this seed draws."""
        if self.network is None or not any(self.redraws(p) for _, p in self.spans):
            return
        if draw_network(self.parameters, seed).digest != self.network.digest:
            raise InputError(
                "a block changes how the network is drawn, and a network was given; an "
                "Intervention can give its neurons a current"
            )

    @cached_property
    def targets(self) -> np.ndarray:
        return block_targets(self.schedule, self.parameters)

    @cached_property
    def rmse_steps(self) -> int:
        return rmse_steps(self.schedule, self.parameters)

    @property
    def probed_steps(self) -> int:
        """The length of a recorded training or test trial."""
        return self.parameters.lead_steps + self.parameters.post_cue_steps

    @property
    def log_bytes_per_trial(self) -> int:
        """What the kernel writes for one trial, before it is thinned to what is kept."""
        shape, recording = self.shape, self.recording
        probes = len(recording.chosen_neurons(shape.n_neurons)) if recording.cell_variables else 0
        per_step = recording.spikes * shape.width + 4 * len(PROBE_VARIABLES) * probes
        weights = recording.weights * len(PATHWAYS) * shape.pool_width
        outputs = 4 * shape.channels * (self.parameters.post_cue_steps + weights)
        per_step += 4 * shape.pool_width if "trace" in recording.variables else 0
        return outputs + 2 * self.probed_steps * per_step

    def result_bytes(self, seeds: int) -> int:
        shape, recording, p = self.shape, self.recording, self.parameters
        traces = recording.traces * p.post_cue_steps * shape.channels * 4
        weights = recording.weights * len(PATHWAYS) * shape.channels * shape.pool_size * 4
        kept = self.schedule.trials * (
            seeds * (128 + (2 + (shape.cues > 1)) * traces + weights) + traces
        )
        kept += len(self.schedule.blocks) * shape.cues * p.post_cue_steps * shape.channels * 4
        samples = len(recording.chosen_neurons(shape.n_neurons)) * 2 * self.probed_steps
        samples *= len(recording.trials or self.trial_numbers)
        spike_bytes = recording.spikes * 48 * ASSUMED_RATE_HZ * p.dt_ms / 1000
        return kept + int(seeds * samples * (4 * len(recording.variables) + spike_bytes))

    def to_json(self) -> dict[str, Any]:
        return {
            "schedule": self.schedule.to_json(),
            "parameters": self.parameters.model_dump(),
            "rule": self.rule,
            "preset": self.preset,
            "recording": asdict(self.recording),
            "network": self.network and self.network.digest,
            "first_block": self.first_block,
            "first_trial": self.first_trial,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], network: Network | None = None) -> "Setup":
        if stored["network"] != (network and network.digest):
            used = "a network of your own" if stored["network"] else "networks drawn from its seeds"
            raise InputError(f"this run used {used}; network= must be the same")
        return cls(
            Schedule.from_json(stored["schedule"]),
            resolve("paper", stored["parameters"]),
            stored["rule"],
            stored["preset"],
            Recording(**stored["recording"]),
            network,
            stored["first_block"],
            stored["first_trial"],
        )

    def deciding_settings(self) -> dict[str, Any]:
        """The settings without mere names, and without defaults.

        Leaving defaults out lets a later version add a setting and still know this one's runs.
        """
        settings = self.to_json()
        del settings["preset"], settings["parameters"]
        for label in Schedule.LABELS:
            settings["schedule"].pop(label, None)
        recording, defaults = settings.pop("recording"), asdict(Recording())
        settings |= {f"record {k}": v for k, v in recording.items() if v != defaults[k]}
        return json.loads(json.dumps(settings | self.parameters.model_dump(exclude_defaults=True)))

    @cached_property
    def key(self) -> str:
        """Equal for setups that give the same results."""
        text = json.dumps(self.deciding_settings(), sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:20]


def as_schedule(
    schedule: ScheduleLike,
    parameters: Parameters,
    reading: "TrialOptions | None" = None,
    preset: str = "paper",
    time_scale: float | str | None = None,
) -> Schedule:
    """From a built-in name, a file, or blocks. `time_scale` is for real trials that name none."""
    schedule = plain(schedule)
    is_built_in = isinstance(schedule, str) and schedule in SCHEDULES
    path = Path(schedule) if isinstance(schedule, str | PathLike) and not is_built_in else None
    if reading is not None and (path is None or path.suffix.lower() == ".toml"):
        warn("the options for reading have no effect: they are for a file of real trials")
    if path:
        if not path.suffix and not path.exists():
            check_known("schedule", str(schedule), SCHEDULES)
        return read_schedule(path, parameters, reading, plain(preset), time_scale)
    if isinstance(schedule, Schedule):
        return schedule
    if isinstance(schedule, str):
        return SCHEDULES[schedule]
    return Schedule(tuple(listed("blocks", schedule, MAX_BLOCKS)))


def read_schedule(
    path: Path,
    p: Parameters,
    options: "TrialOptions | None" = None,
    preset: str = "paper",
    time_scale: float | str | None = None,
) -> Schedule:
    from meetcuda.meet.schedules import read_blocks

    if (options is None or path.suffix.lower() == ".toml") and (blocks := read_blocks(path, p)):
        return blocks
    # The core's one import of the lab. The contract in pyproject.toml names it.
    from meetcuda.lab.trials.schedule import schedule_from_table

    return schedule_from_table(path, p, options, preset, time_scale)
