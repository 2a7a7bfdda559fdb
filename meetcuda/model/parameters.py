"""Every constant of the model and the task, and the named presets."""

import math
import reprlib
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
    field_validator,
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


def _field(default: Any, source: str, meaning: str) -> Any:
    """The source is "stated" in the paper, "chosen" where it is silent, "ours", or a reading.

    docs/model.md explains each reading, and its table of parameters is made from these fields.
    """
    return Field(default, description=meaning, json_schema_extra={"source": source})


class Parameters(BaseModel):
    """Every constant of the model and the task. The defaults are the `paper` preset.

    Each field has a description and a source, which the model's page shows as a table. Passed as
    `params`, only the fields that you set replace the preset's.

    Examples:
        >>> meetcuda.Parameters(n_neurons=2000).pool_size
        600
        >>> meetcuda.Parameters.model_fields["event_ms"].description
        'how long an event lasts'
    """

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    n_neurons: Annotated[int, Field(ge=1)] = _field(1000, "stated", "the number of neurons, N")
    excitatory_share: Share = _field(0.8, "stated", "the share of neurons that are excitatory")
    excitatory_a_min: NonNegative = _field(0.01, "reading 1", "the least recovery rate, a")
    excitatory_a_max: NonNegative = _field(0.03, "reading 1", "the greatest recovery rate")
    excitatory_b_min: float = _field(0.1, "reading 1", "the least pull of v on the recovery, b")
    excitatory_b_max: float = _field(0.3, "reading 1", "the greatest such pull")
    excitatory_c_min: float = _field(-65.0, "reading 2", "the least voltage after a spike, c")
    excitatory_c_max: float = _field(-45.0, "reading 2", "the greatest such voltage")
    excitatory_d_min: float = _field(2.0, "reading 1", "the recovery's least jump at a spike, d")
    excitatory_d_max: float = _field(6.0, "reading 1", "its greatest jump")
    inhibitory_a_min: NonNegative = _field(0.05, "reading 1", "the least recovery rate, a")
    inhibitory_a_max: NonNegative = _field(0.15, "reading 1", "the greatest recovery rate")
    inhibitory_b_min: float = _field(0.15, "reading 1", "the least pull of v on the recovery, b")
    inhibitory_b_max: float = _field(0.25, "reading 1", "the greatest such pull")
    inhibitory_c_min: float = _field(-70.0, "stated", "the least voltage after a spike, c")
    inhibitory_c_max: float = _field(-60.0, "stated", "the greatest such voltage")
    inhibitory_d_min: float = _field(1.0, "reading 1", "the recovery's least jump at a spike, d")
    inhibitory_d_max: float = _field(3.0, "reading 1", "its greatest jump")
    connection_density: Share = _field(0.3, "stated", "the share of pairs in Ω; no self-loops")
    recurrent_gain: NonNegative = _field(3.0, "gain stated", "a weight is abs(N(0, 1)) × gain / √N")
    inhibitory_scale: NonNegative = _field(
        4.0, "chosen", "inhibitory weights are this much stronger, which balances the mean"
    )
    cue_gain: float = _field(10.0, "stated", "`w_cue` is gain × N(mean, sd²)")
    cue_mean: float = _field(1.0, "chosen", "the mean of the cue weights, before the gain")
    cue_sd: NonNegative = _field(0.0, "chosen", "their spread")
    bias_mean: float = _field(1.0, "stated", "the mean of the neurons' constant inputs")
    bias_sd: NonNegative = _field(4.0, "chosen", "their spread")
    stimulus_gain: float = _field(0.0, "reading 3", "an event's input, `w_stim`, is gain × N(0, 1)")
    feedback_gain: float = _field(3.0, "stated", "E is gain × U(0, 1), signed by the neuron's type")
    feedback_density: Share = _field(0.1, "chosen", "the share of E's entries that are not zero")
    pool_share: Annotated[float, Field(gt=0, le=1)] = _field(
        0.3, "stated", "the share of neurons, picked at random, that both readouts see"
    )

    dt_ms: Annotated[float, Field(ge=0.5, le=2)] = _field(
        1.0, "stated", "the time step, from 0.5 to 2; every time must be a multiple of it"
    )
    tau_rise_ms: Positive = _field(2.0, "stated", "the filter's rise time, τr")
    tau_decay_ms: Positive = _field(20.0, "stated", "the filter's decay time, τd")
    filter_gain: Positive | None = _field(None, "chosen", "the filter's κ; 1/(τr τd) if none")
    noise_sd: NonNegative = _field(0.0, "chosen", "normal input noise each step, not scaled by dt")
    start_voltage: float = _field(-65.0, "chosen", "the first v; u starts at b v, all else at 0")

    learning_rate_when: NonNegative = _field(10.0, "stated", "the timing readout's rate, η_when")
    learning_rate_what: NonNegative = _field(2.0, "stated", "the identity readout's rate, η_what")
    gated: bool = _field(True, "ours", "if false, the gate picks no channel, under any rule")
    gate_after_event: Share = _field(
        1.0, "ours", "how far the gate stays open once the event has ended, from 0 to 1"
    )
    eligibility_ms: Duration = _field(
        1000.0, "ours", "the decay time of the traces under the rule `eligibility`"
    )
    force_gain: NonNegative = _field(10.0, "reading 4", "FORCE's gain, for both readouts")
    forgetting: Annotated[float, Field(ge=0.9, le=1)] = _field(
        1.0, "stated", "FORCE's λ, from 0.9 to 1"
    )
    alpha_when: Positive = _field(10.0, "stated", "FORCE's P for timing starts as I/α")
    alpha_what: Positive = _field(10.0, "stated", "FORCE's P for identity starts as I/α")
    covariance_bound: Positive = _field(100.0, "ours", "the most that P's diagonal grows to")

    jitter_ms: Pause = _field(200.0, "stated", "the pause is uniform from 0 to this, in whole ms")
    baseline_ms: Pause = _field(100.0, "stated", "the quiet time between the pause and the cue")
    cue_ms: Duration = _field(30.0, "stated", "how long the cue lasts")
    post_cue_ms: Duration = _field(200.0, "stated", "the time after the cue, in which events come")
    event_ms: Duration = _field(30.0, "stated", "how long an event lasts")
    rmse_ms: Duration | None = _field(
        None, "stated", "the window of `rmse`; if none, 150, stretched to hold the latest event"
    )
    event_draw: Literal["independent", "exact"] = _field(
        "independent", "ours", "`exact` gives each block its shares to within a trial"
    )
    observer_forgetting: Share = _field(
        0.05, "ours", "the share of its counts that the observer drops each trial"
    )

    @field_validator("*", mode="before")
    @classmethod
    def _plain(cls, value: Any) -> Any:
        return plain(value)

    def __setstate__(self, state: dict[Any, Any]) -> None:
        """A pickle from an earlier release lacks the later fields."""
        defaults = {name: field.default for name, field in type(self).model_fields.items()}
        super().__setstate__(state | {"__dict__": defaults | state["__dict__"]})

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        check_limit("neurons (n_neurons)", self.n_neurons, MAX_NEURONS)
        for low in (name for name in type(self).model_fields if name.endswith("_min")):
            self._check_order(low, low.removesuffix("_min") + "_max")
        for decay_time in ("tau_rise_ms", "tau_decay_ms", "eligibility_ms"):
            self._check_order("dt_ms", decay_time)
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
FIXED_PARAMETERS = frozenset(
    {"n_neurons", "excitatory_share", "connection_density", "feedback_density", "pool_share"}
    | {"dt_ms", "post_cue_ms", "start_voltage", "alpha_when", "alpha_what"}
)
"""Those that set a shape, the wiring or the first state, and so cannot change once it has run."""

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
    # The paper says that events drive the reservoir in training. This gain is fitted to Figure 7.
    "stimulus": {"stimulus_gain": 0.4},
    "tuned": _TUNED,
    # A fast timing readout expects whichever latency came last. A slow one averages them.
    "steady": _TUNED | {"learning_rate_when": 0.1},
    # With the gate nearly shut once the event has come, the timing readout learns its hazard.
    "anticipation": _TUNED
    | {"feedback_gain": 0.0, "learning_rate_when": 0.04, "event_ms": 12.0, "gate_after_event": 0.2},
}
DEFAULT_RULES = {
    "paper": "hebbian",
    "stimulus": "hebbian",
    "tuned": "calibrated",
    "steady": "calibrated",
    "anticipation": "hebbian",
}
LOG_TIME_PRESETS = ("anticipation",)
"""Under these, real trials take the logarithmic time scale unless another is given."""

