"""Opens a sweep's folder, finished or not, as one dataset."""

from collections.abc import Collection, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meetcuda.arguments import listed, plain, whole_number
from meetcuda.errors import InputError, check_known
from meetcuda.limits import check_memory
from meetcuda.meet.job import Job
from meetcuda.storage.folders import read_manifest
from meetcuda.storage.formats import SWEEP
from meetcuda.storage.schema import SCHEMA
from meetcuda.sweeps.grid import Grid
from meetcuda.sweeps.store import RunStore

STACKABLE = (
    *(
        "rmse",
        "paper_rmse",
        "cue",
        "what",
        "observer_rmse",
        "observer_what",
        "probability",
        "event",
        "isi",
    ),
    *("firing_rate", "bounded_updates", "when", "prediction", "target"),
)


def _open(folder: str | PathLike[str]) -> tuple[Grid, RunStore]:
    return Grid.from_json(read_manifest(Path(folder), SWEEP)), RunStore(Path(folder))


def open_sweep(folder: str | PathLike[str], variables: Collection[str] = STACKABLE) -> xr.Dataset:
    """Open a sweep, finished or not, as one dataset.

    Args:
        folder: The sweep's folder.
        variables: Which of the runs' variables to add, of those that they kept.

    Returns:
        A dataset over the swept parameters, `rule`, `schedule` and `seed`. Each run has `status`
        ("done", "diverged" or "missing"), `failure`, and `end_rmse`, the mean of the last 10 trials
        of each block. NaN stands where a run did not finish, or has fewer trials, times or
        channels.

    Examples:
        >>> grid = {"schedules": "fig4a", "seeds": "0-1", "grid": {"n_neurons": [50, 100]}}
        >>> summary = meetcuda.sweep(grid, "sizes")
        >>> meetcuda.open_sweep("sizes").rmse.dims
        ('n_neurons', 'rule', 'schedule', 'seed', 'trial')
    """
    variables = listed("variables", variables, 100)
    for name in variables:
        check_known("variable", name, STACKABLE)
    grid, store = _open(folder)
    dimensions, coordinates = _axes(grid)
    inner = _inner_coordinates(grid) if variables else {}
    kept = [name for name in variables if grid.recording.traces or "time" not in SCHEMA[name][0]]
    if all(schedule.cue_count == 1 for schedule in grid.schedules) and "cue" in kept:
        kept.remove("cue")
    own = {name: [d for d in SCHEMA[name][0] if d != "seed"] for name in kept}
    shapes = {name: (*grid.shape, *(len(inner[d]) for d in own[name])) for name in kept}
    check_memory(8 * sum(int(np.prod(shape)) for shape in shapes.values()), "open fewer variables")
    values = {
        name: np.full(shape, np.nan, object if name == "cue" else float)
        for name, shape in shapes.items()
    }
    end_rmse = np.full(grid.shape, np.nan)
    status, failure = np.full(grid.shape, "missing", object), np.full(grid.shape, "", object)
    backend = np.full(grid.shape, "", object)

    for index, job in zip(np.ndindex(grid.shape), grid.jobs(), strict=True):
        summary = store.summary(job)
        if summary and summary.failure:
            status[index], failure[index] = "diverged", summary.failure
        elif summary:
            status[index], end_rmse[index] = "done", summary.end_rmse
            backend[index] = store.backend(job)
            run = store.load(job).isel(seed=0) if kept else xr.Dataset()
            for name in (name for name in kept if name in run):
                values[name][index] = run[name].reindex({d: inner[d] for d in own[name]}).values

    if "cue" in values:
        values["cue"][values["cue"] != values["cue"]] = ""  # netCDF holds no NaN among words
    data: dict[str, Any] = {
        "end_rmse": (dimensions, end_rmse),
        "status": (dimensions, status),
        "failure": (dimensions, failure),
        "backend": (dimensions, backend),
    }
    for name in kept:
        _, units, meaning = SCHEMA[name]
        data[name] = (
            [*dimensions, *own[name]],
            values[name],
            {"units": units, "long_name": meaning},
        )
    used = {d: inner[d] for name in kept for d in own[name]}
    return xr.Dataset(data, coordinates | used, SWEEP.stamp() | {"preset": grid.preset})


def _axes(grid: Grid) -> tuple[list[str], dict[str, Any]]:
    shared: dict[str, Any] = {
        "rule": list(grid.rules),
        "schedule": [schedule.name for schedule in grid.schedules],
        "seed": list(grid.seeds),
    }
    if grid.vary == "together":
        return [*grid.axes, *shared], {**grid.axes, **shared}
    pairs = [pair for setting in grid.settings() for pair in setting.items()]
    # netCDF holds no mix of numbers and words.
    values = [v for _, v in pairs]
    numeric = all(isinstance(value, int | float) for value in values)
    return ["setting", *shared], shared | {
        "setting": [f"{name}={value}" for name, value in pairs],
        "parameter": ("setting", [name for name, _ in pairs]),
        "value": ("setting", np.array(values, float if numeric else str)),
    }


def _inner_coordinates(grid: Grid) -> Mapping[str, Any]:
    clocks = {(s.parameters.post_cue_steps, s.parameters.dt_ms) for s in grid.setups()}
    return {
        "trial": np.arange(1, 1 + max(schedule.trials for schedule in grid.schedules)),
        "time": np.unique(np.concatenate([np.arange(steps) * dt for steps, dt in clocks])),
        "channel": list(dict.fromkeys(e for schedule in grid.schedules for e in schedule.events)),
    }


def open_sweep_run(
    folder: str | PathLike[str],
    *,
    seed: int | None = None,
    rule: str | None = None,
    schedule: str | None = None,
    **setting: Any,
) -> xr.Dataset:
    """Open one run of a sweep.

    Args:
        folder: The sweep's folder.
        seed: The run's seed; the sweep's first if None.
        rule: Its rule, likewise.
        schedule: Its schedule's name, likewise.
        **setting: Its value of each swept parameter, likewise.

    Returns:
        The whole result, with any recording.

    Examples:
        >>> grid = {"schedules": "fig4a", "seeds": "0-1", "grid": {"n_neurons": [50, 100]}}
        >>> summary = meetcuda.sweep(grid, "sizes")
        >>> meetcuda.open_sweep_run("sizes", n_neurons=100, seed=1).rmse.shape
        (1, 100)
    """
    grid, store = _open(folder)
    schedules = {entry.name: entry for entry in grid.schedules}
    schedule = grid.schedules[0].name if schedule is None else plain(schedule)
    check_known("schedule", schedule, schedules)
    setup = grid.setup(setting, plain(rule) or grid.rules[0], schedules[schedule])
    job = Job(setup, grid.seeds[0] if seed is None else whole_number("seed", seed))
    if store.summary(job) is None:
        raise InputError(f"{folder} holds no finished run with these settings")
    return store.load(job)
