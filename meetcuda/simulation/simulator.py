"""`Simulator`: arrays in, arrays out, at the kernels' speed."""

import threading
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meetcuda.arguments import listed, plain, switch, whole_number
from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    SHADOW,
    WHAT,
    WHEN,
    BatchMember,
    Counter,
    Shape,
    State,
    aligned_zeros,
    initial_state,
    stack,
)
from meetcuda.errors import InputError, check_known, option, warn
from meetcuda.limits import MAX_EVENTS, check_memory
from meetcuda.machine import core_count
from meetcuda.model.network import Network
from meetcuda.model.parameters import Overrides, Parameters, overrides, resolve
from meetcuda.model.rules import RULES, Rule, as_rule
from meetcuda.simulation.attributes import Guarded
from meetcuda.simulation.engine import backend_for, draw_member
from meetcuda.simulation.outputs import RECORDABLE, UNCHECKED_BYTES, Output, run_arrays
from meetcuda.simulation.sequences import SequenceRunner, at_rest, read_sequences
from meetcuda.simulation.settings import (
    INPUT_PARAMETERS,
    TRIAL_PARAMETERS,
    Seeds,
    as_seeds,
    resolve_model,
    shape_of,
    unused_by,
    warn_of_unused,
)
from meetcuda.simulation.states import SizedState, fitting_copy
from meetcuda.simulation.step_arrays import StepArrays, device_of
from meetcuda.simulation.threads import thread_count
from meetcuda.simulation.weights import for_each_network, frozen, input_weights_for
from meetcuda.storage.arrays import load_arrays, save_arrays
from meetcuda.storage.files import check_output
from meetcuda.storage.formats import SIMULATOR

# The presets' rates suit a sigmoid, whose slope is at most a quarter. A linear readout diverges.
LINEAR_RATES = {"learning_rate_when": 0.1, "force_gain": 1.0}


