"""What an experiment's analysis hands back, and the one rule that turns it into verdicts."""

import csv
import math
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import NamedTuple

from numpy.typing import ArrayLike

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.figures.style import Figure

RMSE_TOLERANCE = 0.2
SLOPE_TOLERANCE = 0.15
CORRELATION_TOLERANCE = 0.05
VERDICT_RULE = (
    "Each row has an accepted range. A value from the paper accepts "
    f"±{RMSE_TOLERANCE:.0%} for an RMSE, ±{SLOPE_TOLERANCE} for a slope and "
    f"±{CORRELATION_TOLERANCE} for a correlation; a claim in words accepts the range shown. "
    "A row holds if our 95% interval across seeds lies inside its range, differs if it lies "
    "outside, and is unclear if it crosses an edge. One seed gives no interval, so its value "
    "alone decides."
)
# The constants that the paper leaves open were searched for against these.
FITTED = ("fig4.end_", "fig7.hebbian", "fig7.force", "fig8.hebbian_trial")


class Score(NamedTuple):
    id: str
    meaning: str
    paper: str
    ours: Estimate
    accepted: tuple[float, float]
    fitted: bool = False

    @property
    def verdict(self) -> str:
        mean, low, high = self.ours
        if math.isnan(low):
            low = high = mean
        least, most = self.accepted
        if least < low and high < most:
            return "holds"
        return "differs" if high <= least or low >= most else "unclear"


class Table(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str | float, ...]]


@dataclass
class Findings:
    """`statistics` maps a description to the paper's value, if it gives one, and ours."""

    figure: Figure
    caption: str
    scores: list[Score]
    statistics: dict[str, tuple[float, Estimate]] = field(default_factory=dict)
    table: Table | None = None

    def add(self, description: str, per_seed: ArrayLike, paper: float = math.nan) -> None:
        self.statistics[description] = (paper, estimate(per_seed))


@cache
def paper_values() -> dict[str, str]:
    lines = files("meetcuda.paper").joinpath("paper-results.csv").read_text("utf-8").splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    return {row["id"]: row["value"] for row in rows}


def number(id: str, meaning: str, per_seed: ArrayLike, within: float | None = None) -> Score:
    """Against a value that the paper prints. Without `within`, it is an RMSE."""
    value = float(printed := paper_values()[id])
    margin = RMSE_TOLERANCE * value if within is None else within
    accepted = (value - margin, value + margin)
    return Score(id, meaning, printed, estimate(per_seed), accepted, id.startswith(FITTED))


def claim(
    id: str, meaning: str, per_seed: ArrayLike, above: float = -math.inf, below: float = math.inf
) -> Score:
    """Against something that the paper says in words."""
    if math.isfinite(above) and math.isfinite(below):
        wanted = f"between {above:g} and {below:g}"
    else:
        wanted = f"> {above:g}" if math.isfinite(above) else f"< {below:g}"
    return Score(id, meaning, wanted, estimate(per_seed), (above, below))
