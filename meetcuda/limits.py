"""The sizes past which meetcuda refuses at once."""

import os
from pathlib import Path

import psutil

from meetcuda.errors import InputError

MAX_NEURONS = 20_000
MAX_TRIALS = 1_000_000
MAX_SEEDS = 1_000_000
MAX_SWEEP_RUNS = 1_000_000
MAX_EVENTS = 8
MAX_PHASE_MS = 1_000_000
MAX_FILE_BYTES = 100_000_000


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} is more than the limit of {limit:,}")


def core_count() -> int:
    """The cores this process may use, which under Slurm are fewer than the machine has."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def available_memory() -> int:
    """Free bytes, within the limit of any container or batch job."""
    return min([int(psutil.virtual_memory().available), *_control_group_limits()])


def _control_group_limits() -> list[int]:
    try:
        groups = Path("/proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    limits = []
    for _, controller, group in (line.split(":", 2) for line in groups):
        name = {"": "memory.max", "memory": "memory.limit_in_bytes"}.get(controller)
        for folder in (Path(group), *Path(group).parents) if name else ():
            try:
                limits.append(int(Path(f"/sys/fs/cgroup/{controller}{folder}/{name}").read_text()))
            except (OSError, ValueError):
                continue  # no limit at this level
    return limits


def check_memory(needed: int, advice: str) -> None:
    available = available_memory()
    if needed > available:
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of memory and "
            f"{available / 1e9:,.1f} GB is available; {advice}"
        )
