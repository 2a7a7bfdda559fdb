"""The grids on which a model's parameters are tried: one over their ranges, and then finer ones."""

from collections.abc import Iterator

import numpy as np

from meetcuda.lab.fit.learner import Grid, Learner, Setting

MAX_CANDIDATES = 20_000
FINER_SIZE, MAX_FINER_GRIDS = 13, 4
# Half the 95% point of chi-squared with one degree of freedom.
LIKELIHOOD_MARGIN = 1.92
# A grid is fine enough once three values of each parameter lie this near the greatest likelihood.
RESOLUTION = 0.5


def grid_of(model: Learner, size: int) -> Grid:
    return {name: _spaced(model, name, *ends, size) for name, ends in model.parameters.items()}


def _spaced(model: Learner, name: str, low: float, high: float, size: int) -> np.ndarray:
    return (np.geomspace if model.parameters[name][0] > 0 else np.linspace)(low, high, size)


def _profiles(grid: Grid, likelihood: np.ndarray) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each parameter, its values, and (sets, values): how far each is below the best candidate."""
    cube = likelihood.reshape(len(likelihood), *map(len, grid.values()))
    for place, (name, axis) in enumerate(grid.items(), 1):
        best = np.moveaxis(cube, place, 1).reshape(len(cube), len(axis), -1).max(axis=2)
        yield name, axis, best.max(axis=1, keepdims=True) - best


def finer_grid(model: Learner, grid: Grid, likelihood: np.ndarray) -> Grid:
    """From (sets, candidates): one that spans the neighbours of every set's best values."""
    size, finer = min(FINER_SIZE, int(MAX_CANDIDATES ** (1 / len(grid)))), {}
    for name, axis, losses in _profiles(grid, likelihood):
        best = losses.argmin(axis=1)
        low, high = axis.take([best.min() - 1, best.max() + 1], mode="clip")
        finer[name] = _spaced(model, name, low, high, size)
    return finer


def is_fine_enough(grid: Grid, likelihood: np.ndarray) -> bool:
    return all((own[-1] < RESOLUTION).sum() >= 3 for _, _, own in _profiles(grid, likelihood))


def best_setting(grid: Grid, likelihood: np.ndarray) -> Setting:
    """That of the last set, which has all trials."""
    places = np.unravel_index(likelihood[-1].argmax(), [len(axis) for axis in grid.values()])
    return {name: float(grid[name][place]) for name, place in zip(grid, places, strict=True)}


def doubts(grid: Grid, likelihood: np.ndarray, setting: Setting) -> Iterator[str]:
    """A flag for each parameter that the data do not constrain, or that is at its range's edge."""
    for name, axis, losses in _profiles(grid, likelihood):
        if np.ptp(np.flatnonzero(losses[-1] <= LIKELIHOOD_MARGIN)) >= 2 / 3 * (len(axis) - 1):
            yield f"{name} unconstrained"
        elif setting[name] in (axis[0], axis[-1]):
            yield f"{name} at the edge"
