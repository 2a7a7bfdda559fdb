"""Your own neuromodulator: the MEET task written as arrays, under a gate that is slow.

The paper's gate is 0 or 1 and switches at once. Its Supplementary Table 1 allows a graded one, and
it proposes perturbing the gate. Here the gate is delayed and smoothed, both by the same time.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import lfilter

import meetcuda

SEEDS, TRIALS, SLOWNESS_MS = range(4), 80, [0, 5, 10, 20, 40, 80, 160]
P, ISI = np.array([0.8, 0.2]), np.array([30, 90])

# A step is 1 ms. Time runs from the cue's end, and a test trial follows each training trial.
random, trials = np.random.default_rng(0), []
for came in np.arange(2) == random.choice(2, (TRIALS, 1), p=P):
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
task = {name: np.concatenate([trial[name] for trial in trials]) for name in trials[0]}
scored = task.pop("scored")
time = np.arange(200)[:, None]
target = P * ((time >= ISI) & (time < ISI + 30))


def error(slowness: int) -> np.ndarray:
    """Each seed's RMSE over the last 20 test trials."""
    delayed = np.pad(task["gate"], ((slowness, 0), (0, 0)))[: len(scored)]
    keep = np.exp(-1 / slowness) if slowness else 0.0
    gate = lfilter([1 - keep], [1, -keep], delayed, axis=0)
    simulator = meetcuda.Simulator(SEEDS, outputs=2, input_weights=np.full((1, 1000), 10))
    out = simulator.run(**task | {"gate": gate})
    when, what = (
        a[:, scored].reshape(len(SEEDS), TRIALS, 200, 2) for a in (out.outputs, out.identity)
    )
    prediction = what[:, :, -1:] * when
    return np.sqrt(((prediction - target)[:, -20:, :150] ** 2).mean(axis=(2, 3))).mean(axis=1)


errors = np.array([error(slowness) for slowness in SLOWNESS_MS])
for slowness, each in zip(SLOWNESS_MS, errors, strict=True):
    print(f"{slowness:4d} ms: RMSE {each.mean():.3f}")

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
axes.plot(errors, ".", color="grey")
axes.plot(errors.mean(axis=1), "o-", label="mean of the seeds (dots)")
axes.axhline(
    np.sqrt((target[:150] ** 2).mean()), color="black", linestyle=":", label="predicting zero"
)
axes.set_xticks(range(len(SLOWNESS_MS)), map(str, SLOWNESS_MS))
axes.set(xlabel="the gate's delay and time constant (ms)", ylabel="RMSE", ylim=(0, None))
axes.legend()
figure.savefig("neuromodulator.png", dpi=110)
