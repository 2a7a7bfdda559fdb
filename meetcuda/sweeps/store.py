"""A folder of finished runs, each found again by its settings and seed."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import xarray as xr

from meetcuda.analysis.summaries import end_of_block
from meetcuda.errors import DivergenceError, InputError
from meetcuda.meet.job import Job
from meetcuda.meet.result import build_result
from meetcuda.meet.workers import Workers
from meetcuda.simulation.threads import Progress, counting
from meetcuda.storage.arrays import Arrays, load_arrays, load_facts, pack_arrays
from meetcuda.storage.files import write_bytes
from meetcuda.storage.formats import RUN
from meetcuda.storage.schema import with_paper_rmse


class Summary(NamedTuple):
    end_rmse: float | None
    failure: str | None


def pack_run(job: Job, backend_name: str) -> bytes:
    """A run as it is stored, and as it travels back from a cluster.

    It is not netCDF, because writing that takes longer than a short run does.
    """
    if job.failure:
        return pack_arrays(RUN, {}, {"summary": Summary(None, job.failure)})
    result = build_result([job], backend_name)
    layout, arrays = result.to_dict(data="array"), {}
    for name, variable in (layout["coords"] | layout["data_vars"]).items():
        values = variable.pop("data")
        if values.dtype.kind in "UO":
            variable["data"] = values.tolist()
        else:
            arrays[name] = values
    summary = Summary(float(end_of_block(result.rmse).mean()), None)
    return pack_arrays(RUN, arrays, {"summary": summary, "layout": layout})


class RunStore:
    """One file a run: runs/SETTINGS/seed-N.safetensors."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "runs"

    def path(self, job: Job) -> Path:
        return self.folder / job.setup.key / f"seed-{job.seed}.safetensors"

    def summary(self, job: Job) -> Summary | None:
        """None if the run is still to be made."""
        if not (path := self.path(job)).exists():
            return None
        try:
            return Summary(*load_facts(path, RUN)["summary"])
        except InputError as error:
            raise InputError(f"{error}. Delete it to make that run again") from None

    def backend(self, job: Job) -> str:
        """The name of the one that made a finished run."""
        return str(load_facts(self.path(job), RUN)["layout"]["attrs"]["backend"])

    def _contents(self, job: Job) -> tuple[Arrays, dict[str, Any]]:
        arrays, facts = load_arrays(self.path(job), RUN)
        if failure := Summary(*facts["summary"]).failure:
            raise DivergenceError(failure)
        return arrays, facts

    def arrays(self, job: Job) -> Arrays:
        """The run's numbers, without the cost of a dataset."""
        return self._contents(job)[0]

    def load(self, job: Job) -> xr.Dataset:
        arrays, facts = self._contents(job)
        layout = facts["layout"]
        variables = layout["coords"] | layout["data_vars"]
        for name, values in arrays.items():
            variables[name]["data"] = values
        return with_paper_rmse(xr.Dataset.from_dict(layout))

    def put(self, job: Job, packed: bytes) -> None:
        self.path(job).parent.mkdir(parents=True, exist_ok=True)
        write_bytes(self.path(job), packed)

    def missing(self, jobs: Iterable[Job], needed: str | None = None) -> Iterable[Job]:
        """Those still to be made, or stored with neither this error nor the traces that give it."""
        return (job for job in jobs if self.summary(job) is None or self._lacks(job, needed))

    def _lacks(self, job: Job, variable: str | None) -> bool:
        layout = load_facts(self.path(job), RUN).get("layout") if variable else None
        return layout is not None and not {variable, "prediction"} & set(layout["data_vars"])

    def fill(
        self, jobs: Iterable[Job], trials: int, workers: Workers, progress: Progress | None
    ) -> None:
        """Run these jobs here. `trials` is their total, for the progress report."""
        count = counting(progress, trials)
        workers.run(
            jobs,
            lambda job: self.put(job, pack_run(job, workers.backend.name)),
            lambda job, trials: count(trials),
        )
