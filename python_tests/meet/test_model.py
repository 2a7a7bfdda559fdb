import numpy as np
import pytest
import xarray as xr

import meetcuda
from helpers import QUICK, RULES, TINY, assert_same_bits, own_network, quick_blocks, quick_run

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
