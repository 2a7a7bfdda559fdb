"""Reading a lab's files and fitting a study, as contenders."""

import contextlib
import io
import math
import time

import numpy as np
import pandas as pd

from meetcuda.cli import main
from workload import BUILDS, Contender, Timing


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
