"""A block's own parameters, and interventions within its trials."""

import json
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, strategies as st

import meetcuda
from helpers import QUICK, RULES, assert_same_bits, own_network
from meetcuda import Block, Intervention
from meetcuda.meet.job import Job
from meetcuda.meet.result import build_result
from meetcuda.meet.setup import Setup
from meetcuda.meet.stretches import run_batch
from meetcuda.storage.schema import stored_schedule
from meetcuda.task.blocks import SAME_IN_ALL_BLOCKS

PARAMS = QUICK | {"bias_mean": 6}
PLAIN = Block({"A": 0.5, "B": 0.3}, {"A": 6, "B": 20}, 6)
EVERYTHING = meetcuda.Recording(True, ["voltage", "trace"], weights=True)
LIGHT = Intervention(neurons=range(5, 40), window_ms=(-3, 17), silence=True)
PULSE = Intervention(neurons="excitatory", window_ms=(2, 12), after="event", current=7.5)
BLIND = Intervention(window_ms=(0, 8), after="event", gate=0.25)
DRUG = {"learning_rate_when": 20, "bias_mean": 8, "noise_sd": 1, "recurrent_gain": 9}
STUDY = [PLAIN, replace(PLAIN, params=DRUG, interventions=[LIGHT, PULSE, BLIND]), PLAIN]


def run(blocks, params=None, **options):
    return meetcuda.run(blocks, params=PARAMS | (params or {}), **options)


def with_(*interventions, **options):
    return run(replace(PLAIN, interventions=interventions), record=EVERYTHING, **options)


def spikes(result):
    """(trials, phases, time, neurons), for the first seed."""
    found = np.zeros(result.voltage.shape[1:], bool)
    step = (result.spike_time - result.recorded_time[0]).astype(int)
    found[result.spike_trial - 1, result.spike_phase, step, result.spike_neuron] = True
    return found


@pytest.mark.parametrize("rule", [*RULES, "eligibility"])
@pytest.mark.parametrize(
    "sham",
    [
        Intervention(window_ms=(-4, 13), current=0.0),
        Intervention(window_ms=(1, 9), after="event", gate=1.0),
        Intervention(silence=False),
        # These two do cut the rows, at every kind of place.
        Intervention(neurons=[], window_ms=(-12, 33), silence=True),
        Intervention(neurons=[], window_ms=(-7, 13), after="event", current=3.0),
    ],
    ids=str,
)
def test_a_sham_changes_no_bit(sham, rule):
    assert_same_bits(with_(sham, rule=rule), with_(rule=rule))


@pytest.mark.parametrize("name", sorted(set(meetcuda.Parameters.model_fields) - SAME_IN_ALL_BLOCKS))
def test_one_block_with_a_parameter_is_a_run_with_it(name):
    usual = getattr(meetcuda.Parameters(**PARAMS), name)
    others = {"filter_gain": 0.05, "event_draw": "exact", "gated": False, "forgetting": 0.95}
    value = others[name] if name in others else usual + 2 if name.endswith("_ms") else 0.9 * usual
    value = 1 if value == 0 and name != "gated" else value
    rule = {"eligibility_ms": "eligibility"}.get(name, "hebbian")
    rule = "force" if name in ("force_gain", "forgetting", "covariance_bound") else rule
    assert_same_bits(
        run(replace(PLAIN, params={name: value}), rule=rule), run(PLAIN, {name: value}, rule=rule)
    )


def test_a_change_leaves_earlier_blocks_alone_and_ends_with_its_block():
    changed, plain = (run(blocks, record=EVERYTHING) for blocks in (STUDY, [PLAIN] * 3))
    first = {"trial": slice(0, 6), "recorded_trial": slice(0, 6)}
    for name in ("when", "weights", "voltage"):
        assert changed.isel(first)[name].equals(plain.isel(first)[name])
    assert not changed.when[0, 6].equals(plain.when[0, 6])
    frozen = replace(PLAIN, params={"learning_rate_when": 0, "learning_rate_what": 0})
    weights = run([PLAIN, frozen, PLAIN], record=EVERYTHING).weights[0]
    moved = (weights.diff("trial") != 0).any(["pathway", "channel", "pool_neuron"])
    assert moved.values.tolist() == [True] * 5 + [False] * 6 + [True] * 6


