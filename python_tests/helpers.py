"""What many tests share."""

import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pytest

import meetcuda
from meetcuda.backends import choose_backend
from meetcuda.backends.layout import BatchMember, Logs, Shape, State, initial_state, new_logs, stack
from meetcuda.backends.program import Column
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from shim_library import ShimBackend

RULES = ("hebbian", "calibrated", "force", "offline", "single")
# A small network on short trials.
TINY = {"n_neurons": 70}
QUICK = TINY | {
    "jitter_ms": 6,
    "baseline_ms": 6,
    "cue_ms": 10,
    "post_cue_ms": 40,
    "event_ms": 10,
}
QUICK_FLAGS = [flag for name, value in QUICK.items() for flag in ("--set", f"{name}={value}")]
MEETCUDA = [sys.executable, "-m", "meetcuda"]


def quick_blocks(trials=3):
    return [meetcuda.Block({"A": 0.5, "B": 0.3}, {"A": 6, "B": 20}, trials)]


def quick_run(trials=3, params=None, **options):
    return meetcuda.run(quick_blocks(trials), params=QUICK | (params or {}), **options)


def backend_named(name):
    if name == "shim":
        return ShimBackend()
    try:
        return choose_backend(name)
    except meetcuda.BackendError as error:
        # Only missing hardware is a reason to skip. A GPU that fails its self-check is a failure.
        if "cannot be used" in str(error) or "processor cannot run" in str(error):
            pytest.skip(str(error))
        raise


def assert_same_bits(found, expected):
    """For two results, or two tuples of arrays."""
    if isinstance(expected, tuple):
        found, expected = found._asdict(), expected._asdict()
    else:
        found, expected = found.variables, expected.variables
    assert sorted(found) == sorted(expected)
    for name in expected:
        ours, theirs = np.asarray(found[name]), np.asarray(expected[name])
        np.testing.assert_array_equal(ours, theirs, err_msg=name)
        if theirs.dtype.kind == "f":
            assert ours.tobytes() == theirs.tobytes(), name


@dataclass
class Case:
    """One network and a real program, for calling kernels directly."""

    member: BatchMember
    shape: Shape
    program: np.ndarray
    trials: int

    @classmethod
    def create(cls, rule="hebbian", blocks=None, seed=0, network=None, **params):
        base = QUICK if blocks is None else {}
        base = {k: v for k, v in base.items() if network is None or k != "n_neurons"}
        record = meetcuda.Recording(spikes=True)
        setup = Setup.create(
            blocks or quick_blocks(), rule, "paper", base | params, record, network
        )
        job = Job(setup, seed)
        return cls(job.member(), setup.shape, job.program(job.remaining)[None], job.remaining)

    def start(self, dtype=np.float32):
        return initial_state(self.member, self.shape, dtype)

    def logs(self, dtype=np.float32):
        steps = int(self.program[0, :, Column.STEPS].sum())
        return new_logs(
            1,
            self.shape,
            dtype,
            when_steps=steps,
            slots=self.trials,
            weights=True,
            spike_steps=steps,
            probe_steps=steps,
            probed_neurons=sorted({0, self.shape.n_neurons - 1}),
        )

    def load(self, backend):
        return backend.load([self.member], self.shape)

    def run(self, backend, budget=2**40) -> tuple[State, Logs]:
        state, logs = self.start(backend.dtype), self.logs(backend.dtype)
        assert self.load(backend).run(state, self.program, logs, budget)
        return state, logs

    def one_step(self, kernel, state, dtype=np.float32):
        """The state one step on. `state` is left as it is."""
        after = stack([state], dtype)
        kernel.run(
            after,
            self.program,
            new_logs(1, self.shape, dtype, when_steps=self.trials * 400, slots=self.trials),
            1,
            lambda: False,
        )
        return after


def own_network(n, seed=0, **changes):
    """Weights of both signs in every row, which only the 16-bit form can hold."""
    random = np.random.default_rng(seed)
    arrays = {
        "a": 0.02, "b": 0.2, "c": -60, "d": 4,
        "bias": random.normal(5, 3, n),
        "weights": random.normal(0, 1, (n, n)),
        "feedback": random.normal(0, 1, (2, n)),
        "pool_size": max(1, n // 3),
    }  # fmt: skip
    return meetcuda.Network.from_arrays(**arrays | changes)


def wait_until(condition, process: subprocess.Popen, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert process.poll() is None, "the process ended early"
        assert time.monotonic() < deadline, "the process made no progress"
        time.sleep(0.002)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
