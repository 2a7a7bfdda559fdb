"""Weights that a user gives to a `Simulator`, or reads from one."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from meetcuda.arguments import real_number, whole_number
from meetcuda.backends.layout import Shape
from meetcuda.errors import InputError, warn
from meetcuda.limits import MAX_SIGNALS, check_memory
from meetcuda.model.streams import Purpose, normal, stream
from meetcuda.simulation.step_arrays import as_numbers, check_finite

# Standardised inputs then move a neuron about as much as the biases differ.
TOTAL_GAIN = 5.0


def frozen(array: np.ndarray) -> np.ndarray:
    """A copy on which an edit fails, where it would otherwise silently do nothing."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def for_each_network(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = as_numbers(name, values)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"{name} has shape {array.shape}; it must be {shape[1:]}, or {shape} for each network"
        )
    check_finite(name, array)
    return np.broadcast_to(array, shape)


def input_weights_for(
    seeds: Sequence[int],
    inputs: int | None,
    given: ArrayLike | None,
    gain: float | None,
    shape: Shape,
) -> np.ndarray:
    if inputs is None:
        found = () if given is None else as_numbers("input_weights", given).shape
        inputs = found[-2] if len(found) > 1 else 0
    size = (whole_number("inputs", inputs, 0, MAX_SIGNALS), shape.n_neurons)
    check_memory(len(seeds) * (shape.working_bytes + 16 * size[0] * size[1]), "use fewer seeds")
    if gain is not None and (given is not None or not size[0]):
        reason = "there are no inputs" if given is None else "input_weights are given"
        warn(f"input_gain has no effect, because {reason}")
    if given is not None:
        return for_each_network("input_weights", given, (len(seeds), *size))
    gain = TOTAL_GAIN / max(1, size[0]) ** 0.5 if gain is None else real_number("input_gain", gain)
    return np.array([gain * normal(stream(seed, Purpose.SIGNALS), size) for seed in seeds])
