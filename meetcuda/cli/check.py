"""`meetcuda check`."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING

from meetcuda.cli.info import installation
from meetcuda.errors import MeetcudaError

if TYPE_CHECKING:
    from meetcuda.backends.cuda import CudaBackend
    from meetcuda.backends.native import NativeBackend
    from meetcuda.backends.selfcheck import Case

# What is timed: the work, the neurons, and how many networks or readouts.
WORKLOADS = (
    ("Hebbian", 1000, 1),
    ("Hebbian", 1000, 128),
    ("FORCE", 1000, 1),
    ("FORCE", 1000, 128),
    ("Hebbian", 1500, 128),
    ("Hebbian", 5000, 1),
    ("Hebbian", 10_000, 1),
    ("single steps", 1000, 1),
    ("single steps", 1000, 64),
    ("readouts", 1000, 1024),
)
QUICK_WORKLOADS = tuple((work, 200, 1) for work in ("Hebbian", "FORCE", "single steps", "readouts"))
BARRIER_STEPS, QUICK_BARRIER_STEPS = 5000, 50


def check(*, quick: bool = False) -> None:
    """Compare every kernel with the portable CPU kernel, time each, and print a report.

    It takes a minute or two with a GPU. The report is Markdown, to paste into an issue.

    Args:
        quick: Try the barrier briefly, and time only one small network.
    """
    from meetcuda.backends import selfcheck

    for line in installation():
        print(f"- {line}", flush=True)
    cpus, gpus = _backends()
    choices = [choice for gpu in gpus for choice in _choices(gpu)]
    print("\nEach kernel against the portable CPU kernel, to the bit:\n")
    _header("work", *(backend.name for backend in (*cpus, *choices)))
    failed = set()
    for case in selfcheck.cases():
        cells = {b.name: _attempt(partial(_compare, case), b) for b in (*cpus, *choices)}
        failed |= {name for name, cell in cells.items() if not cell.startswith("same")}
        _row(case, *cells.values())
    if gpus:
        print("\nThe barrier between blocks, on a full card, against the CPU:\n")
        _header("GPU", "neurons", "networks", "steps", "result")
    for gpu in gpus:
        for row in _barrier(gpu, quick):
            failed |= set() if str(row[-1]).startswith("same") else {gpu.name}
            _row(gpu.name, *row)

    timed = [cpus[0], *choices[:2]]
    print("\nMicroseconds for one learning step of one network or readout:\n")
    _header("work", "neurons", "at once", *(backend.name for backend in timed))
    for workload in QUICK_WORKLOADS if quick else WORKLOADS:
        timing = partial(_time, *workload, 0.02 if quick else 0.2)
        cells = {backend.name: _attempt(timing, backend) for backend in timed}
        failed |= {name for name, cell in cells.items() if cell.startswith("FAILED")}
        _row(*workload, *cells.values())
    print("\nThe CPU's networks use all cores, and its readouts one.")
    if failed:
        raise MeetcudaError(f"{' and '.join(sorted(failed))} failed the check; please report this")
    print(f"All kernels agree.{'' if gpus else ' No GPU was checked or timed.'}")


def _backends() -> tuple[list["NativeBackend"], list["CudaBackend"]]:
    import torch

    from meetcuda.backends import cuda
    from meetcuda.backends.native import CpuBackend
    from meetcuda.extension import extension

    cards = 0 if cuda.missing_for_cuda() else torch.cuda.device_count()
    cpus: list[NativeBackend] = [CpuBackend(name) for name in extension().instruction_sets()]
    return cpus, [cuda.CudaBackend(index) for index in range(cards)]


def _choices(gpu: "CudaBackend") -> list["NativeBackend"]:
    """A fallback would hide what the report is to show."""
    from meetcuda.backends.fallback import QUICKEST, STRIDED, FixedChoice

    return [FixedChoice(gpu, QUICKEST), FixedChoice(gpu, STRIDED)]


def _compare(case: "Case", backend: "NativeBackend") -> str:
    from meetcuda.backends import selfcheck

    names = selfcheck.differences(case, backend)
    return f"DIFFERS in {', '.join(names)}" if names else "same"


def _barrier(gpu: "CudaBackend", quick: bool) -> Iterator[tuple[object, ...]]:
    """Many networks with a barrier each, and then one whose barrier spans the card."""
    from meetcuda.backends import selfcheck
    from meetcuda.model.parameters import resolve

    def compare(
        neurons: int, density: float, networks: int, force: bool, on: "NativeBackend"
    ) -> str:
        sizes = {"n_neurons": neurons, "pool_share": 300 / neurons, "connection_density": density}
        p = resolve("paper", sizes | {"noise_sd": 1})
        if names := selfcheck.barrier_differences(on, p, networks, steps, force):
            return f"DIFFERS in {', '.join(names)}"
        blocks = gpu.spread_blocks()
        return f"same, on {blocks} blocks" if blocks else "same, but the card refused to spread it"

    steps = QUICK_BARRIER_STEPS if quick else BARRIER_STEPS
    # The smallest network that is spread takes up to 17 blocks, so these fill every processor.
    loads = (2100, 0.3, max(1, gpu.processors // 2), True), (20_000, 0.01, 1, False)
    for neurons, density, networks, force in loads[: 1 if quick else None]:
        comparing = partial(compare, neurons, density, networks, force)
        yield neurons, networks, steps, _attempt(comparing, _choices(gpu)[0])


def _time(work: str, neurons: int, count: int, seconds: float, backend: "NativeBackend") -> str:
    from meetcuda.backends import timing
    from meetcuda.backends.layout import Shape
    from meetcuda.machine import core_count

    shape = Shape(neurons, round(0.3 * neurons), 2, least_squares=work == "FORCE")
    if work == "readouts":
        each_step = timing.time_readouts(backend, shape, count, seconds)
    else:
        measure = timing.time_steps if work == "single steps" else timing.time_batch
        each_step = measure(backend, shape, count, core_count(), seconds)
    return f"{1e6 * each_step / count:.3g}"


def _attempt(work: Callable[["NativeBackend"], str], backend: "NativeBackend") -> str:
    """A failure belongs in the report, and so does the name of the GPU's kernel."""
    from meetcuda.backends import cuda, selfcheck

    try:
        cell = work(backend)
    except (RuntimeError, MeetcudaError) as error:
        cell = f"FAILED: {selfcheck.first_line(error)}"
    if backend.device.type == "cuda":
        return f"{cell} ({cuda.CudaBackend(backend.device.index).last_kernel()})"
    return cell


def _header(*names: str) -> None:
    _row(*names)
    _row(*["---"] * len(names))


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
