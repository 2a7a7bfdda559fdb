"""What the command line shows: a progress bar and a few tables."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager

from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TextColumn
from rich.table import Table
from rich.text import Text

from meetcuda.errors import MeetcudaError


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """A bar on stderr with the time left. It appears at the first report, after all checks."""
    columns = (*Progress.get_default_columns(), MofNCompleteColumn(), TextColumn("trials"))
    bar = Progress(*columns, console=Console(stderr=True), speed_estimate_period=120)
    task = bar.add_task("running", total=None)

    def report(done: int, total: int) -> None:
        if total == 0:
            return
        if not bar.live.is_started:
            bar.reset(task, total=total, completed=done)  # resumed trials are not speed
            bar.start()
        bar.update(task, completed=done)

    try:
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(*header, box=None)
    for row in rows:
        table.add_row(
            *(Text(f"{v:.3f}".replace("nan", "–") if isinstance(v, float) else str(v)) for v in row)
        )
    Console().print(table)


def fail_for_those_left_out(failures: Collection[str]) -> None:
    """The rest were written, but a script must not take that for the whole."""
    if failures:
        raise MeetcudaError(f"left out, for the reasons in the notes: {', '.join(failures)}")
