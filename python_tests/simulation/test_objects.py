"""What a user passes, assigns, restores or copies takes effect or raises.

Names are found by inspection, so a new attribute or argument fails until it has a value here.
"""

import copy
import inspect
import json
import pickle
import warnings
from functools import cache

import numpy as np
import pytest
import torch

import meetcuda
from helpers import QUICK, assert_same_bits, own_network, quick_blocks
from meetcuda import InputError, Model, Parameters, Simulator, Stepper
from meetcuda.backends.layout import State
from meetcuda.model.parameters import FIXED_PARAMETERS
from meetcuda.simulation.attributes import SHARED_NAMES

KINDS = pytest.mark.parametrize("kind", [Model, Simulator, Stepper])
COPIERS = pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))]
)
LIVELY = {"n_neurons": 70, "bias_mean": 6}
USUAL = {
    Model: {"params": QUICK | LIVELY},
    Simulator: {"params": LIVELY, "inputs": 1, "outputs": 2},
    Stepper: {"params": LIVELY, "backend": "cpu"},
}
INPUTS = np.random.default_rng(0).normal(size=40)
OTHER = {
    "seed": 5,
    "seeds": [5],
    "rule": "force",
    "least_squares": True,
    "preset": "tuned",
    "params": LIVELY | {"noise_sd": 2},
    "parameters": Parameters(**QUICK | LIVELY, noise_sd=2),
    "readout": "linear",
    "network": own_network(70, pool_size=21),
    "networks": (own_network(70),),
    "backend": "cpu:portable",
    "threads": 1,
    "inputs": 2,
    "outputs": 3,
    "channels": 3,
    "events": ["B", "A"],
    "cues": ["tone"],
    "time_scale": 0.1,
    "blocks": 7,
    "trials": 7,
    "input_gain": 1.0,
    "input_weights": np.full((1, 70), 3.0),
    "weights": np.full((1, 2, 21), 2.0),
    "identity_weights": np.full((1, 2, 21), 2.0),
    "traces": np.ones((1, 21)),
    "when": [[5.0, 5.0]],
    "what": [[1.0, 1.0]],
    "spikes": np.ones((1, 70), bool),
    "voltage": 0.0,
    "current": 9.0,
    "controls": [0, 0, 1, 0, 0, 0, 0, -1, -1, -1],
}
# These change no bit of `advance`, so what shows that they took effect is named here.
SHOWN_BY = {
    "backend": lambda made: made._loaded[2].name if isinstance(made, Stepper) else made.backend,
    "threads": lambda made: made._threads,
    "time_scale": lambda made: made.time_scale,
    "cues": lambda made: made.cues,
}


def make(kind, **changes):
    return kind(**USUAL[kind] | changes)


def advance(made):
    """Run and learn for a little while, and give the bytes of what came of it."""
    if isinstance(made, Model):
        result = made.train(quick_blocks(2))
        return result.when.values.tobytes() + result.what.values.tobytes()
    if isinstance(made, Simulator):
        last, ones = np.arange(40) == 39, np.ones((40, made.outputs))
        inputs = np.tile(INPUTS[:, None], made.inputs)
        made.run(inputs, ones, average=~last, learn_identity=last, label=ones)
    else:
        for step in range(40):
            made.step()
            made.set(teacher=[0], gate=[0], average=True, label=[0] if step == 20 else None)
    return b"".join(array.tobytes() for array in made.state())


def trained(kind):
    advance(made := make(kind))
    return made


@cache
def second_stage(kind):
    return advance(trained(kind))


def public_names(kind):
    made = make(kind)
    attributes = {n for n in dir(made) if n[0] != "_" and not callable(getattr(made, n))}
    return attributes | set(inspect.signature(kind).parameters)


def test_every_public_name_is_known():
    names = set().union(*map(public_names, USUAL))
    assert names == set(OTHER) == SHARED_NAMES - set(Parameters.model_fields)


@KINDS
def test_every_argument_takes_effect(kind):
    for name in inspect.signature(kind).parameters:
        plain = {"params": None} if name == "network" else {}
        usual, changed = make(kind, **plain), make(kind, **plain | {name: OTHER[name]})
        shown = SHOWN_BY.get(name, advance)
        assert shown(changed) != shown(usual), name


@KINDS
def test_every_assignment_takes_effect_or_changes_nothing_and_raises(kind):
    taken = set()
    for name, value in (OTHER | {"noise_sd": 2, "learning_rate_when": 0}).items():
        made = trained(kind)
        try:
            setattr(made, name, value)
        except AttributeError as error:
            assert name in str(error)  # noqa: PT017
            assert advance(made) == second_stage(kind), name
        else:
            taken.add(name)
            shown = SHOWN_BY.get(name, advance)
            assert shown(copy.deepcopy(made)) == shown(made) != shown(trained(kind)), name
    expected = {
        Model: "seed rule parameters network events cues time_scale",
        Simulator: "input_weights weights identity_weights",
        Stepper: "weights identity_weights traces when voltage current controls",
    }
    assert taken == set(expected[kind].split())


