"""Other simulators as contenders, each in an environment and a process of its own."""

import json
import os
import subprocess
import sys
import venv
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from meetcuda.backends.program import CUE, Column
from workload import HERE, Contender, Timing, first_job

# Brian2 2.9 needs an older NumPy than meetcuda may have.
PACKAGES = {
    "brian2": ("brian2==2.9.*", "numpy<2.4", "setuptools"),
    "annarchy": ("ANNarchy>=5.0.4,<5.1", "cmake"),
}


class Peer(NamedTuple):
    python: Path
    script: str
    arguments: tuple[str, ...] = ()


def installed(pythons: Mapping[str, Path | None]) -> dict[str, Peer]:
    """The contenders of these simulators. One that is given no Python gets an environment."""
    found = {name: python or environment(name) for name, python in pythons.items()}
    peers = {}
    if python := found.get("annarchy"):
        for precision in ("float32", "float64"):
            peers[f"ANNarchy, {precision}"] = Peer(python, "annarchy_peer.py", (precision,))
    if python := found.get("brian2"):
        peers["Brian2"] = Peer(python, "brian2_peer.py")
    return peers


def environment(name: str) -> Path | None:
    """Its Python, which is installed on first use. None if that fails."""
    home = HERE.parent / f".venv-{name}"
    python = home / "bin" / "python"
    if not (ready := home / "ready").exists():
        print(f"Installing {name} in {home}", file=sys.stderr)
        venv.create(home, with_pip=True)
        if subprocess.run([python, "-m", "pip", "install", "-q", *PACKAGES[name]]).returncode:
            print(f"{name} could not be installed, so it is left out; --{name}-python adds it.")
            return None
        ready.touch()
    return python


def export_network(folder: Path, params: Mapping[str, Any], trials: int) -> int:
    """Seed 0's reservoir under the same cues, with no readout or feedback. Returns the steps."""
    job = first_job(params, trials)
    network, p, _ = job.member()
    program = job.program(job.remaining)
    source, target = np.nonzero(weights := network.weights)
    np.savez(
        folder / "network.npz",
        **{name: getattr(network, name) for name in ("a", "b", "c", "d", "bias")},
        **{name: getattr(p, name) for name in ("dt_ms", "tau_rise_ms", "tau_decay_ms")},
        w_cue=network.cue_weights,
        v=np.full(p.n_neurons, p.start_voltage),
        u=network.b * p.start_voltage,
        source=source,
        target=target,
        kick=weights[source, target] * p.kappa,
        cue=np.repeat(program[:, Column.INPUTS] & CUE, program[:, Column.STEPS]),
    )
    return int(program[:, Column.STEPS].sum())


@contextmanager
def started(peer: Peer, folder: Path, steps: int) -> Iterator[Contender | None]:
    """None if it does not start, since the rest of the benchmark does not need it."""
    command: list[Any] = [peer.python, HERE / peer.script, folder, *peer.arguments]
    # ANNarchy compiles with the tools on the path, and CMake takes the active environment's Python.
    programs = peer.python.absolute().parent
    own = {
        "PATH": f"{programs}{os.pathsep}{os.environ['PATH']}",
        "VIRTUAL_ENV": f"{programs.parent}",
    }
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | own
    ) as process:
        requests, answers = process.stdin, process.stdout
        if requests is None or answers is None or "ready\n" not in answers:
            print(f"{peer.script} did not start under {peer.python}, so it is left out.")
            yield None
            return

        def contend() -> Timing:
            print(file=requests, flush=True)
            answer = json.loads(answers.readline())
            return Timing(1e6 * answer["seconds"] / steps, answer["rate_hz"])

        yield contend
