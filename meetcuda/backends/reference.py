"""Runs a program with the plain equations, a step at a time in Python."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from meetcuda.backends.base import Backend, Kernel
from meetcuda.backends.layout import (
    PATHWAYS,
    READOUT_ROWS,
    SHADOW,
    WHAT,
    WHEN,
    BatchMember,
    Counter,
    Logs,
    ReadoutBank,
    Shape,
    Signals,
    State,
    stored_covariance,
)
from meetcuda.backends.program import CUE_SHIFT, NOT_LOGGED, Column, Flag
from meetcuda.model import equations


class ReferenceBackend(Backend):
    budget = 4_000_000
    runs_readouts = True

    def __init__(self, variant: str = "") -> None:
        self.name = self.arithmetic = f"reference:{variant}" if variant else "reference"
        self.dtype = np.float64 if variant == "float64" else np.float32
        self.dense = variant == "dense"

    def extra_bytes(self, shape: Shape) -> int:
        return 16 * shape.n_neurons**2  # the weights as floats, and a copy while they convert

    def run_readouts(self, bank: ReadoutBank) -> None:
        traces, spans, teaching, rates, weights, outputs = map(torch.from_numpy, bank[:-1])
        for trial, (training, test) in enumerate(traces):
            cues = spans[:, trial, 0].long()
            own = ((cues >= 0) & (cues < weights.shape[1])).nonzero()[:, 0]
            (_, onset, offset), (teacher, before, during, after) = (
                spans[own, trial].T,
                teaching[own, trial].T,
            )
            phi = start = weights[own, cues[own]].T
            for step, r in enumerate(training):
                y = teacher * ((onset <= step) & (step < offset))
                gate = torch.where(step < onset, before, torch.where(step < offset, during, after))
                z = equations.readout(r, start if bank.deferred else phi)
                phi = equations.gated_update(phi, 1.0, r, y, z, rates[own] * gate)
            weights[own, cues[own]] = phi.T
            outputs[own, trial] = equations.readout(test, phi).T

    def load(self, members: Sequence[BatchMember], shape: Shape) -> Kernel:
        return _ReferenceKernel([_Interpreter(member, shape, self) for member in members])


class _ReferenceKernel(Kernel):
    def __init__(self, interpreters: list["_Interpreter"]) -> None:
        self.interpreters = interpreters

    def run(
        self,
        state: State,
        program: np.ndarray,
        logs: Logs,
        budget: int,
        keep_going: Callable[[], bool] = lambda: True,
        signals: Signals | None = None,
    ) -> bool:
        while True:
            for index, interpreter in enumerate(self.interpreters):
                interpreter.load(state.member(index), Logs(*(log[index] for log in logs)))
                interpreter.signals = (signals or Signals()).member(index, copy=False)
                interpreter.run(program[index].tolist(), budget)
                interpreter.store()
            finished = bool((state.counters[:, Counter.ROW] == program.shape[1]).all())
            if finished or not keep_going():
                return finished


class _Interpreter:
    """One network: reads rows, calls the equations, and writes the logs."""

    def __init__(self, member: BatchMember, shape: Shape, backend: ReferenceBackend) -> None:
        network, self.p, self.noise_key = member
        self.shape, self.dense = shape, backend.dense
        self.signals, self.cue = Signals(), 0

        def tensor(array: np.ndarray) -> Tensor:
            return torch.from_numpy(array.astype(backend.dtype))

        self.bias = tensor(network.bias)
        self.net = equations.Reservoir.of(network, shape.channels, self.bias.dtype)
        self.input_weights = tensor(
            np.vstack([network.cue_weights, network.stimulus_weights[: shape.channels]])
        )

    def load(self, state: State, logs: Logs) -> None:
        n, pool = self.shape.n_neurons, self.shape.pool_size
        neurons, traces, readouts, covariance, outputs, _ = (torch.from_numpy(a[0]) for a in state)
        # Views without the padding. The slow variables are written straight through them.
        self.stored = equations.Activity._make([*neurons[:, :n], *traces[:2, :pool], outputs[WHEN]])
        self.now = self.stored
        self.trace_sum, self.z_what = traces[2, :pool], outputs[WHAT]
        self.readouts = readouts[:, :, :pool].mT.unflatten(0, (-1, len(READOUT_ROWS)))
        self.stored_covariance = lower = covariance[:, :pool, :pool]
        self.covariance = lower.tril() + lower.tril(-1).mT
        self.counters = state.counters[0]
        self.logs = logs

    def store(self) -> None:
        for stored, value in zip(self.stored, self.now, strict=True):
            stored.copy_(value)
        if self.shape.least_squares:
            half = torch.from_numpy(stored_covariance(self.shape.pool_size))
            self.stored_covariance.copy_(torch.where(half, self.covariance, 0))

    def run(self, program: list[list[int]], budget: int) -> None:
        at = self.counters
        for row in program[at[Counter.ROW] :]:
            self.cue = row[Column.FLAGS] >> CUE_SHIFT
            self.phi = list(self.readouts[self.cue])
            drive = self.bias + self.bits(row[Column.INPUTS], 1) @ self.input_weights
            currents, self.silenced = self.pattern(int(at[Counter.ROW]))
            drive = drive + currents
            masks = self.bits(row[Column.TEACHER]), self.bits(row[Column.GATE])
            for row_step in range(at[Counter.ROW_STEP], row[Column.STEPS]):
                if budget <= 0:
                    at[Counter.ROW_STEP] = row_step
                    return
                spikes = self.step(*self.with_signals(row, row_step, drive, *masks))
                self.log_step(row, row_step, spikes)
                budget -= self.work(row[Column.FLAGS])
            self.end_row(row)
            at[Counter.ROW] += 1
            at[Counter.ROW_STEP] = 0

    def pattern(self, row_index: int) -> tuple[Tensor | float, Tensor | None]:
        """The currents that an intervention adds in this row, and the neurons that it silences."""
        given: Any = self.signals
        if given.row_patterns is None or (pattern := given.row_patterns[0, row_index]) < 0:
            return 0.0, None
        own = (0, pattern, slice(self.shape.n_neurons))
        return (
            torch.from_numpy(given.pattern_currents[own]),
            torch.from_numpy(given.pattern_silenced[own]),
        )

    def with_signals(
        self, row: list[int], row_step: int, drive: Tensor, teacher: Tensor, gate: Tensor
    ) -> tuple[int, Tensor, Tensor, Tensor]:
        """The row's flags, drive, teacher and gate, as this step's real values change them."""
        flags, given, at = row[Column.FLAGS], self.signals, row[Column.WHEN_AT] + row_step
        if row[Column.WHEN_AT] == NOT_LOGGED:
            return flags, drive, teacher, gate
        if given.signals is not None and given.signal_weights is not None:
            weights = given.signal_weights[0, :, : len(drive)]
            drive = drive + torch.from_numpy(given.signals[0, at] @ weights)
        if given.teacher is not None:
            teacher = torch.from_numpy(given.teacher[0, at])
        if given.gate is not None:
            gate = torch.from_numpy(given.gate[0, at])
            flags = flags if gate.any() else flags & ~Flag.LEARN.value
        return flags, drive, teacher, gate

    def work(self, flags: int) -> int:
        work = 20_000 + self.shape.width**2 // 50
        learns_covariance = self.shape.least_squares and flags & Flag.LEARN.value
        return work + self.shape.pool_width**2 if learns_covariance else work

    def bits(self, mask: int, extra: int = 0) -> Tensor:
        flags = [mask >> bit & 1 for bit in range(self.shape.channels + extra)]
        return torch.tensor(flags, dtype=self.bias.dtype)

    def step(self, flags: int, drive: Tensor, teacher: Tensor, gate: Tensor) -> np.ndarray:
        p, counters = self.p, self.counters
        if p.noise_sd > 0:
            noise = equations.noise(self.noise_key, int(counters[Counter.CLOCK]), len(drive))
            drive = drive + p.noise_sd * noise.to(drive.dtype)
        self.now, spikes = equations.step(
            self.now,
            drive,
            self.phi[WHEN],
            self.net,
            p,
            self.dense,
            self.shape.linear,
            self.silenced,
        )
        if flags & Flag.AVERAGE.value:
            self.trace_sum += self.now.r
            counters[Counter.AVERAGED_STEPS] += 1
        if flags & Flag.LEARN.value:
            phi = self.phi[SHADOW if flags & Flag.DEFER.value else WHEN]
            rate, r = self.direction(WHEN, p.learning_rate_when * p.dt_ms, self.now.r)
            phi.copy_(equations.gated_update(phi, rate, r, teacher, self.now.z, gate))
        counters[Counter.CLOCK] += 1
        counters[Counter.SPIKES] += np.count_nonzero(spikes.numpy())
        return spikes.numpy()

    def direction(self, pathway: int, hebbian_rate: float, r: Tensor) -> tuple[float, Tensor]:
        if not self.shape.least_squares:
            return hebbian_rate, r
        matrix = self.cue * len(PATHWAYS) + pathway
        gain, self.covariance[matrix], bounded = equations.least_squares(
            self.covariance[matrix], r, self.p
        )
        self.counters[Counter.BOUNDED_UPDATES] += bounded
        return self.p.force_gain, gain

    def log_step(self, row: list[int], row_step: int, spikes: np.ndarray) -> None:
        logs = self.logs
        if row[Column.WHEN_AT] != NOT_LOGGED:
            logs.when_log[row[Column.WHEN_AT] + row_step] = self.now.z.numpy()
            bin_index = (row[Column.WHEN_AT] + row_step) // self.signals.bin
            for name, log in self.signals.logs().items():
                values = self.now.r.numpy() if name == "trace_log" else spikes
                log[0, bin_index, : len(values)] += values
        if row[Column.PROBE_AT] == NOT_LOGGED:
            return
        at = row[Column.PROBE_AT] + row_step
        if len(logs.spike_log):
            logs.spike_log[at, : len(spikes)] = spikes
        if len(logs.probe_log):
            neurons = np.flatnonzero(logs.probe_columns >= 0)
            values = torch.stack([self.now.v, self.now.u, self.now.syn]).numpy()
            logs.probe_log[at][:, logs.probe_columns[neurons]] = values[:, neurons]

    def end_row(self, row: list[int]) -> None:
        flags, phi = row[Column.FLAGS], self.phi
        phi[WHEN].copy_(torch.where(self.bits(row[Column.RESTORE]) > 0, phi[SHADOW], phi[WHEN]))
        if flags & Flag.MARK:
            phi[SHADOW].copy_(phi[WHEN])
        if flags & Flag.READ_IDENTITY:
            mean = self.trace_sum / max(1, int(self.counters[Counter.AVERAGED_STEPS]))
            self.z_what.copy_(equations.readout(mean, phi[WHAT]))
            if flags & Flag.LEARN_IDENTITY:
                rate, r = self.direction(WHAT, self.p.learning_rate_what, mean)
                label, gate = self.bits(row[Column.LABEL]), torch.ones_like(self.z_what)
                phi[WHAT].copy_(
                    equations.gated_update(phi[WHAT], rate, r, label, self.z_what, gate)
                )
            self.trace_sum.zero_()
            self.counters[Counter.AVERAGED_STEPS] = 0
        if (slot := row[Column.WHAT_AT]) != NOT_LOGGED:
            self.logs.what_log[slot] = self.z_what.numpy()
            if len(self.logs.weight_log):
                weights = torch.stack(phi[:SHADOW]).mT.numpy()
                self.logs.weight_log[slot, :, :, : self.shape.pool_size] = weights
