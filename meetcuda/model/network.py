"""The fixed part of the model: cells, connections and input weights."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array, issparse

from meetcuda.arguments import whole_number
from meetcuda.errors import InputError
from meetcuda.limits import MAX_EVENTS, MAX_NEURONS, check_limit
from meetcuda.model.parameters import Overrides, Parameters, resolve
from meetcuda.model.streams import Purpose, normal, permutation, stream
from meetcuda.model.synapses import SparseSynapses, Synapses, draw_synapses, round_weights

_VECTORS = ("a", "b", "c", "d", "bias", "cue_weights", "stimulus_weights", "feedback")


@dataclass(frozen=True, eq=False)
class Network:
    """A reservoir. Make one with `draw` or `from_arrays`; its arrays are read-only.

    Attributes:
        a: (neurons,), how quickly each neuron's recovery variable moves.
        b: (neurons,), how strongly the recovery follows the voltage.
        c: (neurons,), the voltage after a spike.
        d: (neurons,), the recovery's jump at a spike.
        bias: (neurons,), a constant input.
        cue_weights: (neurons,), the input while the cue is on.
        stimulus_weights: (8, neurons), the input while each event is on.
        feedback: (8, neurons), the weights from each timing output.
        synapses: The recurrent weights as stored; `weights` gives them as numbers.
        pool_size: The readouts see this many neurons, counted from the first.

    Examples:
        >>> network = meetcuda.Network.draw(seed=0)
        >>> network.weights.shape, network.pool_size
        ((1000, 1000), 300)
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray
    bias: np.ndarray
    cue_weights: np.ndarray
    stimulus_weights: np.ndarray
    feedback: np.ndarray
    synapses: Synapses | SparseSynapses
    pool_size: int

    def __post_init__(self) -> None:
        for array in self.stored().values():
            array.flags.writeable = False

    def __repr__(self) -> str:
        return f"Network(n_neurons={self.n_neurons}, pool_size={self.pool_size})"

    @property
    def n_neurons(self) -> int:
        return len(self.a)

    @property
    def weights(self) -> np.ndarray:
        """The recurrent weights as simulated: (source, target)."""
        return self.synapses.dense()

    def arrays(self) -> dict[str, np.ndarray]:
        """All of the network but its pool size, by name."""
        return Synapses(*self.synapses)._asdict() | self._vectors()

    def stored(self, prefix: str = "") -> dict[str, np.ndarray]:
        """As `arrays`, but sparse synapses stay a list.

        Args:
            prefix: Put before each name.
        """
        return {prefix + name: a for name, a in (self.synapses.stored() | self._vectors()).items()}

    def _vectors(self) -> dict[str, np.ndarray]:
        return {name: getattr(self, name) for name in _VECTORS}

    @classmethod
    def restore(
        cls, arrays: Mapping[str, np.ndarray], pool_size: int, prefix: str = ""
    ) -> "Network":
        """The inverse of `arrays` and of `stored`.

        Args:
            arrays: By name.
            pool_size: The network's.
            prefix: Only the names that start with this are used.
        """
        own = {
            name.removeprefix(prefix): a for name, a in arrays.items() if name.startswith(prefix)
        }
        vectors = {name: own.pop(name) for name in _VECTORS}
        synapses = Synapses(**own) if "levels" in own else SparseSynapses(**own)
        return cls(**vectors, synapses=synapses, pool_size=pool_size)

    def without_feedback(self) -> "Network":
        """The same network with its feedback weights set to zero."""
        return replace(self, feedback=np.zeros_like(self.feedback))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is built like the original, so that it too is read-only."""
        return Network.restore, (self.stored(), self.pool_size)

    @cached_property
    def _hashed_levels(self) -> Any:
        """A large network's take a second to hash."""
        digest = hashlib.sha256(str(self.pool_size).encode())
        for block in self.synapses.level_blocks():
            digest.update(np.ascontiguousarray(block).data)
        return digest

    @property
    def digest(self) -> str:
        """Equal for equal networks, however their synapses are stored."""
        digest = self._hashed_levels.copy()
        for array in (
            self.synapses.inhibitory,
            self.synapses.bank_steps,
            *self._vectors().values(),
        ):
            digest.update(np.ascontiguousarray(array).data)
        return str(digest.hexdigest())

    @classmethod
    def draw(cls, seed: int = 0, preset: str = "paper", params: Overrides = None) -> "Network":
        """The network that `meetcuda.run` uses for a seed.

        Args:
            seed: A whole number.
            preset: "paper", "stimulus", "tuned", "steady" or "anticipation".
            params: Values that replace the preset's.
        """
        return draw_network(resolve(preset, params), whole_number("seed", seed))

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
        cue_weights: ArrayLike = 10.0,
        stimulus_weights: ArrayLike | None = None,
        feedback: ArrayLike | None = None,
        pool_size: int | None = None,
    ) -> "Network":
        """A network of your own. Each array of shape (neurons,) may be one number for all.

        Args:
            a: (neurons,), Izhikevich's a.
            b: (neurons,), Izhikevich's b.
            c: (neurons,), Izhikevich's c.
            d: (neurons,), Izhikevich's d.
            bias: (neurons,), a constant input.
            weights: (source, target), an array or a SciPy sparse matrix. They are rounded to 16
                bits, in steps of the largest divided by 32,767.
            cue_weights: (neurons,), the input while the cue is on.
            stimulus_weights: (events, neurons); zero if left out.
            feedback: (events, neurons); zero if left out.
            pool_size: The readouts see the first `pool_size` neurons; all if left out.

        Examples:
            >>> meetcuda.Network.from_arrays(a=0.02, b=0.2, c=-65, d=8, bias=5, weights=np.eye(50))
            Network(n_neurons=50, pool_size=50)
        """
        check_limit("neurons", max(getattr(weights, "shape", ()), default=0), MAX_NEURONS)
        matrix = _compressed(weights) if issparse(weights) else _finite("weights", weights)
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or 0 in matrix.shape:
            raise InputError(f"weights has shape {matrix.shape}; it must be (neurons, neurons)")
        n = matrix.shape[0]
        check_limit("neurons", n, MAX_NEURONS)
        pool_size = n if pool_size is None else whole_number("pool_size", pool_size, 1, n)
        vectors = {"a": a, "b": b, "c": c, "d": d, "bias": bias, "cue_weights": cue_weights}
        return cls(
            **{name: _per_neuron(name, values, n) for name, values in vectors.items()},
            stimulus_weights=_per_event("stimulus_weights", stimulus_weights, n),
            feedback=_per_event("feedback", feedback, n),
            synapses=round_weights(matrix),
            pool_size=int(pool_size),
        )


