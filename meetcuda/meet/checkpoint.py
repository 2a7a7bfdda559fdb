"""Saves jobs as they run, and puts them back.

A folder holds checkpoint.json, and for each seed a state file and its results in parts. A save
writes one new part and then replaces the state file, which lists the parts. So a save costs the
same early and late, and a kill at any moment leaves either the old checkpoint or the new.
"""

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path

import numpy as np

from meetcuda.arguments import real_number
from meetcuda.backends.base import COMPILED, Backend
from meetcuda.backends.layout import State
from meetcuda.errors import InputError, spelled
from meetcuda.meet.job import Job
from meetcuda.meet.stretch_results import with_paper_rmse
from meetcuda.storage.arrays import Arrays, load_arrays, save_arrays
from meetcuda.storage.folders import Manifest, claim
from meetcuda.storage.formats import CHECKPOINT

DEFAULT_INTERVAL_S = 30.0
FLOAT64 = "reference:float64"


def state_path(folder: Path, seed: int) -> Path:
    return folder / f"seed-{seed}.state.safetensors"


def state_arrays(state: State, tally: np.ndarray) -> Arrays:
    return state._asdict() | {"tally": tally}


def state_from(arrays: Arrays) -> tuple[State, np.ndarray]:
    return State(*(arrays[name] for name in State._fields)), arrays["tally"]


@dataclass
class _Saved:
    """How much of a job is on disk."""

    parts: int = 0
    ends: list[int] = field(default_factory=list)
    time: float | None = None


class Checkpoint:
    def __init__(self, folder: Path, jobs: Sequence[Job], interval_s: float) -> None:
        name = spelled("checkpoint_every")
        interval_s = interval_s if interval_s == math.inf else real_number(name, interval_s)
        if interval_s < 0:
            raise InputError(f"{name} is {interval_s!r}; it must be 0 or more seconds")
        self.folder, self.jobs, self.interval_s = folder, jobs, interval_s
        self.saved = {job.seed: _Saved() for job in jobs}
        setup = jobs[0].setup
        self.settings = setup.deciding_settings() | {"seeds": sorted(self.saved)}
        self.manifest: Manifest = {"settings": self.settings, "preset": setup.preset}
        if setup.schedule.sequence:
            self.manifest["time_scale"] = setup.schedule.scale

    @contextmanager
    def resumed(self, backend: Backend | None = None) -> Iterator[None]:
        """Load the jobs' progress, hold the folder, and save again however the block ends."""
        self.arithmetic = backend.arithmetic if backend else COMPILED
        with claim(self.folder, CHECKPOINT, self.manifest, self._load):
            try:
                yield
            finally:
                for job in self.jobs:
                    self._save(job)

    def save_if_due(self, job: Job) -> None:
        saved = self.saved[job.seed]
        saved.time = saved.time or time.monotonic()
        if not job.remaining or time.monotonic() - saved.time >= self.interval_s:
            self._save(job)

    def _part_path(self, job: Job, end: int) -> Path:
        return self.folder / f"seed-{job.seed}.trials-to-{end}.safetensors"

    def _save(self, job: Job) -> None:
        saved = self.saved[job.seed]
        new = job.parts[saved.parts :]
        if not new or job.state is None or job.tally is None:
            return
        joined = {name: np.concatenate([part[name] for part in new]) for name in new[0]}
        facts = {"job": job.key, "done": job.done}
        save_arrays(self._part_path(job, job.done), CHECKPOINT, joined, facts)
        ends = [*saved.ends, job.done]
        arrays = state_arrays(job.state, job.tally)
        facts |= {"ends": ends, "arithmetic": self.arithmetic}
        save_arrays(state_path(self.folder, job.seed), CHECKPOINT, arrays, facts)
        self.saved[job.seed] = _Saved(len(job.parts), ends, time.monotonic())

    def _load(self, manifest: Manifest) -> None:
        stored = manifest.get("settings", {})
        names = sorted(stored.keys() | self.settings.keys())
        if differing := [name for name in names if stored.get(name) != self.settings.get(name)]:
            raise InputError(
                f"the checkpoint in {self.folder} was made with other settings "
                f"({', '.join(differing)}); it was left as it is. "
                "Use the same ones, or another folder"
            )
        for job in self.jobs:
            if (path := state_path(self.folder, job.seed)).exists():
                arrays, facts = self._load_file(job, path)
                self._check_arithmetic(arrays, facts)
                job.state, job.tally = state_from(arrays)
                job.done = facts["done"]
                job.parts = [self._load_part(job, *span) for span in pairwise([0, *facts["ends"]])]
                self.saved[job.seed] = _Saved(len(job.parts), facts["ends"])

    def _check_arithmetic(self, arrays: Arrays, facts: Manifest) -> None:
        """A run that changed its rounding half way would be no backend's result."""
        # Where the file does not say, only its precision can tell.
        single = COMPILED if self.arithmetic == FLOAT64 else self.arithmetic
        used = facts.get("arithmetic", FLOAT64 if arrays["neurons"].dtype == np.float64 else single)
        if used != self.arithmetic:
            raise InputError(
                f"the checkpoint in {self.folder} was made on the backend {used!r}, which rounds "
                f"differently from {self.arithmetic!r}; it was left as it is. "
                "Resume it on that backend, or use another folder"
            )

    def _load_part(self, job: Job, start: int, end: int) -> Arrays:
        part, _ = self._load_file(job, self._part_path(job, end))
        return with_paper_rmse(part, job.setup, job.trials[start:end])

    def _load_file(self, job: Job, path: Path) -> tuple[Arrays, Manifest]:
        arrays, facts = load_arrays(path, CHECKPOINT)
        if facts["job"] != job.key:
            raise InputError(f"{path} belongs to another run; it was left as it is")
        return arrays, facts