@KINDS
@pytest.mark.parametrize("change", [{"bias_mean": 9}, {"feedback_gain": 0}, {"pool_share": 0.5}])
def test_whole_parameters_beside_a_network_are_those_that_drew_it(kind, change):
    p = Parameters(n_neurons=70, **change)
    make(kind, params=p, network=meetcuda.Network.draw(4, params=p))
    with pytest.warns(UserWarning, match=f"{next(iter(change))} has no effect"):
        make(kind, params=p, network=meetcuda.Network.draw(4, params={"n_neurons": 70}))


@KINDS
def test_a_method_is_not_hidden_by_a_value(kind):
    made, method = make(kind), "train" if kind is Model else "state"
    with pytest.raises(AttributeError, match=method):
        setattr(made, method, 1)
    setattr(made, method, lambda: "a stand-in")
    assert getattr(made, method)() == "a stand-in"


class Own:
    __slots__ = ()

    def __init__(self, decay):
        self.threads = "set before"
        super().__init__(**USUAL[type(self).__bases__[1]])
        self.noise_sd, self.slotted, self.history = "set after", decay, [self]


class OwnModel(Own, Model):
    __slots__ = ("slotted",)


class OwnSimulator(Own, Simulator):
    __slots__ = ("slotted",)


class OwnStepper(Own, Stepper):
    __slots__ = ("slotted",)


@COPIERS
@pytest.mark.parametrize("kind", [OwnModel, OwnSimulator, OwnStepper])
def test_a_copy_has_all_that_its_original_has_and_goes_its_own_way(kind, duplicate):
    advance(made := kind(0.9))
    made.note, made.noise_sd = "a free name", "the subclass's name"
    twin = duplicate(made)
    assert type(twin) is kind
    assert vars(twin).keys() == vars(made).keys()
    for name in ("threads", "noise_sd", "slotted", "note"):
        assert getattr(twin, name) == getattr(made, name)
    assert twin.history[0] is (made if duplicate is copy.copy else twin)
    assert advance(twin) == advance(made)
    with pytest.raises(AttributeError, match="bias_mean"):
        twin.bias_mean = 3


@pytest.mark.parametrize("kind", [Simulator, Stepper])
@pytest.mark.parametrize("change", [{"n_neurons": 69}, {"n_neurons": 71}, {"pool_share": 0.4}])
def test_a_state_of_other_sizes_is_refused(kind, change):
    advance(other := make(kind, params=LIVELY | change))
    own, state = trained(Simulator), other.state()
    for given in (state, state._replace(), pickle.loads(pickle.dumps(state)), State(*state)):
        with pytest.raises(InputError, match="neurons with"):
            own.restore(given)
    assert advance(own) == second_stage(Simulator)


def test_a_state_is_restored_from_plain_arrays_unless_they_are_damaged():
    state, own = trained(Simulator).state(), make(Simulator)
    own.restore(State(*map(torch.tensor, state)))
    assert advance(own) == second_stage(Simulator)
    with pytest.raises(InputError, match="counters"):
        own.restore(state._replace(counters=state.counters + 1))


UNUSUAL = {"filter_gain": 0.03, "rmse_ms": 20, "event_draw": "exact", "gated": False, "dt_ms": 0.5}
UNUSUAL |= {"inhibitory_c_min": -75, "forgetting": 0.95, "covariance_bound": 50}
UNUSUAL |= {"jitter_ms": 4, "baseline_ms": 4}


@pytest.mark.parametrize("name", Parameters.model_fields)
def test_a_models_new_parameter_runs_as_it_is_recorded(name):
    def assigned(model):
        with warnings.catch_warnings(record=True, action="always") as warned:
            model.parameters = {name: value}
        return any(name in str(warning.message) for warning in warned)

    def scores(result):
        return [result[each].values.tolist() for each in ("when", "what", "rmse", "observer_rmse")]

    blocks, new, used = quick_blocks(6), make(Model), trained(Model)
    value = UNUSUAL[name] if name in UNUSUAL else getattr(new.parameters, name) * 0.8 or 0.5
    assigned(new)
    with warnings.catch_warnings(action="ignore"):
        expected = meetcuda.run(blocks, params=USUAL[Model]["params"] | {name: value})
    assert_same_bits(new.train(blocks), expected)
    if name in FIXED_PARAMETERS:
        with pytest.raises(InputError, match=name):
            assigned(used)
        return
    is_unused, result = assigned(used), used.train(blocks)
    assert json.loads(result.settings)["parameters"][name] == value
    assert is_unused == (scores(result) == scores(trained(Model).train(blocks)))


@pytest.mark.parametrize(
    "given", [{"cue": [False, False]}, {"cue": 0.5}, {"average": "no"}, {"gate": {0: 0.5}}], ids=str
)
def test_a_switch_is_not_whatever_python_takes_for_true(given):
    stepper = meetcuda.Stepper([0, 1], params={"n_neurons": 20}, backend="cpu")
    stepper.set(cue=torch.tensor([True]), mark=np.float32(0), defer=None)
    with pytest.raises(meetcuda.InputError, match="must be"):
        stepper.set(**given)


def test_a_rule_that_is_changed_and_changed_back_loses_nothing():
    models = [meetcuda.Model(rule="force", params=QUICK) for _ in range(2)]
    for model in models:
        model.train(quick_blocks())
    models[0].rule = "hebbian"
    models[0].rule = "force"
    assert_same_bits(*(model.train(quick_blocks()) for model in models))
