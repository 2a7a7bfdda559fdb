"""A network left to itself: no task, no learning."""

import numpy as np

from meetcuda.arguments import whole_number
from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.backends.layout import Counter, Member, first_non_finite, initial_state, new_logs
from meetcuda.errors import DivergenceError
from meetcuda.limits import check_memory
from meetcuda.network import Network
from meetcuda.parameters import Overrides
from meetcuda.simulation.setup import as_seeds, resolve_model, shape_of
from meetcuda.streams import noise_key
from meetcuda.task.program import rows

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
    """Run the reservoir under its bias alone, with no cue and no feedback.

    Args:
        preset, params: They give the time step, the filter, the noise and the start voltage.
        seed: For the noise.

    Returns:
        The spikes: bool, (steps, neurons).
    """
    p, rule = resolve_model("hebbian", preset, params, network)
    steps = whole_number("steps", steps, 0, MAX_STEPS)
    shape = shape_of(network, 1, rule)
    check_memory(steps * shape.width + shape.working_bytes, "run fewer steps")
    chosen = choose_backend(backend)
    member = Member(network.without_feedback(), p, noise_key(*as_seeds(seed)))
    state = initial_state(member, shape, chosen.dtype)
    logs = new_logs(1, shape, chosen.dtype, spike_steps=steps)
    program = rows(steps=steps, probe_at=0)[None]
    chosen.load([member], shape).run(state, program, logs, chosen.budget)
    if variable := first_non_finite(state):
        clock = state.counters[0, Counter.CLOCK]
        raise DivergenceError(f"{variable} left the finite range within {clock} steps")
    return logs.spike_log[0, :, : network.n_neurons]
