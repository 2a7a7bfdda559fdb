"""Gets the reservoir's readouts for a fit, here or on a cluster, and keeps them in its folder."""

import hashlib
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from meetcuda.backends import check_backend_name
from meetcuda.errors import InputError
from meetcuda.lab.regressors.readouts import ReadoutPlan, Readouts, Request, in_passes
from meetcuda.meet.setup import Setup
from meetcuda.simulation.threads import Progress, counting
from meetcuda.storage.arrays import load_arrays, load_facts, save_arrays
from meetcuda.storage.folders import claim
from meetcuda.storage.formats import FIT
from meetcuda.sweeps.cluster import Cluster, check_version
from meetcuda.sweeps.store import RunStore
from meetcuda.version import __version__


@dataclass(frozen=True)
class Machine:
    backend: str = "auto"
    threads: int | None = None
    scheduler: Any = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        check_backend_name(self.backend)
        if self.scheduler is not None and self.threads is not None:
            raise InputError(
                "threads is for local runs; on a cluster each worker has its own count"
            )


def readouts_here(batch: list[tuple[Any, ...]], backend: str, version: str) -> list[Readouts]:
    """On a worker."""
    check_version(version)
    requests = [Request(Setup.from_json(settings), *rest) for settings, *rest in batch]
    found: dict[Request, Readouts] = {}
    ReadoutPlan(requests, backend, 1).run(found.update, lambda trials: None)
    return [found[request] for request in requests]


def get_readouts(
    requests: Sequence[Request], folder: Path | None, machine: Machine, stack: ExitStack
) -> dict[Request, Readouts]:
    """Make those that the folder lacks. It is held for as long as `stack` lasts."""
    if machine.scheduler is None:
        plan = ReadoutPlan(requests, machine.backend, machine.threads)
    else:
        cluster = stack.enter_context(Cluster.connect(machine.scheduler, machine.backend, 1))
    found: dict[Request, Readouts] = {}
    if folder:
        stack.enter_context(claim(folder, FIT, {}))
        found = dict(_stored(requests, folder))
    missing = [request for request in requests if request not in found]
    count = counting(machine.progress, sum(r.setup.schedule.trials for r in missing))

    def finished(readouts: dict[Request, Readouts]) -> None:
        found.update(readouts)
        if folder:
            _save(readouts, folder)

    if missing and machine.scheduler is None:
        (ReadoutPlan(missing, machine.backend, machine.threads) if found else plan).run(
            finished, count
        )
    elif missing:
        batches = in_passes(missing, math.ceil(len(missing) / cluster.threads))
        with cluster.results(
            readouts_here, batches, lambda b: (_sent(b), machine.backend, __version__)
        ) as results:
            for batch, readouts in results:
                finished(dict(zip(batch, readouts, strict=True)))
                count(sum(request.setup.schedule.trials for request in batch))
    return found


def _sent(batch: Iterable[Request]) -> list[tuple[Any, ...]]:
    return [(r.setup.to_json(), r.seed, r.what_rates, r.when_rates, r.parts) for r in batch]


def _save(readouts: dict[Request, Readouts], folder: Path) -> None:
    keys = sorted({request.key for request in readouts})
    arrays = {f"{r.key} {name}": a for r, own in readouts.items() for name, a in own.items()}
    name = hashlib.sha256(" ".join(keys).encode()).hexdigest()[:20]
    (folder / "runs").mkdir(exist_ok=True)
    save_arrays(folder / "runs" / f"{name}.safetensors", FIT, arrays, {"keys": keys})


def _stored(requests: Sequence[Request], folder: Path) -> Iterator[tuple[Request, Readouts]]:
    left = list(requests)
    for path in sorted(folder.glob("runs/*.safetensors")):
        try:
            keys = set(load_facts(path, FIT)["keys"])
            arrays = load_arrays(path, FIT)[0] if any(r.key in keys for r in left) else {}
        except InputError as error:
            raise InputError(f"{error}. Delete it to make those runs again") from None
        for request in (request for request in left if request.key in keys):
            yield request, {n: arrays[f"{request.key} {n}"] for n in ("what", *request.parts)}
        left = [request for request in left if request.key not in keys]
    # Version 1 of the format kept every run whole.
    store = RunStore(folder)
    for request in left if any(folder.glob("runs/*/")) else ():
        if not any(store.missing(jobs := request.full_runs())):
            runs = (store.arrays(job) for job in jobs)
            each = [
                request.reduced(a["what"][0], a["when"][0] if "when" in a else None) for a in runs
            ]
            yield request, request.joined(each)