Overrides = Mapping[str, Any] | Parameters | None


def network_key(p: Parameters) -> tuple[Any, ...]:
    """Equal for parameters under which a seed draws the same network."""
    return tuple(getattr(p, name) for name in _NAMES if name in NETWORK_PARAMETERS)


def overrides(params: Overrides) -> dict[str, Any]:
    """The values that `params` sets. Of a `Parameters`, those are the ones it was given."""
    if isinstance(params, Parameters):
        return {name: getattr(params, name) for name in params.model_fields_set}
    given = {} if params is None else named("params", params, "names")
    return {name: plain(value) for name, value in given.items()}


def checked_overrides(params: Overrides) -> dict[str, Any]:
    """As `overrides`, with each value checked on its own. Numbers may be given as text."""
    values = overrides(params)
    for name, value in values.items():
        check_known("parameter", name, Parameters.model_fields)
        if isinstance(value, bool) and name != "gated":
            raise InputError(f"{name} is {value}, but it is not a switch")
        try:
            values[name] = _validator(name).validate_python(value)
        except ValidationError as error:
            raise InputError(explain(error, name)) from None
    return values


@cache
def _validator(name: str) -> TypeAdapter[Any]:
    annotation = Parameters.model_fields[name].rebuild_annotation()
    return TypeAdapter(annotation, config=ConfigDict(allow_inf_nan=False))


def resolve(preset: str = "paper", params: Overrides = None) -> Parameters:
    """A preset with some of its values replaced."""
    preset = plain(preset)
    check_known("preset", preset, PRESETS)
    try:
        return Parameters(**{**PRESETS[preset], **checked_overrides(params)})
    except ValidationError as error:
        raise InputError(explain(error)) from None


def explain(error: ValidationError, name: str | None = None) -> str:
    """pydantic's first complaint, as one line."""
    problem = error.errors()[0]
    if problem["type"] == "value_error":
        return str(problem["ctx"]["error"])
    advice = problem["msg"].replace("Input", "it", 1)
    return f"{name or problem['loc'][0]} is {reprlib.repr(problem['input'])}; {advice}"