@pytest.mark.filterwarnings("ignore:.*outside the trial")
@given(
    start=st.integers(-16, 40),
    length=st.integers(0, 56),
    after=st.sampled_from(["cue", "event"]),
    phase=st.sampled_from(["train", "both"]) | st.just("test"),
)
def test_exactly_the_chosen_neurons_and_steps_are_held(start, length, after, phase):
    if after == "event":
        start, phase = min(start, 39), phase.replace("test", "train")
    end = start + length if after == "event" else min(start + length, 40)
    chosen = {"neurons": [0, 7, 69], "after": after, "phase": phase}
    result = with_(Intervention(window_ms=(start, end), silence=True, **chosen)).isel(seed=0)
    time = result.recorded_time
    if after == "event":
        onset = result.isi.rename(trial="recorded_trial").reset_coords(drop=True)
        time = (time - onset).where(result.phase == "train")
    expected = (time >= start) & (time < end) & result.neuron.isin(chosen["neurons"])
    expected = expected & ((result.phase == phase) | (phase == "both"))
    assert ((result.voltage == -70) == expected).all()


@pytest.mark.parametrize("group", ["excitatory", "inhibitory", "pool", None])
def test_a_silenced_group_does_not_spike_under_any_drive(group):
    network = meetcuda.Network.draw(0, params=PARAMS)
    inhibitory = (network.weights < 0).any(axis=1)
    groups = {"excitatory": ~inhibitory, "inhibitory": inhibitory, "pool": np.arange(70) < 21}
    fired = spikes(with_(Intervention(neurons=group, silence=True), Intervention(current=200.0)))
    assert (fired.any(axis=(0, 1, 2)) == ~groups.get(group, np.ones(70, bool))).all()


def test_currents_add_and_act_as_a_bias_does():
    cells = {"a": 0.02, "b": 0.2, "c": -60, "d": 4, "weights": np.eye(9), "cue_weights": 0}
    no_pause = {name: value for name, value in QUICK.items() if name != "n_neurons"} | {
        "jitter_ms": 0
    }

    def voltage(bias, *interventions):
        network = meetcuda.Network.from_arrays(bias=bias, **cells)
        block = replace(PLAIN, interventions=interventions)
        return meetcuda.run(block, params=no_pause, network=network, record=EVERYTHING).voltage

    twice = Intervention(neurons=range(4), current=2.0)
    assert voltage(3, twice, twice, Intervention(current=1.0)).equals(voltage([8] * 4 + [4] * 5))


def test_a_factor_on_the_gate_acts_as_the_rate_does():
    doubled = with_(Intervention(gate=4.0), Intervention(gate=0.5))
    assert_same_bits(doubled, with_(params={"learning_rate_when": 20}))
    shut_late = with_(Intervention(window_ms=(10, 99), after="event", gate=0.0))
    assert_same_bits(shut_late, with_(params={"gate_after_event": 0}))


@pytest.mark.filterwarnings("ignore:.*only at the trial's end")
@pytest.mark.parametrize("rule", ["hebbian", "force", "eligibility"])
def test_every_kernel_gives_the_same_bits(native, rule):
    blocks = [replace(block, trials=2) for block in STUDY]
    blocks[1] = replace(blocks[1], params={"noise_sd": 1, "feedback_gain": 1})
    for record in (EVERYTHING, None):
        options = {"rule": rule, "record": record, "seeds": [0, 1]}
        assert_same_bits(run(blocks, backend=native, **options), run(blocks, **options))


def test_the_reference_agrees():
    block = replace(STUDY[1], trials=1, params={"bias_mean": 8})
    ours, theirs = (run(block, record=EVERYTHING, backend=name) for name in ("cpu", "reference"))
    assert (spikes(ours) == spikes(theirs)).all()
    for name in ("trace", "weights"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=1e-4)


def test_runs_whose_changes_differ_share_a_batch_and_one_copy_of_the_weights(native):
    schedules = [STUDY, [PLAIN], STUDY[::-1][1:], [replace(PLAIN, trials=2, params=DRUG), PLAIN]]
    jobs = [Job(Setup.create(s, params=PARAMS), seed) for s in schedules for seed in (0, 1)]
    kernel = native.load([job.member() for job in jobs], jobs[0].setup.shape)
    assert len(kernel.fixed["weights"]) == 2
    run_batch(jobs, native)
    for job in jobs:
        assert_same_bits(build_result([job], ""), run(job.setup.schedule, seeds=job.seed))


