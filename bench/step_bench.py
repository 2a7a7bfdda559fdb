"""Times meetcuda against its peers and against itself. docs/performance.md has the method."""

import json as json_module
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import cyclopts
import torch

import floor
import gpu_timing
import host
import interfaces
import lab
import meetcuda
import peers
import scaling
import workload
from meetcuda.backends.cuda import cuda_backend
from meetcuda.cli.display import print_table
from meetcuda.cli.info import processor
from meetcuda.errors import BackendError, check_known
from meetcuda.extension import extension
from meetcuda.machine import core_count
from race import Race

RATE_TOLERANCE = 0.02
BATCH = range(10)
SILENT = {"bias_mean": -5, "bias_sd": 0, "cue_gain": 0}
INTERVENTIONS = (
    meetcuda.Intervention(neurons=range(150), window_ms=(0, 60), silence=True),
    meetcuda.Intervention(neurons="inhibitory", window_ms=(0, 30), after="event", current=2.0),
    meetcuda.Intervention(window_ms=(0, 30), after="event", gate=0.5),
)
# Each race's neurons, density, share of the trials, and the least speed over the fastest peer.
RACES = {
    "1,000 neurons": (1000, 0.3, 1, 5.5),
    "5,000 neurons": (5000, 0.3, 0.1, 7.5),
    "10,000 neurons at 1%": (10_000, 0.01, 0.1, 2),
}
PARTS = ("gpu", "peers", "variations", "interfaces", "lab", "cores", "host", "scaling")

Rows = list[dict[str, Any]]
Targets = Iterator[scaling.Target]


def main(
    *,
    json: Path | None = None,
    repeats: int = 5,
    quick: bool = False,
    only: list[str] | None = None,
    brian2: bool = True,
    brian2_python: Path | None = None,
    annarchy: bool = True,
    annarchy_python: Path | None = None,
) -> None:
    """Run every contender in turn, and print medians, spread and ratios.

    Args:
        json: Also write all figures to this file.
        repeats: How many rounds.
        quick: Tiny runs without the peers, to see that it works. The figures mean little.
        only: Any of gpu, peers, variations, interfaces, lab, cores, host and scaling.
        brian2: Race Brian2. Its environment is made in .venv-brian2 on first use.
        brian2_python: A Python that already has Brian2.
        annarchy: Race ANNarchy, likewise in .venv-annarchy.
        annarchy_python: A Python that already has ANNarchy.
    """
    if json and not json.parent.is_dir():
        raise SystemExit(f"there is no folder {json.parent}")
    if repeats < 1:
        raise SystemExit("--repeats must be at least 1")
    for part in (parts := only or PARTS):
        check_known("part", part, PARTS)
    torch.set_num_threads(1)
    wanted = {"annarchy": (annarchy, annarchy_python), "brian2": (brian2, brian2_python)}
    pythons = {name: python for name, (races, python) in wanted.items() if races and not quick}
    bench = Bench(repeats, quick, pythons)
    targets = [judged(*target) for part in parts for target in getattr(bench, part)()]
    if targets:
        bench.show("Targets", targets)
    if json:
        json.write_text(json_module.dumps(bench.report, indent=2))


