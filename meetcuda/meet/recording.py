"""What a run keeps besides its errors."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from meetcuda.arguments import indices, listed, switch
from meetcuda.backends.layout import PROBE_VARIABLES
from meetcuda.errors import InputError, check_known
from meetcuda.limits import MAX_NEURONS, MAX_TRIALS
from meetcuda.storage.schema import RECORDED_VARIABLES


@dataclass(frozen=True)
class Recording:
    """Recording changes no bit of a run.

    Args:
        spikes: Keep spike times.
        variables: Any of "voltage", "recovery", "synaptic_current" and "trace", at every step. A
            trace is a filtered spike train, as the readouts see it, so only the pool has any.
        neurons: Whose spikes and variables, counted from 0; all if None.
        trials: In which trials, counted from 1; all if None.
        weights: Keep both readouts' weights after every trial.
        traces: Keep `when`, `prediction` and `target`. They are most of a result's size.

    Examples:
        >>> record = meetcuda.Recording(variables=["voltage"], neurons=range(5), trials=[100])
        >>> meetcuda.run("fig4a", record=record).voltage.shape
        (1, 1, 2, 330, 5)
    """

    spikes: bool = False
    variables: Collection[str] = ()
    neurons: Collection[int] | None = None
    trials: Collection[int] | None = None
    weights: bool = False
    traces: bool = True

    def __post_init__(self) -> None:
        for name in ("spikes", "weights", "traces"):
            # 0 and 1 stay as they were given, because the keys of stored runs hold them so.
            if type(value := getattr(self, name)) is not int:
                object.__setattr__(self, name, switch(name, value))
        variables = listed("variables to record", self.variables, 100)
        for variable in variables:
            check_known("variable", variable, RECORDED_VARIABLES)
        object.__setattr__(
            self, "variables", tuple(v for v in RECORDED_VARIABLES if v in variables)
        )
        for name, limit in (("neurons", MAX_NEURONS), ("trials", MAX_TRIALS)):
            if (chosen := getattr(self, name)) is None:
                continue
            if not self.probes:
                raise InputError(f"{name} to record are chosen, but neither spikes nor variables")
            if not (numbers := indices(f"{name} to record", chosen, limit)):
                raise InputError(f"the {name} to record are {chosen!r}; give a list of some")
            object.__setattr__(self, name, tuple(sorted(set(numbers))))

    @property
    def probes(self) -> bool:
        """Whether anything is kept at every step."""
        return self.spikes or bool(self.variables)

    @property
    def cell_variables(self) -> list[str]:
        """Those of its variables that every neuron has."""
        return [name for name in self.variables if name in PROBE_VARIABLES]

    def check_fits(self, n_neurons: int, trials: range) -> None:
        """Refuse neurons or trials that a run does not have.

        Args:
            n_neurons: The size of its network.
            trials: Its trials' numbers.
        """
        for name, chosen, there in (
            ("neuron", self.neurons, range(n_neurons)),
            ("trial", self.trials, trials),
        ):
            for number in (min(chosen), max(chosen)) if chosen else ():
                if number not in there:
                    raise InputError(
                        f"cannot record {name} {number}; the {name}s are {there[0]} to {there[-1]}"
                    )

    def chosen_neurons(self, n_neurons: int) -> list[int]:
        """The numbers of the neurons that are recorded.

        Args:
            n_neurons: The size of the network.
        """
        return list(self.neurons or range(n_neurons))

    def chosen_trials(self, trials: range) -> np.ndarray:
        """True for each of these trials that is recorded.

        Args:
            trials: Their numbers.
        """
        if self.trials is None:
            return np.full(len(trials), self.probes)
        return np.isin(np.arange(trials.start, trials.stop), list(self.trials))
