"""Random arguments for the ops, with programs that no schedule would make."""

from dataclasses import dataclass

import numpy as np
import torch

from meetcuda.backends.layout import SCRATCH_ROWS, Counter, Shape
from meetcuda.backends.program import CUE_SHIFT, Column, Flag, rows

WRITTEN = (
    *("neurons", "traces", "readouts", "covariance", "outputs", "counters"),
    *("when_log", "what_log", "weight_log", "spike_log", "probe_log", "trace_log", "count_log"),
)
INPUTS, SIGNALS, PATTERNS, PROBES, BIN = 3, 2, 2, 3, 3
LEARN_ALL = Flag.LEARN | Flag.AVERAGE | Flag.READ_IDENTITY | Flag.LEARN_IDENTITY
# Steps and flags. Identities are read twice in a row, and FORCE changes its kind of row.
PROGRAM = (
    (0, Flag.MARK),
    (9, Flag.AVERAGE),
    (1, Flag.READ_IDENTITY),
    (0, Flag.READ_IDENTITY),
    (5, LEARN_ALL),
    (0, Flag.LEARN),
    (3, Flag.LEARN | Flag.DEFER | Flag.AVERAGE),
    (2, Flag.AVERAGE | Flag.MARK),
    (1, Flag.READ_IDENTITY | Flag.LEARN_IDENTITY),
    (1, Flag.LEARN),
    (12, Flag.AVERAGE),
    (0, 0),
)
STEPS = sum(steps for steps, _ in PROGRAM)


