"""What to fit, and how. The command line imports this, so it stays light."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Literal

from meetcuda.arguments import plain, switch, whole_number
from meetcuda.errors import InputError, check_known, option, spelled
from meetcuda.lab.trials.options import TrialOptions, as_options, entries, reaction_range

KINDS = ("rt", "probability", "choice")
_LISTS = ("fresh", "predictors", "covariates", "missing", "fit_where")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """What the participants did, and how to fit it.

    Args:
        response: A column, or in an events file the label of the responses' rows. Without one,
            the rates are those that best predict the sequence itself.
        kind: rt, probability or choice. Reaction times are fitted as their logarithms.
        of: The event whose probability is reported or chosen. For rt, only its trials are fitted.
            Leave it out for a choice among three or more events.
        given: Whether a probability or a choice comes before or after its trial's outcome.
        rt_range: The least and the greatest reaction time to fit, in the response's unit.
        rt_from: What a reaction time runs from; by default the event.
        missing: Values of the response that mark a miss, besides the usual codes such as -999.
        fit_where: Score only the trials with COLUMN=VALUE. The models still learn from all.
        skip: Leave out this many trials at the start of each fresh model.
        fresh: Columns, such as the session's, whose groups start afresh but share a person's rates.
        group: Fit one pair of rates for everyone. Each person keeps a regression of their own.
        baseline: For reaction times. With latency, the baseline knows a curve in the present
            latency, so a gain shows learning. With trend it does not, so a gain shows how much of
            the latency's effect a model explains.
        predictors: The regressors to fit, for the reservoir, delta, observer and previous;
            by default each model's usual ones.
        covariates: Columns that every model gets too. A column of text becomes dummy variables.
        trend: The degree of the baseline's polynomials in time; by default 2. With 0, the baseline
            knows neither a trend nor the place within a run.
        folds: How many stretches of consecutive trials the cross-validation has.
        grid: How many values of each rate to try, before the search between them.

    Examples:
        >>> meetcuda.FitOptions(response="RT", kind="rt", rt_range=(0.1, 1.5)).folds
        5
    """

    response: str | None = None
    kind: Literal["rt", "probability", "choice"] | None = None
    of: str | None = None
    given: Literal["before", "after"] = "before"
    rt_range: tuple[float, float] | None = None
    rt_from: Literal["event", "cue"] | None = None
    missing: Sequence[str] | None = None
    fit_where: Sequence[str] | None = None
    skip: int = 0
    fresh: Sequence[str] | None = None
    group: bool = False
    baseline: Literal["latency", "trend"] = "latency"
    predictors: Sequence[str] | None = None
    covariates: Sequence[str] | None = None
    trend: int | None = None
    folds: int = 5
    grid: int = 12

    def __post_init__(self) -> None:
        kind, given = plain(self.kind), plain(self.given)
        if kind is not None:
            check_known("kind", kind, KINDS)
        elif self.response is not None:
            raise InputError(f"say with {option('kind')} what the response is: {', '.join(KINDS)}")
        check_known("value of given", given, ("before", "after"))
        if given == "after" and kind not in ("probability", "choice"):
            raise InputError(f"{option('given', 'after')} is for a probability or a choice")
        if kind != "rt" and not (self.rt_range is None and self.rt_from is None):
            raise InputError(f"{option('rt_range')} and {option('rt_from')} are for reaction times")
        if self.rt_from is not None:
            check_known(f"value of {spelled('rt_from')}", plain(self.rt_from), ("event", "cue"))
        check_known("baseline", plain(self.baseline), ("latency", "trend"))
        values: dict[str, Any] = {
            "kind": kind,
            "given": given,
            "baseline": plain(self.baseline),
            "group": switch("group", self.group),
            "skip": whole_number("skip", self.skip),
            "trend": None if self.trend is None else whole_number("trend", self.trend, 0, 10),
            "folds": whole_number("folds", self.folds, 2, 100),
            "grid": whole_number("grid", self.grid, 3, 50),
            "rt_range": None if self.rt_range is None else reaction_range(self.rt_range),
            "rt_from": plain(self.rt_from),
        }
        named = (name for name in ("response", "of") if getattr(self, name) is not None)
        values |= {name: str(plain(getattr(self, name))) for name in named}
        values |= {n: entries(n, getattr(self, n)) for n in _LISTS}
        for name, value in values.items():
            object.__setattr__(self, name, value)


def split_options(
    fitting: FitOptions | None, reading: TrialOptions | None, options: dict[str, Any]
) -> tuple[FitOptions, TrialOptions]:
    own, theirs = ([field.name for field in fields(kind)] for kind in (FitOptions, TrialOptions))
    for name in options:
        check_known("option", name, own + theirs)
    if not isinstance(fitting, FitOptions | None):
        raise InputError(f"fitting is {fitting!r}, not a meetcuda.FitOptions")
    changes = {name: value for name, value in options.items() if name in own}
    rest = {name: value for name, value in options.items() if name not in own}
    return FitOptions(**(vars(fitting) if fitting else {}) | changes), as_options(reading, **rest)
