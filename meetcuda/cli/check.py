"""`meetcuda check`."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from meetcuda.cli.info import installation
from meetcuda.errors import MeetcudaError

if TYPE_CHECKING:
    from meetcuda.backends.cuda import CudaBackend
    from meetcuda.backends.native import NativeBackend
    from meetcuda.backends.selfcheck import Case

# What is timed: its name, the neurons, the networks, and whether it learns by FORCE.
WORKLOADS = (
    ("resident", 1000, 1, False),
    ("resident", 1000, 128, False),
    ("resident, FORCE", 1000, 128, True),
    ("strided", 1500, 128, False),
    ("spread", 5000, 1, False),
    ("spread", 10_000, 1, False),
)
STEPPED_NETWORKS = 64
BARRIER_STEPS, QUICK_BARRIER_STEPS = 5000, 50


def check(*, quick: bool = False) -> None:
    """Compare every kernel with the portable CPU kernel, time them, and print a report.

    It takes about a minute with a GPU. The report is Markdown, to paste into an issue.

    Args:
        quick: Compare the kernels briefly, and time only one small network.
    """
    from meetcuda.backends import selfcheck

    print("\n".join(f"- {line}" for line in installation()), flush=True)
    cpus, gpus = _backends()
    print("\nEach kernel against the portable CPU kernel, to the bit:\n")
    _header("kernel", *(backend.name for backend in (*cpus, *gpus)))
    failed = set()
    for case in selfcheck.cases():
        cells = {b.name: _attempt(_compare, case, b) for b in (*cpus, *gpus)}
        failed |= {name for name, cell in cells.items() if cell != "same"}
        _row(case, *cells.values())
    if gpus:
        print("\nThe barrier between blocks, on a full card, against the CPU:\n")
        _header("GPU", "neurons", "networks", "steps", "result")
    for gpu in gpus:
        for row in _barrier(gpu, quick):
            failed |= set() if str(row[-1]).startswith("same") else {gpu.name}
            _row(gpu.name, *row)

    timed: list[NativeBackend] = [cpus[0], *(gpu for gpu in gpus[:1] if gpu.name not in failed)]
    print("\nMicroseconds for one step of one network, with learning; the CPU uses all cores:\n")
    _header("GPU kernel", "neurons", "networks", *(backend.name for backend in timed))
    for row in _timings(timed, quick):
        _row(*row)
    if failed:
        raise MeetcudaError(
            f"{', '.join(sorted(failed))} failed the comparison; please report this"
        )
    print(f"\nAll kernels agree.{'' if gpus else ' No GPU was checked or timed.'}")


def _backends() -> tuple[list["NativeBackend"], list["CudaBackend"]]:
    import torch

    from meetcuda.backends import cuda
    from meetcuda.backends.native import CpuBackend
    from meetcuda.extension import extension

    cards = 0 if cuda.missing_for_cuda() else torch.cuda.device_count()
    cpus: list[NativeBackend] = [CpuBackend(name) for name in extension().instruction_sets()]
    return cpus, [cuda.CudaBackend(index) for index in range(cards)]


def _compare(case: "Case", backend: "NativeBackend") -> str:
    from meetcuda.backends import selfcheck

    names = selfcheck.differences(case, backend)
    return f"DIFFERS in {', '.join(names)}" if names else "same"


def _barrier(gpu: "CudaBackend", quick: bool) -> Iterator[tuple[object, ...]]:
    """Many networks with a barrier each, and then one whose barrier spans the card."""
    from meetcuda.backends import selfcheck
    from meetcuda.model.parameters import resolve

    def compare(neurons: int, density: float, networks: int, force: bool) -> str:
        sizes = {"n_neurons": neurons, "pool_share": 300 / neurons, "connection_density": density}
        p = resolve("paper", sizes | {"noise_sd": 1})
        if names := selfcheck.barrier_differences(gpu, p, networks, steps, force):
            return f"DIFFERS in {', '.join(names)}"
        blocks = gpu.spread_blocks()
        return f"same, on {blocks} blocks" if blocks else "same, but the card refused to spread it"

    steps = QUICK_BARRIER_STEPS if quick else BARRIER_STEPS
    # The smallest network that is spread takes up to 17 blocks, so these fill every processor.
    loads = (2100, 0.3, max(1, gpu.processors // 2), True), (20_000, 0.01, 1, False)
    for neurons, density, networks, force in loads[: 1 if quick else None]:
        yield neurons, networks, steps, _attempt(compare, neurons, density, networks, force)


def _timings(backends: list["NativeBackend"], quick: bool) -> Iterator[tuple[object, ...]]:
    from meetcuda.backends.layout import Shape
    from meetcuda.backends.timing import time_batch
    from meetcuda.machine import core_count

    def persistent(backend: "NativeBackend", shape: Shape, networks: int) -> str:
        return f"{1e6 * time_batch(backend, shape, networks, core_count(), 0.5) / networks:.3g}"

    for name, neurons, networks, force in WORKLOADS[: 1 if quick else None]:
        shape = Shape(neurons, round(0.3 * neurons), 2, force)
        yield name, neurons, networks, *(_attempt(persistent, b, shape, networks) for b in backends)
    for name, graph in () if quick else (("step", False), ("step, from a CUDA graph", True)):
        yield name, 1000, STEPPED_NETWORKS, *(_attempt(_stepped, b, graph) for b in backends)


def _stepped(backend: "NativeBackend", graph: bool) -> str:
    import torch

    from meetcuda.backends.timing import seconds_per_step
    from meetcuda.simulation.stepper import Stepper

    if graph and backend.device.type != "cuda":
        return "–"
    stepper = Stepper(range(STEPPED_NETWORKS), backend=backend)
    stepper.set(gate=[0, 1])
    step = stepper.step
    if graph:
        with (
            torch.cuda.device(backend.device),
            torch.cuda.graph(captured := torch.cuda.CUDAGraph()),
        ):
            stepper.step()
        step = captured.replay

    def run(steps: int) -> None:
        for _ in range(steps):
            step()
        if backend.device.type == "cuda":
            torch.cuda.synchronize(backend.device)

    return f"{1e6 * seconds_per_step(run, 0.3) / STEPPED_NETWORKS:.3g}"


def _attempt(work: Callable[..., str], *arguments: object) -> str:
    """A failure belongs in the report."""
    try:
        return work(*arguments)
    except (RuntimeError, MeetcudaError) as error:
        return f"FAILED: {str(error).strip().splitlines()[0]}"


def _header(*names: str) -> None:
    _row(*names)
    _row(*["---"] * len(names))


def _row(*cells: object) -> None:
    print(f"| {' | '.join(map(str, cells))} |", flush=True)
