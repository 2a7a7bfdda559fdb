"""One network that is trained in stages, saved and loaded."""

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from meetcuda.arguments import listed, plain
from meetcuda.backends.base import Backend
from meetcuda.backends.layout import State
from meetcuda.errors import InputError
from meetcuda.limits import MAX_CUES
from meetcuda.meet.checkpoint import state_arrays, state_from, state_path
from meetcuda.meet.job import Job
from meetcuda.meet.recording import Recording
from meetcuda.meet.result import build_result
from meetcuda.meet.run import finish_jobs
from meetcuda.meet.setup import ScheduleLike, Setup, as_schedule
from meetcuda.model.network import Network, draw_network
from meetcuda.model.parameters import Overrides, Parameters, resolve
from meetcuda.model.rules import Rule
from meetcuda.simulation.settings import as_seeds, resolve_model
from meetcuda.simulation.threads import Progress
from meetcuda.storage.arrays import load_arrays, save_arrays
from meetcuda.storage.files import check_output
from meetcuda.storage.folders import read_manifest
from meetcuda.storage.formats import CHECKPOINT, MODEL
from meetcuda.task.schedule import event_names

if TYPE_CHECKING:
    from meetcuda.lab.trials.options import TrialOptions


class Model:
    """A network with what it has learned. Training in stages gives the same bits as one run.

    Args:
        seed: It fixes the network, the pauses and the events.
        rule: The learning rule; the preset's own if None.
        preset: "paper", "tuned", "steady" or "anticipation".
        params: Values that replace the preset's.
        network: Your own, in place of the one that the seed draws.
        events: The channels' names; those of the first schedule if left out.
        cues: The cues' names, likewise.

    Attributes:
        blocks: How many blocks it has been through.
        trials: How many trials it has been through.
        time_scale: That of the last file of real trials, which later files then share.

    Examples:
        >>> model = meetcuda.Model(seed=0, preset="tuned")
        >>> first, second = model.train("fig4h"), model.train("fig4g")
        >>> int(second.trial[0])
        101
    """

    def __init__(
        self,
        seed: int = 0,
        *,
        rule: str | Rule | None = None,
        preset: str = "paper",
        params: Overrides = None,
        network: Network | None = None,
        events: Sequence[str] = (),
        cues: Sequence[str] = (),
    ) -> None:
        self.parameters, self.rule = resolve_model(rule, preset, params, network)
        (self.seed,) = as_seeds([seed])
        self.preset, self.events = plain(preset), event_names(events)
        self.cues = tuple(listed("cues", cues, MAX_CUES))
        self.time_scale: Any = None
        self.network = network or draw_network(self.parameters, self.seed)
        self.blocks = self.trials = 0
        self._learned: tuple[State, np.ndarray] | None = None

    def train(
        self,
        schedule: ScheduleLike,
        *,
        backend: str | Backend = "auto",
        record: Recording | None = None,
        reading: "TrialOptions | None" = None,
        progress: Progress | None = None,
    ) -> xr.Dataset:
        """Go through further blocks. After an error the model is as it was.

        Args:
            schedule: A built-in name, a list of `Block`, or a file.
            backend: "auto", "cpu", "cuda" or "reference".
            record: What to keep besides the predictions.
            reading: How to read `schedule`, if it is a file of real trials.
            progress: Called with the trials done and the trials in all.

        Returns:
            The result of these blocks, as from `run`.
        """
        blocks = as_schedule(schedule, self.parameters, reading, self.preset, self.time_scale)
        blocks = replace(blocks, events=self.events or blocks.events, cues=self.cues or blocks.cues)
        if self.trials and blocks.cue_count > max(1, len(self.cues)):
            raise InputError(
                "this model has the readouts of one cue; name all with Model(cues=...)"
            )
        setup = Setup(
            blocks,
            self.parameters,
            self.rule,
            self.preset,
            record or Recording(),
            self.network,
            self.blocks,
            self.trials,
        )
        job = Job(setup, self.seed)
        if self._learned:
            job.state, job.tally = self._learned[0], self._learned[1].copy()
        result = build_result([job], finish_jobs([job], backend, 1, progress))
        assert job.state is not None
        assert job.tally is not None
        self._learned, self.events = (job.state, job.tally), blocks.events
        self.time_scale = blocks.scale if blocks.sequence else self.time_scale
        self.cues = blocks.cues
        self.blocks += len(blocks.blocks)
        self.trials += blocks.trials
        return result

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one safetensors file, which holds the network too.

        Args:
            path: The file to write.
            overwrite: Replace it if it exists.
        """
        check_output(Path(path), overwrite)
        arrays = self.network.stored("network.")
        facts = {name: getattr(self, name) for name in _FACTS} | {
            "parameters": self.parameters.model_dump(),
            "pool_size": self.network.pool_size,
        }
        learned = state_arrays(*self._learned) if self._learned else {}
        save_arrays(Path(path), MODEL, arrays | learned, facts)

    @classmethod
    def load(cls, path: str | PathLike[str]) -> "Model":
        """Read what `save` wrote.

        Args:
            path: The file.

        Returns:
            A model that goes on with the same bits.
        """
        arrays, facts = load_arrays(Path(path), MODEL)
        model = cls(
            facts["seed"],
            rule=facts["rule"],
            preset=facts["preset"],
            network=Network.restore(arrays, facts["pool_size"], "network."),
            events=facts["events"],
            cues=facts.get("cues", ()),
        )
        model.parameters = resolve("paper", facts["parameters"])
        model.blocks, model.trials = facts["blocks"], facts["trials"]
        model.time_scale = facts.get("time_scale")
        model._learned = state_from(arrays) if model.trials else None
        return model

    @classmethod
    def from_checkpoint(cls, folder: str | PathLike[str], seed: int = 0) -> "Model":
        """Take a trained network out of a checkpointed run.

        Args:
            folder: The checkpoint.
            seed: One of its seeds that has finished.

        Returns:
            A model that can go through more blocks.
        """
        (seed,) = as_seeds([seed])
        manifest = read_manifest(Path(folder), CHECKPOINT)
        settings = manifest["settings"]
        if settings["network"]:
            raise InputError(f"{folder} ran a network of your own, which it does not hold")
        arrays, facts = load_arrays(state_path(Path(folder), seed), CHECKPOINT)
        blocks = settings["schedule"]["blocks"]
        if facts["done"] < sum(block["trials"] for block in blocks):
            raise InputError(f"seed {seed} in {folder} is not finished; resume the run first")
        model = cls(
            seed,
            rule=settings["rule"],
            params={name: settings[name] for name in Parameters.model_fields if name in settings},
            events=settings["schedule"]["events"],
            cues=settings["schedule"].get("cues", ()),
        )
        model.preset, model.blocks, model.trials = manifest["preset"], len(blocks), facts["done"]
        model._learned = state_from(arrays)
        return model


_FACTS = ("seed", "rule", "preset", "events", "cues", "blocks", "trials", "time_scale")
