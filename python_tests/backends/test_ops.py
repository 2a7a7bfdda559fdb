"""The ops, called directly: they pass opcheck, and refuse whatever could go out of bounds."""

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st

from helpers import Case, backend_named
from meetcuda.backends.layout import Counter, Signals
from meetcuda.backends.program import Column

REFUSAL = (ValueError, RuntimeError)
CASE = Case.create("force", n_neurons=40)


def arguments_for(backend, op="run_program"):
    program = CASE.program.copy() if op == "run_program" else CASE.program[:, 4:5].copy()
    arguments = CASE.load(backend).arguments(CASE.start(), program, CASE.logs())
    arguments["current"] = arguments["scratch"].new_zeros(1, 1, CASE.shape.width)
    # Each tensor gets an allocation of its own exact size, so a sanitizer sees any overrun.
    arguments = {k: v.clone() if torch.is_tensor(v) else v for k, v in arguments.items()}
    return arguments | ({"budget": 2**40} if op == "run_program" else {})


def assert_refused(backend, arguments, message, op="run_program"):
    before = arguments["neurons"].clone()
    with pytest.raises(REFUSAL, match=message):
        getattr(backend.ops, op)(**arguments)
    assert torch.equal(arguments["neurons"], before)


TENSORS = [k for k, v in arguments_for(backend_named("cpu")).items() if torch.is_tensor(v)]


@pytest.fixture(params=["cpu", "shim", "cuda"])
def device(request):
    return backend_named(request.param)


@pytest.mark.parametrize("name", ["cpu", "cuda"])
@pytest.mark.parametrize("op", ["run_program", "step"])
@pytest.mark.slow
def test_opcheck(name, op):
    backend = backend_named(name)
    arguments = arguments_for(backend, op)
    arguments["scratch"].zero_()
    results = torch.library.opcheck(
        getattr(backend.ops, op).default,
        tuple(arguments[a.name] for a in getattr(backend.ops, op).default._schema.arguments),
    )
    assert set(results.values()) == {"SUCCESS"}


@pytest.mark.parametrize("op", ["run_program", "step"])
def test_wrong_tensors(device, op):
    for name in TENSORS:
        good = arguments_for(device, op)
        tensor = good[name]
        assert_refused(device, good | {name: tensor.double()}, f"{name} must be", op)
        assert_refused(device, good | {name: tensor[None]}, f"{name} must have", op)
        assert_refused(device, good | {name: torch.cat([tensor, tensor])}, "has shape", op)
        shifted = torch.cat([tensor.flatten()[:1], tensor.flatten()])[1:].view(tensor.shape)
        assert_refused(device, good | {name: shifted}, f"{name} must be aligned", op)
        if tensor.numel() > 1:
            strided = torch.stack([tensor, tensor], dim=-1)[..., 0]
            assert_refused(device, good | {name: strided}, f"{name} must be contiguous", op)
        if name not in ("noise_key", "probe_log"):
            assert_refused(device, good | {name: tensor[..., :-1].clone()}, f"{name} has shape", op)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("n_neurons", 0),
        ("n_neurons", 2**32 + 40),
        ("pool_size", 41),
        ("pool_size", -1),
        ("budget", 0),
    ],
)
def test_wrong_numbers(device, name, value):
    assert_refused(device, arguments_for(device) | {name: value}, name)


@pytest.mark.parametrize(
    ("column", "value"),
    [
        ("steps", -1), ("flags", 64), ("flags", 256), ("flags", -256),
        ("inputs", 8), ("inputs", -1), ("teacher", 4), ("gate", -1),
        ("restore", 4), ("label", 256), ("when_at", 2**31 - 1), ("when_at", -2), ("what_at", 3),
        ("probe_at", 10**6), ("probe_at", -7),
    ],
)  # fmt: skip
def test_wrong_rows(device, column, value):
    arguments = arguments_for(device)
    arguments["program"][0, 9, Column[column.upper()]] = value
    assert_refused(device, arguments, f"program row 9 of network 0: .*{column}")


@pytest.mark.parametrize(
    ("counter", "value"), [("ROW", -1), ("ROW", 31), ("ROW_STEP", 999), ("CLOCK", -1)]
)
def test_wrong_position(device, counter, value):
    arguments = arguments_for(device)
    arguments["counters"][0, Counter[counter]] = value
    assert_refused(device, arguments, "counters of network 0")