def test_stages_checkpoints_sweeps_and_files_keep_the_changes(tmp_path):
    whole = run(STUDY)
    model = meetcuda.Model(params=PARAMS)
    staged = xr.concat([model.train(block).when for block in STUDY], "trial")
    assert staged.equals(whole.when)

    def interrupt(done, total):
        if done > 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(STUDY, checkpoint=tmp_path / "saves", progress=interrupt)
    assert_same_bits(run(STUDY, checkpoint=tmp_path / "saves"), whole)
    with pytest.raises(meetcuda.InputError, match="other settings"):
        run([PLAIN] * 3, checkpoint=tmp_path / "saves")

    meetcuda.sweep({"schedules": [meetcuda.Schedule(STUDY)], "params": PARAMS}, tmp_path / "sweep")
    assert meetcuda.open_sweep_run(tmp_path / "sweep").rmse.equals(whole.rmse)

    meetcuda.save_result(whole, tmp_path / "a.nc")
    loaded = meetcuda.load_result(tmp_path / "a.nc")
    block = stored_schedule(loaded).blocks[1]
    assert (block.params, block.interventions) == (DRUG, (LIGHT, PULSE, BLIND))
    assert loaded.attrs["changes"].startswith("block 2: bias_mean = 8, learning_rate_when = 20")
    assert_same_bits(meetcuda.rerun(loaded), whole)


def test_pictures_name_the_changes_and_take_traces():
    cues = dict.fromkeys("xy", meetcuda.Cue(PLAIN.p, PLAIN.isi))
    cued = Block(trials=30, cues=cues, params={"event_ms": 4}, interventions=[LIGHT])
    for result in (run(STUDY), run(cued)):
        schedule = meetcuda.plot(result).axes[0]
        assert "35 neurons silenced" in " ".join(t.get_text() for t in schedule.texts).replace(
            "\n", " "
        )
        assert (-3, 20) in [(box.get_y(), box.get_height()) for box in schedule.patches]
    for neurons in (None, [3, 20]):
        result = run(STUDY, record=meetcuda.Recording(variables=["trace"], neurons=neurons))
        figure = meetcuda.plot_raster(result, 7)
        assert "silenced" in figure.get_suptitle()
        assert (figure.axes[0].lines[0].get_ydata() == result.trace.values[0, 6, 0, :, 0]).all()


def test_a_block_is_scored_over_its_own_window():
    late = replace(PLAIN, isi={"A": 30, "B": 120})
    blocks = [late, replace(late, params={"event_ms": 60})]
    changed, plain = (meetcuda.run(b, params={"n_neurons": 30}) for b in (blocks, late))
    assert changed.rmse[:, :6].equals(plain.rmse)


def test_a_models_first_stage_can_be_run_again():
    first = meetcuda.Model(3, params=PARAMS).train(STUDY)
    assert_same_bits(meetcuda.rerun(first), first)


def test_a_setting_that_blocks_hide_is_named(tmp_path):
    grid = {"schedules": meetcuda.Schedule([STUDY[1]]), "params": QUICK, "grid": {"noise_sd": [0]}}
    with pytest.warns(meetcuda.MeetcudaWarning, match="every block sets its own"):
        meetcuda.sweep(grid, tmp_path / "sweep")
    (tmp_path / "blocks.csv").write_text("trials,p_A,isi_A,noise_sd\n2,0.8,6,5\n")
    with pytest.warns(meetcuda.MeetcudaWarning, match="'noise_sd' is ignored"):
        run(tmp_path / "blocks.csv")


def test_toml_says_the_same(tmp_path):
    plain = "[[block]]\np = { A = 0.5, B = 0.3 }\nisi = { A = 6, B = 20 }\ntrials = 6\n"
    own = """params = { learning_rate_when = 20, bias_mean = 8, noise_sd = 1, recurrent_gain = 9 }
        [[block.interventions]]
        neurons = "5-39"
        window_ms = [-3, "17 ms"]
        silence = true
        [[block.interventions]]
        neurons = "excitatory"
        window_ms = [2, 12]
        after = "event"
        current = 7.5
        [[block.interventions]]
        window_ms = [0, 8]
        after = "event"
        gate = 0.25
    """
    (tmp_path / "study.toml").write_text(plain * 2 + own + plain)
    assert Setup.create(tmp_path / "study.toml").key == Setup.create(STUDY).key


def test_a_plain_block_says_nothing_of_changes():
    blocks = json.loads(run(replace(PLAIN, params={})).attrs["settings"])["schedule"]["blocks"]
    assert set(blocks[0]) == {"trials", "p", "isi"}


