"""The command line. Commands import what they need when they run, so that --help is quick."""

import io
import os
import sys
import warnings
from collections.abc import Sequence

from cyclopts import App, CycloptsError, Parameter

from meetcuda.cli import commands
from meetcuda.cli.check import check
from meetcuda.cli.fit import fit
from meetcuda.cli.info import info
from meetcuda.cli.regressors import regressors
from meetcuda.cli.trials import trials
from meetcuda.errors import BackendError, InputError, MeetcudaError, on_command_line
from meetcuda.version import __version__

BAD_INPUT, FAILED, INTERRUPTED = 2, 1, 130
LONGEST_MESSAGE = 1200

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
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # the terminal may lack a label's letters
    try:
        with on_command_line(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *where: _say(f"note: {message}")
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
