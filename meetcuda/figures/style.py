"""One look for all figures, and saving them."""

import io
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes

from meetcuda.analysis.statistics import half_width
from meetcuda.errors import InputError
from meetcuda.storage.files import check_output, replacing

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#999999")
MARKERS = "os^DvPX*"
GREY = "#777777"
# How a block's own parameters and its interventions are marked, and how many are named.
MARKED: dict[str, Any] = {"facecolor": "none", "edgecolor": COLOURS[3], "hatch": "///", "lw": 0}
MAX_CHANGES = 4
FORMATS = (".png", ".pdf", ".svg")
STYLE: dict[Any, Any] = {
    "font.size": 11,
    "axes.titlesize": 12,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "legend.fontsize": 10,
    "figure.constrained_layout.use": True,
    "figure.titlesize": 15,
    "savefig.dpi": 130,
    "pdf.fonttype": 42,
}


class Figure(matplotlib.figure.Figure):
    """A notebook shows an ordinary Figure only once pyplot is in use. This one shows itself."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


Arguments = ParamSpec("Arguments")


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    @wraps(draw)
    def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Figure:
        with mpl.rc_context(STYLE):
            return draw(*arguments, **keywords)

    return wrapper


def plain(label: object) -> str:
    """A user's text, kept from being set as mathematics."""
    return str(label).replace("$", r"\$")


def seed_band(axes: Axes, x: Any, per_seed: np.ndarray, colour: str, **line: Any) -> Any:
    """The mean over seeds, in its 95% interval."""
    mean, margin = per_seed.mean(axis=0), half_width(per_seed)
    axes.fill_between(x, mean - margin, mean + margin, color=colour, alpha=0.2, linewidth=0)
    return axes.plot(x, mean, color=colour, **line)[0]


def seeds_note(count: int, intervals: bool = True) -> str:
    if count == 1:
        return "one seed"
    return f"mean of {count} seeds, 95% intervals" if intervals else f"mean of {count} seeds"


def check_figure_path(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in FORMATS:
        raise InputError(f"{path} must end in one of {', '.join(FORMATS)}")
    check_output(path, overwrite)


def save_figure(figure: Figure, *paths: Path) -> None:
    """Save a figure that is finished with: its layout is frozen."""
    # While a figure has a layout engine, each save draws it twice.
    with mpl.rc_context(STYLE | {"figure.constrained_layout.use": False}):
        if engine := figure.get_layout_engine():
            figure.set_dpi(STYLE["savefig.dpi"])  # the size of text depends on it
            engine.execute(figure)
            figure.set_layout_engine(None)
        for path in paths:
            with replacing(path) as temporary:
                figure.savefig(temporary, format=path.suffix[1:].lower())
