"""One experiment's runs: the jobs that make them, and reading them back by label."""

import copy
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from meetcuda.errors import located
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.model.parameters import resolve
from meetcuda.paper.experiments import EXPERIMENTS
from meetcuda.storage.formats import REPRODUCTION
from meetcuda.storage.results import write_netcdf
from meetcuda.sweeps.store import RunStore
from meetcuda.task.builtin import FIG8_CONDITIONS

_JOINING: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "exact"}
MEASURE, POOLED = "paper_rmse", "rmse"


class Runs:
    def __init__(
        self,
        name: str,
        store: RunStore,
        seeds: Sequence[int],
        params: Mapping[str, Any],
        *,
        preset: str = "paper",
        force_params: Mapping[str, Any] | None = None,
    ) -> None:
        """`params` change the preset everywhere but where the experiment sets them itself.

        `force_params` reach FORCE's runs alone, so that the other rules' need not be made again.
        """
        self.name, self.title = name, EXPERIMENTS[name].title
        self.store, self.seeds, self.preset = store, seeds, preset
        self.setups: dict[str, list[Setup]] = {}
        self.measure, self.draws = MEASURE, True
        self.remembered: dict[str, Any] = {}
        """What an analysis found that is costly, and the same under either measure."""
        self._loaded: dict[str, xr.Dataset] = {}
        for label, run in EXPERIMENTS[name].runs.items():
            for_rule = force_params if force_params and run.rule == "force" else {}
            p = resolve(preset, {**params, **for_rule, **run.params})
            with located(f"{name}, {label}"):
                self.setups[label] = [
                    Setup(schedule, p, run.rule, preset, run.recording)
                    for schedule in run.schedules
                ]

    def undrawn(self, measure: str = MEASURE) -> "Runs":
        """The same runs, to be scored by this measure and not drawn."""
        other = copy.copy(self)
        other.measure, other.draws = measure, False
        return other

    def unload(self) -> None:
        """Let go of the results, which are large."""
        self._loaded.clear()
        self.remembered.clear()

    def finished(self) -> bool:
        return not any(self.store.missing(self.jobs(), MEASURE))

    def error(self, label: str) -> xr.DataArray:
        return self[label][self.measure]

    def jobs(self) -> Iterator[Job]:
        setups = (setup for group in self.setups.values() for setup in group)
        return (Job(setup, seed) for setup in setups for seed in self.seeds)

    def __getitem__(self, label: str) -> xr.Dataset:
        """All seeds, without weights. Figure 8's single blocks lie along `condition`."""
        if label not in self._loaded:
            results = [self._all_seeds(setup) for setup in self.setups[label]]
            self._loaded[label] = results[0] if len(results) == 1 else _by_condition(results)
        return self._loaded[label]

    def _all_seeds(self, setup: Setup) -> xr.Dataset:
        each = [
            self.store.load(Job(setup, seed)).drop_vars(["weights", "pathway"], errors="ignore")
            for seed in self.seeds
        ]
        result = xr.concat(each, "seed", data_vars="minimal", **_JOINING)
        # Whichever experiment made the run first gave it its name.
        backends = ", ".join(sorted({run.attrs["backend"] for run in each}))
        return result.assign_attrs(schedule=setup.schedule.name, backend=backends)

    def weights(self, label: str, seed: int) -> np.ndarray:
        """(schedule, trial, pathway, channel, neuron). They are large, so one seed at a time."""
        jobs = (Job(setup, seed) for setup in self.setups[label])
        return np.concatenate([self.store.load(job).weights.values for job in jobs])

    def export(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        for label in self.setups:
            stem = re.sub(r"[^\w.]+", "-", f"{self.name} {label}")
            write_netcdf(self[label], folder / f"{stem}.nc")


def _by_condition(results: list[xr.Dataset]) -> xr.Dataset:
    joined = xr.concat(results, "condition", data_vars="all", **_JOINING)
    settings = json.dumps([json.loads(result.attrs["settings"]) for result in results])
    return joined.assign_attrs(REPRODUCTION.stamp(), settings=settings).assign_coords(
        p_a=("condition", [p for p, _ in FIG8_CONDITIONS]),
        isi_a=("condition", [isi[0] for _, isi in FIG8_CONDITIONS]),
    )
