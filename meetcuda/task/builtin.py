"""The paper's schedules."""

from meetcuda.model.streams import Purpose, permutation, stream
from meetcuda.task.blocks import Block
from meetcuda.task.schedule import Schedule

Condition = tuple[float, tuple[int, int]]
"""p(A), and the latencies of A and B in ms."""

A_FIRST, B_FIRST = (30, 90), (90, 30)
LATENCY_SWEEP = ((30, 120), (60, 90), (90, 60), (120, 30))
FIG8_CONDITIONS: tuple[Condition, ...] = tuple(
    (p, isi) for p in (0.0, 0.2, 0.5, 0.8, 1.0) for isi in LATENCY_SWEEP
)
# The paper shuffles with seed 42 but does not print the order, so this one is our own.
FIG8_ORDER = tuple(
    int(index)
    for repeat in range(3)
    for index in permutation(stream(42, Purpose.BLOCK_ORDER, repeat), len(FIG8_CONDITIONS))
)


def two_events(name: str, *conditions: Condition) -> Schedule:
    blocks = (
        Block({"A": p, "B": round(1 - p, 12)}, {"A": isi[0], "B": isi[1]}) for p, isi in conditions
    )
    return Schedule(tuple(blocks), name)


_CONDITIONS: dict[str, list[Condition]] = {
    "fig4a": [(0.5, A_FIRST)],
    "fig4f": [(0.5, (60, 60))],
    "fig4g": [(0.5, B_FIRST)],
    "fig4h": [(0.8, A_FIRST)],
    "fig4i": [(1.0, A_FIRST)],
    "fig5a": [(0.5, A_FIRST), (0.5, B_FIRST)],
    "fig5b": [(0.8, A_FIRST), (0.8, B_FIRST)],
    "fig5c": [(1.0, A_FIRST), (1.0, B_FIRST)],
    "fig5d": [(1.0, A_FIRST), (0.0, A_FIRST)],
    "fig5e": [(0.8, A_FIRST), (0.2, A_FIRST)],
    "fig5f": [(0.6, A_FIRST), (0.4, A_FIRST)],
    "fig6a": [(0.8, A_FIRST), (0.2, A_FIRST), (0.8, B_FIRST), (0.2, B_FIRST)],
    "fig6b": [(0.8, A_FIRST), (0.8, B_FIRST), (0.2, A_FIRST), (0.2, B_FIRST)],
    "fig6c": [(1.0, isi) for isi in LATENCY_SWEEP],
    "fig7": list(zip((0.8, 0.2, 0.8, 0.2), LATENCY_SWEEP, strict=True)),
    "fig8": [FIG8_CONDITIONS[index] for index in FIG8_ORDER],
}
SCHEDULES = {name: two_events(name, *conditions) for name, conditions in _CONDITIONS.items()}
