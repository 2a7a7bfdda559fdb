"""A network left to itself: no task, no learning."""

from typing import Any

import numpy as np

from meetcuda.arguments import whole_number
from meetcuda.backends.base import Backend
from meetcuda.errors import InputError
from meetcuda.model.network import Network
from meetcuda.model.parameters import Overrides
from meetcuda.simulation.settings import HEBBIAN_PARAMETERS, warn_of_unused
from meetcuda.simulation.simulator import Simulator

MAX_STEPS = 2**30


def free_run(
    network: Network,
    steps: int,
    *,
    backend: str | Backend = "auto",
    preset: str = "paper",
    params: Overrides = None,
    seed: int = 0,
) -> np.ndarray:
    """Run a reservoir under its bias alone, with no cue and no feedback.

    Args:
        network: The reservoir.
        steps: How many steps to run.
        backend: "auto", "cpu", "cuda" or "reference".
        preset: It gives the time step, the filter, the noise and the start voltage.
        params: Values that replace the preset's.
        seed: For the noise.

    Returns:
        The spikes: bool, (steps, neurons).

    Examples:
        >>> meetcuda.free_run(meetcuda.Network.draw(0), steps=200).shape
        (200, 1000)
    """
    if not isinstance(network, Network):
        raise InputError(f"network is a {type(network).__name__}, not a meetcuda.Network")
    steps = whole_number("steps", steps, 0, MAX_STEPS)
    warn_of_unused(HEBBIAN_PARAMETERS, "a free run learns nothing", preset, params)
    options: dict[str, Any] = {"preset": preset, "params": params, "backend": backend}
    simulator = Simulator(seed, network=network.without_feedback(), **options)
    return simulator.run(steps=steps, record=["spikes"]).spikes[0]
