"""The command line. Commands import what they need when they run, so that --help is quick."""

import io
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from cyclopts import App, CycloptsError, Parameter

from meetcuda.cli import commands
from meetcuda.cli.check import check
from meetcuda.cli.fit import fit
from meetcuda.cli.info import info
from meetcuda.cli.regressors import regressors
from meetcuda.cli.trials import trials
from meetcuda.errors import (
    BackendError,
    InputError,
    MeetcudaError,
    MeetcudaWarning,
    on_command_line,
)
from meetcuda.storage.notes import condensed
from meetcuda.version import __version__

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
LONGEST_MESSAGE = 1200
SECONDS_BETWEEN_NOTES = 15

app = App(
    name="meetcuda",
    help="A spiking reservoir that learns what will happen, when, and how likely.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)
for command in (
    commands.run,
    commands.plot,
    commands.reproduce,
    trials,
    regressors,
    fit,
    commands.sweep,
    info,
    check,
):
    app.command(command)


def main(arguments: Sequence[str] | None = None) -> None:
    with _notes_last():
        _run(arguments)


@contextmanager
def _notes_last() -> Iterator[None]:
    """Holds notes back, so that an error comes first and those that repeat are given once."""
    held: list[str] = []
    lock, done = threading.Lock(), threading.Event()

    def say_held() -> None:
        with lock:
            for message in condensed(held.pop(0) for _ in range(len(held))):
                _say(f"note: {message}")

    def say_while_waiting() -> None:
        while not done.wait(SECONDS_BETWEEN_NOTES):
            say_held()

    # Someone who watches a long run may want to stop it on reading a note.
    if sys.stderr.isatty():
        threading.Thread(target=say_while_waiting, daemon=True).start()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", MeetcudaWarning, append=True)
            warnings.showwarning = lambda message, *where: held.append(str(message))
            yield
    finally:
        done.set()
        say_held()


def _run(arguments: Sequence[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal may lack a label's letters
    try:
        with on_command_line():
            app(arguments, exit_on_error=False, print_error=False)
    except (CycloptsError, InputError, BackendError) as error:
        _say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(FAILED)
    except (MeetcudaError, OSError) as error:
        _say(f"error: {error}")
        sys.exit(FAILED)
    except MemoryError:
        _say("error: out of memory; use fewer neurons, trials, seeds or threads, or record less")
        sys.exit(FAILED)
    except KeyboardInterrupt:
        _say("interrupted")
        sys.exit(INTERRUPTED)


def _say(message: str) -> None:
    if len(message) > LONGEST_MESSAGE:  # it quotes something huge
        message = f"{message[: LONGEST_MESSAGE // 2]} ... {message[-LONGEST_MESSAGE // 2 :]}"
    print(f"meetcuda: {message}", file=sys.stderr)
