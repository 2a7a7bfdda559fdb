import html
import math
import re

import numpy as np
import pandas as pd
import pytest

import meetcuda
from meetcuda.analysis.statistics import Estimate
from meetcuda.model.parameters import PRESETS
from meetcuda.paper import conclusions, hypotheses
from meetcuda.paper.experiments import EXPERIMENTS, UNCHANGED
from meetcuda.paper.findings import Score, number, paper_values
from meetcuda.paper.runs import Runs
from meetcuda.storage.schema import stored_parameters

SMALL = {"n_neurons": 60, "jitter_ms": 0, "baseline_ms": 0}


def reproduce(names, folder, **options):
    reports = []
    scores = meetcuda.reproduce(names, folder, progress=lambda *r: reports.append(r), **options)
    return scores.set_index("id"), reports[-1][0]


@pytest.mark.slow
def test_figure_3_and_running_again(tmp_path):
    scores, trials = reproduce("fig3", tmp_path, seeds=range(10))
    assert trials == 10 * 11 * 100
    for row in scores.loc[["fig3.slope_a", "fig3.slope_b"]].itertuples():
        assert row.ci_low < row.ours < row.ci_high
        assert row.ours == pytest.approx(float(row.paper), abs=0.15)

    (tmp_path / "fig3.png").unlink()
    again, trials = reproduce("fig3", tmp_path, seeds=range(10))
    assert (trials, again.equals(scores), (tmp_path / "fig3.png").exists()) == (0, True, True)

    both, trials = reproduce("fig4", tmp_path, seeds=[0])
    assert trials == 200, "three of its five conditions are in Figure 3"
    assert {"fig3.slope_a", "fig4.learns"} <= set(both.index)


@pytest.mark.slow
def test_figure_8(tmp_path):
    ours = reproduce("fig8", tmp_path)[0].ours
    assert ours["fig8.hebbian_trial100"] <= 0.10
    assert ours["fig8.force_trial100"] > 0.15
    assert ours["fig8.pc1_probability"] > 0.9
    assert ours["fig8.pc2_latency"] > 0.8


@pytest.mark.slow
def test_everything_on_a_small_network(cli, tmp_path):
    small = [f"--set={name}={value}" for name, value in SMALL.items()]
    assert cli("reproduce", "all", "--out", tmp_path, "--seeds", "0", *small)[0] == 0
    scores = pd.read_csv(tmp_path / "scorecard.csv")
    assert ",".join(scores.columns) == "id,paper,ours,ci_low,ci_high,verdict"
    assert set(paper_values()) < set(scores.id)
    assert scores.id.is_unique
    assert dict(zip(scores.id, scores.paper, strict=True)).items() >= paper_values().items()
    assert np.isfinite(scores.ours).all()
    assert set(scores.verdict) == {"holds", "differs"}

    page = html.unescape((tmp_path / "report.html").read_text())
    pooled = pd.read_csv(tmp_path / "scorecard-pooled.csv")
    assert page.count('class="pooled differs"') == (pooled.verdict == "differs").sum()
    own = meetcuda.load_result(tmp_path / "results" / "fig7-force.nc")
    for table, name in ((scores, "paper_rmse"), (pooled, "rmse")):
        expected = float(meetcuda.end_of_block(own[name], 1).mean())
        assert table.ours[table.id == "fig7.force"].item() == pytest.approx(expected)
    assert ("scores 0.251" in page, "scores 0.195" in page, page.count("chosen on</em>")) == (
        True,
        True,
        12,
    )
    assert (tmp_path / "scorecard.md").read_text().count("\n| `") == len(scores)
    assert "This is not the paper's model" in page
    assert page.count('class="differs"') == (scores.verdict == "differs").sum()
    assert re.findall(r'(?:src|href)="(?!data:|#)', page) == []
    assert page.count("data:image/png") == len(EXPERIMENTS)
    for name in EXPERIMENTS:
        assert (tmp_path / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    assert meetcuda.load_result(tmp_path / "results" / "fig7-force.nc").attrs["rule"] == "force"

    lines = (tmp_path / "conclusions.md").read_text().strip().splitlines()[2:]
    cells = {
        id: re.findall(r", (-?[\d.]+) ", line.partition(") |")[2])
        for id, line in zip(conclusions.CLAIMS, lines, strict=True)
    }
    ours = {row.id: f"{row.ours:.3f}" for row in scores.itertuples()}
    assert {id: row[0] for id, row in cells.items()} == {id: ours[id] for id in cells}
    assert cells["fig7.beats_force"][1] == ours["fig7.beats_force_at_gain_50"]
    assert page.count('class="reading ') == 4 * len(lines)


@pytest.mark.slow
def test_a_preset_and_the_shares_of_other_seeds(tmp_path):
    options = {"seeds": [7, 8], "preset": "stimulus", "params": SMALL}
    scores = meetcuda.reproduce("fig7", tmp_path, share_seeds="0-2", **options).set_index("id")
    stored = meetcuda.load_result(tmp_path / "results" / "fig7-single.nc")
    assert (stored.attrs["preset"], stored_parameters(stored).stimulus_gain > 0) == ("stimulus", 1)

    def ends(seeds):
        result = meetcuda.run("fig7", rule="single", **options | {"seeds": seeds})
        return meetcuda.end_of_block(result.paper_rmse, 1).mean("block").values

    assert scores.ours["fig7.single"] == pytest.approx(ends([7, 8]).mean())
    shares = pd.read_csv(tmp_path / "shares.csv", index_col="id")
    assert shares.loc["fig7.single"].tolist() == [0.1133, (ends("0-2") < 0.1133).sum(), 3]
    table = (tmp_path / "scorecard.md").read_text()
    assert (table.count("% of 3 |"), table.count("*fitted")) == (4, 4)
    assert not (tmp_path / "conclusions.md").exists()


def test_a_share_counts_the_seeds_below_the_papers_value():
    assert number("fig7.single", "", [0.1, 0.11, 0.112, 0.3]).share_below == "75% of 4"
    assert number("fig7.single", "", [0.1]).share_below == ""


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"share_seeds": 40}, "share_seeds=.*more than one seed"),
        ({"preset": "stimuli"}, "did you mean 'stimulus'"),
    ],
)
def test_bad_options_are_refused_before_any_work(tmp_path, options, cause):
    with pytest.raises(meetcuda.InputError, match=cause):
        meetcuda.reproduce("fig3", tmp_path / "paper", **options)
    assert not (tmp_path / "paper").exists()


