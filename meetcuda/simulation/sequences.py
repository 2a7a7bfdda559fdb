"""Many sequences of unequal length, each from rest."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import Counter, State, aligned_zeros, stack
from meetcuda.errors import InputError, located
from meetcuda.limits import check_memory
from meetcuda.machine import available_memory
from meetcuda.simulation.outputs import Output, recorded_bytes, run_arrays
from meetcuda.simulation.step_arrays import StepArrays, as_numbers, device_of

# Several for each thread even out their ends, and spread the cost of a call.
NETWORKS_PER_THREAD = 8
MAX_COPIED_BYTES = 500_000_000


def at_rest(state: State, rest: State) -> State:
    """With what `state` has learned, and its clock, from which the noise comes."""
    counters = state.counters.copy()
    counters[:, Counter.AVERAGED_STEPS] = 0
    return rest._replace(readouts=state.readouts, covariance=state.covariance, counters=counters)


def read_sequences(
    given: dict[str, Any], label: Any, identity: bool, networks: int, inputs: int, outputs: int
) -> tuple[list[StepArrays], Any]:
    """From the arguments of `run_each`, and the device of their tensors."""
    count = len(each_input := _listed("inputs", given["inputs"]))
    given = given | {"inputs": each_input}
    each = {name: [None] * count if values is None else values for name, values in given.items()}
    one_gate = not _has_entries(each["gate"])
    each["gate"] = [each["gate"]] * count if one_gate else each["gate"]
    each["label"] = [None] * count if label is None else label
    each = {name: _listed(name, values) for name, values in each.items()}
    if name := next((name for name, values in each.items() if len(values) != count), None):
        raise InputError(f"inputs has {count} sequences, and {name} has {len(each[name])}")
    if given["average"] is not None and label is None and not identity:
        raise InputError("average is for the identity readout; give label, or record 'identity'")
    if one_gate and given["gate"] is not None and given["teacher"] is None:
        raise InputError("one gate is for the sequences that have a teacher, and none has")

    sequences = []
    for number, values in enumerate(zip(*each.values(), strict=True)):
        own = dict(zip(each, values, strict=True))
        with located(f"sequence {number}"):
            alone = StepArrays.read({"inputs": own["inputs"]}, None, networks, inputs, outputs)
            if not (steps := alone.steps):
                raise InputError("it has no steps")
            if own["teacher"] is not None:
                own["teacher"] = _held(as_numbers("teacher", own["teacher"]), steps, outputs)
            elif one_gate:
                own["gate"] = None
            last = np.arange(steps) == steps - 1
            if identity or label is not None:
                own["average"] = np.ones(steps) if own["average"] is None else own["average"]
                own["read_identity"] = last
            if own["label"] is not None:
                own["label"] = np.broadcast_to(_one_hot(own["label"], outputs), (steps, outputs))
                own["learn_identity"] = last
            sequences.append(StepArrays.read(own, None, networks, inputs, outputs))
    return sequences, device_of(*(value for values in each.values() for value in values))


def _has_entries(values: Any) -> bool:
    return isinstance(values, Iterable) and getattr(values, "ndim", 1) > 0


def _listed(name: str, values: Any) -> list[Any]:
    is_table = hasattr(values, "columns")
    if is_table and name == "label":
        return list(as_numbers(name, values))
    # The rows of one sequence would pass for many short ones.
    is_one = name == "inputs" and (is_table or getattr(values, "ndim", 3) < 3)
    is_ragged = getattr(values, "dtype", 0) == np.dtype(object)
    if is_table or not _has_entries(values) or (is_one and not is_ragged):
        raise InputError(f"{name} must be a list, with an entry for each sequence")
    return list(values)


def _held(teacher: np.ndarray, steps: int, outputs: int) -> np.ndarray:
    is_one_row = teacher.shape == (outputs,) or (teacher.shape, outputs) == ((), 1)
    return np.broadcast_to(teacher, (steps, outputs)) if is_one_row else teacher


def _one_hot(label: Any, outputs: int) -> np.ndarray:
    """With one output, a number is that output's target."""
    array = as_numbers("label", label)
    if array.shape == (outputs,) or (array.shape, outputs) == ((), 1):
        return array
    if array.shape or array not in range(outputs):
        raise InputError(
            f"label is {array.tolist()}; it must be a number from 0 to {outputs - 1}, or a row "
            f"of {outputs} that holds 0 and 1"
        )
    return np.arange(outputs) == array


