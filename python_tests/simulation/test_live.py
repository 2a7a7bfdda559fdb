"""A Stepper's tensors among torch's habits: autograd, shared memory, modes and threads."""

import copy
import gc
import threading
import weakref

import numpy as np
import pytest
import torch

from helpers import Case, assert_same_bits, backend_named
from meetcuda import InputError, Stepper
from meetcuda.backends.layout import State

LIVELY = {"n_neurons": 70, "bias_mean": 6}
OVERWRITTEN = ("when", "what", "spikes", "voltage", "traces", "weights", "identity_weights")
TENSORS = (*OVERWRITTEN, "current", "controls")


def stepper(backend="cpu"):
    made = Stepper([0, 1], params=LIVELY, backend=backend)
    made.set(cue=True, teacher=[0], gate=[0, 1], average=True, label=[1])
    return made


def advance(*steppers, steps=30):
    for one in steppers:
        for _ in range(steps):
            one.step()


def test_the_tensors_follow_the_state(native):
    made = stepper(native)
    held = made.traces, made.weights, made.identity_weights
    advance(made)
    state = made.state()
    for tensor, array in zip(
        held, (state.traces[:, 0], *state.readouts.swapaxes(0, 1)), strict=False
    ):
        assert array.any()
        np.testing.assert_array_equal(tensor.cpu(), array[..., :21])


def test_the_hebbian_rule_written_in_torch_is_the_kernels():
    built_in, own = stepper(), stepper()
    own.set(cue=True)
    for _ in range(30):
        advance(built_in, own, steps=1)
        error = torch.tensor([1.0, 0.0]) - own.when
        own.weights += 10 * error[..., None] * own.traces[:, None]
    assert own.weights.abs().max() > 1
    torch.testing.assert_close(own.weights, built_in.weights)


@pytest.mark.parametrize("name", TENSORS)
@pytest.mark.parametrize(
    "move", [torch.Tensor.share_memory_, lambda tensor: setattr(tensor, "data", tensor.clone())]
)
def test_a_moved_tensor_is_reported_and_put_back(name, move):
    made, twin = stepper(), stepper()
    advance(made, twin)
    for next_call in (made.step, made.state):
        move(tensor := getattr(made, name))
        with pytest.raises(InputError, match=f"{name} had been moved"):
            next_call()
        advance(made, twin)
        assert_same_bits(made.state(), twin.state())
        assert tensor.equal(getattr(twin, name))


def test_a_resized_tensor_is_reported_and_put_back():
    made = stepper()
    made.current.resize_(70)
    with pytest.raises(InputError, match="current had been moved or resized"):
        advance(made)
    assert made.current.shape == (2, 70)


@pytest.mark.parametrize("name", OVERWRITTEN)
def test_a_gradient_through_an_overwritten_tensor_raises(name):
    made, factor = stepper(), torch.ones((), requires_grad=True)
    loss = (factor * getattr(made, name)).sum()
    for other in set(TENSORS) - {name}:
        getattr(made, other).mul_(True)
    loss.backward(retain_graph=True)  # writes to the others do no harm
    made.step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.parametrize("op", ["run_program", "step"])
def test_the_ops_raise_the_versions_of_what_they_write(op):
    backend, case = backend_named("cpu"), Case.create()
    program = case.program[:, :1].copy() if op == "step" else case.program
    arguments = case.load(backend).arguments(case.start(), program, case.logs())
    getattr(backend.ops, op)(**arguments | ({} if op == "step" else {"budget": 1}))
    raised = {name for name, value in arguments.items() if getattr(value, "_version", 0)}
    assert raised >= {*State._fields, "when_log", "spike_log"}
    assert not raised & {"weights", "cells", "program"}


def test_an_optimiser_can_own_the_weights():
    made = stepper()
    made.set(cue=True)
    optimiser = torch.optim.SGD([made.weights.requires_grad_()], lr=1)
    for _ in range(30):
        made.step()
        optimiser.zero_grad()
        (-(made.weights * made.traces[:, None]).sum()).backward()
        optimiser.step()
    assert made.when.min() > 0.5


def test_what_is_made_in_inference_mode_works_outside_it():
    with torch.inference_mode():
        made = stepper()
        made.current = 3
    twin = stepper()
    for one in (made, twin):
        one.current[:] = 5
        advance(one)
        one.check_finite()
    assert_same_bits(made.state(), twin.state())


@pytest.mark.parametrize(("steps", "through_numpy"), [(1, False), (30, True)])
def test_a_pulse_that_overshoots_is_remembered_until_the_next_check(steps, through_numpy):
    made = stepper()
    current = made.current.numpy() if through_numpy else made.current
    for level, length in ((0, 3), (-100, steps), (0, 3)):
        current[:, :5] = level
        advance(made, steps=length)
    for one in (copy.deepcopy(made), made):
        with pytest.warns(UserWarning, match="overshoot"):
            one.check_finite()
    made.check_finite()


def test_a_copy_of_a_kept_tensor_is_the_copys_own():
    made = stepper()
    made.watched = made.voltage
    twin = copy.deepcopy(made)
    assert twin.watched is twin.voltage


def test_states_and_copies_wait_for_the_step_of_another_thread():
    made, inside, found = stepper(), threading.Event(), []
    launch = made._live._launch

    def slow_launch():
        inside.set()
        threading.Event().wait(0.1)
        launch()

    made._live._launch = slow_launch
    for look in (made.state, lambda: copy.copy(made).state()):
        inside.clear()
        (thread := threading.Thread(target=made.step)).start()
        inside.wait()
        found.append(int(look().counters[0, 0]))
        thread.join()
    assert found == [1, 2]


def test_a_tensor_outlives_its_stepper():
    made = stepper()
    voltage, expected, watch = made.voltage, made.voltage.clone(), weakref.ref(made)
    del made
    assert watch() is None
    gc.collect()
    assert voltage.equal(expected)


def test_an_identity_without_a_mean_is_noted():
    with pytest.warns(UserWarning, match="mean of no steps"):
        Stepper(params=LIVELY, backend="cpu").set(label=[0])