class Bench:
    """Each of `PARTS` prints its tables, and yields its ratios with their targets."""

    def __init__(self, repeats: int, quick: bool, pythons: dict[str, Path | None]) -> None:
        self.repeats, self.quick, self.pythons = repeats, quick, pythons
        self.others: dict[str, peers.Peer] = {}
        self.trials = 8 if quick else 400
        self.kernels = [f"cpu:{name}" for name in extension().instruction_sets()]
        self.report: dict[str, Any] = {
            "machine": f"{processor()}, {core_count()} cores, torch {torch.__version__}"
        }
        print(self.report["machine"])

    def show(self, title: str, rows: Rows) -> None:
        self.report[title] = rows
        print(f"\n{title}")
        print_table(list(rows[0]), [list(row.values()) for row in rows])
        sys.stdout.flush()

    def peers(self) -> Targets:
        best, self.others = "cpu", peers.installed(self.pythons)
        for name, (n_neurons, density, share, least) in list(RACES.items())[
            : 1 if self.quick else None
        ]:
            race = self._race(n_neurons, density, round(share * self.trials))
            self.show(f"{name}, one core", race.rows(best))
            if "reference" in race.timings:
                yield (
                    "speed over the spike-driven reference",
                    race.ratio("reference", best),
                    ">=",
                    80,
                )
            if self.others:
                ratio, fastest = min((race.ratio(other, best), other) for other in self.others)
                yield f"speed over {fastest}, {name}", ratio, ">=", least

    def _race(self, n_neurons: int, density: float, trials: int) -> Race:
        params, small = {"n_neurons": n_neurons, "connection_density": density}, n_neurons <= 1000
        (folder := workload.BUILDS / str(n_neurons)).mkdir(parents=True, exist_ok=True)
        # The peers are given their network, and above 1,000 neurons so are we.
        given = (
            {"params": params} if small else {"network": meetcuda.Network.draw(0, params=params)}
        )
        contenders = {
            name: workload.ours(trials, backend=name, **given)
            for name in ("cpu", *self.kernels[1:] * small)
        }
        for name in ("reference", "reference:dense") if small else ():
            # They are so slow that a short run's fixed costs are lost in it.
            contenders[name] = workload.ours(trials // 100, backend=name, **given)
        if density > 0.1:
            contenders["floor"] = floor.floor(n_neurons)
        with ExitStack() as stack:
            steps = peers.export_network(folder, params, trials) if self.others else 0
            for name, peer in list(self.others.items()):
                if contender := stack.enter_context(peers.started(peer, folder, steps)):
                    contenders[name] = contender
                else:
                    del self.others[name]
            race = Race.run(contenders, self.repeats)
        for name in self.others:
            if abs(race.rate(name) / (ours := race.rate("cpu")) - 1) > RATE_TOLERANCE:
                raise SystemExit(
                    f"{name} fires at {race.rate(name):.2f} Hz and meetcuda at {ours:.2f} Hz, so "
                    "their times cannot be compared"
                )
        return race

    def variations(self) -> Targets:
        options: dict[str, dict[str, Any]] = {
            "hebbian": {},
            "force": {"rule": "force"},
            "tuned": {"preset": "tuned"},
            "silent": {"params": SILENT},
            "eligibility": {"rule": "eligibility"},
            "intervened": {"interventions": INTERVENTIONS},
        }
        race = Race.run(
            {name: workload.ours(self.trials, backend="cpu", **o) for name, o in options.items()},
            self.repeats,
        )
        self.show("Variations at 1,000 neurons", race.rows("hebbian"))
        yield "FORCE's time over Hebbian", race.ratio("force", "hebbian"), "<=", 2.5
        yield "time with interventions over without", race.ratio("intervened", "hebbian"), "<=", 1.3
        yield "silent time over active", race.ratio("silent", "hebbian"), "<=", 1
        yield "Python's share of a run", workload.python_share(self.trials, self.repeats), "<=", 0.1

    def interfaces(self) -> Targets:
        steps, trials = 100 * self.trials, self.trials // 4
        contenders = {
            "run": workload.ours(trials, backend="cpu"),
            "Simulator": interfaces.simulator(steps),
            "Stepper.step": interfaces.stepper(steps, with_set=False),
            "Stepper.set and step": interfaces.stepper(steps, with_set=True),
            "Stepper.step, every tensor in use": interfaces.stepper(
                steps, with_set=False, in_use=True
            ),
            "Simulator, strong inputs": interfaces.simulator(steps, input_gain=3),
        }
        race = Race.run(contenders, 3 * self.repeats)  # its rounds are short, and so noisy
        self.show("Ways to the kernel, 1,000 neurons", race.rows("run"))
        for name, most in zip(list(contenders)[1:4], (2, 2.3, 6), strict=True):
            yield f"{name} over a step of run", race.ratio(name, "run"), "<=", most

    def lab(self) -> Targets:
        rows = 500 if self.quick else 50_000
        race = Race.run(
            {f"{n:,} rows": lab.reading(n) for n in (rows, 10 * rows)}, min(3, self.repeats)
        )
        small, large = race.timings
        self.show("Reading an events file, in µs a row", race.rows(small))
        yield "ten times the rows' time", 10 * race.ratio(large, small), "<=", 12

        people, trials, grid = (2, 40, 3) if self.quick else (30, 200, 12)
        contenders = {"one plain run": lab.plain_run(trials)}
        contenders |= {kind: lab.fit(kind, people, trials, grid) for kind in lab.RESPONSES}
        contenders["rt, two threads"] = lab.fit("rt", people, trials, grid, threads=2)
        race = Race.run(contenders, self.repeats)
        self.show(f"A fit of {people} people, for each", race.rows("one plain run"))
        for kind, most in (("rt", 1), ("probability", 0.4)):
            yield (
                f"a person's {kind} fit over a plain run",
                race.ratio(kind, "one plain run"),
                "<=",
                most,
            )
        yield "a fit's speed on two cores", race.ratio("rt", "rt, two threads"), ">=", 1.6
        sizes = {f"{n} people": lab.fit("rt", n, trials, grid) for n in (people, 10 * people)}
        race = Race.run(sizes, min(2, self.repeats))
        yield "ten times the people's time", 10 * race.ratio(*reversed(sizes)), "<=", 11
        race = Race.run(lab.readouts(people * grid), 3 * self.repeats)
        self.show("One readout's step of training and step of test", race.rows("floor"))
        yield "the readouts' kernel over its floor", race.ratio("kernel", "floor"), "<=", 2

    def cores(self) -> Targets:
        if core_count() < 2:
            return
        counts = {"1 thread": 1, "2 threads": 2}
        contenders = {
            name: workload.ours(self.trials // 2, backend="cpu", seeds=BATCH, threads=n)
            for name, n in counts.items()
        }
        with workload.two_processes(self.trials // 2, BATCH) as control:
            race = Race.run(contenders | {"2 processes": control}, self.repeats)
        self.show(f"A batch of {len(BATCH)} seeds", race.rows("1 thread"))
        yield "two cores' speed over one", race.ratio("1 thread", "2 threads"), ">=", 1.8

        n_neurons = 4200 if self.quick else 10_000
        network = meetcuda.Network.draw(0, params={"n_neurons": n_neurons})
        contenders = {
            name: workload.ours(self.trials // 10, backend="cpu", network=network, threads=n)
            for name, n in counts.items()
        }
        floors = {f"floor, {name}": floor.floor(n_neurons, n) for name, n in counts.items()}
        race = Race.run(contenders | floors, self.repeats)
        self.show("One network of 10,000 neurons", race.rows("1 thread"))
        yield "one network's speed on two threads", race.ratio("1 thread", "2 threads"), ">=", 1.5
        print(f"The floor's speed on two threads: {race.ratio(*floors):.2f}")
        with workload.busy_cores():
            race = Race.run(contenders, min(3, self.repeats))
        self.show("The same, with every core busy", race.rows("1 thread"))
        yield (
            "its time on two threads, every core busy",
            race.ratio("2 threads", "1 thread"),
            "<=",
            1.2,
        )

    def host(self) -> Targets:
        seeds = 4 if self.quick else 100
        rows = [
            host.hidden(seeds, at_once, self.trials, self.repeats)
            for at_once in (seeds, seeds // 4)
        ]
        self.show(f"The host's side of a GPU run of {seeds} seeds", rows)
        for row in rows:
            yield (
                f"host work hidden, {row['networks at once']} networks at once",
                row["hidden share"],
                ">=",
                0.8,
            )

    def scaling(self) -> Targets:
        self.show(
            "By size and batch", scaling.by_size_and_batch(self.kernels[:1], self.trials // 4)
        )
        rows, targets = scaling.growth(self.trials)
        self.show("Growth", rows)
        yield from targets
        yield scaling.sparse_memory(2000 if self.quick else 20_000)

    def gpu(self) -> Targets:
        try:
            gpu = cuda_backend()
        except BackendError as error:
            print(f"\nNo GPU was timed, because {error}.")
            return
        effort = gpu_timing.BRIEF if self.quick else gpu_timing.FULL
        rows = list(gpu_timing.steps_a_second(gpu, effort, min(3, self.repeats)))
        self.show(f"Steps a second on {torch.cuda.get_device_name(gpu.device)}", rows)
        print("Pure torch runs on the GPU. It and the CPU core take their networks in turn.")
        if gpu.strided:
            print(f"The strided kernels stood in for {', '.join(sorted(gpu.strided))}.")
        yield from ()


def judged(name: str, value: float, relation: str, bound: float) -> dict[str, Any]:
    met = value >= bound if relation == ">=" else value <= bound
    return {"ratio": name, "measured": value, "target": f"{relation} {bound:g}", "met": bool(met)}


if __name__ == "__main__":
    cyclopts.run(main)
