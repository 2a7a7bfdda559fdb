"""Many sequences of unequal length, each from rest."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from meetcuda.backends.batch import Batch
from meetcuda.backends.layout import Counter, State, aligned_zeros, stack
from meetcuda.errors import InputError, located
from meetcuda.limits import check_memory
from meetcuda.simulation.outputs import Output, recorded_bytes, run_arrays
from meetcuda.simulation.step_arrays import StepArrays, as_numbers, device_of

# Several for each thread even out their ends, and spread the cost of a call.
NETWORKS_PER_THREAD = 8
MAX_COPIED_BYTES = 500_000_000


def at_rest(state: State, start: State) -> State:
    """With what `state` has learned, and its clock, from which the noise comes."""
    rested = start._replace(readouts=state.readouts, covariance=state.covariance)
    rested = stack([rested._replace(counters=state.counters)], state.neurons.dtype)
    rested.counters[:, Counter.AVERAGED_STEPS] = 0
    return rested


def read_sequences(
    given: dict[str, Any], label: Any, identity: bool, networks: int, inputs: int, outputs: int
) -> tuple[list[StepArrays], Any]:
    """From the arguments of `run_each`, and the device of their tensors."""
    count = len(each_input := _listed("inputs", given["inputs"]))
    each = {n: [None] * count if v is None else v for n, v in given.items()} | {
        "inputs": each_input
    }
    one_gate = not _has_entries(each["gate"])
    each["gate"] = [each["gate"]] * count if one_gate else each["gate"]
    each["label"] = [None] * count if label is None else label
    each = {name: _listed(name, values) for name, values in each.items()}
    for name in (name for name, values in each.items() if len(values) != count):
        raise InputError(f"inputs has {count} sequences, and {name} has {len(each[name])}")
    if given["average"] is not None and label is None and not identity:
        raise InputError("average is for the identity readout; give label, or record 'identity'")
    if one_gate and given["gate"] is not None and given["teacher"] is None:
        raise InputError("one gate is for the sequences that have a teacher, and none has")

    sequences = []
    for number, values in enumerate(zip(*each.values(), strict=True)):
        own = dict(zip(each, values, strict=True))
        with located(f"sequence {number}"):
            steps = StepArrays.read(
                {"inputs": own["inputs"]}, None, networks, inputs, outputs
            ).steps
            if not steps:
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
    if (
        is_table
        or not _has_entries(values)
        or (is_one and getattr(values, "dtype", 0) != np.dtype(object))
    ):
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
    start: State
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
        outputs = []
        for teaches, group in groupby(sequences, lambda sequence: sequence.teaches):
            alike = list(group)
            if not teaches and (copies := self._copies(len(alike), threads)) > 1:
                outputs += self._side_by_side(alike, copies, threads)
            else:
                outputs += map(self._alone, alike)
        return outputs

    def _alone(self, sequence: StepArrays) -> Output:
        self.batch.state = at_rest(self.batch.state, self.start)
        return run_arrays(
            self.batch, sequence, self.input_weights, self.record, self.bin, self.seeds
        )

    def _copies(self, sequences: int, threads: int) -> int:
        """How many sequences to run at once. Each needs its own copy of the networks."""
        backend, each = (
            self.batch.backend,
            self.batch.shape.working_bytes + self.input_weights[0].nbytes,
        )
        networks = backend.batch_limit(each)
        if backend.threaded and threads > 1:
            networks = min(NETWORKS_PER_THREAD * threads, MAX_COPIED_BYTES // each)
        return min(sequences, networks // len(self.seeds))

    def _side_by_side(self, sequences: list[StepArrays], copies: int, threads: int) -> list[Output]:
        batch, size, dtype = self.batch, len(self.seeds), self.batch.backend.dtype
        wide = Batch([*batch.members] * copies, batch.shape, batch.backend, threads=threads)
        weights = aligned_zeros((copies * size, *self.input_weights.shape[1:]), dtype)
        weights[:] = np.tile(self.input_weights, (copies, 1, 1))
        rest, lengths = at_rest(batch.state, self.start), np.array([one.steps for one in sequences])
        # Each starts at the clock that it would have had in order, and so gets the same noise.
        earlier, spikes, outputs = lengths.cumsum() - lengths, np.zeros(size, np.int64), {}
        by_length = np.argsort(-lengths, kind="stable")
        for chosen in np.split(by_length, range(copies, len(sequences), copies)):
            idle = [StepArrays(0, {})] * (copies - len(chosen))
            arrays = StepArrays.side_by_side([*(sequences[n] for n in chosen), *idle], size)
            wide.state = stack([rest] * copies, dtype)
            wide.state.counters[: len(chosen) * size, Counter.CLOCK] += earlier[chosen].repeat(size)
            found = run_arrays(wide, arrays, weights, self.record, self.bin, [*self.seeds] * copies)
            for place, number in enumerate(chosen):
                own, bins = (
                    slice(place * size, (place + 1) * size),
                    math.ceil(lengths[number] / self.bin),
                )
                outputs[number] = Output(
                    *(a if a is None else a[own, :bins].copy() for a in vars(found).values())
                )
                spikes += (wide.state.counters[own] - rest.counters)[:, Counter.SPIKES]
                if number == len(sequences) - 1:
                    last = stack([State(*(array[own] for array in wide.state))], dtype)
        last.counters[:, Counter.SPIKES] = rest.counters[:, Counter.SPIKES] + spikes
        batch.state = last
        return [outputs[number] for number in range(len(sequences))]