def test_a_divergence_is_placed_in_its_trial():
    wild = replace(PLAIN, params={"inhibitory_a_min": 90, "inhibitory_a_max": 90})
    with pytest.raises(meetcuda.DivergenceError, match="trial 7:"):
        run([replace(PLAIN, interventions=[LIGHT]), replace(wild, interventions=[LIGHT, PULSE])])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Intervention(neurons="pool"), "needs a current"),
        (lambda: Intervention(current=1, silence=True), "feels no current"),
        (lambda: Intervention(neurons="pool", gate=0), "one signal"),
        (lambda: Intervention(phase="test", gate=0), "has no gate"),
        (lambda: Intervention(window_ms=(-9, 0), gate=0), "before the cue's end"),
        (lambda: Intervention(gate=-1), "0 or more"),
        (lambda: Intervention(current=float("nan")), "not a number"),
        (lambda: Intervention(after="event", phase="test", current=1), "no event"),
        (lambda: Intervention(window_ms=(9, 3), current=1), "a start and then an end"),
        (lambda: Intervention(neurons=[True, False], current=1), "flatnonzero"),
        (lambda: Intervention(neurons=[-1], current=1), "no neuron -1"),
        (lambda: Intervention(neurons="inhibit", current=1), "did you mean 'inhibitory'"),
        (lambda: with_(Intervention(neurons=[70], current=1)), "block 1: .* 0 to 69"),
        (lambda: with_(Intervention(window_ms=(0, 41), current=1)), "from -16 to 40 ms"),
        (lambda: with_(Intervention(window_ms=(0, 0.5), current=1)), "no multiple of dt_ms"),
        (lambda: replace(PLAIN, interventions=[{"gate": 0}]), "not a meetcuda.Intervention"),
        (lambda: replace(PLAIN, params={"n_neurons": 9}), "cannot change between blocks"),
        (lambda: replace(PLAIN, params={"noise": 9}), "did you mean 'noise_sd'"),
        (lambda: replace(PLAIN, params={"noise_sd": -1}), "noise_sd is -1"),
        (lambda: run(replace(PLAIN, params={"event_ms": 30})), "block 1: .*past the trial's end"),
        (lambda: meetcuda.run(STUDY[1], network=own_network(50)), "both excite and inhibit"),
        (lambda: meetcuda.run(replace(PLAIN, params=DRUG), network=own_network(9)), "was given"),
    ],
)
def test_what_cannot_take_effect_is_refused(make, message):
    with pytest.raises(meetcuda.InputError, match=message):
        make()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: with_(Intervention(current=-90.0)), "use silence=True"),
        (lambda: run(STUDY, rule="force"), "learning_rate_when has no effect"),
        (lambda: run(PLAIN, {"eligibility_ms": 50}), "eligibility_ms has no effect"),
        (lambda: run(PLAIN, {"gated": False, "gate_after_event": 0.2}), "still narrows"),
        (lambda: run(PLAIN, {"gate_after_event": 0.2}, rule="offline"), "still narrows"),
        (lambda: with_(Intervention(window_ms=(0, 9), gate=0), rule="eligibility"), "trial's end"),
        (lambda: with_(BLIND, rule="eligibility"), "trial's end"),
        (lambda: with_(*[Intervention(current=-40.0)] * 2), "use silence=True"),
        (lambda: with_(replace(PULSE, window_ms=(34, 50))), "outside the trial"),
        (lambda: with_(replace(BLIND, window_ms=(-30, -20))), "nothing is learned"),
        (lambda: with_(PULSE, params={"excitatory_share": 0}), "no such neurons"),
        (lambda: meetcuda.run(PLAIN, preset="stimulus", network=own_network(9)), "no stimulus"),
        (lambda: run(PLAIN, {"bias_mean": -80}, seeds=[0, 1]), "overshoot"),
    ],
)
def test_what_may_mislead_is_told_at_the_callers_line(make, message):
    with pytest.warns(meetcuda.MeetcudaWarning, match=message) as told:
        make()
    assert {warning.filename for warning in told} == {__file__}


def test_the_recorded_traces_are_what_the_readouts_see():
    record = replace(EVERYTHING, trials=[2, 9, 18])
    result = run(STUDY, record=record).isel(seed=0)
    assert result.when.equals(run(STUDY).when[0])
    traces = result.trace.sel(phase="test", recorded_time=slice(0, None))
    weights = result.weights.sel(pathway="when", trial=result.recorded_trial)
    logits = xr.dot(traces, weights, dim="pool_neuron")
    np.testing.assert_allclose(1 / (1 + np.exp(-logits)), result.when[[1, 8, 17]], atol=1e-6)
    # In both phases, each trace rises the step after its neuron's spike and at no other time.
    result = run(STUDY, record=EVERYTHING)
    r = result.trace.values[0]
    rise = r[:, :, 1:] - 0.5 * r[:, :, :-1]
    kicked = rise[:, :, 1:] - 0.95 * rise[:, :, :-1] > 0.01
    assert (kicked == spikes(result)[:, :, 1:-1, :21]).all()
    some = run(STUDY, record=replace(EVERYTHING, neurons=[3, 20])).trace
    assert (some.sel(neuron=20) == result.trace.isel(pool_neuron=20)).all()
    with pytest.raises(meetcuda.InputError, match="neuron 21 has no trace"):
        run(PLAIN, record=replace(EVERYTHING, neurons=[21]))