def _finite(name: str, values: Any) -> np.ndarray:
    if isinstance(values, range):
        check_limit(f"values in {name}", len(values[: MAX_NEURONS + 1]), MAX_NEURONS)
    try:
        array = np.asarray(values.toarray() if issparse(values) else values, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if not (np.abs(array) <= np.finfo(np.float32).max).all():
        raise InputError(f"{name} holds a value that is not finite")
    return array


def _compressed(weights: Any) -> Any:
    matrix = csr_array(weights, copy=True)
    matrix.data = _finite("weights", matrix.data)
    matrix.sum_duplicates()
    return matrix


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


def draw_network(
    p: Parameters, seed: int, keep_going: Callable[[], bool] = lambda: True
) -> Network:
    n = p.n_neurons
    # The types are shuffled, which makes the first neurons a random pool.
    excitatory = permutation(stream(seed, Purpose.CELL_TYPES), n) < round(p.excitatory_share * n)
    cells = {}
    for name, position in zip("abcd", stream(seed, Purpose.CELLS).random((4, n)), strict=True):
        low, high = (
            np.where(
                excitatory,
                getattr(p, f"excitatory_{name}_{end}"),
                getattr(p, f"inhibitory_{name}_{end}"),
            )
            for end in ("min", "max")
        )
        cells[name] = low + position * (high - low)
    return Network(
        **cells,
        bias=p.bias_mean + p.bias_sd * normal(stream(seed, Purpose.BIAS), n),
        cue_weights=p.cue_gain * (p.cue_mean + p.cue_sd * normal(stream(seed, Purpose.CUE), n)),
        stimulus_weights=p.stimulus_gain * normal(stream(seed, Purpose.STIMULUS), (MAX_EVENTS, n)),
        feedback=p.feedback_gain * _draw_feedback(p, seed) * np.where(excitatory, 1, -1),
        synapses=draw_synapses(p, seed, ~excitatory, keep_going),
        pool_size=p.pool_size,
    )


def _draw_feedback(p: Parameters, seed: int) -> np.ndarray:
    present, size = stream(seed, Purpose.FEEDBACK).random((2, MAX_EVENTS, p.n_neurons))
    sizes = (present < p.feedback_density) * size
    # Within the pool and outside it, a neuron's number means nothing. So the neurons that get
    # feedback are numbered side by side, around the pool's edge, and the CPU skips all others.
    first_channel = np.where(sizes.any(axis=0), (sizes > 0).argmax(axis=0), MAX_EVENTS) + 1
    side = np.where(np.arange(p.n_neurons) < p.pool_size, -1, 1)
    return sizes[:, np.argsort(side * first_channel, kind="stable")]
