"""The states that a user takes from a `Simulator` or a `Stepper`, and gives back."""

from typing import Any

import numpy as np

from meetcuda.backends.layout import PADDING_STATE, Counter, Shape, State, first_non_finite, stack
from meetcuda.errors import InputError
from meetcuda.simulation.step_arrays import as_numbers


class SizedState(State):
    """It knows its numbers of neurons, in all and in the pool, which padded arrays do not show."""

    sizes: tuple[int, int] | None = None

    @classmethod
    def of(cls, state: State, shape: Shape) -> "SizedState":
        sized = cls(*state)
        sized.sizes = shape.n_neurons, shape.pool_size
        return sized

    def _replace(self, **changes: Any) -> "SizedState":
        return self._like(super()._replace(**changes))

    def member(self, index: int) -> "SizedState":
        return self._like(super().member(index))

    def _like(self, state: State) -> "SizedState":
        sized = SizedState(*state)
        sized.sizes = self.sizes
        return sized


def fitting_copy(state: State, own: State, shape: Shape) -> State:
    """A copy of `state` to stand in for `own`, if it is that of networks of this shape."""
    if not isinstance(state, State):
        raise InputError(f"state is a {type(state).__name__}; take one from Simulator.state()")
    n, pool = shape.n_neurons, shape.pool_size
    if (sizes := getattr(state, "sizes", None)) not in (None, (n, pool)):
        raise InputError(
            f"the state is of {sizes[0]:,} neurons with {sizes[1]:,} in the pool, and this "
            f"simulator has {n:,} with {pool:,}"
        )
    arrays = []
    for name, values, like in zip(State._fields, state, own, strict=True):
        if (array := as_numbers(name, values)).shape != like.shape:
            raise InputError(
                f"the state's {name} has shape {array.shape}, and this simulator's {like.shape}"
            )
        arrays.append(array.astype(like.dtype, copy=False))
    state = stack([State(*arrays)], own.neurons.dtype)
    if variable := first_non_finite(state):
        raise InputError(f"the state's {variable} is not finite")
    if state.counters.min() < 0 or state.counters[:, [Counter.ROW, Counter.ROW_STEP]].any():
        raise InputError("the state's counters are not those of a simulator between two calls")
    if sizes is None and not _has_padding(state, own, shape):
        raise InputError(f"the state is not of {n:,} neurons with {pool:,} in the pool")
    return state


def _has_padding(state: State, own: State, shape: Shape) -> bool:
    """Whether its silent cells begin where this shape's do."""
    n, pool = shape.n_neurons, shape.pool_size

    def is_silent(cells: np.ndarray) -> bool:
        return np.allclose(cells[:, :2], np.array(PADDING_STATE)[:, None], atol=1e-3)

    given_last, own_last = (one.neurons[..., n - 1 : n] for one in (state, own))
    ends_early = is_silent(given_last) and not is_silent(own_last)
    beyond_pool = any(array[..., pool:].any() for array in state[1:4])
    return is_silent(state.neurons[..., n:]) and not (ends_early or beyond_pool)