def test_each_reading_changes_only_the_runs_that_it_bears_on():
    by_reading = conclusions.runs_by_reading(None, [0], {"stimulus_gain": 9}, "paper")
    fig7 = [next(runs for runs in each if runs.name == "fig7").setups for each in by_reading]
    gain = PRESETS["stimulus"]["stimulus_gain"]
    force = [setups["force"][0].parameters for setups in fig7]
    assert [(p.stimulus_gain, p.force_gain) for p in force] == [
        *((0, 10), (0, 50)),
        *((gain, 10), (gain, 50)),
    ]
    keys = [setups["hebbian"][0].key for setups in fig7]
    assert keys[0] == keys[1] != keys[2] == keys[3]


@pytest.mark.parametrize(
    ("lows", "survives"), [((1, 1), "yes"), ((1, -0.5), "unclear"), ((-0.5, -2), "no")]
)
def test_a_conclusion_survives_only_if_it_holds_under_every_reading(lows, survives):
    scores = [Score("id", "", "", Estimate(x + 0.5, x, x + 1), (0, math.inf)) for x in lows]
    assert conclusions.Conclusion("", scores).survives == survives


def test_the_supplements_share_figure_8s_runs():
    keys = {name: {job.key for job in Runs(name, None, [0], {}).jobs()} for name in EXPERIMENTS}
    assert keys["fig8"] == keys["supp1"] & keys["supp2"]
    assert len(keys["fig7"] & keys["hypotheses"]) == 1


@pytest.mark.parametrize(
    ("ours", "verdict"),
    [
        ((1.5, 1.1, 1.9), "holds"),
        ((1.5, 0.9, 2.1), "unclear"),
        ((2.2, 1.9, 2.5), "unclear"),
        ((0.5, 0.1, 0.9), "differs"),
        ((1.9, math.nan, math.nan), "holds"),
        ((2.1, math.nan, math.nan), "differs"),
    ],
)
def test_the_verdict_rule(ours, verdict):
    assert Score("id", "", "", Estimate(*ours), (1, 2)).verdict == verdict


def test_trials_to_relearn_and_identity_error():
    blocks = [meetcuda.Block({"A": 0.8}, {"A": isi}, trials=25) for isi in (30, 90)]
    result = meetcuda.run(blocks, seeds=range(2), params=SMALL)
    result["when"][:], result["what"][:] = 0, 0.5
    result["when"].loc[{"time": slice(30, 59)}] = 1  # the old latency earns nothing
    result["when"].loc[{"seed": 0, "trial": 29, "time": slice(90, 119)}] = 0.6
    found = hypotheses.measure(result)
    assert found["relearning"].tolist() == [3, 25]
    assert found["identity error"] == pytest.approx([0.3, 0.3])


def test_a_null_effect_is_called_null():
    random = np.random.default_rng(0)
    usual = random.normal(size=10)
    shifts = {UNCHANGED: 0, "none": 0, "noise": random.normal(size=10)}
    shifts["real"] = random.normal(5, 1, 10)
    found = hypotheses.changes({label: {"x": usual + shift} for label, shift in shifts.items()})
    assert [change.kind for change in found.values()] == ["null", "null", "effect"]
