"""Every constant of the model and the task, and the named presets."""

import math
import reprlib
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    field_validator,
    model_serializer,
    model_validator,
)

from meetcuda.arguments import named, plain
from meetcuda.errors import InputError, check_known
from meetcuda.limits import MAX_NEURONS, MAX_PHASE_MS, check_limit

Share = Annotated[float, Field(ge=0, le=1)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Duration = Annotated[float, Field(gt=0, le=MAX_PHASE_MS)]
Pause = Annotated[float, Field(ge=0, le=MAX_PHASE_MS)]


class Parameters(BaseModel):
    """Every constant of the model and the task. The defaults are the `paper` preset.

    The model's page has a table of the fields, with each one's meaning and source. Passed as
    `params`, only the fields that you set replace the preset's.

    Examples:
        >>> meetcuda.Parameters(n_neurons=2000).pool_size
        600
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    n_neurons: Annotated[int, Field(ge=1)] = 1000
    excitatory_share: Share = 0.8
    excitatory_a_min: NonNegative = 0.01
    excitatory_a_max: NonNegative = 0.03
    excitatory_b_min: float = 0.1
    excitatory_b_max: float = 0.3
    excitatory_c_min: float = -65.0
    excitatory_c_max: float = -45.0
    excitatory_d_min: float = 2.0
    excitatory_d_max: float = 6.0
    inhibitory_a_min: NonNegative = 0.05
    inhibitory_a_max: NonNegative = 0.15
    inhibitory_b_min: float = 0.15
    inhibitory_b_max: float = 0.25
    inhibitory_c_min: float = -70.0
    inhibitory_c_max: float = -60.0
    inhibitory_d_min: float = 1.0
    inhibitory_d_max: float = 3.0
    connection_density: Share = 0.3
    recurrent_gain: NonNegative = 3.0
    inhibitory_scale: NonNegative = 4.0
    cue_gain: float = 10.0
    cue_mean: float = 1.0
    cue_sd: NonNegative = 0.0
    bias_mean: float = 1.0
    bias_sd: NonNegative = 4.0
    stimulus_gain: float = 0.0
    feedback_gain: float = 3.0
    feedback_density: Share = 0.1
    pool_share: Annotated[float, Field(gt=0, le=1)] = 0.3

    dt_ms: Annotated[float, Field(ge=0.5, le=2)] = 1.0
    tau_rise_ms: Positive = 2.0
    tau_decay_ms: Positive = 20.0
    filter_gain: Positive | None = None
    noise_sd: NonNegative = 0.0
    start_voltage: float = -65.0

    learning_rate_when: NonNegative = 10.0
    learning_rate_what: NonNegative = 2.0
    gated: bool = True
    gate_after_event: Share = 1.0
    force_gain: NonNegative = 10.0
    forgetting: Annotated[float, Field(ge=0.9, le=1)] = 1.0
    alpha_when: Positive = 10.0
    alpha_what: Positive = 10.0
    covariance_bound: Positive = 100.0

    jitter_ms: Pause = 200.0
    baseline_ms: Pause = 100.0
    cue_ms: Duration = 30.0
    post_cue_ms: Duration = 200.0
    event_ms: Duration = 30.0
    rmse_ms: Duration | None = None
    event_draw: Literal["independent", "exact"] = "independent"
    observer_forgetting: Share = 0.05

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
        return plain(value)

    @model_serializer(mode="wrap")
    def _as_released(self, dump: Any) -> dict[str, Any]:
        """Stored sweeps are known by their settings, so a later one is left out at its default."""
        return {k: v for k, v in dump(self).items() if (k, v) != ("gate_after_event", 1)}

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_limit("neurons (n_neurons)", self.n_neurons, MAX_NEURONS)
        for low in (name for name in type(self).model_fields if name.endswith("_min")):
            self._check_order(low, low.removesuffix("_min") + "_max")
        self._check_order("dt_ms", "tau_rise_ms")
        self._check_order("dt_ms", "tau_decay_ms")
        for name in ("jitter_ms", "baseline_ms", "cue_ms", "post_cue_ms", "event_ms"):
            self.steps(getattr(self, name), name)
        if self.rmse_ms is not None:
            self.steps(self.rmse_ms, "rmse_ms")
            self._check_order("rmse_ms", "post_cue_ms")
        if 1 / min(self.alpha_when, self.alpha_what) > self.covariance_bound:
            raise InputError("P would start at 1/alpha, which is above covariance_bound")
        return self

    def _check_order(self, low: str, high: str) -> None:
        if getattr(self, low) > getattr(self, high):
            raise InputError(
                f"{low} is {getattr(self, low):g}, more than {high}, {getattr(self, high):g}"
            )

    def steps(self, ms: float, name: str = "a time") -> int:
        """A time as a whole number of steps.

        Args:
            ms: The time, which must be a multiple of `dt_ms`.
            name: What to call it in an error.
        """
        count = round(ms / self.dt_ms)
        if not math.isclose(count * self.dt_ms, ms, rel_tol=1e-9):
            raise InputError(f"{name} is {ms:g} ms, which is no multiple of dt_ms, {self.dt_ms:g}")
        return count

    @property
    def pool_size(self) -> int:
        return max(1, round(self.pool_share * self.n_neurons))

    @property
    def kappa(self) -> float:
        return self.filter_gain or 1 / (self.tau_rise_ms * self.tau_decay_ms)

    @property
    def post_cue_steps(self) -> int:
        return self.steps(self.post_cue_ms)

    @property
    def onset_count(self) -> int:
        """How many steps an event can start at."""
        return self.post_cue_steps - self.steps(self.event_ms) + 1

    @property
    def lead_steps(self) -> int:
        """The baseline and the cue: the fixed stretch of a trial before cue offset."""
        return self.steps(self.baseline_ms + self.cue_ms)


_NAMES = list(Parameters.model_fields)
NETWORK_PARAMETERS = frozenset(_NAMES[: _NAMES.index("pool_share") + 1])
"""Those that only say how a network is drawn."""

_TUNED = {
    "excitatory_a_min": 0.005,
    "excitatory_c_min": -55.0,
    "tau_decay_ms": 8.0,
    "cue_mean": 2.3,
    "cue_sd": 0.85,
    "bias_mean": 5.0,
    "bias_sd": 1.0,
    "pool_share": 0.4,
    "learning_rate_what": 0.55,
}
PRESETS: Mapping[str, Mapping[str, Any]] = {
    "paper": {},
    "tuned": _TUNED,
    # A fast timing readout expects whichever latency came last. A slow one averages them.
    "steady": _TUNED | {"learning_rate_when": 0.1},
    # With the gate nearly shut once the event has come, the timing readout learns its hazard.
    "anticipation": _TUNED
    | {"feedback_gain": 0.0, "learning_rate_when": 0.04, "event_ms": 12.0, "gate_after_event": 0.2},
}
DEFAULT_RULES = {
    "paper": "hebbian",
    "tuned": "calibrated",
    "steady": "calibrated",
    "anticipation": "hebbian",
}
LOG_TIME_PRESETS = ("anticipation",)
"""Under these, real trials take the logarithmic time scale unless another is given."""

Overrides = Mapping[str, Any] | Parameters | None


def overrides(params: Overrides) -> dict[str, Any]:
    """The values that `params` sets. Of a `Parameters`, those are the ones it was given."""
    if isinstance(params, Parameters):
        return {name: getattr(params, name) for name in params.model_fields_set}
    given = {} if params is None else named("params", params, "names")
    return {name: plain(value) for name, value in given.items()}


def resolve(preset: str = "paper", params: Overrides = None) -> Parameters:
    """A preset with some of its values replaced. Numbers may be given as text."""
    preset = plain(preset)
    check_known("preset", preset, PRESETS)
    values = dict(PRESETS[preset])
    for name, value in overrides(params).items():
        check_known("parameter", name, Parameters.model_fields)
        values[name] = value
        if isinstance(value, bool) and name != "gated":
            raise InputError(f"{name} is {value}, but it is not a switch")
    try:
        return Parameters(**values)
    except ValidationError as error:
        raise InputError(explain(error)) from None


def explain(error: ValidationError) -> str:
    """pydantic's first complaint, as one line."""
    problem = error.errors()[0]
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    advice = problem["msg"].replace("Input", "it", 1)
    return f"{problem['loc'][0]} is {reprlib.repr(problem['input'])}; {advice}"
