"""The interface of a model in a fit. The reservoir and its rivals use it too."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meetcuda.errors import InputError

Grid = Mapping[str, np.ndarray]
"""The values to try of each parameter."""
Setting = dict[str, float]


def shown(setting: Setting) -> str:
    return ", ".join(f"{name}={value:.3g}" for name, value in setting.items())


class Label(str):
    """The name of a cue or an event. It also equals the number that it was in the user's table."""

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Real | np.bool_):
            spelled = {"false": "0", "true": "1"}.get(self.lower(), str(self))
            return spelled == f"{float(other):.15g}"
        return super().__eq__(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


@dataclass(frozen=True, eq=False)
class History:
    """The trials that one fresh model goes through. Each array has an entry for every trial.

    Args:
        events: The names of the design's events.
        event: The name of the event that came, or None for an omission. Names are text, but one
            such as "1" also equals the number 1.
        cue: The cue's name, which is the same throughout if there is only one.
        latency: From the cue's end to the event, in seconds; NaN if there is none.
        group: The place of these trials among the experiment's groups, from 0.

    Examples:
        >>> history = meetcuda.History(("A",), np.array(["A"]), np.array([""]), np.array([0.5]))
        >>> len(history)
        1
    """

    events: tuple[str, ...]
    event: np.ndarray
    cue: np.ndarray
    latency: np.ndarray
    group: int = 0

    def __len__(self) -> int:
        return len(self.event)


class Learner:
    """A model for `fit` and `recover`. Subclass it, and write `predict`.

    Attributes:
        name: Its name in the results; by default that of the class, in lower case.
        parameters: The least and the greatest value of each parameter to fit. The values tried are
            evenly spaced in their logarithm, or if the least is not above 0, in themselves.
        signs: 1 or -1 for each predictor whose slope must have that sign to count.

    Examples:
        >>> class Count(meetcuda.Learner):
        ...     signs = {"share": 1}
        ...
        ...     def predict(self, trials):
        ...         return {"share": np.cumsum(trials.event == "A") / np.arange(1, len(trials) + 1)}
        >>> Count().name
        'count'
    """

    name: str = "learner"
    parameters: Mapping[str, tuple[float, float]] = {}
    signs: Mapping[str, int] = {}

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__.lower()

    def predict(self, trials: History, **parameters: Any) -> Mapping[str, ArrayLike]:
        """The predictors of each trial's response, from what had been seen by then.

        Args:
            trials: What happened.
            **parameters: A value for each.

        Returns:
            An array for each predictor, with a number for every trial. For a choice among three or
            more events, it has a column for each of `trials.events`. With no response, return
            `log_likelihood`, that of each trial's outcome.
        """
        raise InputError(f"the model {self.name!r} needs a method `predict`")

    def predict_grid(self, trials: History, grid: Grid) -> Mapping[str, np.ndarray]:
        """`predict` at every combination of values. Replace it if you can do that more quickly.

        Args:
            trials: What happened.
            grid: The values of each parameter.

        Returns:
            The predictors, each with a first dimension for the combinations, of which the last
            parameter changes fastest.
        """
        each = []
        for values in product(*(axis.tolist() for axis in grid.values())):
            setting = dict(zip(grid, values, strict=True))
            try:
                each.append(self.predict(trials, **setting))
            except (ArithmeticError, ValueError) as error:
                if isinstance(error, InputError) or not setting:
                    raise
                raise InputError(f"{self.name} fails at {shown(setting)}: {error}") from error
        if not all(isinstance(one, Mapping) or hasattr(one, "columns") for one in each):
            raise InputError(f"the model {self.name!r} must return a dict of arrays, by predictor")
        try:
            return {name: np.array([one[name] for one in each], float) for name in each[0]}
        except (KeyError, TypeError, ValueError) as error:
            raise InputError(
                f"the model {self.name!r} must return the same arrays of numbers each time: {error}"
            ) from None


class GridLearner(Learner):
    """A model that writes `predict_grid` instead of `predict`."""

    def predict(self, trials: History, **parameters: Any) -> Mapping[str, ArrayLike]:
        grid = {name: np.array([value]) for name, value in parameters.items()}
        return {name: values[0] for name, values in self.predict_grid(trials, grid).items()}


class FromFunction(Learner):
    """A function of the trials, as a model with no parameter."""

    def __init__(self, function: Callable[[History], Mapping[str, ArrayLike]], name: str) -> None:
        self.function, self.name = function, name

    def predict(self, trials: History, **parameters: Any) -> Mapping[str, ArrayLike]:
        return self.function(trials)
