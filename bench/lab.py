"""Reading a lab's files and fitting a study, as contenders."""

import contextlib
import ctypes
import io
import math
import time
from typing import Any

import numpy as np
import pandas as pd

import floor
import meetcuda
from interfaces import timed
from meetcuda.backends import choose_backend
from meetcuda.backends.layout import ReadoutBank, aligned_zeros
from meetcuda.cli import main
from workload import BUILDS, Contender, Timing

STEPS_PER_TRIAL = 860  # on average
RESPONSES: dict[str, dict[str, Any]] = {
    "rt": {"response": "rt"},
    "probability": {"response": "report", "of": "A", "given": "after", "no_latency": True},
}


def reading(rows: int) -> Contender:
    """`meetcuda trials` within this process, so that starting Python does not flatter the ratio."""
    random, folder = np.random.default_rng(0), BUILDS / "lab"
    folder.mkdir(parents=True, exist_ok=True)
    labels = np.resize(np.array(["cue", "", "press"], object), rows)
    labels[1::3] = random.choice(["tone", "flash"], len(labels[1::3]))
    onsets = np.cumsum(random.uniform(0.3, 1.2, rows)).round(4)
    events = pd.DataFrame({"onset": onsets, "duration": 0.1, "trial_type": labels})
    events.to_csv(path := folder / f"{rows}.tsv", sep="\t", index=False)
    command = ["trials", str(path), "--cue", "cue", "--events", "tone,flash", "--response", "press"]

    def contend() -> Timing:
        start = time.perf_counter()
        with contextlib.redirect_stdout(io.StringIO()):
            main([*command, "--out", str(folder / "trials.tsv"), "--overwrite"])
        return Timing(1e6 * (time.perf_counter() - start) / rows, math.nan)

    return contend


def _study(people: int, trials: int) -> pd.DataFrame:
    """Two events and some omissions, so that both rates are fitted."""
    random, count = np.random.default_rng(0), people * trials
    return pd.DataFrame(
        {
            "who": np.arange(count) // trials,
            "event": random.choice(["A", "B", "none"], count, p=[0.6, 0.3, 0.1]),
            "isi": random.integers(30, 150, count),
            "rt": random.lognormal(-1, 0.2, count),
            "report": random.random(count),
        }
    )


def plain_run(trials: int, repeats: int = 3) -> Contender:
    table = _study(1, trials)
    outcomes = [
        None if e == "none" else (e, isi) for e, isi in zip(table.event, table.isi, strict=True)
    ]
    schedule = meetcuda.Schedule.from_sequence(outcomes, ["A", "B"])
    options: dict[str, Any] = {"preset": "steady", "backend": "cpu", "threads": 1}
    # One run is so short that the machine's noise would decide the ratio.
    return timed(
        lambda: [meetcuda.run(schedule, **options) for _ in range(repeats)],
        repeats * trials * STEPS_PER_TRIAL,
    )


def fit(kind: str, people: int, trials: int, grid: int, threads: int = 1) -> Contender:
    """From the DataFrame to the table of fits, with all the rivals."""
    table = _study(people, trials)
    options: dict[str, Any] = {"kind": kind, "by": "who", "grid": grid, "threads": threads}
    options |= RESPONSES[kind]
    return timed(
        lambda: meetcuda.fit(table, backend="cpu", **options), len(table) * STEPS_PER_TRIAL
    )


def readouts(
    count: int, trials: int = 16, steps: int = 200, width: int = 416
) -> dict[str, Contender]:
    """Beside three multiplies and adds for each weight: to read, to learn and to test."""
    backend, random = choose_backend("cpu"), np.random.default_rng(0)
    traces = aligned_zeros((trials, 2, steps, width), np.float32)
    traces[:] = random.random(traces.shape) / 50
    bank = ReadoutBank(
        traces,
        np.tile(np.array([0, 60, 90], np.int32), (count, trials, 1)),
        np.ones((count, trials, 4), np.float32),
        np.full(count, 0.1, np.float32),
        np.zeros((count, 1, width), np.float32),
        np.zeros((count, trials, steps), np.float32),
        False,
    )
    total = count * trials * steps
    arguments = ctypes.c_int64(3 * width * total), ctypes.c_float(1)
    return {
        "floor": timed(lambda: floor.library().arithmetic(*arguments), total),
        "kernel": timed(lambda: backend.run_readouts(bank), total),
    }
