"""The task that a user writes as arrays: checks them, and compiles a run of steps to a program."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from meetcuda.arguments import whole_number
from meetcuda.backends.layout import aligned_zeros
from meetcuda.backends.program import NOT_LOGGED, Flag, rows, side_by_side
from meetcuda.errors import InputError

MAX_STEPS = 2**40
_SWITCHES = ("average", "read_identity", "learn_identity")


def device_of(*values: Any) -> Any:
    """The device of the tensors among these, or None if there are none."""
    tensor = getattr(sys.modules.get("torch"), "Tensor", ())
    devices = {value.device for value in values if isinstance(value, tensor)}
    if len(devices) > 1:
        raise InputError(
            f"the tensors are on several devices: {', '.join(sorted(map(str, devices)))}"
        )
    return next(iter(devices), None)


def as_numbers(name: str, values: Any) -> np.ndarray:
    """An array that shares the caller's memory where it can."""
    if device_of(values) is not None:
        values = values.detach().cpu()
        is_half = values.is_floating_point() and values.itemsize < 4
        values = (values.float() if is_half else values).numpy()
    elif hasattr(values, "isna") and hasattr(values, "dtypes"):
        # pandas makes objects of a mix of column types, and of its nullable ones.
        kinds = {kind.kind for kind in (values.dtypes if values.ndim == 2 else [values.dtypes])}
        values = values.to_numpy(float, na_value=np.nan) if kinds <= set("biuf") else values
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries; say what they stand for with .filled()")
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {array.dtype}, not real numbers")
    return array


def check_finite(name: str, array: np.ndarray) -> None:
    largest = np.finfo(np.float32).max
    if array.size and not (array.min() >= -largest and array.max() <= largest):
        place = np.unravel_index(np.argmin(np.abs(array) <= largest), array.shape)
        shown = f"{name}[{', '.join(map(str, place))}]" if place else name
        raise InputError(f"{shown} is {array[place]}; it must be finite in float32, and not NaN")