@dataclass(frozen=True)
class RandomCall:
    """One network. `extras` adds signals, patterns and every log; `graded` a gate and a teacher."""

    neurons: int = 300
    pool: int = 70
    channels: int = 2
    cues: int = 1
    planes: int = 1
    bias: float = 5.0
    input_gain: float = 6.0
    inhibitory_share: float = 0.25
    noise: float = 0.0
    force: bool = False
    forgetting: float = 1.0
    linear: bool = False
    graded: bool = False
    extras: bool = False

    def arguments(self, backend):
        random = np.random.default_rng(0)
        shape = Shape(self.neurons, self.pool, self.channels, self.force)
        arrays = self._network(random, shape) | self._state(random, shape)
        arrays |= self._program(random, shape)
        floats = {
            name: array.astype(np.float32) if array.dtype.kind == "f" else array
            for name, array in arrays.items()
        }
        return {
            **{name: torch.tensor(a[None]).to(backend.device) for name, a in floats.items()},
            "n_neurons": self.neurons,
            "pool_size": self.pool,
            "instruction_set": backend.instruction_set,
            "linear": self.linear,
            "bin": BIN,
        }

    def _over_neurons(self, random, shape, count):
        return random.normal(size=(count, shape.width)) * (np.arange(shape.width) < self.neurons)

    def _network(self, random, shape):
        real = np.arange(shape.width) < self.neurons
        spread = self._over_neurons(random, shape, 5) * [[0.002], [0.01], [2], [0.5], [3]]
        cells = spread + np.array([[0.02], [0.2], [-60], [4], [0]])
        cells[4] += self.bias * real
        weights = random.integers(256, size=(self.planes, shape.width, shape.width), dtype=np.uint8)
        weights[:, :, 0] = 255  # the greatest sum that a burst can have
        weights[:, :, ~real] = np.array([0, 128])[: self.planes, None, None]
        kicks = (2e-5, -6e-5) if self.planes == 1 else (2e-7, 5e-5)
        growth, bound = 1 / self.forgetting - 1, 1.05
        rates = (0.5, 0.5)
        return {
            "cells": cells,
            "weights": weights,
            "inhibitory": random.random(shape.width) < self.inhibitory_share,
            "input_weights": self.input_gain * self._over_neurons(random, shape, INPUTS),
            "feedback": self._over_neurons(random, shape, self.channels),
            "constants": np.array(
                [1, 0.5, 0.95, 0.025, *kicks, self.noise, *rates, self.forgetting, growth, bound]
            ),
            "noise_key": np.array(7),
            "current": np.zeros((0, shape.width)),
            "scratch": np.zeros((SCRATCH_ROWS, shape.width)),
        }

    def _state(self, random, shape):
        pooled = np.arange(shape.pool_width) < self.pool
        neurons = self._over_neurons(random, shape, 4) * [[8], [1], [0.1], [0.1]]
        neurons += np.array([[-70], [-14], [0], [0]])
        readouts = random.normal(size=(3 * self.cues, self.channels, shape.pool_width))
        counters = np.zeros(len(Counter), np.int64)
        counters[Counter.CLOCK] = 2**32 - 21
        # Some traces are small enough to be cut to zero.
        scales = 10.0 ** random.choice([-1, -1, -12], shape.pool_width)
        return {
            "neurons": neurons,
            "traces": random.random((3, shape.pool_width)) * scales * pooled,
            "readouts": np.where(pooled, readouts / 4, 0),
            "covariance": np.tile(np.diag(pooled * 1.0), (2 * self.cues * self.force, 1, 1)),
            "outputs": random.random((2, self.channels)),
            "counters": counters,
        }

    def _program(self, random, shape):
        count = len(PROGRAM)
        steps, flags = np.array(PROGRAM).T
        masks = {
            name: random.integers(2**self.channels, size=count)
            for name in ("teacher", "gate", "restore", "label")
        }
        program = rows(
            count,
            steps=steps,
            flags=flags | random.integers(self.cues, size=count) << CUE_SHIFT,
            inputs=random.integers(2**INPUTS, size=count),
            when_at=np.cumsum(steps) - steps,
            what_at=range(count),
            **masks | {"gate": masks["gate"] | 1},
        )
        program[:, Column.PROBE_AT] = program[:, Column.WHEN_AT]
        program[[1, 9], Column.WHEN_AT :] = -1
        logged = STEPS if self.extras else 0
        columns = np.full(shape.width, -1, np.int32)
        columns[[0, self.neurons // 2, self.neurons - 1]] = range(PROBES)
        arrays = {
            "program": program,
            "probe_columns": columns,
            "when_log": np.zeros((STEPS, self.channels)),
            "what_log": np.zeros((count, self.channels)),
            "weight_log": np.zeros((count, 2, self.channels, shape.pool_width)),
            "spike_log": np.zeros((logged, shape.width), bool),
            "probe_log": np.zeros((logged, 3, PROBES)),
        }
        if self.graded:
            arrays["teacher"], arrays["gate"] = (
                random.integers(3, size=(2, STEPS, self.channels)) / 2
            )
        return arrays | (self._extras(random, shape) if self.extras else {})

    def _extras(self, random, shape):
        bins = -(-STEPS // BIN)
        return {
            "signal_weights": self._over_neurons(random, shape, SIGNALS),
            "signals": random.integers(3, size=(STEPS, SIGNALS)) / 2,
            "trace_log": np.zeros((bins, shape.pool_width)),
            "count_log": np.zeros((bins, shape.width)),
            "row_patterns": np.arange(len(PROGRAM), dtype=np.int32) % (PATTERNS + 1) - 1,
            "pattern_currents": 3 * self._over_neurons(random, shape, PATTERNS),
            "pattern_silenced": self._over_neurons(random, shape, PATTERNS) > 0.5,
        }

    def pauses(self, backend, budget, instruction_set=None):
        """What has been written after each launch, until the program ends."""
        arguments = self.arguments(backend)
        arguments["instruction_set"] = instruction_set or backend.instruction_set
        found = []
        while len(found) <= STEPS and arguments["counters"].cpu()[0, Counter.ROW] < len(PROGRAM):
            backend.ops.run_program(**arguments, budget=budget)
            found.append(written(arguments))
        return found

    def single_steps(self, backend, instruction_set=None):
        """The same after the step op has run each row once."""
        arguments = self.arguments(backend)
        arguments["instruction_set"] = instruction_set or backend.instruction_set
        arguments.pop("row_patterns", None)
        arguments = {k: v for k, v in arguments.items() if not k.startswith("pattern_")}
        found = []
        for row in arguments["program"].cpu()[0]:
            row[Column.FLAGS] %= 1 << CUE_SHIFT
            backend.ops.step(**arguments | {"program": row[None, None].clone().to(backend.device)})
            found.append(written(arguments))
        return found


def written(arguments):
    return {name: arguments[name].cpu().numpy().tobytes() for name in WRITTEN if name in arguments}


def differences(found, expected):
    """Each launch's number and the name of a tensor that differs after it."""
    assert len(found) == len(expected)
    pairs = enumerate(zip(found, expected, strict=True))
    return [
        (n, name) for n, (ours, theirs) in pairs for name in theirs if ours[name] != theirs[name]
    ]
