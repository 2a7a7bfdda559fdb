"""The same reservoir in ANNarchy. It runs in an environment of its own.

It compiles once, says "ready", and then answers each line of input with one timed run as JSON.
Only the calls that simulate are timed.
"""

import json
import sys
import time
from itertools import groupby
from pathlib import Path

import ANNarchy
import numpy as np
from scipy.sparse import csr_matrix

CELL = ("a", "b", "c", "d", "bias", "w_cue")
EQUATIONS = """
dv/dt = 0.04 * v * v + 5.0 * v + 140.0 - u + syn + bias + cue * w_cue
du/dt = a * (b * v - u)
dsyn/dt = g_exc - syn * {rise}
dg_exc/dt = -g_exc * {decay}
fired = fired
"""


def main(folder: Path, precision: str) -> None:
    given = dict(np.load(folder / "network.npz"))
    count, dt = len(given["a"]), float(given["dt_ms"])
    neuron = ANNarchy.Neuron(
        parameters="\n".join([*(f"{name} = 0.0" for name in CELL), "cue = 0.0 : population"]),
        equations=EQUATIONS.format(rise=1 / given["tau_rise_ms"], decay=1 / given["tau_decay_ms"]),
        spike="v >= 30.0",
        reset="v = c \n u += d \n fired += 1.0",
    )
    network = ANNarchy.Network(dt=dt)
    network.config(dtype=getattr(ANNarchy, precision), num_threads=1)
    neurons = network.create(count, neuron)
    neurons.set({name: given[name] for name in (*CELL, "v", "u")})
    weights = csr_matrix((given["kick"], (given["source"], given["target"])), (count, count))
    # Rows by source, as ours are, which is its fastest format for spikes.
    network.connect(neurons, neurons, "exc").from_sparse(
        weights, storage_format="csr", storage_order="pre_to_post"
    )
    # Its default flags already include -O3 and tuning for this very processor.
    network.compile(directory=str(folder / f"annarchy-{precision}"), silent=True)
    spans = [(float(cue), len(list(steps)) * dt) for cue, steps in groupby(given["cue"].tolist())]

    print("ready", flush=True)
    for _ in sys.stdin:
        network.reset()
        seconds = 0.0
        for neurons.cue, duration in spans:
            start = time.perf_counter()
            network.simulate(duration)
            seconds += time.perf_counter() - start
        rate = 1000 * float(neurons.fired.mean()) / (len(given["cue"]) * dt)
        print(json.dumps({"seconds": seconds, "rate_hz": rate}), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
