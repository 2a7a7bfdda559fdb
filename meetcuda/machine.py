"""The cores and memory that this process may use, under a batch system or in a container."""

import math
import os
import resource
from collections.abc import Iterator
from pathlib import Path

import psutil

MEMBERSHIP = Path("/proc/self/cgroup")
GROUPS = Path("/sys/fs/cgroup")


def core_count() -> int:
    """The cores that this process is pinned to, or its CPU quota if that is less."""
    pinned = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min([pinned or 1, *_core_quotas()])


def available_memory() -> int:
    """The bytes that this process can still take."""
    free = [int(psutil.virtual_memory().available), *_free_in_groups()]
    address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
    if address_space != resource.RLIM_INFINITY:
        free.append(address_space - psutil.Process().memory_info().vms)
    return max(0, min(free))


def _core_quotas() -> Iterator[int]:
    for group in _groups("cpu"):
        words = _words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():  # "max" and -1 stand for no quota
            yield max(1, math.ceil(int(words[0]) / int(words[1])))


def _free_in_groups() -> Iterator[int]:
    for group in _groups("memory"):
        limit = _words(group, "memory.max", "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            used = sum(map(int, _words(group, "memory.current", "memory.usage_in_bytes")))
            words = _words(group, "memory.stat")
            counts = dict(zip(words[::2], words[1::2], strict=False))
            # Cached files count as used, but the system gives them up when memory is needed.
            cached = sum(
                int(counts.get(f"total_{kind}", counts.get(kind, 0)))
                for kind in ("inactive_file", "active_file")
            )
            yield int(limit[0]) - max(0, used - cached)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of their parents, in either version."""
    try:
        lines = MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (GROUPS / controllers / part for part in (relative, *relative.parents))


def _words(group: Path, *names: str) -> list[str]:
    words = []
    for name in names:
        try:
            words += (group / name).read_text().split()
        except OSError:
            continue  # the other version's file, or no limit at this level
    return words
