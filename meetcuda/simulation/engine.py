"""The one way to drive a batch. A task hands it programs, and reads their logs."""

from collections.abc import Callable, Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from meetcuda.backends import choose_backend
from meetcuda.backends.base import Backend
from meetcuda.backends.batch import Batch, Divergence
from meetcuda.backends.layout import BatchMember, Logs, Shape, Signals, State, diverged
from meetcuda.backends.program import Column
from meetcuda.errors import DivergenceError
from meetcuda.limits import check_memory
from meetcuda.model.network import Network, draw_network
from meetcuda.model.parameters import Parameters
from meetcuda.model.streams import noise_key
from meetcuda.simulation.overshoot import warn_of_overshoot

KeepGoing = Callable[[], bool]


def draw_member(
    p: Parameters, seed: int, network: Network | None = None, keep_going: KeepGoing = lambda: True
) -> BatchMember:
    return BatchMember(network or draw_network(p, seed, keep_going), p, noise_key(seed))


def backend_for(
    name: str | Backend, networks: int, threads: int, shape: Shape, stepped: bool = False
) -> Backend:
    """For networks that are all loaded at once, so they must fit in memory together."""
    chosen = choose_backend(name, networks, threads, shape, stepped)
    # A call that is undone or looked into holds the state twice more.
    each = shape.working_bytes + 2 * shape.state_bytes + chosen.extra_bytes(shape)
    check_memory(networks * each, "use fewer seeds or neurons")
    return chosen


class Stretch(NamedTuple):
    """A program for each network of a batch, with its signals and the logs that it fills."""

    program: np.ndarray
    logs: Logs
    signals: Signals | None = None


class Finished(NamedTuple):
    """A stretch that has run, with the batch's state before and after it."""

    batch: Batch
    stretch: Stretch
    before: State
    after: State
    diverged: Sequence[int]
    """The places of the networks whose state is no longer finite."""

    def divergence(self, index: int) -> Divergence:
        return self.batch.find_divergence(index, self.before, *self.stretch)

    def raise_if_diverged(self, place: Callable[[int, Divergence], str]) -> None:
        """`place` says which network that was and when, in the task's own terms."""
        if self.diverged:
            found = self.divergence(index := self.diverged[0])
            raise DivergenceError(left_the_range(place(index, found), found.variable))


def left_the_range(place: str, variable: str) -> str:
    return f"{place}: {variable} left the finite range"


def drive(
    batch: Batch,
    stretches: Iterable[Stretch],
    keep_going: KeepGoing = lambda: True,
    overlap: bool = False,
) -> Generator[Finished, None, None]:
    """Run each stretch. If `keep_going` turns false, the last whole one is the last given.

    Args:
        overlap: Run a stretch while the caller reads the last and makes the next. Close the
            generator when done with it.
    """
    wanted = True

    def run(stretch: Stretch) -> Finished | None:
        before = batch.state
        if not (keep_going() and batch.run(*stretch, lambda: wanted and keep_going())):
            return None
        if not (lost := diverged(batch.state)):
            cued = stretch.program[..., Column.INPUTS].any()
            warn_of_overshoot(batch.members, batch.state.synaptic_current, bool(cued))
        return Finished(batch, stretch, before, batch.state, list(lost))

    if not overlap:
        for stretch in stretches:
            if not (finished := run(stretch)):
                return
            yield finished
        return
    with ThreadPoolExecutor(1) as driver:
        running = (driver.submit(lambda s: run(s) if wanted else None, s) for s in stretches)
        try:
            for this, _queued in pairwise(chain(running, [None])):
                if not (this and (finished := this.result())):
                    return
                yield finished
        finally:
            wanted = False
