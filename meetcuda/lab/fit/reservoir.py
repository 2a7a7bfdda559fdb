"""The reservoir's beliefs at many learning rates, from runs that are stored as they finish.

Without feedback, the two readouts affect neither each other nor the reservoir. So one run for
each pair of rates gives every combination of them.
"""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meetcuda.backends import check_backend_name
from meetcuda.errors import InputError
from meetcuda.lab.beliefs import UNTRAINED, Timing, before_each
from meetcuda.lab.fit.learners import Beliefs, Setting
from meetcuda.lab.regression import Analysis
from meetcuda.simulation.job import Job
from meetcuda.simulation.recording import Recording
from meetcuda.simulation.setup import Setup
from meetcuda.simulation.workers import Progress, Workers
from meetcuda.storage.folders import claim
from meetcuda.storage.formats import FIT
from meetcuda.sweeps.cluster import Cluster
from meetcuda.sweeps.store import RunStore


@dataclass(frozen=True)
class Machine:
    backend: str = "auto"
    threads: int | None = None
    scheduler: Any = None
    progress: Progress | None = None


class Reservoir:
    """Makes, stores and reads the runs.

    Args:
        timed: Whether the timing readout is needed, which makes the stored runs far larger.
    """

    def __init__(self, analysis: Analysis, folder: Path, machine: Machine, timed: bool) -> None:
        check_backend_name(machine.backend)
        if machine.scheduler is not None and machine.threads is not None:
            raise InputError(
                "threads is for local runs; on a cluster each worker has its own count"
            )
        self.analysis, self.folder, self.machine, self.timed = analysis, folder, machine, timed
        self.store = RunStore(folder)

    def jobs(
        self, group: int, what_rates: np.ndarray, when_rates: np.ndarray, seed: int
    ) -> list[Job]:
        analysis, length = self.analysis, max(len(what_rates), len(when_rates))
        jobs = []
        for what, when in zip(
            np.resize(what_rates, length), np.resize(when_rates, length), strict=True
        ):
            p = analysis.parameters.model_copy(
                update={"learning_rate_what": float(what), "learning_rate_when": float(when)}
            )
            setup = Setup(
                analysis.experiment.schedules[group],
                p,
                analysis.rule,
                analysis.preset,
                Recording(traces=self.timed),
            )
            jobs.append(Job(setup, seed))
        return jobs

    def fill(self, wanted: Iterable[Job], stack: ExitStack) -> None:
        """Make the runs that the folder lacks. It is held for as long as `stack` lasts."""
        jobs, machine = list({job.key: job for job in wanted}.values()), self.machine
        if machine.scheduler is None:
            workers = Workers.plan(
                machine.backend, machine.threads, len(jobs), (job.setup for job in jobs)
            )
        else:
            cluster = stack.enter_context(
                Cluster.connect(machine.scheduler, machine.backend, len(jobs))
            )
        stack.enter_context(claim(self.folder, FIT, {}))
        jobs = list(self.store.missing(jobs))
        trials = sum(job.remaining for job in jobs)
        each = (jobs.pop() for _ in range(len(jobs)))  # a finished job holds its results
        if machine.scheduler is None:
            self.store.fill(each, trials, workers, machine.progress)
        else:
            cluster.fill(self.store, each, trials, machine.progress)

    def beliefs(self, jobs: Sequence[Job], setting: Setting) -> Beliefs:
        what, timing, trials = [], [], setting.trials
        for job in jobs:
            arrays = self.store.arrays(job)
            what.append(setting.as_asked(arrays["what"][0], UNTRAINED))
            if self.timed:
                when = before_each(arrays["when"][0], trials.cue)
                timing.append(Timing.of_readout(when, trials, setting.p.steps(setting.p.event_ms)))
        return Beliefs(what, timing)
