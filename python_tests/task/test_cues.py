"""Several cues, each with readouts of its own."""

from dataclasses import replace

import numpy as np
import pytest

import meetcuda
from helpers import QUICK, assert_same_bits, quick_blocks
from meetcuda import Block, Cue, InputError
from meetcuda.meet.setup import Setup

HIGH, LOW = (
    Cue({"A": 0.8, "B": 0.2}, {"A": 4, "B": 20}),
    Cue({"A": 0.1, "B": 0.6}, {"A": 26, "B": 10}),
)
BLOCK = Block(trials=6, cues={"high": HIGH, "low": LOW})
FOUR = {
    "a": Cue({"A": 0.8, "B": 0.2}, {"A": 30, "B": 90}),
    "b": Cue({"A": 0.2, "B": 0.8}, {"A": 120, "B": 60}),
    "c": Cue({"A": 0.5, "B": 0.5}, {"A": 90, "B": 30}),
    "d": Cue({"A": 0.6, "B": 0.2}, {"A": 60, "B": 120}),
}


def run(blocks=BLOCK, params=(), **options):
    return meetcuda.run(blocks, params=QUICK | dict(params), **options)


@pytest.mark.parametrize("rule", ["calibrated", "force"])
def test_every_backend(backend, rule):
    options = {"rule": rule, "record": meetcuda.Recording(weights=True)}
    found, expected = run(backend=backend, **options), run(backend="cpu:portable", **options)
    if backend.name.startswith("reference"):
        np.testing.assert_allclose(found.what, expected.what, atol=0.01)
    else:
        assert_same_bits(found, expected)


@pytest.mark.parametrize("rule", ["hebbian", "calibrated", "force", "offline"])
def test_what_follows_one_cue_never_reaches_anothers_readouts(rule):
    changed = replace(BLOCK, cues={"high": HIGH, "low": Cue({"B": 1}, {"B": 0})})
    one, other = (
        run(b, {"feedback_gain": 0}, rule=rule, seeds=0).isel(seed=0) for b in (BLOCK, changed)
    )
    high = one.cue.values == "high"
    assert 0 < high.sum() < len(high)
    for name in ("when", "what", "rmse", "observer_rmse"):
        np.testing.assert_array_equal(one[name][high], other[name][high])
        assert not np.array_equal(one[name][~high], other[name][~high])


@pytest.mark.parametrize("count", [2, 4])
@pytest.mark.slow
def test_interleaved_cues_learn_as_well_as_alone(count):
    cues, options = dict(list(FOUR.items())[:count]), {"preset": "tuned", "seeds": range(20, 26)}
    options["params"] = {"event_draw": "exact"}
    together = meetcuda.run(Block(trials=100 * count, cues=cues), **options)
    for name, cue in cues.items():
        own = together.rmse.values[together.cue.values == name].reshape(6, 100)
        alone = meetcuda.run(Block(cue.p, cue.isi), **options).rmse.values
        assert own[:, -50:].mean() == pytest.approx(alone[:, -50:].mean(), rel=0.15)


def test_one_cue_is_stored_and_keyed_as_none():
    (plain,) = quick_blocks()
    named = Block(trials=plain.trials, cues={"only": Cue(plain.p, plain.isi)})
    assert Setup.create(named).key == Setup.create(plain).key
    assert run(named).identical(run(plain))


def test_sixty_four_cues_with_their_shares():
    cues = {f"c{n}": Cue({"A": n / 63}, {"A": n % 30}) for n in range(64)}
    result = run(Block(trials=128, cues=cues), {"event_draw": "exact"}).isel(seed=0)
    assert set(np.unique(result.cue, return_counts=True)[1]) == {2}
    np.testing.assert_allclose(
        result.probability[:, 0], [int(c[1:]) / 63 for c in result.cue.values]
    )
    assert "6 of 64 cues" in meetcuda.plot(result).get_suptitle()
    with pytest.raises(InputError, match="limit of 64"):
        Block(cues=cues | {"more": HIGH})


def test_results_checkpoints_models_and_sweeps(tmp_path):
    options = {"rule": "force", "seeds": [0, 1]}
    result = run([BLOCK] * 2, checkpoint=tmp_path / "saves", **options)
    assert_same_bits(run([BLOCK] * 2, checkpoint=tmp_path / "saves", **options), result)
    meetcuda.save_result(result, tmp_path / "a.nc")
    assert meetcuda.rerun(meetcuda.load_result(tmp_path / "a.nc")).equals(result)

    model = meetcuda.Model(1, rule="force", params=QUICK)
    model.train(BLOCK)
    model.save(tmp_path / "model")
    assert meetcuda.Model.load(tmp_path / "model").train(BLOCK).rmse.equals(result.rmse[1:, 6:])

    grid = {"schedules": [[BLOCK] * 2], "rules": "force", "seeds": [0, 1], "params": QUICK}
    meetcuda.sweep(grid, tmp_path / "sweep")
    sweep = meetcuda.open_sweep(tmp_path / "sweep").squeeze()
    for name in ("cue", "rmse", "probability"):
        np.testing.assert_array_equal(sweep[name], result[name])


def test_a_selected_cue_holds_its_latest_values():
    result = run(replace(BLOCK, trials=12), seeds=[0, 1])
    low = meetcuda.select_cue(result, "low")
    expected = result.rmse.where(result.cue == "low").to_pandas().ffill(axis=1)
    np.testing.assert_array_equal(low.rmse, expected)
    assert low.probability.values.tolist() == [[0.1, 0.6]] * 12
    assert len(meetcuda.plot(result).axes) == 2 * len(meetcuda.plot(low).axes) - 1


FILES = {
    "a.csv": """block,cue,share,trials,p_A,isi_A,p_B,isi_B
1,high,,6,0.8,4,0.2,20
1,low,50%,6,0.1,26,0.6,10
""",
    "a.toml": """[[block]]
trials = 6
cues.low = { p = { A = 0.1, B = 0.6 }, isi = { A = 26, B = 10 }, share = "50%" }
cues.high = { p = { A = 0.8, B = 0.2 }, isi = { A = 4, B = 20 } }
""",
}


@pytest.mark.parametrize("name", FILES)
def test_schedule_files(name, tmp_path):
    (tmp_path / name).write_text(FILES[name])
    assert_same_bits(run(tmp_path / name), run())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Block(HIGH.p, HIGH.isi, cues={"a": HIGH}), "either p and isi, or cues"),
        (lambda: Block(cues={"a": replace(HIGH, share=0.3)}), "sum to 0.3"),
        (lambda: Block(cues={"a": HIGH.p}), "not a meetcuda.Cue"),
        (lambda: run([BLOCK, *quick_blocks()]), "every block"),
        (lambda: run(Block(cues={"a": FOUR["a"]})), r"isi\(B\) of a"),
        (lambda: meetcuda.select_cue(run(), "hihg"), "did you mean 'high'"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_case_of_a_cue_does_not_matter_in_a_table(tmp_path):
    (tmp_path / "a.csv").write_text(FILES["a.csv"] + "2,HIGH,,6,0.8,4,0.2,20")
    assert Setup.create(tmp_path / "a.csv").schedule.cues == ("high", "low")
