import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import meetcuda
from helpers import QUICK, RULES, assert_same_bits, own_network, quick_run
from meetcuda import InputError, Recording
from meetcuda.backends.reference import ReferenceBackend
from meetcuda.meet.job import Job
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretches import run_batch


def test_the_result_is_consistent_and_nothing_is_printed(capfd):
    result = quick_run(5, seeds=[3, 1])
    assert result.when.dims == result.prediction.dims == ("seed", "trial", "time", "channel")
    assert result.seed.values.tolist() == [3, 1]
    np.testing.assert_array_equal(result.prediction, result.when * result.what)
    by_hand = np.sqrt(((result.prediction - result.target) ** 2).mean(["time", "channel"]))
    np.testing.assert_allclose(result.rmse, by_hand, rtol=1e-5)
    assert all("units" in variable.attrs for variable in result.variables.values())
    assert capfd.readouterr() == ("", "")


def test_a_seed_gives_the_same_trials_under_every_rule():
    first, *others = (quick_run(10, rule=rule)[["event", "isi", "jitter"]] for rule in RULES)
    assert all(first.equals(other) for other in others)


def test_a_result_can_be_run_again():
    result = quick_run(seeds=[2, 5], preset="tuned", record=Recording(spikes=True, trials=[2]))
    assert_same_bits(meetcuda.rerun(result), result)


def test_eight_events(native):
    block = meetcuda.Block(dict.fromkeys("abcdefgh", 0.11), dict.fromkeys("abcdefgh", (4, 9)), 6)
    found, expected = (
        meetcuda.run([block], params=QUICK, rule="calibrated", backend=backend)
        for backend in (native, "cpu:portable")
    )
    assert found.sizes["channel"] == 8
    assert_same_bits(found, expected)


def test_progress_counts_every_trial():
    reports = []
    quick_run(250, seeds=range(2), progress=lambda *report: reports.append(report))
    assert (reports[0], reports[-1]) == ((0, 500), (500, 500))
    assert reports == sorted(reports)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "hebian"}, "did you mean 'hebbian'"),
        ({"preset": "tune"}, "did you mean 'tuned'"),
        ({"seeds": []}, "no seeds"),
        ({"seeds": [1, 1]}, "seed 1 is given twice"),
        ({"seeds": -1}, "whole number from 0"),
        ({"seeds": "9-0"}, "cannot read '9-0'"),
        ({"seeds": range(10**9)}, "limit of 1,000,000"),
        ({"threads": 0}, "threads is 0"),
        ({"record": True}, "not a meetcuda.Recording"),
        ({"record": Recording(spikes=True, neurons=[70])}, "cannot record neuron 70"),
        ({"record": Recording(spikes=True, trials=[0])}, "the trials are 1 to 3"),
        ({"trials": 10**6, "seeds": range(5000)}, r"needs about [\d,.]+ GB of memory"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, message):
    with pytest.raises(InputError, match=message):
        quick_run(progress=lambda *report: pytest.fail("it started"), **options)


def test_divergence_names_the_seed_the_trial_and_the_variable(backend):
    # With a above 2 / dt, forward Euler doubles the recovery variable every step.
    unstable = {"inhibitory_a_min": 3.5, "inhibitory_a_max": 3.5}
    message = r"seed 7, trial \d: (voltage|recovery) left the finite range"
    with pytest.raises(meetcuda.DivergenceError, match=message):
        quick_run(9, unstable, seeds=7, backend=backend)


def test_free_run_refuses_bad_steps_and_reports_divergence():
    with pytest.raises(InputError, match="steps is -1"):
        meetcuda.free_run(own_network(3), -1)
    with pytest.raises(meetcuda.DivergenceError, match="left the finite range"):
        meetcuda.free_run(own_network(3, a=5), 500)


@pytest.mark.parametrize("options", ["seeds=range(4)", "params={'n_neurons': 4000}, rule='force'"])
@pytest.mark.slow
def test_ctrl_c_ends_a_run_that_would_take_minutes(options):
    code = f"""
import meetcuda
try:
    block = meetcuda.Block({{'A': 1}}, {{'A': 30}}, 500_000)
    meetcuda.run([block], {options}, record=meetcuda.Recording(traces=False),
                 progress=lambda done, total: done and print('running', flush=True))
except KeyboardInterrupt:
    print('interrupted')
"""
    with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE, text=True) as child:
        try:
            assert child.stdout.readline().startswith("running")
            time.sleep(0.1)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0].endswith("interrupted\n")
        finally:
            child.kill()


def test_a_stop_is_heard_while_the_network_is_drawn():
    job, answers = Job(Setup.create("fig7", params={"n_neurons": 4000}), 0), [False, True, True]
    backend = ReferenceBackend("")
    backend.load = lambda *arguments: pytest.fail("it went on to load the network")
    run_batch([job], backend, answers.pop)
    assert (answers, job.done) == ([], 0)


def test_paper_rmse_is_the_mean_of_each_channels_over_the_whole_trial():
    result = quick_run(seeds=[0, 1], params={"rmse_ms": 10})
    squares = (result.prediction.astype(float) - result.target) ** 2
    np.testing.assert_allclose(result.paper_rmse, np.sqrt(squares.mean("time")).mean("channel"))
    bare = quick_run(seeds=[0, 1], record=meetcuda.Recording(traces=False))
    assert bare.paper_rmse.equals(result.paper_rmse)
