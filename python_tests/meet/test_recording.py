import numpy as np
import pytest
import quantities as pq
from elephant.statistics import mean_firing_rate

import meetcuda
from helpers import assert_same_bits, quick_run
from meetcuda import Recording

LIVELY = {"bias_mean": 6}
EVERYTHING = Recording(spikes=True, variables=["voltage", "recovery", "synaptic_current"])


def test_recording_is_off_by_default_and_changes_nothing():
    plain, recorded = quick_run(), quick_run(record=EVERYTHING)
    assert "spike_time" not in plain
    assert_same_bits(recorded[list(plain.data_vars)], plain)


def test_each_spike_is_a_reset_of_the_voltage():
    result = quick_run(params=LIVELY, record=EVERYTHING).isel(seed=0)
    reset = meetcuda.Network.draw(0, params={"n_neurons": 70}).c.astype(np.float32)
    trial, phase, step, neuron = np.nonzero(result.voltage.values == reset)
    assert len(trial) > 100
    np.testing.assert_array_equal(result.spike_trial, trial + 1)
    np.testing.assert_array_equal(result.spike_phase, phase)
    np.testing.assert_array_equal(result.spike_time, result.recorded_time.values[step])
    np.testing.assert_array_equal(result.spike_neuron, neuron)


def test_chosen_neurons_and_trials_are_a_part_of_the_whole(native):
    chosen = Recording(spikes=True, variables=["recovery"], neurons=[69, 3], trials=[3, 1])
    part = quick_run(params=LIVELY, seeds=[0, 1], record=chosen, backend=native)
    whole = quick_run(params=LIVELY, seeds=[0, 1], record=EVERYTHING)
    assert part.recovery.equals(whole.recovery.sel(neuron=[3, 69], recorded_trial=[1, 3]))
    kept = whole.spike_neuron.isin([3, 69]) & whole.spike_trial.isin([1, 3])
    np.testing.assert_array_equal(part.spike_time, whole.spike_time[kept])


def test_elephant_works_on_the_neo_export():
    result = quick_run(params=LIVELY, seeds=[0, 1], record=EVERYTHING)
    segments = meetcuda.to_neo(result, seed=1).segments
    assert [segment.annotations["phase"] for segment in segments] == ["train", "test"] * 3
    rates = [mean_firing_rate(train).rescale(pq.Hz) for s in segments for train in s.spiketrains]
    spikes, seconds = int((result.spike_seed == 1).sum()), result.sizes["recorded_time"] / 1000
    assert np.sum(rates) * seconds == pytest.approx(spikes)
    np.testing.assert_array_equal(segments[1].analogsignals[0].magnitude, result.voltage[1, 0, 1])


def test_export_without_a_recording_says_how_to_get_one():
    with pytest.raises(meetcuda.InputError, match="holds no recording"):
        meetcuda.to_neo(quick_run())
