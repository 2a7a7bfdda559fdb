"""A quick kernel that fails gives way to the strided one, for that kind of work alone."""

from functools import cache, partial
from types import SimpleNamespace

import pytest
import torch

import meetcuda
from helpers import assert_same_bits, backend_named, quick_run
from meetcuda import BackendError, MeetcudaWarning
from meetcuda.backends import choose_backend, cuda, selfcheck
from meetcuda.backends.fallback import BackendWithFallback
from meetcuda.backends.selfcheck import Work
from shim_library import ShimBackend

REFUSED = "meetcuda: CUDA could not launch the kernel: too many resources"


class Card(BackendWithFallback):
    """The CPU kernel, with faults planted by kind of work and choice of kernel."""

    name = "card"

    def __init__(self, faults=()):
        backend_named("cpu")
        self.faults, self.ran = dict(faults), set()

    @property
    def ops(self):
        schema = torch.ops.meetcuda.step.default._schema

        def step(*values):
            self.run("step", **{a.name: v for a, v in zip(schema.arguments, values, strict=True)})

        step._schema = schema
        return SimpleNamespace(
            step=SimpleNamespace(default=step),
            **{op: partial(self.run, op) for op in ("run_program", "run_readouts")},
        )

    def run(self, op, **arguments):
        key = Work.of(op, arguments), arguments["instruction_set"]
        if (fault := self.faults.get(key)) not in (None, "wrong"):
            raise RuntimeError(fault)
        getattr(torch.ops.meetcuda, op)(**arguments | {"instruction_set": ""})
        self.ran.add(key)
        if fault:
            arguments["outputs"] += 1e-3


@pytest.fixture(autouse=True)
def one_case_for_each_work(monkeypatch):
    last = {case.work: case for case in selfcheck.cases()}
    monkeypatch.setattr(selfcheck, "cases", last.values)


@pytest.mark.parametrize("fault", ["wrong", REFUSED])
@pytest.mark.parametrize("work", Work)
def test_at_first_use(work, fault):
    card = Card({(work, ""): fault})
    with pytest.warns(MeetcudaWarning, match=f"quick kernel for {work} failed") as warned:
        card.check_kernels()
    card.ran.clear()
    selfcheck.check_against_cpu(card)
    assert len(warned) == 1
    assert card.ran == {(each, "strided" if each == work else "") for each in Work}


@pytest.mark.parametrize("work", Work)
def test_at_a_later_launch(work):
    card = Card()
    card.check_kernels()
    card.faults[work, ""] = REFUSED
    with pytest.warns(MeetcudaWarning, match="too many resources") as warned:
        selfcheck.check_against_cpu(card)
    assert (len(warned), card.strided) == (1, {work})


def test_in_the_middle_of_a_run():
    card = Card()
    card.budget = 100_000

    def fail_from_now_on(done, total):
        card.faults = {(Work.SMALL, ""): REFUSED} if done else {}

    with pytest.warns(MeetcudaWarning, match="small networks"):
        result = quick_run(6, backend=card, progress=fail_from_now_on)
    assert {(Work.SMALL, ""), (Work.SMALL, "strided")} <= card.ran
    assert_same_bits(result, quick_run(6, backend="cpu"))


def test_a_later_failure_of_the_strided_kernel_has_a_remedy():
    card = Card({(Work.SMALL, "strided"): REFUSED})
    card.strided = frozenset({Work.SMALL})
    with pytest.raises(BackendError, match=r"too many resources.*use the backend 'cpu'"):
        quick_run(backend=card)


def test_another_error_is_no_reason_to_fall_back():
    card = Card({(Work.SMALL, ""): "CUDA out of memory"})
    with pytest.raises(RuntimeError, match="out of memory"):
        card.check_kernels()
    assert (card.strided, card.fault) == (set(), None)


@pytest.mark.parametrize(
    ("fault", "message", "remembered"),
    [("wrong", "strided disagrees", True), (REFUSED, "strided kernel failed.*too many", False)],
)
def test_the_gpu_is_lost_if_the_strided_kernel_fails_too(monkeypatch, fault, message, remembered):
    card = Card({(Work.FORCE, ""): fault, (Work.FORCE, "strided"): fault})
    monkeypatch.setattr(cuda, "missing_for_cuda", list)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 0)
    monkeypatch.setattr(cuda, "CudaBackend", lambda index: card)
    monkeypatch.setattr(cuda, "_first_use", cache(cuda._first_use.__wrapped__))
    with pytest.raises(BackendError, match=message):
        choose_backend("cuda")
    card.faults.clear()
    if remembered:
        with pytest.raises(BackendError, match=message):
            choose_backend("cuda")
    else:
        assert choose_backend("cuda") is card


def test_a_user_can_rule_out_the_quick_kernels(monkeypatch):
    monkeypatch.setenv("MEETCUDA_KERNELS", "strided")
    (card := Card()).check_kernels()
    assert card.ran == {(work, "strided") for work in Work}
    monkeypatch.setenv("MEETCUDA_KERNELS", "stride")
    with pytest.raises(meetcuda.InputError, match=r"MEETCUDA_KERNELS.*did you mean 'strided'"):
        Card().check_kernels()


def test_the_real_launcher_on_the_shim():
    shim = type("Guarded", (BackendWithFallback, ShimBackend), {})()
    expected = quick_run(backend=shim)
    shim.controls.failing_kernel = shim.last_kernel().encode()
    with pytest.warns(MeetcudaWarning, match="pipelined"):
        assert_same_bits(quick_run(backend=shim), expected)
    assert shim.last_kernel() == "strided"
