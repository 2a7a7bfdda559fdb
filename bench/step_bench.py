"""Times meetcuda against its peers and against itself. docs/performance.md has the method."""

import json as json_module
import platform
import subprocess
import sys
import tempfile
import venv
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cyclopts
import torch

import gpu_timing
import scaling
import workload
from meetcuda.backends.cuda import missing_for_cuda
from meetcuda.backends.native import extension
from meetcuda.cli.display import print_table
from meetcuda.limits import core_count
from race import Race

BRIAN2_HOME = Path(__file__).parents[1] / ".venv-brian2"
BRIAN2_PACKAGES = ("brian2==2.9.*", "numpy<2.4", "setuptools")
RATE_TOLERANCE = 0.02
BATCH = range(10)
SILENT = {"bias_mean": -5, "bias_sd": 0, "cue_gain": 0}

Rows = list[dict[str, Any]]


def main(
    *,
    json: Path | None = None,
    repeats: int = 5,
    quick: bool = False,
    brian2: bool = True,
    brian2_python: Path | None = None,
) -> None:
    """Run every contender in turn, and print medians, spread and ratios.

    Args:
        json: Also write all figures to this file.
        repeats: How many rounds.
        quick: Tiny runs without Brian2, to see that it works. The figures mean little.
        brian2: Race Brian2. Its environment is made in .venv-brian2 on first use.
        brian2_python: A Python that already has Brian2.
    """
    if json and not json.parent.is_dir():
        raise SystemExit(f"there is no folder {json.parent}")
    if repeats < 1:
        raise SystemExit("--repeats must be at least 1")
    torch.set_num_threads(1)
    peer = (brian2_python or brian2_environment()) if brian2 and not quick else None
    kernels = [f"cpu:{name}" for name in extension().instruction_sets()]
    trials = 8 if quick else 400
    report: dict[str, Any] = {"machine": machine()}
    print(report["machine"])

    def show(title: str, rows: Rows) -> None:
        report[title] = rows
        print(f"\n{title}")
        print_table(list(rows[0]), [list(row.values()) for row in rows])

    with tempfile.TemporaryDirectory() as folder:
        small = against_peers(1000, trials, kernels, peer, Path(folder), repeats)
        show("1,000 neurons, one core", small.rows(kernels[0]))
        large = against_peers(5000, trials // 5, kernels[:1], peer, Path(folder), repeats)
        show("5,000 neurons, one core", large.rows(kernels[0]))
    own = against_itself(trials, 3 * repeats)  # its rounds are short, and its ratios are noisy
    show("Variations at 1,000 neurons", own.rows("hebbian"))
    targets = [*peer_targets(small, large, kernels), *own_targets(own, trials, repeats)]
    if core_count() > 1:
        two = on_two_cores(trials, repeats)
        show(f"A batch of {len(BATCH)} seeds", two.rows("1 thread"))
        targets.append(("two cores' speed over one", two.ratio("1 thread", "2 threads"), ">=", 1.8))
    show("By size and batch", scaling.by_size_and_batch(kernels, trials // 4))
    growth, growth_targets = scaling.growth(trials)
    show("Growth", growth)
    if missing := missing_for_cuda():
        print(f"\nNo GPU was timed: {'; '.join(missing)}.")
    else:
        show("GPU, by CUDA events", gpu_timing.launch_styles(repeats))
    show("Targets", [judged(*target) for target in (*targets, *growth_targets)])
    if not peer:
        print("Brian2 was left out.")
    if json:
        json.write_text(json_module.dumps(report, indent=2))


def machine() -> str:
    about = Path("/proc/cpuinfo")
    lines = about.read_text().splitlines() if about.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    return f"{processor}, {core_count()} cores, torch {torch.__version__}"


def brian2_environment() -> Path:
    """Brian2 2.9 needs an older NumPy than meetcuda may have."""
    python = BRIAN2_HOME / "bin" / "python"
    if not (ready := BRIAN2_HOME / "ready").exists():
        print(f"Installing Brian2 in {BRIAN2_HOME}", file=sys.stderr)
        venv.create(BRIAN2_HOME, with_pip=True)
        if subprocess.run([python, "-m", "pip", "install", "-q", *BRIAN2_PACKAGES]).returncode:
            raise SystemExit("Brian2 could not be installed; pass --brian2-python or --no-brian2")
        ready.touch()
    return python


def against_peers(
    n_neurons: int, trials: int, kernels: list[str], peer: Path | None, folder: Path, repeats: int
) -> Race:
    params = {"n_neurons": n_neurons}
    contenders = {name: workload.ours(trials, backend=name, params=params) for name in kernels}
    if n_neurons <= 1000:
        # They are so slow that a short run's fixed costs are lost in it.
        for name in ("reference", "reference:dense"):
            contenders[name] = workload.ours(trials // 50, backend=name, params=params)
    contenders["floor"] = workload.floor(folder, n_neurons)
    with ExitStack() as stack:
        if peer:
            contenders["Brian2"] = stack.enter_context(
                workload.brian2(peer, folder, n_neurons, trials)
            )
        race = Race.run(contenders, repeats)
    if peer and abs(race.rate("Brian2") / race.rate(kernels[0]) - 1) > RATE_TOLERANCE:
        raise SystemExit(
            f"Brian2 fires at {race.rate('Brian2'):.2f} Hz and meetcuda at "
            f"{race.rate(kernels[0]):.2f} Hz, so their times cannot be compared"
        )
    return race


def against_itself(trials: int, repeats: int) -> Race:
    options: dict[str, dict[str, Any]] = {
        "hebbian": {},
        "force": {"rule": "force"},
        "tuned": {"preset": "tuned"},
        "silent": {"params": SILENT},
    }
    contenders = {name: workload.ours(trials, backend="cpu", **o) for name, o in options.items()}
    return Race.run(contenders, repeats)


def on_two_cores(trials: int, repeats: int) -> Race:
    contenders = {
        name: workload.ours(trials, backend="cpu", seeds=BATCH, threads=threads)
        for name, threads in (("1 thread", 1), ("2 threads", 2))
    }
    with workload.two_processes(trials, BATCH) as control:
        return Race.run(contenders | {"2 processes": control}, repeats)


def peer_targets(small: Race, large: Race, kernels: list[str]) -> list[scaling.Target]:
    best = kernels[0]
    targets = [
        ("speed over the spike-driven reference", small.ratio("reference", best), ">=", 80.0)
    ]
    if "Brian2" in small.timings:
        targets += [
            ("speed over Brian2", small.ratio("Brian2", best), ">=", 9),
            ("speed over Brian2, 5,000 neurons", large.ratio("Brian2", best), ">=", 5),
        ]
        if "cpu:avx2" in kernels:
            targets.append(("AVX2's speed over Brian2", small.ratio("Brian2", "cpu:avx2"), ">=", 6))
    return targets


def own_targets(own: Race, trials: int, repeats: int) -> list[scaling.Target]:
    return [
        ("FORCE's time over Hebbian", own.ratio("force", "hebbian"), "<=", 2.5),
        ("silent time over active", own.ratio("silent", "hebbian"), "<=", 1),
        ("Python's share of a run", workload.python_share(trials, repeats), "<=", 0.1),
    ]


def judged(name: str, value: float, relation: str, bound: float) -> dict[str, Any]:
    met = value >= bound if relation == ">=" else value <= bound
    return {"ratio": name, "measured": value, "target": f"{relation} {bound:g}", "met": bool(met)}


if __name__ == "__main__":
    cyclopts.run(main)
