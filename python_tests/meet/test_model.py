from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import meetcuda
from helpers import QUICK, RULES, TINY, assert_same_bits, own_network, quick_blocks, quick_run
from meet_arrays import meet_as_arrays

LEARNED = ["rmse", "what", "when", "event", "observer_rmse"]


@pytest.mark.parametrize("rule", RULES)
def test_stages_with_a_save_between_equal_one_run(rule, tmp_path):
    model = meetcuda.Model(4, rule=rule, params=QUICK | {"noise_sd": 1})
    first = model.train(quick_blocks(3))
    model.save(tmp_path / "model")
    second = meetcuda.Model.load(tmp_path / "model").train(quick_blocks(4), backend="cpu:portable")
    blocks = quick_blocks(3) + quick_blocks(4)
    whole = meetcuda.run(blocks, seeds=4, rule=rule, params=QUICK | {"noise_sd": 1})
    assert_same_bits(xr.concat([first[LEARNED], second[LEARNED]], "trial"), whole[LEARNED])


def test_an_untrained_model_with_its_own_network_is_saved_whole(tmp_path):
    model = meetcuda.Model(network=own_network(9))
    model.save(tmp_path / "model")
    assert meetcuda.Model.load(tmp_path / "model").network.digest == model.network.digest
    with pytest.raises(meetcuda.InputError, match="exists"):
        model.save(tmp_path / "model")


def test_a_finished_checkpoint_gives_a_model(tmp_path):
    quick_run(seeds=[1, 2], preset="tuned", checkpoint=tmp_path)
    model = meetcuda.Model(2, preset="tuned", params=QUICK)
    model.train(quick_blocks())
    restored = meetcuda.Model.from_checkpoint(tmp_path, seed=2)
    assert_same_bits(restored.train(quick_blocks()), model.train(quick_blocks()))


def test_an_event_that_the_model_lacks_is_refused_and_changes_nothing():
    model = meetcuda.Model(params=QUICK)
    model.train(quick_blocks())
    with pytest.raises(meetcuda.InputError, match="'C' is not one of A, B"):
        model.train([meetcuda.Block({"C": 1}, {"C": 4})])
    assert model.trials == 3


def test_a_stepper_can_play_a_runs_trial(native):
    params = QUICK | {"jitter_ms": 0}
    expected = meetcuda.run([meetcuda.Block({"A": 0, "B": 1}, {"B": 20}, 1)], params=params)
    stepper = meetcuda.Stepper(params=TINY, backend=native)

    def advance(steps, **controls):
        stepper.set(**controls)
        outputs = []
        for _ in range(steps):
            stepper.step()
            outputs.append(stepper.when[0].tolist())
        return outputs

    advance(6)
    advance(10, cue=True)
    advance(20, gate=[0, 1], average=True)
    advance(10, gate=[1], teacher=[1], average=True)
    advance(9, gate=[1], average=True)
    advance(1, gate=[1], average=True, label=[1])
    advance(6)
    advance(10, cue=True)
    when = advance(39, average=True) + advance(1, average=True, read_identity=True)
    np.testing.assert_array_equal(when, expected.when[0, 0])
    np.testing.assert_array_equal(stepper.what.cpu(), expected.what[0])


def test_a_steppers_current_reaches_its_neuron(native):
    stepper = meetcuda.Stepper([0, 1], params=TINY, backend=native)
    stepper.current[1, 5] = 200
    stepper.step()
    assert stepper.spikes.nonzero().tolist() == [[1, 5]]
    stepper.current[0, 0] = float("nan")
    stepper.step()
    with pytest.raises(meetcuda.DivergenceError, match="seed 0: voltage"):
        stepper.check_finite()


def test_assigned_parameters_give_the_bits_of_a_block_with_them():
    changes = {"bias_mean": 5, "learning_rate_when": 3, "recurrent_gain": 6}
    model = meetcuda.Model(params=QUICK)
    model.train(quick_blocks())
    model.parameters = changes
    whole = meetcuda.run(
        [*quick_blocks(), replace(quick_blocks()[0], params=changes)], params=QUICK
    )
    assert_same_bits(model.train(quick_blocks())[LEARNED], whole[LEARNED].isel(trial=slice(3, 6)))


