"""Your own neuromodulator: the MEET task written as arrays, under a gate that is slow.

The paper's gate is 0 or 1 and switches at once. Its Supplementary Table 1 allows a graded one, and
it proposes perturbing the gate. Here the gate is delayed and smoothed, both by the same time. The
rule `eligibility` meets the same events, and needs only one pulse after each trial.
"""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import meetcuda

SEEDS, TRIALS, SLOWNESS_MS = range(4), 80, [0, 5, 10, 20, 40, 80, 160]
P, ISI = np.array([0.8, 0.2]), np.array([30, 90])
TRACE_MS = meetcuda.Parameters().eligibility_ms
time = np.arange(200)[:, None]
target = P * ((time >= ISI) & (time < ISI + 30))


def error(prediction: np.ndarray) -> np.ndarray:
    """The RMSE of the last 20 test trials, from (..., trial, time, channel)."""
    return np.sqrt(((prediction - target)[..., -20:, :150, :] ** 2).mean(axis=(-2, -1))).mean(-1)


def as_arrays(events: np.ndarray, seed: int) -> dict[str, np.ndarray]:
    """A step is 1 ms, and time runs from the cue's end. A test follows each training trial."""
    random, trials = np.random.default_rng(seed), []
    for came in np.arange(2) == events[:, None]:
        for training in (True, False):
            time = np.arange(-130 - random.integers(201), 200)[:, None]
            started = time >= ISI[came]
            trials.append({
                "inputs": (time >= -30) & (time < 0),
                "teacher": training & came & started & (time < ISI + 30),
                "gate": training & (time >= 0) & (came | ~started),
                "average": time[:, 0] >= 0,
                "read_identity": time[:, 0] == 199,
                "learn_identity": training & (time[:, 0] == 199),
                "label": np.tile(came, (len(time), 1)),
                "scored": (not training) & (time[:, 0] >= 0),
            })  # fmt: skip
    return {name: np.concatenate([trial[name] for trial in trials]) for name in trials[0]}


def with_slow_gate(events: np.ndarray, seed: int, slowness: int) -> np.ndarray:
    task: dict[str, Any] = as_arrays(events, seed)
    scored = task.pop("scored")
    delayed = np.pad(task["gate"], ((slowness, 0), (0, 0)))[: len(scored)]
    keep = np.exp(-1 / slowness) if slowness else 0.0
    task["gate"] = lfilter([1 - keep], [1, -keep], delayed, axis=0)
    simulator = meetcuda.Simulator([seed], outputs=2, input_weights=np.full((1, 1000), 10))
    out = simulator.run(**task)
    when, what = (a[0, scored].reshape(TRIALS, 200, 2) for a in (out.outputs, out.identity))
    return what[:, -1:] * when


slowed, with_traces = [], []
for slowness in SLOWNESS_MS:
    # A pulse that is delayed and smoothed meets traces that have decayed by this factor.
    late = meetcuda.Intervention(gate=np.exp(-slowness / TRACE_MS) / (1 + slowness / TRACE_MS))
    p, isi = (dict(zip("AB", values, strict=True)) for values in (P, ISI))
    block = meetcuda.Block(p, isi, TRIALS, interventions=[late])
    result = meetcuda.run(block, rule="eligibility", seeds=SEEDS)
    with_traces.append(error(result.prediction.values))
    events = result.event.values
    slowed.append([error(with_slow_gate(events[seed], seed, slowness)) for seed in SEEDS])
    means = np.mean(slowed[-1]), np.mean(with_traces[-1])
    print(f"{slowness:4d} ms: RMSE {means[0]:.3f}, and with eligibility traces {means[1]:.3f}")

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for label, colour, errors in (
    ("the paper's rule", "#D55E00", slowed),
    ("eligibility traces", "#0072B2", with_traces),
):
    axes.plot(np.array(errors), ".", color=colour, alpha=0.4)
    axes.plot(np.mean(errors, axis=1), "o-", color=colour, label=label)
axes.axhline(
    np.sqrt((target[:150] ** 2).mean()), color="black", linestyle=":", label="predicting zero"
)
axes.set_xticks(range(len(SLOWNESS_MS)), map(str, SLOWNESS_MS))
axes.set(xlabel="the gate's delay and time constant (ms)", ylabel="RMSE (dots are seeds)")
axes.set_ylim(bottom=0)
axes.legend(loc="upper left", bbox_to_anchor=(0, 0.88), frameon=False)
figure.savefig("neuromodulator.png", dpi=110)
