"""The sizes past which meetcuda refuses at once. docs/long-runs.md lists them."""

from meetcuda.errors import InputError
from meetcuda.machine import available_memory

MAX_NEURONS = 20_000
MAX_TRIALS = 1_000_000
MAX_BLOCKS = 100_000
MAX_SEEDS = 1_000_000
MAX_SWEEP_RUNS = 1_000_000
MAX_SWEEP_SETTINGS = 100_000
MAX_EVENTS = 8
MAX_CUES = 64
MAX_INTERVENTIONS = 64
MAX_SIGNALS = 256
MAX_PHASE_MS = 1_000_000
MAX_FILE_BYTES = 100_000_000
MAX_TOML_BYTES = 2_000_000
MAX_LINES = 2_000_000
MAX_COLUMNS = 5_000
MAX_CELLS = 10_000_000


def check_limit(what: str, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{count:,} {what} is more than the limit of {limit:,}")


def check_memory(needed: int, advice: str) -> None:
    available = available_memory()
    if needed > available:
        raise InputError(
            f"this needs about {needed / 1e9:,.1f} GB of memory and "
            f"{available / 1e9:,.1f} GB is available; {advice}"
        )