def test_an_untrained_model_becomes_the_one_that_it_is_told_to_be():
    model = meetcuda.Model(params=TINY)
    model.seed, model.rule, model.parameters = 3, "force", meetcuda.Parameters(**QUICK, bias_sd=2)
    assert_same_bits(
        model.train(quick_blocks()), quick_run(3, {"bias_sd": 2}, seeds=3, rule="force")
    )


def test_what_would_lose_a_network_or_its_learning_is_refused():
    model = meetcuda.Model(network=own_network(70), params=meetcuda.Parameters(**QUICK))
    model.train(quick_blocks())
    for name, value, message in (
        ("parameters", {"bias_mean": 3}, "not what seed 0 draws"),
        ("parameters", {"noise": 3}, "did you mean"),
        ("parameters", meetcuda.Parameters(), "A dict changes only"),
        ("network", own_network(71), "has learned on"),
        ("events", "ABC", "has learned 2 events"),
    ):
        with pytest.raises(meetcuda.InputError, match=message):
            setattr(model, name, value)
    with pytest.raises(meetcuda.InputError, match="while the model is being trained"):
        model.train(quick_blocks(), progress=lambda *_: setattr(model, "rule", "force"))


def test_the_weights_carry_over_to_another_rule():
    model = meetcuda.Model(params=QUICK)
    model.train(quick_blocks())
    for rule in ("force", "hebbian"):
        before, model.rule = model.simulator().weights, rule
        np.testing.assert_array_equal(model.simulator().weights, before)
        assert model.train(quick_blocks()).rule == model.simulator().rule == rule


def test_a_released_pickle_holds_all_that_a_model_needs():
    """Makes the calls that such a pickle holds, since the project loads no stored one."""
    model, rebuilt = meetcuda.Model(params=QUICK), meetcuda.Model.__new__(meetcuda.Model)
    model.train(quick_blocks())
    names = "parameters rule seed preset events cues time_scale network blocks trials _learned"
    rebuilt.__setstate__({name: getattr(model, name) for name in names.split()})
    assert_same_bits(rebuilt.train(quick_blocks()), model.train(quick_blocks()))


@pytest.mark.parametrize("rule", [*RULES, "eligibility"])
@pytest.mark.parametrize("cue", ["low", "high"])
def test_its_simulator_goes_on_with_the_same_bits(rule, cue):
    params = QUICK | {"stimulus_gain": 2, "noise_sd": 1, "bias_mean": 5}
    model = meetcuda.Model(3, rule=rule, params=params, cues=["low", "high"])
    for name in ("low", "high"):
        model.train(meetcuda.Schedule.from_sequence([("A", 6), ("B", 20)], "AB", cues=[name] * 2))
    simulator = model.simulator(cue)
    # The other rules are patterns of the trial, so only their predictions can be compared.
    learns = rule in ("hebbian", "force", "single")
    if not learns:
        model.parameters = {"learning_rate_when": 0}
    run = model.train(meetcuda.Schedule.from_sequence([("B", 20), None], "AB", cues=[cue] * 2))
    given = meet_as_arrays(run.isel(seed=0))
    tested = given.pop("tested")
    given["inputs"] = np.hstack([given["inputs"], given["teacher"]])
    if rule == "single":
        given["gate"][:] = given["gate"].any(axis=1, keepdims=True)
    given["gate"] &= learns
    out = simulator.run(**given)
    np.testing.assert_array_equal(out.outputs[0, tested].reshape(run.when.shape), run.when)
    assert run.when.std() > 0.01
    if rule != "single":
        np.testing.assert_array_equal(out.identity[:, tested & given["read_identity"]], run.what)


def test_a_simulator_needs_events_and_one_cue():
    with pytest.raises(meetcuda.InputError, match="no outputs yet"):
        meetcuda.Model(params=QUICK).simulator()
    model = meetcuda.Model(params=QUICK, events="AB", cues=["low", "high"])
    for cue, message in ((None, "choose one of the cues low, high"), ("hig", "did you mean")):
        with pytest.raises(meetcuda.InputError, match=message):
            model.simulator(cue)
    assert not model.simulator("high").weights.any()
