"""MEET trials, spelled out as a `Simulator`'s arrays."""

import numpy as np

import meetcuda
from helpers import QUICK


def meet_as_arrays(run):
    """One seed's trials, from what its result says of them."""
    p, segments = meetcuda.Parameters(**QUICK), []
    for jitters, event, isi in zip(
        run.jitter.values.astype(int), run.event.values, run.isi.values, strict=True
    ):
        for training, jitter in zip((True, False), jitters, strict=True):
            time = np.arange(-jitter - p.lead_steps, p.post_cue_steps)
            came = np.arange(2) == event
            started, ended = time[:, None] >= isi, time[:, None] >= isi + p.event_ms
            segments.append({
                "inputs": ((time < 0) & (time >= -p.cue_ms))[:, None],
                "teacher": training & came & started & ~ended,
                "gate": training & (time >= 0)[:, None] & (came | ~started),
                "average": time >= 0,
                "read_identity": time == time[-1],
                "learn_identity": training & (time == time[-1]),
                "label": np.tile(came, (len(time), 1)),
                "tested": ~np.array(training) & (time >= 0),
            })  # fmt: skip
    return {name: np.concatenate([segment[name] for segment in segments]) for name in segments[0]}
