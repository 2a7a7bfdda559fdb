"""Warns where inhibition is so strong that forward Euler turns it into spikes."""

from collections.abc import Iterable, Sequence

import numpy as np

from meetcuda.backends.layout import BatchMember
from meetcuda.errors import warn

RESTING_RECOVERY = -15.0
# An input does no harm for one step, so it is judged by its mean over a few.
HELD_STEPS = 4
_ROWS_AT_ONCE = 1000


def least_safe_current(dt_ms: float) -> float:
    """Below it, Euler's step is a logistic map with a rate above 4, and the voltage escapes."""
    return RESTING_RECOVERY - 140 + (25 - 9 / dt_ms**2) / 0.16


def warn_of_overshoot(members: Sequence[BatchMember], currents: Iterable[np.ndarray]) -> None:
    """`currents` are what each network's neurons get besides their bias."""
    for (network, p, _), current in zip(members, currents, strict=True):
        if (network.bias + current[: network.n_neurons]).min() < least_safe_current(p.dt_ms):
            warn(
                f"a neuron's input fell below {least_safe_current(p.dt_ms):.0f}, where Euler steps "
                f"of {p.dt_ms:g} ms overshoot and make it fire instead of falling silent. "
                "Standardise the inputs, lower input_gain or the inhibition"
                + ", or set dt_ms=0.5"
                * (p.dt_ms > 0.5)
            )
            return


def warn_of_strong_inputs(
    members: Sequence[BatchMember], inputs: np.ndarray, weights: np.ndarray
) -> None:
    """`inputs` is (1 or networks, steps, inputs), and `weights` (networks, inputs, neurons)."""
    held = max(1, min(HELD_STEPS, inputs.shape[1]))
    whole = inputs[:, : inputs.shape[1] // held * held]
    means = np.mean([whole[:, step::held] for step in range(held)], axis=0)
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
