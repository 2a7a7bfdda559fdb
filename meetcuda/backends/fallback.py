"""A quick kernel that is wrong, or cannot launch, gives way to the plain strided one."""

import os
import threading
from collections.abc import Callable
from typing import Any

from meetcuda.backends import selfcheck
from meetcuda.backends.native import NativeBackend
from meetcuda.backends.selfcheck import Work
from meetcuda.errors import BackendError, check_known, located, warn

QUICKEST, STRIDED = "", "strided"
# The ops begin with this when nothing has run, so that the same call can be made again.
_NOT_LAUNCHED = "meetcuda: CUDA could not"
_falling_back = threading.Lock()


class FixedChoice(NativeBackend):
    """A device's quickest kernels or its strided ones, with no fallback."""

    def __init__(self, backend: NativeBackend, choice: str) -> None:
        self.backend, self.device, self.instruction_set = backend, backend.device, choice
        self.name = f"{backend.name}, {choice}" if choice else backend.name

    @property
    def ops(self) -> Any:
        return self.backend.ops


class BackendWithFallback(NativeBackend):
    """Each kind of work falls back on its own, for the rest of the process.

    Attributes:
        strided: The kinds of work that the strided kernels do.
        fault: Why the device must not be used at all: they too gave wrong bits.
    """

    strided: frozenset[Work] = frozenset()
    fault: str | None = None

    def check_kernels(self) -> None:
        """Compare with the CPU, and fall back where that is needed."""
        if _strided_was_asked_for():
            self.strided = frozenset(Work)
        for work in Work:
            if work in self.strided:
                self._trust_strided(work)
            elif reason := _failure(FixedChoice(self, QUICKEST), work):
                self._fall_back(work, reason)

    def launch(self, op: str, arguments: dict[str, Any]) -> None:
        launch = super().launch
        self._attempt(
            Work.of(op, arguments),
            lambda: launch(op, arguments),
            lambda: launch(op, arguments | {"instruction_set": STRIDED}),
        )

    def prepare_step(self, arguments: dict[str, Any]) -> Callable[[], None]:
        quick = super().prepare_step(arguments)
        strided = super().prepare_step(arguments | {"instruction_set": STRIDED})
        return lambda: self._attempt(Work.STEPS, quick, strided)

    def _attempt(self, work: Work, quick: Callable[[], None], strided: Callable[[], None]) -> None:
        if work not in self.strided:
            try:
                return quick()
            except RuntimeError as error:
                self._fall_back(work, _launch_failure(error))
        try:
            return strided()
        except RuntimeError as error:
            raise BackendError(
                f"on {self.name}, the strided kernel for {work} failed ({_launch_failure(error)}); "
                "use the backend 'cpu', and please report this with the output of `meetcuda check`"
            ) from None

    def _fall_back(self, work: Work, reason: str) -> None:
        with _falling_back:
            if work in self.strided:
                return
            self._trust_strided(work, f"the quick kernel failed ({reason}), and ")
            self.strided |= {work}
        warn(
            f"on {self.name}, the quick kernel for {work} failed ({reason}), so the strided one "
            "does that work, more slowly and with the same results; please report this with the "
            "output of `meetcuda check`"
        )

    def _trust_strided(self, work: Work, before: str = "") -> None:
        """Wrong bits lose the device for good. A failure to launch may pass."""
        try:
            selfcheck.check_against_cpu(FixedChoice(self, STRIDED), work)
        except BackendError as error:
            self.fault = str(error)
            raise
        except RuntimeError as error:
            reason = selfcheck.first_line(error)
            raise BackendError(f"{before}the strided kernel failed ({reason})") from None


def _strided_was_asked_for() -> bool:
    """A kernel that crashes or hangs takes the card with it, so only the user can rule it out."""
    choice = os.environ.get("MEETCUDA_KERNELS") or "quickest"
    with located("MEETCUDA_KERNELS"):
        check_known("choice", choice, ("quickest", STRIDED))
    return choice == STRIDED


def _failure(backend: NativeBackend, work: Work) -> str | None:
    try:
        return selfcheck.first_difference(backend, work)
    except RuntimeError as error:
        return _launch_failure(error)


def _launch_failure(error: RuntimeError) -> str:
    """Any other error is no fault of the kernel's, or has left the device unusable."""
    if not str(error).startswith(_NOT_LAUNCHED):
        raise error
    return selfcheck.first_line(error)