@dataclass(frozen=True)
class StepArrays:
    """What happens on each step. Each array is (1 or networks, steps, values a step).

    Attributes:
        ends: The step at which each network stops, if they do not all run to the end.
    """

    steps: int
    arrays: dict[str, np.ndarray]
    ends: np.ndarray | None = None

    @classmethod
    def read(
        cls, given: dict[str, Any], steps: int | None, networks: int, inputs: int, outputs: int
    ) -> "StepArrays":
        arrays = {name: as_numbers(name, v) for name, v in given.items() if v is not None}
        if "teacher" in arrays:
            arrays.setdefault("gate", np.ones(()))
        constant_gate = arrays.pop("gate") if arrays.get("gate", np.ones(1)).ndim == 0 else None
        widths = {"inputs": inputs, "teacher": outputs, "gate": outputs, "label": outputs}
        shaped = {name: _shaped(name, a, networks, widths.get(name)) for name, a in arrays.items()}
        lengths = {name: array.shape[1] for name, array in shaped.items()}
        if steps is not None:
            lengths["steps"] = whole_number("steps", steps, 0, MAX_STEPS)
        if not lengths:
            raise InputError("give inputs, a teacher or a gate, or say how many steps to run")
        if len(set(lengths.values())) > 1:
            listing = ", ".join(f"{name} has {length:,}" for name, length in lengths.items())
            raise InputError(f"the numbers of steps differ: {listing}")
        if ("label" in shaped) != ("learn_identity" in shaped):
            raise InputError("label and learn_identity go together")
        steps = max(lengths.values())
        if constant_gate is not None:
            check_finite("gate", constant_gate)
            shaped["gate"] = np.broadcast_to(constant_gate, (1, steps, outputs))
        return cls(steps, shaped)

    @classmethod
    def side_by_side(
        cls, each: Sequence["StepArrays"], networks: int, dtype: DTypeLike
    ) -> "StepArrays":
        """For a batch that has a copy of the networks for each of these."""
        steps, arrays = max(one.steps for one in each), {}
        for place, one in enumerate(each):
            for name, array in one.arrays.items():
                if name not in arrays:
                    arrays[name] = np.zeros((len(each) * networks, steps, array.shape[2]), dtype)
                arrays[name][place * networks : (place + 1) * networks, : one.steps] = array
        return cls(steps, arrays, np.repeat([one.steps for one in each], networks))

    def lengths(self, networks: int) -> np.ndarray:
        return np.full(networks, self.steps) if self.ends is None else self.ends

    @property
    def teaches(self) -> bool:
        return any(self.arrays[n].any() for n in ("gate", "learn_identity") if n in self.arrays)

    def teaches_beyond(self, low: float, high: float) -> bool:
        """Whether the teacher leaves this range on a step that learns."""
        teacher = self.arrays.get("teacher", np.zeros(0))
        if not teacher.size or (low <= teacher.min() and teacher.max() <= high):
            return False
        return bool((((teacher < low) | (teacher > high)) & (self.arrays["gate"] != 0)).any())

    def check_values(self) -> None:
        for name, array in self.arrays.items():
            # A broadcast axis repeats one value, however long it is.
            array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
            check_finite(name, array[0] if len(array) == 1 else array)
            if name in (*_SWITCHES, "label") and ((array != 0) & (array != 1)).any():
                raise InputError(f"{name} must hold only 0 and 1, or True and False")

    def reads_empty_mean(self, averaged: np.ndarray) -> bool:
        """Whether a reading of the identity sees no step. Each network has `averaged` so far."""
        if not self.reads_identity:
            return False
        counts = averaged[:, None] + self._switch("average").cumsum(axis=1)
        return any(
            (np.diff(own[reads], prepend=0) == 0).any()
            for own, reads in zip(counts, self.reads(len(counts)), strict=True)
        )

    @property
    def reads_identity(self) -> bool:
        return "read_identity" in self.arrays or "learn_identity" in self.arrays

    def __getitem__(self, part: slice) -> "StepArrays":
        steps = len(range(self.steps)[part])
        ends = None if self.ends is None else (self.ends - part.start).clip(0, steps)
        return StepArrays(steps, {n: array[:, part] for n, array in self.arrays.items()}, ends)

    def for_kernel(self, name: str, dtype: DTypeLike) -> np.ndarray | None:
        if name not in self.arrays or self.arrays[name].shape[-1] == 0:
            return None
        copy = aligned_zeros(self.arrays[name].shape, dtype)
        copy[:] = self.arrays[name]
        return copy

    def reads(self, networks: int) -> np.ndarray:
        """(networks, steps): true where the identity is read."""
        reads = self._switch("read_identity") | self._switch("learn_identity")
        return np.broadcast_to(reads, (networks, self.steps))

    def program(self, networks: int, logs_spikes: bool) -> np.ndarray:
        """A row for each run of steps with the same switches. A reading ends its row."""
        learns, lengths = Flag.LEARN.value if "gate" in self.arrays else 0, self.lengths(networks)
        if not any(name in self.arrays for name in _SWITCHES):
            probe_at = 0 if logs_spikes else NOT_LOGGED
            whole = rows(networks, steps=lengths, flags=learns, when_at=0, probe_at=probe_at)
            return whole[:, None]
        label = self.arrays.get("label", np.zeros((1, self.steps, 1))) != 0
        columns = np.broadcast_arrays(
            self._switch("average"),
            self.reads(networks),
            self._switch("learn_identity"),
            label @ (1 << np.arange(label.shape[-1])),
        )
        tables = []
        for length, *own in zip(lengths, *columns, strict=True):
            if not length:
                tables.append(rows())
                continue
            average, reads, teaches, labels = (column[:length] for column in own)
            last = np.flatnonzero(np.append(reads[:-1] | (average[:-1] != average[1:]), True))
            first = np.append(0, last[:-1] + 1)
            flags = (
                learns | Flag.AVERAGE.value * average[last] | Flag.READ_IDENTITY.value * reads[last]
            )
            tables.append(
                rows(
                    len(last),
                    steps=last + 1 - first,
                    flags=flags | Flag.LEARN_IDENTITY.value * teaches[last],
                    label=labels[last],
                    when_at=first,
                    what_at=np.where(reads[last], reads[last].cumsum() - 1, NOT_LOGGED),
                    probe_at=first if logs_spikes else NOT_LOGGED,
                )
            )
        return side_by_side(tables)

    def _switch(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            return np.zeros((1, self.steps), bool)
        return self.arrays[name][..., 0] != 0


def _shaped(name: str, array: np.ndarray, networks: int, width: int | None) -> np.ndarray:
    """`width` is None for a switch, which has no last dimension."""
    full = array[..., None] if width is None or (width == 1 and array.ndim == 1) else array
    full = full[None] if full.ndim == 2 else full
    if (
        full.ndim != 3
        or len(full) not in (1, networks)
        or full.shape[2] != (1 if width is None else width)
    ):
        each = "steps" if width is None else f"steps, {width}"
        raise InputError(
            f"{name} has shape {array.shape}; it must be ({each}), or ({networks}, {each}) for "
            "each network"
        )
    return full
