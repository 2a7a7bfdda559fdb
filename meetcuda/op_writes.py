"""Tells autograd which tensors the ops overwrite, so that a stale gradient raises an error.

Torch's stable ABI has no call that raises a tensor's version, so this is done from Python.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import torch

OPS = ("run_program", "step", "run_readouts")


@cache
def track_writes() -> torch.library.Library:
    """Call it once the ops are defined. The cache keeps the registration alive."""
    library = torch.library.Library("meetcuda", "IMPL")
    for name in OPS:
        op = getattr(torch.ops.meetcuda, name).default
        library.impl(op, _raising_versions(op), "ADInplaceOrView", with_keyset=True)
    return library


def _raising_versions(op: Any) -> Callable[..., None]:
    written = [place for place, argument in enumerate(op._schema.arguments) if argument.is_write]

    def kernel(keys: Any, *arguments: Any) -> None:
        # The dispatcher leaves off the last arguments if they have their defaults.
        given = [arguments[place] for place in written if place < len(arguments)]
        torch.autograd.graph.increment_version([one for one in given if one is not None])
        op.redispatch(keys & torch._C._after_ADInplaceOrView_keyset, *arguments)

    return kernel


def untracked(launch: Callable[[], None]) -> Callable[[], None]:
    """Without the detour through Python, for a caller that raises the versions itself."""

    def direct() -> None:
        with torch._C._AutoDispatchBelowADInplaceOrView():
            launch()

    return direct
