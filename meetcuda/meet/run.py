"""`run` and `rerun`: a schedule in, a result out."""

import json
from contextlib import ExitStack
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from meetcuda.analysis.selections import check_is_result
from meetcuda.backends.base import Backend
from meetcuda.errors import DivergenceError, InputError, option, spelled, warn
from meetcuda.meet.checkpoint import DEFAULT_INTERVAL_S, Checkpoint
from meetcuda.meet.job import Job
from meetcuda.meet.recording import Recording
from meetcuda.meet.result import build_result
from meetcuda.meet.setup import ScheduleLike, Setup
from meetcuda.meet.workers import Workers
from meetcuda.model.network import Network, draw_network
from meetcuda.model.parameters import Overrides
from meetcuda.model.rules import Rule
from meetcuda.simulation.settings import Seeds, as_seeds
from meetcuda.simulation.threads import Progress, counting
from meetcuda.storage.schema import stored_parameters

if TYPE_CHECKING:
    from meetcuda.lab.trials.options import TrialOptions


def run(
    schedule: ScheduleLike,
    *,
    rule: str | Rule | None = None,
    preset: str = "paper",
    seeds: Seeds = 0,
    params: Overrides = None,
    backend: str | Backend = "auto",
    threads: int | None = None,
    record: Recording | None = None,
    network: Network | None = None,
    reading: "TrialOptions | None" = None,
    checkpoint: str | PathLike[str] | None = None,
    checkpoint_every: float = DEFAULT_INTERVAL_S,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Train one network for each seed on a schedule, testing it after every trial.

    Args:
        schedule: A built-in name such as "fig7", a list of `Block`, or a file.
        rule: "hebbian", "calibrated", "force", "offline", "single", "eligibility" or a `Rule`.
            If None, the preset's own.
        preset: "paper", "stimulus", "tuned", "steady" or "anticipation".
        seeds: One seed or several. A seed fixes the network, the jitters and the events.
        params: Values that replace the preset's, such as `{"n_neurons": 2000}`.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many CPU threads to use; one a core if None.
        record: What to keep besides the predictions.
        network: Your own, in place of those that the seeds draw.
        reading: How to read `schedule`, if it is a file of real trials.
        checkpoint: A folder to save progress in, and to resume from.
        checkpoint_every: Seconds between saves.
        progress: Called with the trials done and the trials in all.

    Returns:
        `rmse` (seed, trial), `what` (seed, trial, channel), `when` and `prediction`
        (seed, trial, time, channel), and more; the page on running MEET lists all.

    Raises:
        InputError: Before any work, if a setting cannot be used.
        DivergenceError: If a network's state leaves the finite range.

    Examples:
        >>> result = meetcuda.run("fig4a", seeds=range(2))
        >>> result.rmse.shape, result.prediction.shape
        ((2, 100), (2, 100, 200, 2))
    """
    setup = Setup.create(schedule, rule, preset, params, record, network, reading)
    jobs = [Job(setup, seed) for seed in as_seeds(seeds)]
    if checkpoint is None and checkpoint_every != DEFAULT_INTERVAL_S:
        warn(f"{spelled('checkpoint_every')} has no effect: it needs {option('checkpoint')}")
    saves = None if checkpoint is None else Checkpoint(Path(checkpoint), jobs, checkpoint_every)
    return build_result(jobs, finish_jobs(jobs, backend, threads, progress, saves))


def rerun(
    result: xr.Dataset,
    *,
    backend: str | Backend = "auto",
    threads: int | None = None,
    network: Network | None = None,
) -> xr.Dataset:
    """Run a result again, from the settings that it carries.

    Args:
        result: From `run` or `load_result`. Its seeds are run on its whole schedule.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many CPU threads to use; one a core if None.
        network: The same network of your own, if the result used one.

    Returns:
        A result with the same bits, on any compiled backend.

    Examples:
        >>> result = meetcuda.run("fig4a")
        >>> meetcuda.rerun(result).equals(result)
        True
    """
    check_is_result(result)
    if "seed" not in result.coords:
        raise InputError("the result has no 'seed'; was it averaged away or renamed?")
    settings, seeds = json.loads(result.attrs["settings"]), as_seeds(result.seed.values.reshape(-1))
    if settings["first_trial"]:
        raise InputError("this result continued a trained model; run it again from that model")
    if settings["network"] and network is None:  # a Model names even the one that its seed drew
        network = draw_network(stored_parameters(result), seeds[0])
    setup = Setup.from_json(settings, network)
    jobs = [Job(setup, seed) for seed in seeds]
    return build_result(jobs, finish_jobs(jobs, backend, threads))


def finish_jobs(
    jobs: list[Job],
    backend: str | Backend,
    threads: int | None,
    progress: Progress | None = None,
    checkpoint: Checkpoint | None = None,
) -> str:
    """Run jobs of one setup to the end, raise if one diverges, and return the backend's name."""
    setup = jobs[0].setup
    kept = setup.result_bytes(len(jobs)) + len(jobs) * setup.shape.state_bytes
    workers = Workers.plan(backend, threads, len(jobs), [setup], kept)

    def after_stretch(job: Job, trials: int) -> None:
        if job.failure:
            raise DivergenceError(job.failure)
        if checkpoint:
            checkpoint.save_if_due(job)
        count(trials)

    with ExitStack() as stack:
        if checkpoint:
            stack.enter_context(checkpoint.resumed(workers.backend))
        count = counting(progress, len(jobs) * setup.schedule.trials, sum(j.done for j in jobs))
        workers.run(jobs, lambda job: None, after_stretch)
    return workers.backend.name