class Simulator(Guarded):
    """A batch of networks, one for each seed, that keeps its state from one `run` to the next.

    Args:
        seeds: One seed or several. A seed fixes a network, its input weights and its noise.
        inputs: How many input signals there are, up to 256. By default, as `input_weights` has.
        outputs: How many outputs there are, up to 8.
        readout: "sigmoid" or "linear". A linear readout starts from `learning_rate_when=0.1` and
            `force_gain=1`, because the presets' rates would make it diverge.
        rule: "hebbian" or "force".
        input_weights: (inputs, neurons) or (networks, inputs, neurons). If None, they are drawn
            from a normal distribution with standard deviation `input_gain`.
        input_gain: By default 5 / √inputs, so that the total input does not grow with their number.
        preset: "paper", "tuned", "steady" or "anticipation".
        params: Values that replace the preset's, such as `{"n_neurons": 2000}`.
        network: Your own, in place of those that the seeds draw.
        backend: "auto", "cpu", "cuda" or "reference".
        threads: How many CPU threads to use; one a core if None.

    Examples:
        >>> simulator = meetcuda.Simulator(seeds=range(4), inputs=12, outputs=2)
        >>> u, y = np.ones((500, 12)), np.tile([0.9, 0.1], (500, 1))
        >>> out = simulator.run(inputs=u, teacher=y, gate=0.5, record=["traces"])
        >>> out.outputs.shape, out.traces.shape
        ((4, 500, 2), (4, 500, 300))
    """

    _fixed = ("seeds", "inputs", "outputs", "readout", "rule", "parameters", "networks")
    _advice = "make a new one, and `restore` this one's state into it"

    def __init__(
        self,
        seeds: Seeds = 0,
        *,
        inputs: int | None = None,
        outputs: int = 1,
        readout: str = "sigmoid",
        rule: str | Rule = "hebbian",
        input_weights: ArrayLike | None = None,
        input_gain: float | None = None,
        preset: str = "paper",
        params: Overrides = None,
        network: Network | None = None,
        backend: str | Backend = "auto",
        threads: int | None = None,
    ) -> None:
        check_known("readout", plain(readout), ("sigmoid", "linear"))
        if as_rule(rule) not in (RULES["hebbian"], RULES["force"]):
            raise InputError(
                f"the rule {as_rule(rule).name!r} is defined by the MEET trial; a Simulator "
                "learns by 'hebbian' or 'force', under the gate that you give it"
            )
        p, self.rule = resolve_model(rule, preset, params, network)
        if plain(preset) == "stimulus":
            raise InputError(
                "the preset 'stimulus' only adds the input of MEET's events, and there are none "
                "here; use 'paper', or Model.simulator(), which has an input for each event"
            )
        self.seeds, self.readout = as_seeds(seeds), plain(readout)
        if self.readout == "linear":
            p = resolve(preset, LINEAR_RATES | overrides(params))
        self.parameters: Parameters = p
        reason = "it is for the MEET trial, and a Simulator follows your inputs, teacher and gate"
        warn_of_unused((*TRIAL_PARAMETERS, *INPUT_PARAMETERS), reason, preset, params)
        warn_of_unused(*unused_by(self.rule), preset, params)
        self.outputs = whole_number("outputs", outputs, 1, MAX_EVENTS)
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        shape = self._shape(network or p)
        weights = input_weights_for(self.seeds, inputs, input_weights, input_gain, shape)
        chosen = backend_for(backend, len(self.seeds), self._threads or core_count(), shape)
        self._load([draw_member(p, seed, network) for seed in self.seeds], weights, chosen)

    def _shape(self, sized: Network | Parameters) -> Shape:
        return replace(shape_of(sized, self.outputs, self.rule), linear=self.readout == "linear")

    def _load(
        self, members: Sequence[BatchMember], input_weights: np.ndarray, backend: Backend
    ) -> None:
        self.networks = tuple(member.network for member in members)
        self.inputs, shape = input_weights.shape[1], self._shape(self.networks[0])
        self._input_weights = aligned_zeros((len(members), self.inputs, shape.width), backend.dtype)
        self._input_weights[..., : shape.n_neurons] = input_weights
        self._batch = Batch(members, shape, backend, threads=thread_count(self._threads))
        # Without FORCE's matrices, which are large and never put at rest.
        self._rest = self._batch.state._replace(covariance=np.zeros(0))
        self._lock = threading.RLock()

    def __repr__(self) -> str:
        return (
            f"Simulator({len(self.seeds)} × {self.networks[0]}, inputs={self.inputs}, "
            f"outputs={self.outputs}, on {self.backend})"
        )

    def run(
        self,
        inputs: ArrayLike | None = None,
        teacher: ArrayLike | None = None,
        gate: ArrayLike | None = None,
        *,
        steps: int | None = None,
        record: Collection[str] = (),
        bin: int = 1,
        average: ArrayLike | None = None,
        read_identity: ArrayLike | None = None,
        learn_identity: ArrayLike | None = None,
        label: ArrayLike | None = None,
    ) -> Output:
        """Advance every network, one step for each row of the arrays.

        An array is shared by the batch, or has one more dimension in front, for each network.
        After an error or Ctrl-C, the state is as it was before the call. Calls from several
        threads run one after another.

        Args:
            inputs: (steps, inputs). Zero if left out.
            teacher: (steps, outputs), what the outputs should be. Zero if left out.
            gate: (steps, outputs) or one number. It multiplies the learning rate, so 0 is no
                learning. If left out, it is 1 with a teacher and 0 without.
            steps: How many, if no array says.
            record: "traces", "spikes" or both.
            bin: Average what is returned over this many steps. The last bin may be shorter. The
                identity is the latest reading at a bin's end.
            average: (steps,), true where the traces join the mean that the identity readout sees.
            read_identity: (steps,), true where the identity is read, which starts a new mean.
            learn_identity: (steps,), true where it is read and also learns from `label`.
            label: (steps, outputs), 0 or 1: the identity readout's target on those steps.

        Returns:
            NumPy arrays, or tensors on their device if tensors were given.

        Raises:
            InputError: For a wrong shape, a NaN, or a recording too large for memory.
            DivergenceError: If a network's state leaves the finite range.
        """
        given = {"inputs": inputs, "teacher": teacher, "gate": gate, "label": label}
        given |= {
            "average": average,
            "read_identity": read_identity,
            "learn_identity": learn_identity,
        }
        device = device_of(*given.values())
        arrays = StepArrays.read(given, steps, len(self.seeds), self.inputs, self.outputs)
        recording, names = _recording(record, bin), [f"seed {seed}" for seed in self.seeds]
        with self._all_or_nothing() as batch:
            check = partial(self._check, batch.state.counters[:, Counter.AVERAGED_STEPS])
            output = run_arrays(batch, arrays, self._input_weights, *recording, names, check)
            return output if device is None else output.to(device)

    def run_each(
        self,
        inputs: Iterable[ArrayLike],
        teacher: Iterable[ArrayLike | None] | None = None,
        gate: Iterable[ArrayLike | None] | float | None = None,
        *,
        record: Collection[str] = (),
        bin: int = 1,
        average: Iterable[ArrayLike] | None = None,
        label: ArrayLike | None = None,
    ) -> list[Output]:
        """Run sequences of any lengths, each from rest. What is learned carries over.

        The bits are those of `reset(keep_weights=True)` and `run` for each in order. Sequences
        that teach nothing run side by side.

        Args:
            inputs: An array for each sequence, as `run` takes it.
            teacher: For each sequence an array, a row of outputs to hold throughout, or None.
            gate: One number for all that have a teacher, or for each sequence a number or an array.
            record: "traces", "spikes" and "identity", which is read on each sequence's last step.
            bin: Average what is returned over this many steps, but for the identity.
            average: For each sequence, true on the steps that the identity readout sees; all if
                None.
            label: For each sequence, the number of its output from 0, or a row of 0 and 1. The
                identity readout learns it on the last step, after it is read.

        Returns:
            An `Output` for each sequence.

        Examples:
            >>> simulator = meetcuda.Simulator(inputs=1, outputs=2)
            >>> sequences = [np.full(60, 1.0), np.full(80, -1.0)]
            >>> _ = simulator.run_each(sequences * 5, label=[0, 1] * 5)
            >>> outs = simulator.run_each(sequences, record=["identity"])
            >>> [int(out.identity[0, -1].argmax()) for out in outs]
            [0, 1]
        """
        recording = _recording(record, bin)
        given = {"inputs": inputs, "teacher": teacher, "gate": gate, "average": average}
        sizes = len(self.seeds), self.inputs, self.outputs
        sequences, device = read_sequences(given, label, "identity" in recording[0], *sizes)
        with self._all_or_nothing() as batch:
            runner = SequenceRunner(batch, self._rest, self._input_weights, self.seeds, *recording)
            check = partial(self._check, np.zeros(len(self.seeds), int))
            outputs = runner.run(sequences, check, thread_count(self._threads))
            return outputs if device is None else [output.to(device) for output in outputs]

    def _check(self, averaged: np.ndarray, arrays: StepArrays) -> None:
        arrays.check_values()
        if arrays.reads_empty_mean(averaged):
            problem = (
                f"the identity is read from a mean of no steps; mark them in {option('average')}"
            )
            if "learn_identity" in arrays.arrays and "average" not in arrays.arrays:
                raise InputError(problem)
            warn(problem)
        if self.readout == "sigmoid" and arrays.teaches_beyond(0, 1):
            warn(
                "the teacher goes beyond 0 to 1, which a sigmoid readout cannot reach; scale it, "
                f"or use {option('readout', 'linear')}"
            )

    @contextmanager
    def _all_or_nothing(self) -> Iterator[Batch]:
        with self._lock:
            before = self._batch.state
            try:
                yield self._batch
            except BaseException:
                self._batch.state = before
                raise

    @property
    def backend(self) -> str:
        """The name of the backend that it runs on."""
        return self._batch.backend.name

    @property
    def input_weights(self) -> np.ndarray:
        """(networks, inputs, neurons). Assign a whole array to set them."""
        return frozen(self._input_weights[..., : self._batch.shape.n_neurons])

    @input_weights.setter
    def input_weights(self, values: ArrayLike) -> None:
        with self._lock:
            own = self._input_weights[..., : self._batch.shape.n_neurons]
            own[:] = for_each_network("input_weights", values, own.shape)

    @property
    def weights(self) -> np.ndarray:
        """The readout's weights, (networks, outputs, pool). Assign a whole array to set them."""
        return self._readout(WHEN)

    @weights.setter
    def weights(self, values: ArrayLike) -> None:
        self._set_readout("weights", values, [WHEN, SHADOW])

    @property
    def identity_weights(self) -> np.ndarray:
        """The identity readout's weights, with the shape of `weights`. They can be set too."""
        return self._readout(WHAT)

    @identity_weights.setter
    def identity_weights(self, values: ArrayLike) -> None:
        self._set_readout("identity_weights", values, [WHAT])

    def _readout(self, row: int) -> np.ndarray:
        return frozen(self._state().readouts[:, row, :, : self._batch.shape.pool_size])

    def _set_readout(self, name: str, values: ArrayLike, rows: list[int]) -> None:
        pool = self._batch.shape.pool_size
        array = for_each_network(name, values, (len(self.seeds), self.outputs, pool))
        with self._lock:
            readouts = self._batch.state.readouts.copy()
            readouts[:, rows, :, :pool] = array[:, None]
            self._batch.state = self._batch.state._replace(readouts=readouts)

    def _state(self) -> State:
        with self._lock:
            return self._batch.state

    def state(self) -> State:
        """A copy of all that changes: the neurons, the filters, the weights and the clock."""
        self._check_room(1)
        return SizedState.of(stack([self._state()], self._batch.backend.dtype), self._batch.shape)

    def _check_room(self, states: int) -> None:
        if (needed := states * len(self.seeds) * self._batch.shape.state_bytes) > UNCHECKED_BYTES:
            check_memory(needed, "let go of other states and simulators")

    def restore(self, state: State) -> None:
        """Go back to a state.

        Args:
            state: From `state()` of this simulator, or of one with the same sizes and rule.
        """
        self._check_room(2)
        with self._lock:
            self._batch.state = fitting_copy(state, self._batch.state, self._batch.shape)

    def reset(self, keep_weights: bool = False) -> None:
        """Go back to the start, with the neurons at rest and nothing learned.

        Args:
            keep_weights: Keep all that was learned, and put only the neurons and the filters at
                rest. The noise goes on, so a repeated sequence gets new noise.
        """
        keep_weights = switch("keep_weights", keep_weights)
        with self._lock:
            batch, dtype = self._batch, self._batch.backend.dtype
            if keep_weights:
                batch.state = at_rest(batch.state, self._rest)
            else:
                self._check_room(2)
                batch.state = stack(
                    [initial_state(m, batch.shape, dtype) for m in batch.members], dtype
                )

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the networks and their state as one safetensors file.

        Args:
            path: The file to write.
            overwrite: Replace it if it exists.
        """
        check_output(Path(path), overwrite)
        self._check_room(2)
        save_arrays(Path(path), SIMULATOR, *self._contents())

    @classmethod
    def load(
        cls,
        path: str | PathLike[str],
        *,
        backend: str | Backend = "auto",
        threads: int | None = None,
    ) -> "Simulator":
        """Read what `save` wrote.

        Args:
            path: The file.
            backend: Where to run it from now on.
            threads: How many CPU threads to use; one a core if None.

        Returns:
            A simulator that goes on with the same bits.
        """
        return cls._rebuild(*load_arrays(Path(path), SIMULATOR), backend, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        arguments = (*self._contents(), self._batch.backend, self._threads)
        return self._rebuild, arguments, self.__getstate__()

    def __getstate__(self) -> Any:
        return self._attributes(but=(*self._fixed, "_batch", "_rest", "_input_weights"))

    def _contents(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
        with self._lock:
            arrays = self._batch.state._asdict() | {"input_weights": self.input_weights}
        distinct = list(dict.fromkeys(self.networks))
        for index, network in enumerate(distinct):
            arrays |= network.stored(f"network{index}.")
        facts = {name: getattr(self, name) for name in ("seeds", "rule", "readout", "outputs")}
        facts |= {"parameters": self.parameters.model_dump(), "networks": len(distinct)}
        return arrays, facts | {"pool_size": self._batch.shape.pool_size}

    @classmethod
    def _rebuild(
        cls,
        arrays: dict[str, np.ndarray],
        facts: dict[str, Any],
        backend: str | Backend,
        threads: int | None,
    ) -> "Simulator":
        self = cls.__new__(cls)
        self.seeds, self.rule, self.readout = tuple(facts["seeds"]), facts["rule"], facts["readout"]
        self.outputs = facts["outputs"]
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        self.parameters = resolve("paper", facts["parameters"])
        networks = [
            Network.restore(arrays, facts["pool_size"], f"network{index}.")
            for index in range(facts["networks"])
        ]
        shape, p = self._shape(networks[0]), self.parameters
        chosen = backend_for(backend, len(self.seeds), self._threads or core_count(), shape)
        members = [draw_member(p, seed, own) for seed, own in zip(self.seeds, cycle(networks))]
        self._load(members, arrays["input_weights"], chosen)
        state = SizedState.of(State(*(arrays[name] for name in State._fields)), shape)
        self._batch.state = fitting_copy(state, self._batch.state, shape)
        return self


def simulator_at(
    state: State, network: Network, p: Parameters, seed: int, backend: str | Backend
) -> Simulator:
    """One network in a state of one cue's readouts. Its inputs are the cue and the events."""
    outputs = state.outputs.shape[-1]
    input_weights = np.vstack([network.cue_weights, network.stimulus_weights[:outputs]])
    arrays = state._asdict() | network.stored("network0.") | {"input_weights": input_weights[None]}
    facts: dict[str, Any] = {
        "seeds": [seed],
        "rule": "force" if state.covariance.size else "hebbian",
    }
    facts |= {"readout": "sigmoid", "outputs": outputs, "parameters": dict(p)}
    facts |= {"networks": 1, "pool_size": network.pool_size}
    return Simulator._rebuild(arrays, facts, backend, None)


def _recording(record: Collection[str], bin: int) -> tuple[list[str], int]:
    names = listed("things to record", () if record is None else record, 100)
    for name in names:
        check_known("thing to record", name, RECORDABLE)
    return names, whole_number("bin", bin, 1)
