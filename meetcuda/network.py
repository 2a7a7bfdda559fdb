"""The fixed part of the model: cells, connections and input weights."""

import hashlib
import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from meetcuda.errors import InputError
from meetcuda.limits import MAX_EVENTS, MAX_NEURONS, check_limit
from meetcuda.parameters import Overrides, Parameters, resolve
from meetcuda.streams import Purpose, normal, permutation, stream

GRID_MAX = 32767
# Drawn weights are clipped here, so the grid is known before they are. It moves 2 in 10^9.
CLIP_SD = 6.0


@dataclass(frozen=True, eq=False)
class Network:
    """A reservoir. Make one with `draw` or `from_arrays`; its arrays are read-only.

    Attributes:
        a, b, c, d, bias, cue_weights: (neurons,).
        stimulus_weights, feedback: (8, neurons). A task uses one row for each of its events.
        weight_grid: (source, target), int16, in units of `weight_step`.
        pool_size: The readouts see this many neurons, counted from the first.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    bias: np.ndarray
    cue_weights: np.ndarray
    stimulus_weights: np.ndarray
    feedback: np.ndarray
    weight_grid: np.ndarray
    weight_step: float
    pool_size: int

    def __post_init__(self) -> None:
        for array in self.arrays().values():
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"Network(n_neurons={self.n_neurons}, pool_size={self.pool_size})"

    @property
    def n_neurons(self) -> int:
        return len(self.a)

    @property
    def weights(self) -> np.ndarray:
        """The recurrent weights as simulated: (source, target)."""
        return self.weight_grid * self.weight_step

    def arrays(self) -> dict[str, np.ndarray]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: value for name, value in values.items() if isinstance(value, np.ndarray)}

    def without_feedback(self) -> "Network":
        return replace(self, feedback=np.zeros_like(self.feedback))

    @cached_property
    def digest(self) -> str:
        """Equal for equal networks."""
        digest = hashlib.sha256(repr((self.weight_step, self.pool_size)).encode())
        for array in self.arrays().values():
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()

    @classmethod
    def draw(cls, seed: int = 0, preset: str = "paper", params: Overrides = None) -> "Network":
        """The network that `meetcuda.run` uses for this seed."""
        return draw_network(resolve(preset, params), seed)

    @classmethod
    def from_arrays(
        cls,
        *,
        a: ArrayLike,
        b: ArrayLike,
        c: ArrayLike,
        d: ArrayLike,
        bias: ArrayLike,
        weights: ArrayLike,
        cue_weights: ArrayLike = Parameters().cue_gain,
        stimulus_weights: ArrayLike | None = None,
        feedback: ArrayLike | None = None,
        pool_size: int | None = None,
    ) -> "Network":
        """A network of your own.

        Args:
            a, b, c, d, bias, cue_weights: (neurons,), or one number for all.
            weights: (source, target). Rounded to 16 bits, in steps of the largest over 32,767.
            stimulus_weights, feedback: (events, neurons); zero if left out.
            pool_size: The readouts see the first `pool_size` neurons; all if left out.
        """
        matrix = _finite("weights", weights)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.size == 0:
            raise InputError(f"weights has shape {matrix.shape}; it must be (neurons, neurons)")
        n = len(matrix)
        check_limit("neurons", n, MAX_NEURONS)
        pool_size = n if pool_size is None else pool_size
        if not isinstance(pool_size, Integral) or not 1 <= pool_size <= n:
            raise InputError(f"pool_size is {pool_size!r}; it must be a whole number, 1 to {n}")
        step = float(np.abs(matrix).max()) / GRID_MAX or 1.0
        vectors = {"a": a, "b": b, "c": c, "d": d, "bias": bias, "cue_weights": cue_weights}
        return cls(
            **{name: _per_neuron(name, values, n) for name, values in vectors.items()},
            stimulus_weights=_per_event("stimulus_weights", stimulus_weights, n),
            feedback=_per_event("feedback", feedback, n),
            weight_grid=np.rint(matrix / step).astype(np.int16),
            weight_step=step,
            pool_size=int(pool_size),
        )


def _finite(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if not (np.abs(array) <= np.finfo(np.float32).max).all():
        raise InputError(f"{name} holds a value that is not finite")
    return array


def _per_neuron(name: str, values: ArrayLike, n: int) -> np.ndarray:
    array = _finite(name, values)
    if array.shape not in ((), (n,)):
        raise InputError(f"{name} has shape {array.shape}, but weights has {n} neurons")
    return np.broadcast_to(array, n).copy()


def _per_event(name: str, values: ArrayLike | None, n: int) -> np.ndarray:
    rows = np.zeros((MAX_EVENTS, n))
    if values is not None:
        array = _finite(name, values)
        if array.ndim != 2 or array.shape[1] != n or len(array) > MAX_EVENTS:
            raise InputError(f"{name} has shape {array.shape}, not (up to {MAX_EVENTS}, {n})")
        rows[: len(array)] = array
    return rows


def draw_network(p: Parameters, seed: int) -> Network:
    n = p.n_neurons
    # The types are shuffled, which makes the first neurons a random pool.
    excitatory = permutation(stream(seed, Purpose.CELL_TYPES), n) < round(p.excitatory_share * n)
    cells = {}
    for name, position in zip("abcd", stream(seed, Purpose.CELLS).random((4, n)), strict=True):
        low, high = (
            np.where(excitatory, *(getattr(p, f"{kind}_{name}_{end}") for kind in _CELL_TYPES))
            for end in ("min", "max")
        )
        cells[name] = low + position * (high - low)
    present, size = stream(seed, Purpose.FEEDBACK).random((2, MAX_EVENTS, n))
    feedback = (present < p.feedback_density) * size * np.where(excitatory, 1, -1)
    grid, step = _draw_weights(p, seed, excitatory)
    return Network(
        **cells,
        bias=p.bias_mean + p.bias_sd * normal(stream(seed, Purpose.BIAS), n),
        cue_weights=p.cue_gain * (p.cue_mean + p.cue_sd * normal(stream(seed, Purpose.CUE), n)),
        stimulus_weights=p.stimulus_gain * normal(stream(seed, Purpose.STIMULUS), (MAX_EVENTS, n)),
        feedback=p.feedback_gain * feedback,
        weight_grid=grid,
        weight_step=step,
        pool_size=p.pool_size,
    )


_CELL_TYPES = ("excitatory", "inhibitory")


def _draw_weights(p: Parameters, seed: int, excitatory: np.ndarray) -> tuple[np.ndarray, float]:
    n = p.n_neurons
    step_in_sd = CLIP_SD * max(1.0, p.inhibitory_scale) / GRID_MAX
    steps_per_sd = np.where(excitatory, 1.0, -p.inhibitory_scale) / step_in_sd
    generator = stream(seed, Purpose.WEIGHTS)
    grid = np.zeros((n, n), np.int16)
    # A few rows at a time stay in cache, and need no float copy of the whole matrix.
    rows = max(1, 65536 // n)
    for first in range(0, n, rows):
        block = grid[first : first + rows].reshape(-1)
        draws = generator.random(block.size)
        connected = np.flatnonzero(draws < p.connection_density)
        # Given that it fell below the density, the same draw is uniform again and sets the size.
        size = ndtri(0.5 + 0.5 * draws[connected] / p.connection_density).clip(max=CLIP_SD)
        block[connected] = np.rint(size * steps_per_sd[first + connected // n])
    np.fill_diagonal(grid, 0)
    return grid, step_in_sd * p.recurrent_gain / math.sqrt(n)
