"""`Simulator`: arrays in, arrays out, at the kernels' speed."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from meetcuda.arguments import listed, plain, real_number, whole_number
from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import (
    SHADOW,
    WHAT,
    WHEN,
    Member,
    Shape,
    State,
    aligned_zeros,
    first_non_finite,
    stack,
)
from meetcuda.errors import InputError, check_known
from meetcuda.limits import MAX_EVENTS, MAX_SIGNALS, check_memory, core_count
from meetcuda.network import Network, draw_network
from meetcuda.parameters import Overrides, Parameters, overrides, resolve
from meetcuda.rules import RULES, Rule, as_rule
from meetcuda.simulation.playing import RECORDABLE, Output, play
from meetcuda.simulation.setup import Seeds, as_seeds, resolve_model, shape_of
from meetcuda.simulation.signals import Script, as_numbers, check_finite, device_of
from meetcuda.storage.arrays import load_arrays, save_arrays
from meetcuda.storage.files import check_output
from meetcuda.storage.formats import SIMULATOR
from meetcuda.streams import Purpose, noise_key, normal, stream

# The presets' rates suit a sigmoid, whose slope is at most a quarter. A linear readout diverges.
LINEAR_RATES = {"learning_rate_when": 0.1, "force_gain": 1.0}
# Standardised inputs then move a neuron about as much as the biases differ.
TOTAL_GAIN = 5.0


class Simulator:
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
        self.seeds, self.readout = as_seeds(seeds), plain(readout)
        if self.readout == "linear":
            p = resolve(preset, LINEAR_RATES | overrides(params))
        self.parameters: Parameters = p
        self.outputs = whole_number("outputs", outputs, 1, MAX_EVENTS)
        self._threads = None if threads is None else whole_number("threads", threads, 1)
        shape = self._shape(network or p)
        weights = _input_weights(self.seeds, inputs, input_weights, input_gain, shape)
        chosen = self._choose(backend, shape)
        self._load([network or draw_network(p, seed) for seed in self.seeds], weights, chosen)

    def _shape(self, sized: Network | Parameters) -> Shape:
        return replace(shape_of(sized, self.outputs, self.rule), linear=self.readout == "linear")

    def _choose(self, backend: str | Backend, shape: Shape) -> Backend:
        chosen = choose_backend(backend, len(self.seeds), self._threads or core_count(), shape)
        check_memory(
            len(self.seeds) * (shape.working_bytes + chosen.extra_bytes(shape)), "use fewer seeds"
        )
        return chosen

    def _load(
        self, networks: Sequence[Network], input_weights: np.ndarray, backend: Backend
    ) -> None:
        self.networks, shape = tuple(networks), self._shape(networks[0])
        self.inputs = input_weights.shape[1]
        self._input_weights = aligned_zeros(
            (len(networks), self.inputs, shape.width), backend.dtype
        )
        self._input_weights[..., : shape.n_neurons] = input_weights
        members = [
            Member(network, self.parameters, noise_key(seed))
            for network, seed in zip(networks, self.seeds, strict=True)
        ]
        self._batch = Batch(
            members, shape, backend, threads=min(self._threads or core_count(), core_count())
        )
        self._start = self._batch.state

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
        After an error or Ctrl-C, the state is as it was before the call.

        Args:
            inputs: (steps, inputs). Zero if left out.
            teacher: (steps, outputs), what the outputs should be. Zero if left out.
            gate: (steps, outputs) or one number. It multiplies the learning rate, so 0 is no
                learning. If left out, it is 1 with a teacher and 0 without.
            steps: How many, if no array says.
            record: "traces", "spikes" or both.
            bin: Average what is returned over this many steps. The last bin may be shorter.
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
        given = {
            "inputs": inputs,
            "teacher": teacher,
            "gate": gate,
            "label": label,
            "average": average,
        }
        given |= {"read_identity": read_identity, "learn_identity": learn_identity}
        device = device_of(*given.values())
        script = Script.read(given, steps, len(self.seeds), self.inputs, self.outputs)
        record = listed("things to record", () if record is None else record, 100)
        for name in record:
            check_known("thing to record", name, RECORDABLE)
        before = self._batch.state
        try:
            output = play(
                self._batch,
                script,
                self._input_weights,
                record,
                whole_number("bin", bin, 1),
                self.seeds,
            )
            return output if device is None else output.to(device)
        except BaseException:
            self._batch.state = before
            raise

    @property
    def backend(self) -> str:
        """The name of the backend that it runs on."""
        return self._batch.backend.name

    @property
    def input_weights(self) -> np.ndarray:
        """(networks, inputs, neurons), read-only."""
        return _frozen(self._input_weights[..., : self._batch.shape.n_neurons])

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
        return _frozen(self._batch.state.readouts[:, row, :, : self._batch.shape.pool_size])

    def _set_readout(self, name: str, values: ArrayLike, rows: list[int]) -> None:
        pool = self._batch.shape.pool_size
        array = _for_each_network(name, values, (len(self.seeds), self.outputs, pool))
        state = self.state()
        state.readouts[:, rows, :, :pool] = array[:, None]
        self._batch.state = state

    def state(self) -> State:
        """A copy of all that changes: the neurons, the filters, the weights and the clock."""
        return stack([self._batch.state], self._batch.backend.dtype)

    def restore(self, state: State) -> None:
        """Go back to a state.

        Args:
            state: From `state()` of this simulator, or of one with the same sizes and rule.
        """
        if not isinstance(state, State):
            raise InputError(f"state is a {type(state).__name__}; take one from Simulator.state()")
        for name, array, own in zip(State._fields, state, self._start, strict=True):
            if array.shape != own.shape:
                raise InputError(
                    f"the state's {name} has shape {array.shape}, and this simulator's {own.shape}"
                )
        if variable := first_non_finite(state):
            raise InputError(f"the state's {variable} is not finite")
        self._batch.state = stack([state], self._batch.backend.dtype)

    def reset(self) -> None:
        """Go back to the state in which it was made, with nothing learned."""
        self._batch.state = self._start

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write the networks and their state as one safetensors file.

        Args:
            path: The file to write.
            overwrite: Replace it if it exists.
        """
        check_output(Path(path), overwrite)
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
        threads = None if threads is None else whole_number("threads", threads, 1)
        return cls._rebuild(*load_arrays(Path(path), SIMULATOR), backend, threads)

    def __reduce__(self) -> tuple[Any, ...]:
        return self._rebuild, (*self._contents(), self._batch.backend, self._threads)

    def _contents(self) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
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
        self.outputs, self._threads = facts["outputs"], threads
        self.parameters = resolve("paper", facts["parameters"])
        networks = [
            Network.restore(arrays, facts["pool_size"], f"network{index}.")
            for index in range(facts["networks"])
        ]
        chosen = self._choose(backend, self._shape(networks[0]))
        self._load(networks * (len(self.seeds) // len(networks)), arrays["input_weights"], chosen)
        self.restore(State(*(arrays[name] for name in State._fields)))
        return self


def _frozen(array: np.ndarray) -> np.ndarray:
    """A copy on which an edit fails, where it would otherwise silently do nothing."""
    copy = array.copy()
    copy.flags.writeable = False
    return copy


def _for_each_network(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = as_numbers(name, values)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"{name} has shape {array.shape}; it must be {shape[1:]}, or {shape} for each network"
        )
    check_finite(name, array)
    return np.broadcast_to(array, shape)


def _input_weights(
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
    if given is not None:
        return _for_each_network("input_weights", given, (len(seeds), *size))
    gain = TOTAL_GAIN / max(1, size[0]) ** 0.5 if gain is None else real_number("input_gain", gain)
    return np.array([gain * normal(stream(seed, Purpose.SIGNALS), size) for seed in seeds])