def with_optional(backend):
    """Sparse weights only where the backend takes them."""
    case = Case.create("force", n_neurons=1024, connection_density=0.01, pool_share=0.03)
    logs, shape = case.logs(), case.shape
    steps, bins = logs.when_log.shape[1], -(-logs.when_log.shape[1] // 7)
    sizes = [
        (3, shape.width),
        (steps, 3),
        (steps, 2),
        (steps, 2),
        (bins, shape.pool_width),
        (bins, shape.width),
    ]
    signals = Signals(*(np.ones((1, *size), np.float32) for size in sizes), bin=7)
    arguments = case.load(backend).arguments(case.start(), case.program, logs, signals)
    return {k: v.clone() if torch.is_tensor(v) else v for k, v in arguments.items()} | {
        "budget": 2**40
    }


def test_wrong_optional_tensors(device):
    good = with_optional(device)
    for name in (*Signals._fields[: Signals._fields.index("bin")], "row_starts"):
        if good[name] is not None:
            assert_refused(device, good | {name: good[name][:, :-1].clone()}, "has shape")
    assert_refused(device, good | {"signal_weights": None}, "go together")
    assert_refused(device, good | {"bin": 0}, "bin is 0")
    assert_refused(device, good | {"bin": 6}, "trace_log has shape")


def test_wrong_patterns_and_copies():
    cpu = backend_named("cpu")
    good = arguments_for(cpu) | {
        "weight_index": torch.zeros(1, dtype=torch.int32),
        "row_patterns": torch.zeros(CASE.program.shape[:2], dtype=torch.int32),
        "pattern_currents": torch.zeros(1, 2, CASE.shape.width),
        "pattern_silenced": torch.zeros(1, 2, CASE.shape.width, dtype=torch.bool),
    }
    for name in ("row_patterns", "pattern_currents", "pattern_silenced"):
        assert_refused(cpu, good | {name: good[name][..., :-1].clone()}, "has shape")
        assert_refused(cpu, good | {name: None}, "go together")
    for name, value in (("row_patterns", 2), ("row_patterns", -2), ("weight_index", 1)):
        assert_refused(cpu, good | {name: good[name] + value}, f"{name} is {value}, outside")
    patterns = {name: value for name, value in good.items() if "pattern" in name}
    assert_refused(cpu, arguments_for(cpu, "step") | patterns, "run_program alone", "step")


@pytest.mark.parametrize("garbled", ["row_starts", "synapses"])
def test_any_sparse_rows_run_in_bounds(garbled):
    cpu = backend_named("cpu")
    arguments = with_optional(cpu)
    raw = arguments[garbled].numpy().view(np.uint8)
    raw[:] = np.random.default_rng(0).integers(0, 256, raw.shape)
    cpu.ops.run_program(**arguments)
    assert arguments["counters"][0, Counter.SPIKES] > 0


def test_the_released_arguments_still_do_by_position(device):
    arguments, op = arguments_for(device), device.ops.run_program.default
    released = [arguments[a.name] for a in op._schema.arguments if not a.has_default_value()]
    assert len(released) == 26
    op(*released)
    assert arguments["counters"].cpu()[0, Counter.ROW] == CASE.program.shape[1]


def test_overlapping_tensors(device):
    arguments = arguments_for(device)
    assert_refused(device, arguments | {"neurons": arguments["scratch"][:, :4]}, "overlaps")


def test_unknown_instruction_set():
    cpu = backend_named("cpu")
    assert_refused(cpu, arguments_for(cpu) | {"instruction_set": "mmx"}, "mmx")


def test_an_empty_batch_does_nothing(device):
    good = arguments_for(device)
    assert device.ops.run_program(**good | {name: good[name][:0] for name in TENSORS}) is None


@pytest.mark.parametrize("name", ["cpu:avx512", "cpu:avx2", "cpu:portable"])
@given(
    edits=st.lists(
        st.tuples(
            st.integers(0, 29),
            st.sampled_from(Column),
            st.integers(-2, 400) | st.sampled_from([-(2**31), 2**31 - 1]),
        ),
        max_size=3,
    ),
    seed=st.integers(0, 100),
)
def test_any_values_are_refused_or_run_in_bounds(name, edits, seed):
    backend = backend_named(name)
    arguments = arguments_for(backend) | {"budget": 3_000_000}
    for row, column, value in edits:
        arguments["program"][0, row, column] = value
    random = np.random.default_rng(seed)
    for garbled in ("probe_columns", "inhibitory", "scratch", "neurons", "cells"):
        raw = arguments[garbled].numpy().view(np.uint8)
        raw[:] = random.integers(0, 256, raw.shape)
    try:
        backend.ops.run_program(**arguments)
    except REFUSAL as error:
        refusal = str(error)
    else:
        refusal = None
    assert "program row" in refusal if refusal else arguments["counters"][0, Counter.CLOCK] > 0
