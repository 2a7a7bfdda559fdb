"""What an experiment's analysis hands back, and the one rule that turns it into verdicts."""

import csv
import math
from dataclasses import dataclass, field
from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from meetcuda.analysis.statistics import Estimate, estimate
from meetcuda.figures.style import Figure
from meetcuda.model.parameters import Parameters
from meetcuda.task.builtin import FIG8_CONDITIONS, two_events
from meetcuda.task.scoring import block_targets, paper_rmse, rmse, rmse_steps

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
# And the gain of the preset `stimulus` against these.
STIMULUS_FITTED = ("fig7.hebbian", "fig7.force", "fig7.offline", "fig7.single")
# The measure was inferred after seeing these.
MEASURE_CHOSEN_ON = (*FITTED, "fig7.offline", "fig7.single", "fig8.force_trial")
MEASURE_ARGUMENT = (
    "The paper's Methods say that its RMSE runs to 150 ms after the cue and is averaged across "
    "both channels. Pooled over those 150 ms, which is our `rmse`, its numbers cannot be reached: "
    "one trial after a random switch its FORCE scores 0.195, when nothing is known of the new "
    "block, and the best constant prediction for those 20 conditions scores {pooled:.3f}. Taking "
    "each channel's RMSE over all 200 ms and then their mean, which is our `paper_rmse`, that "
    "prediction scores {own:.3f}. So we compare with the paper by `paper_rmse`. This is our "
    "inference, and it goes against the stated 150 ms. We made it after seeing the rows marked as "
    "chosen on, so their agreement does not confirm it."
)


def measure_argument() -> str:
    """With its two figures worked out from the paper's conditions."""
    schedule, p = two_events("conditions", *FIG8_CONDITIONS), Parameters()
    targets = block_targets(schedule, p)
    constant = np.broadcast_to(targets.mean(axis=0), targets.shape)
    pooled, own = rmse(constant, targets, rmse_steps(schedule, p)), paper_rmse(constant, targets)
    return MEASURE_ARGUMENT.format(pooled=pooled.mean(), own=own.mean())


class Score(NamedTuple):
    id: str
    meaning: str
    paper: str
    ours: Estimate
    accepted: tuple[float, float]
    fitted: bool = False
    below: tuple[int, int] | None = None
    """How many seeds fall below a value that the paper prints, and of how many."""

    @property
    def marks(self) -> str:
        """Why agreement in this row would confirm nothing."""
        chosen_on = self.id in paper_values() and self.id.startswith(MEASURE_CHOSEN_ON)
        marks = {"fitted": self.fitted, "chosen on": chosen_on}
        return ", ".join(mark for mark, applies in marks.items() if applies)

    @property
    def share_below(self) -> str:
        below, seeds = self.below or (0, 0)
        return f"{below / seeds:.0%} of {seeds}" if seeds > 1 else ""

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

    figure: Figure | None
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
    below = (int(np.less(per_seed, value).sum()), np.size(per_seed))
    return Score(id, meaning, printed, estimate(per_seed), accepted, id.startswith(FITTED), below)


def claim(
    id: str, meaning: str, per_seed: ArrayLike, above: float = -math.inf, below: float = math.inf
) -> Score:
    """Against something that the paper says in words."""
    if math.isfinite(above) and math.isfinite(below):
        wanted = f"between {above:g} and {below:g}"
    else:
        wanted = f"> {above:g}" if math.isfinite(above) else f"< {below:g}"
    return Score(id, meaning, wanted, estimate(per_seed), (above, below))