@dataclass
class SequenceRunner:
    batch: Batch
    rest: State
    input_weights: np.ndarray
    seeds: Sequence[int]
    record: Collection[str]
    bin: int

    def run(
        self, sequences: Sequence[StepArrays], check: Callable[[StepArrays], None], threads: int
    ) -> list[Output]:
        check_memory(
            sum(recorded_bytes(self.batch, one, self.record, self.bin) for one in sequences),
            "record less, or choose another bin",
        )
        for number, sequence in enumerate(sequences):
            with located(f"sequence {number}"):
                check(sequence)
        outputs: list[Output] = []
        for teaches, group in groupby(sequences, lambda sequence: sequence.teaches):
            alike = list(group)
            if not teaches and (copies := self._copies(alike, threads)) > 1:
                outputs += self._side_by_side(alike, len(outputs), copies, threads)
            else:
                outputs += [self._alone(*each) for each in enumerate(alike, len(outputs))]
        return outputs

    def _run(
        self, batch: Batch, arrays: StepArrays, weights: np.ndarray, numbers: Iterable[int]
    ) -> Output:
        names = [f"sequence {number}: seed {seed}" for number in numbers for seed in self.seeds]
        return run_arrays(batch, arrays, weights, self.record, self.bin, names)

    def _alone(self, number: int, sequence: StepArrays) -> Output:
        self.batch.state = at_rest(self.batch.state, self.rest)
        return self._run(self.batch, sequence, self.input_weights, [number])

    def _copies(self, sequences: list[StepArrays], threads: int) -> int:
        """How many to run at once. Each needs its own networks, and is padded to the longest."""
        backend, shape, size = self.batch.backend, self.batch.shape, len(self.seeds)
        if len(sequences) == 1:
            return 1
        longest = max(sequences, key=lambda sequence: sequence.steps)
        values = longest.steps * (self.input_weights.shape[1] + 3 * shape.channels + 2)
        each = shape.working_bytes + 2 * shape.state_bytes + self.input_weights[0].nbytes
        each += values * self.input_weights.itemsize
        each += recorded_bytes(self.batch, longest, self.record, self.bin) // size
        networks = backend.batch_limit(each)
        if backend.threaded and threads > 1:
            room = min(MAX_COPIED_BYTES, available_memory() // 4)
            networks = min(NETWORKS_PER_THREAD * threads, room // each)
        return min(len(sequences), networks // size)

    def _side_by_side(
        self, sequences: list[StepArrays], first: int, copies: int, threads: int
    ) -> list[Output]:
        """`first` is the first one's number in the call."""
        batch, size, dtype = self.batch, len(self.seeds), self.batch.backend.dtype
        wide = Batch([*batch.members] * copies, batch.shape, batch.backend, threads=threads)
        weights = aligned_zeros((copies * size, *self.input_weights.shape[1:]), dtype)
        weights[:] = np.tile(self.input_weights, (copies, 1, 1))
        rest, lengths = at_rest(batch.state, self.rest), np.array([one.steps for one in sequences])
        # Each starts at the clock that it would have had in order, and so gets the same noise.
        earlier, spikes, outputs = lengths.cumsum() - lengths, np.zeros(size, np.int64), {}
        by_length = np.argsort(-lengths, kind="stable")
        for chosen in np.split(by_length, range(copies, len(sequences), copies)):
            idle = [StepArrays(0, {})] * (copies - len(chosen))
            arrays = StepArrays.side_by_side([*(sequences[n] for n in chosen), *idle], size, dtype)
            wide.state = stack([rest] * copies, dtype)
            wide.state.counters[: len(chosen) * size, Counter.CLOCK] += earlier[chosen].repeat(size)
            found = self._run(wide, arrays, weights, first + np.resize(chosen, copies))
            for place, number in enumerate(chosen):
                own, bins = slice(place * size, (place + 1) * size), -(-lengths[number] // self.bin)
                outputs[number] = Output(
                    *(a if a is None else a[own, :bins].copy() for a in vars(found).values())
                )
                spikes += (wide.state.counters[own] - rest.counters)[:, Counter.SPIKES]
                if number == len(sequences) - 1:
                    last = stack([State(*(array[own] for array in wide.state))], dtype)
        last.counters[:, Counter.SPIKES] = rest.counters[:, Counter.SPIKES] + spikes
        batch.state = last
        return [outputs[number] for number in range(len(sequences))]
