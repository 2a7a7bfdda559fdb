"""The same reservoir in Brian2's C++ standalone mode. It runs in an environment of its own.

It compiles once, says "ready", and then answers each line of input with one timed run as JSON.
The time is Brian2's own measure of its main loop: no compiling, loading or saving.
"""

import json
import sys
from pathlib import Path

import brian2 as b2
import numpy as np

EQUATIONS = """
dv/dt = (0.04 * v * v + 5 * v + 140 - u + syn + bias + cue(t) * w_cue) / ms : 1
du/dt = a * (b * v - u) / ms : 1
dsyn/dt = -syn / tau_rise + h / ms : 1
dh/dt = -h / tau_decay : 1
a : 1 (constant)
b : 1 (constant)
c : 1 (constant)
d : 1 (constant)
bias : 1 (constant)
w_cue : 1 (constant)
"""


def main(folder: Path) -> None:
    given = np.load(folder / "network.npz")
    np.seterr(over="ignore")  # Brian2 compares its float32 state with 1e50
    b2.set_device("cpp_standalone", build_on_run=False)
    # Its default flags already include -O3, -ffast-math and tuning for this very processor.
    b2.prefs.core.default_float_dtype = np.float32
    b2.defaultclock.dt = dt = float(given["dt_ms"]) * b2.ms

    namespace = {
        "cue": b2.TimedArray(given["cue"].astype(np.float32), dt=dt),
        "tau_rise": float(given["tau_rise_ms"]) * b2.ms,
        "tau_decay": float(given["tau_decay_ms"]) * b2.ms,
    }
    neurons = b2.NeuronGroup(
        len(given["a"]),
        EQUATIONS,
        threshold="v >= 30",
        reset="v = c; u += d",
        method="euler",
        namespace=namespace,
    )
    neurons.set_states(
        {name: given[name] for name in ("a", "b", "c", "d", "bias", "w_cue", "v", "u")}
    )
    # One shared delay lets Brian2 skip its per-synapse queue.
    synapses = b2.Synapses(
        neurons, neurons, "w : 1 (constant)", on_pre="h_post += w", delay=0 * b2.ms
    )
    synapses.connect(i=given["source"], j=given["target"])
    synapses.w = given["kick"]
    counter = b2.SpikeMonitor(neurons, record=False)
    duration = len(given["cue"]) * dt
    b2.Network(neurons, synapses, counter).run(duration, namespace={})
    b2.device.build(directory=str(folder / "brian2"), run=False)

    print("ready", flush=True)
    for _ in sys.stdin:
        b2.device.run(with_output=False)
        answer = {
            "seconds": b2.device._last_run_time,
            "rate_hz": float(counter.num_spikes / len(neurons) / duration),
            "version": b2.__version__,
        }
        print(json.dumps(answer), flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
