"""`reset(keep_weights=True)` and `run_each`."""

import tracemalloc

import numpy as np
import pytest
import torch

from helpers import assert_same_bits
from meetcuda import DivergenceError, InputError, Simulator

SMALL = {"n_neurons": 100, "noise_sd": 1}
LENGTHS = (12, 31, 1, 20, 7, 31, 16)
INPUTS = [np.random.default_rng(n).normal(size=(length, 3)) for n, length in enumerate(LENGTHS)]


def simulator(backend="cpu", **options):
    return Simulator([0, 1], inputs=3, outputs=2, params=SMALL, backend=backend, **options)


def assert_same_outputs(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        for name, values in vars(theirs).items():
            np.testing.assert_array_equal(getattr(ours, name), values, name, strict=True)


@pytest.mark.parametrize(("rule", "bin"), [("hebbian", 1), ("force", 5)])
def test_it_is_a_loop_of_resets_and_runs(native, rule, bin):
    together, in_order, expected = simulator(native, rule=rule), simulator(rule=rule), []
    teachers = [[0.9, 0.1], np.full((31, 2), 0.3), None, None, None, None, None]
    record = ["traces", "spikes", "identity"]
    for inputs, teacher in zip(INPUTS, teachers, strict=True):
        in_order.reset(keep_weights=True)
        steps = np.arange(len(inputs))
        identity = {"average": steps >= 0, "read_identity": steps == steps[-1]}
        taught = () if teacher is None else (np.broadcast_to(teacher, (len(steps), 2)), 0.5)
        expected.append(in_order.run(inputs, *taught, record=record, bin=bin, **identity))
    assert_same_outputs(together.run_each(INPUTS, teachers, 0.5, record=record, bin=bin), expected)
    assert_same_bits(together.state(), in_order.state())


def test_side_by_side_changes_no_bit():
    many = INPUTS * 3
    one, two = (simulator(threads=threads) for threads in (1, 2))
    assert_same_outputs(
        two.run_each(many, record=["spikes"]), one.run_each(many, record=["spikes"])
    )
    assert_same_bits(two.state(), one.state())


def test_a_reset_can_keep_what_was_learned():
    trained, fresh = (Simulator(inputs=3, rule="force", params={"n_neurons": 100}) for _ in "ab")
    trained.run(INPUTS[1], np.ones(31))
    learned = trained.state()
    trained.reset(keep_weights=True)
    assert np.array_equal(trained.state().covariance, learned.covariance)
    fresh.weights = trained.weights
    assert fresh.weights.any()
    assert np.array_equal(trained.run(INPUTS[0]).outputs, fresh.run(INPUTS[0]).outputs)


def test_one_label_for_each_sequence():
    sequences = [np.full((40 + 5 * n, 3), (-1.0) ** n) for n in range(8)]
    by_number, by_row = simulator(), simulator()
    by_number.run_each(sequences, label=[0, 1] * 4)
    by_row.run_each(sequences, label=np.tile(np.eye(2), (4, 1)))
    assert_same_bits(by_number.state(), by_row.state())
    outputs = by_number.run_each(map(torch.tensor, sequences), record=["identity"])
    assert [out.identity[:, -1].argmax(dim=1).tolist() for out in outputs] == [[0, 0], [1, 1]] * 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"teacher": [None]}, "inputs has 7 sequences, and teacher has 1"),
        ({"label": [0, 1, 2, 0, 0, 0, 0]}, "sequence 2: label is 2"),
        ({"inputs": INPUTS[0]}, "inputs must be a list"),
        ({"inputs": [INPUTS[0], INPUTS[1] * np.nan], "label": [0, 1]}, "sequence 1: inputs.*nan"),
        ({"inputs": [INPUTS[0][:0]]}, "no steps"),
        ({"gate": 0.5}, "none has"),
        ({"average": [np.ones(n) for n in LENGTHS]}, "average is for the identity"),
    ],
)
def test_mistakes_are_named_before_any_work(options, message):
    used = simulator()
    with pytest.raises(InputError, match=message):
        used.run_each(**{"inputs": INPUTS} | options)
    assert_same_bits(used.state(), simulator().state())


def test_a_divergence_undoes_the_whole_call():
    used = simulator()
    with pytest.raises(DivergenceError):
        used.run_each([INPUTS[0], INPUTS[1], INPUTS[3]], [[1, 1], [1, 1], [1, 1]], [1, 3e38, 3e38])
    assert_same_bits(used.state(), simulator().state())


@pytest.mark.parametrize("threads", [1, 2])
def test_a_divergence_names_its_sequence_and_its_step_in_that(threads):
    wild = INPUTS[3].copy()
    wild[5] = 3e38
    with pytest.raises(DivergenceError, match="sequence 3: seed 0, step 5: voltage"):
        simulator(threads=threads).run_each([*INPUTS[:3], wild, INPUTS[1]], [[1, 0], *[None] * 4])


def test_padding_to_a_long_sequence_stays_within_the_memory_that_there_is(monkeypatch):
    long, room = np.zeros((4000, 256), np.float32), 60_000_000
    monkeypatch.setattr("meetcuda.simulation.sequences.available_memory", lambda: room)
    used = Simulator(inputs=256, params={"n_neurons": 20}, threads=2)
    tracemalloc.start()
    used.run_each([long, *[long[:10]] * 15])
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < room
