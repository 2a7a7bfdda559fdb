"""Two stacked reservoirs on the local-global oddball, the paper's proposed extension.

A sequence is xxxxx or xxxxY, and one of the two makes up 80% of a block. The first reservoir
predicts each tone, and the second predicts the first one's errors. Each hears its signal only
after a tone's length, so it cannot simply copy it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import sem, t

import meetcuda

SEEDS, SEQUENCES, SETTLING = range(100, 108), 150, 50
TONE_MS, SPACING_MS, SEQUENCE_MS = 20, 40, 400
FIFTH = slice(4 * SPACING_MS, 4 * SPACING_MS + TONE_MS)
# At the paper's rate a readout would learn each tone while it lasts, and need predict nothing.
RATE = 0.1


def surprise(signal: np.ndarray, level: int) -> np.ndarray:
    """By how much a fresh reservoir that learns this signal misses it, at each step."""
    seeds = [1000 * level + seed for seed in SEEDS]
    reservoir = meetcuda.Simulator(
        seeds, inputs=2, outputs=2, input_gain=10, params={"learning_rate_when": RATE}
    )
    heard = np.roll(signal, TONE_MS, axis=-2)  # a block ends in silence
    return np.abs(signal - reservoir.run(inputs=heard, teacher=signal).outputs)


def block(share_of_y: float) -> dict[tuple[int, str], np.ndarray]:
    """Each level's error during the fifth tone, for each kind of sequence: one value a seed."""
    ends_in_y = np.random.default_rng(0).permutation(SEQUENCES) < share_of_y * SEQUENCES
    tones = np.zeros((SEQUENCES, SEQUENCE_MS, 2))
    for start in range(0, FIFTH.stop, SPACING_MS):
        tones[:, start : start + TONE_MS, 0] = 1
    tones[ends_in_y, FIFTH] = [0, 1]
    responses, signal = {}, tones.reshape(-1, 2)
    for level in (0, 1):
        signal = surprise(signal, level)
        fifth = (
            signal.reshape(len(SEEDS), *tones.shape)[:, SETTLING:, FIFTH].sum(axis=3).mean(axis=2)
        )
        responses[level, "xxxxx"] = fifth[:, ~ends_in_y[SETTLING:]].mean(axis=1)
        responses[level, "xxxxY"] = fifth[:, ends_in_y[SETTLING:]].mean(axis=1)
    return responses


def interval(values: np.ndarray) -> str:
    return f"{values.mean():+.2f} ± {t.ppf(0.975, len(values) - 1) * sem(values):.2f}"


mostly_x, mostly_y = block(0.2), block(0.8)
figure, panels = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
for level, axes in enumerate(panels):
    frequent = np.array([mostly_x[level, "xxxxx"], mostly_y[level, "xxxxY"]])
    rare = np.array([mostly_y[level, "xxxxx"], mostly_x[level, "xxxxY"]])
    print(f"Reservoir {level + 1}: error at the fifth tone, with 95% intervals across seeds")
    print(
        "  odd tone, xxxxY minus xxxxx: "
        f"{interval((frequent + rare)[1] / 2 - (frequent + rare)[0] / 2)}"
    )
    print(f"  rare minus frequent xxxxx:   {interval(rare[0] - frequent[0])}")
    print(f"  rare minus frequent xxxxY:   {interval(rare[1] - frequent[1])}")
    for offset, label, errors in ((-0.2, "frequent", frequent), (0.2, "rare", rare)):
        axes.bar(
            np.arange(2) + offset, errors.mean(axis=1), 0.4, yerr=sem(errors, axis=1), label=label
        )
    axes.set_xticks(range(2), ["xxxxx", "xxxxY"])
    axes.set_title(
        ("first reservoir: predicts tones", "second: predicts the first's errors")[level]
    )
panels[0].set_ylabel("error at the fifth tone ± SEM")
panels[1].legend()
figure.savefig("stacked_reservoirs.png", dpi=110)
