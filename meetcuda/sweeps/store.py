"""A folder of finished runs, each found again by its settings and seed."""

import json
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from meetcuda.analysis.summaries import end_of_block
from meetcuda.errors import InputError
from meetcuda.simulation.job import Job
from meetcuda.simulation.result import build_result
from meetcuda.simulation.workers import Progress, Workers, counting
from meetcuda.storage.files import write_bytes
from meetcuda.storage.results import load_result


class Summary(NamedTuple):
    end_rmse: float | None
    failure: str | None


class Finished(NamedTuple):
    """A run as it is stored, and as it travels back from a cluster."""

    summary: Summary
    netcdf: bytes

    @classmethod
    def of(cls, job: Job, backend_name: str) -> "Finished":
        if job.failure:
            return cls(Summary(None, job.failure), b"")
        result = build_result([job], backend_name)
        summary = Summary(float(end_of_block(result.rmse).mean()), None)
        return cls(summary, bytes(result.to_netcdf(engine="h5netcdf")))


class RunStore:
    """runs/SETTINGS/seed-N.nc is an ordinary result. seed-N.json, written last, marks it done."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder / "runs"

    def path(self, job: Job) -> Path:
        return self.folder / job.setup.key / f"seed-{job.seed}.nc"

    def summary(self, job: Job) -> Summary | None:
        """None if the run is still to be made."""
        marker = self.path(job).with_suffix(".json")
        try:
            summary = Summary(**json.loads(marker.read_bytes()))
        except FileNotFoundError:
            return None
        except (ValueError, TypeError):
            raise InputError(f"{marker} is damaged; delete it to make that run again") from None
        return summary if summary.failure or self.path(job).exists() else None

    def load(self, job: Job, variables: Collection[str] | None = None) -> xr.Dataset:
        return load_result(self.path(job), variables=variables)

    def put(self, job: Job, finished: Finished) -> None:
        path = self.path(job)
        path.parent.mkdir(parents=True, exist_ok=True)
        if finished.netcdf:
            write_bytes(path, finished.netcdf)
        write_bytes(path.with_suffix(".json"), json.dumps(finished.summary._asdict()).encode())

    def missing(self, jobs: Iterable[Job]) -> Iterable[Job]:
        return (job for job in jobs if self.summary(job) is None)

    def fill(
        self, jobs: Iterable[Job], trials: int, workers: Workers, progress: Progress | None
    ) -> None:
        """Run these jobs here. `trials` is their total, for the progress report."""
        count = counting(progress, trials)
        workers.run(
            jobs,
            lambda job: self.put(job, Finished.of(job, workers.backend.name)),
            lambda job, trials: count(trials),
        )
