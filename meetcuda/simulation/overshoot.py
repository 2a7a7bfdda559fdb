"""Warns where inhibition is so strong that forward Euler turns it into spikes."""

from collections.abc import Iterable, Sequence

import numpy as np

from meetcuda.backends.layout import BatchMember
from meetcuda.errors import warn

RESTING_RECOVERY = -15.0
# Noise passes the limit now and then at a few neurons, to little effect. So an input is judged by
# its mean over a few steps, and a single step by this share of its size.
HELD_STEPS, SINGLE_STEP_SHARE = 4, 0.6
_ROWS_AT_ONCE = 1000


def least_safe_current(dt_ms: float) -> float:
    """Below it, Euler's step is a logistic map with a rate above 4, and the voltage escapes."""
    return RESTING_RECOVERY - 140 + (25 - 9 / dt_ms**2) / 0.16


def warn_of_overshoot(
    members: Sequence[BatchMember], currents: Iterable[np.ndarray], cued: bool = False
) -> None:
    """`currents` are what each network's neurons get besides their bias, the cue and the events."""
    for (network, p, _), current in zip(members, currents, strict=True):
        lowest, limit = network.bias + current[: network.n_neurons], least_safe_current(p.dt_ms)
        if cued:
            lowest += np.minimum(network.cue_weights, network.stimulus_weights.min(0)).clip(max=0)
        if lowest.min() < limit:
            smaller_steps = ", or set the parameter dt_ms to 0.5" if p.dt_ms > 0.5 else ""
            warn(
                f"a neuron's input fell below {limit:.0f}, where Euler steps of {p.dt_ms:g} ms "
                "overshoot and make it fire instead of falling silent. Standardise the inputs, "
                f"lower their gain or the inhibition{smaller_steps}"
            )
            return


def warn_of_strong_inputs(
    members: Sequence[BatchMember], inputs: np.ndarray, weights: np.ndarray
) -> None:
    """`inputs` is (1 or networks, steps, inputs), and `weights` (networks, inputs, neurons)."""
    held = max(1, min(HELD_STEPS, inputs.shape[1]))
    whole = inputs[:, : inputs.shape[1] // held * held]
    means = np.mean([whole[:, step::held] for step in range(held)], axis=0)
    means = np.concatenate([means, SINGLE_STEP_SHARE * inputs], axis=1)
    sizes, lowest = np.linalg.norm(means, axis=2), np.zeros(weights.shape[::2])
    for index, ((network, p, _), own) in enumerate(zip(members, weights, strict=True)):
        # By Cauchy–Schwarz, most steps cannot reach the limit, and are not multiplied out.
        margin = network.bias - least_safe_current(p.dt_ms)
        reach = np.linalg.norm(own[:, : network.n_neurons], axis=0) / margin.clip(min=1e-6)
        suspects = means[index % len(means)][sizes[index % len(means)] * reach.max() > 1]
        for first in range(0, len(suspects), _ROWS_AT_ONCE):
            currents = suspects[first : first + _ROWS_AT_ONCE] @ own
            lowest[index] = np.minimum(lowest[index], currents.min(axis=0))
    warn_of_overshoot(members, lowest)
