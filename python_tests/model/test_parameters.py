import numpy as np
import pytest

import meetcuda
from helpers import quick_run
from meetcuda.model.parameters import PRESETS, Parameters, resolve
from meetcuda.storage.schema import stored_parameters


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_neuron": 5}, "did you mean 'n_neurons'"),
        ({"n_neurons": 0}, "n_neurons is 0"),
        ({"n_neurons": 10.5}, "n_neurons is 10.5"),
        ({"n_neurons": True}, "not a switch"),
        ({"n_neurons": 20_001}, "limit of 20,000"),
        ({"dt_ms": 0.25}, "dt_ms is 0.25"),
        ({"dt_ms": 3}, "dt_ms is 3"),
        ({"dt_ms": 2, "cue_ms": 31}, "cue_ms is 31 ms, which is no multiple of dt_ms"),
        ({"dt_ms": 2, "tau_rise_ms": 1}, "more than tau_rise_ms"),
        ({"bias_mean": float("nan")}, "bias_mean is nan"),
        ({"bias_mean": "high"}, "bias_mean is 'high'"),
        ({"pool_share": 1.5}, "pool_share is 1.5"),
        ({"excitatory_a_min": 0.5}, "more than excitatory_a_max"),
        ({"rmse_ms": 300}, "more than post_cue_ms"),
        ({"alpha_when": 1e-4}, "above covariance_bound"),
        ([1, 2], "must map names to values"),
    ],
)
def test_a_bad_value_is_named(params, message):
    with pytest.raises(meetcuda.InputError, match=message):
        resolve("paper", params)


def test_values_may_be_text_or_numpy_and_replace_the_presets():
    p = resolve("tuned", {"n_neurons": "200", "bias_sd": np.float32(2), "gated": "false"})
    assert (p.n_neurons, p.bias_sd, p.gated, p.tau_decay_ms) == (200, 2, False, 8)


OTHER_VALUES = {
    "filter_gain": 0.05, "rmse_ms": 20, "event_draw": "exact", "gated": False, "dt_ms": 0.5,
    "forgetting": 0.95, "covariance_bound": 0.11,
}  # fmt: skip
FORCE_ONLY = ("force_gain", "forgetting", "alpha_when", "alpha_what", "covariance_bound")


@pytest.mark.parametrize("name", Parameters.model_fields)
def test_every_parameter_has_an_effect(name):
    rule = "eligibility" if name == "eligibility_ms" else "hebbian"
    options = {"rule": "force" if name in FORCE_ONLY else rule, "trials": 6}
    base = {"forgetting": 0.99, "bias_mean": 4}
    usual = quick_run(params=base, **options)
    if name in OTHER_VALUES:
        value = OTHER_VALUES[name]
    elif name.endswith("_ms") or name == "n_neurons":
        value = getattr(stored_parameters(usual), name) + 2
    else:
        value = 0.9 * getattr(Parameters(), name) or 1
    assert not quick_run(params=base | {name: value}, **options).equals(usual)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_dump_gives_the_same_parameters_under_any_preset(preset):
    assert resolve(preset, Parameters().model_dump()) == Parameters()


def test_every_parameter_has_a_meaning_and_a_source():
    for field in Parameters.model_fields.values():
        assert len(field.description.split()) >= 2
        assert field.json_schema_extra["source"]
