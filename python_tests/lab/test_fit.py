import html
import re

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import meetcuda
from meetcuda import InputError
from meetcuda.lab.fit import summary
from meetcuda.lab.fit.models import choose_models
from meetcuda.lab.fit.scoring import LinearScorer
from meetcuda.lab.fit.search import best_setting, doubts
from meetcuda.lab.fit.study import Study
from participants import REPORTS, SMALL, reaction_task, reports, rows

CONSTANT = np.full((100, 1), 0.1)


def test_reports_give_back_their_rates():
    table = meetcuda.fit(reports(), **REPORTS | SMALL | {"grid": 12})
    assert table.model.tolist() == ["reservoir", "delta", "observer", "previous", "covariates"] * 2
    assert rows(table, "delta").learning_rate_what.tolist() == pytest.approx([0.06, 0.3], rel=0.2)
    slow, quick = rows(table, "reservoir").learning_rate_what
    assert quick > 2 * slow
    assert rows(table, "reservoir").cv_r2.min() > 0.85 > rows(table, "previous").cv_r2.max()
    assert table.learning_rate_when.isna().all()


def test_one_rate_for_the_group_and_sessions_that_start_afresh():
    once = reports((0.15,), 60)
    twice = pd.concat([once.assign(session=1), once.assign(session=2)])
    fresh, carried = (meetcuda.fit(twice, fresh=f, **REPORTS | SMALL) for f in ("session", None))
    assert len(fresh) == 5
    assert rows(fresh, "delta").cv_r2.item() > rows(carried, "delta").cv_r2.item()
    assert (
        rows(
            meetcuda.fit(reports(), group=True, **REPORTS | SMALL), "delta"
        ).learning_rate_what.nunique()
        == 1
    )


def test_choices_before_the_outcome():
    table = meetcuda.fit(
        reports((0.2,), 240), response="choice", kind="choice", no_latency=True, **SMALL
    )
    assert rows(table, "reservoir").cv_log_likelihood_gain.item() > 5
    assert rows(table, "reservoir").slope_log_odds.item() > 0
    assert table.cv_r2.isna().all()


def test_on_noise_no_model_beats_the_covariates():
    table = meetcuda.fit(reports([0.1] * 8, 60), **REPORTS | SMALL | {"response": "noise"})
    assert summary.credited(table) == []
    assert rows(table, "reservoir")["flags"].str.contains("unconstrained").mean() > 0.5


def test_a_covariate_is_given_to_every_model():
    trials = reports((0.1,)).assign(report=lambda t: t.noise + (t.choice == "A") + 0.01 * t.report)
    assert (
        meetcuda.fit(trials, covariates=["noise", "choice"], **REPORTS | SMALL).cv_r2.min() > 0.99
    )


def test_without_a_response_the_rates_predict_the_sequence():
    volatile, stable = reports((0.1,), 240), pd.DataFrame({"who": 1, "event": list("AAAAB" * 48)})
    table = meetcuda.fit(pd.concat([volatile, stable]), by="who", no_latency=True, **SMALL)
    quick, slow = rows(table, "delta").learning_rate_what
    assert quick > slow
    assert (rows(table, "reservoir").cv_log_likelihood_gain > 0).all()
    assert rows(table, "covariates").cv_log_likelihood.tolist() == pytest.approx(
        [240 * np.log(0.5)] * 2
    )


def test_the_held_out_fold_does_not_choose_the_rate():
    random = np.random.default_rng(0)
    response, predictors = random.normal(size=100), random.normal(size=(2, 1, 100))
    response[:20] *= 3
    predictors[0, 0] += 0.3 * response
    predictors[1, 0, :20] = 50 * response[:20]  # it knows the first fold alone
    scorer = LinearScorer(response, CONSTANT, 5)
    best = scorer.regress(predictors, np.zeros(1)).likelihood.argmax(axis=1)
    assert best[[0, 4]].tolist() == [0, 1]


def test_one_wild_prediction_or_response_cannot_decide():
    random = np.random.default_rng(0)
    predictor = random.normal(size=100)
    response = predictor + random.normal(size=100)

    def gain(response, predictor):
        scorer, each = LinearScorer(response, CONSTANT, 5), np.tile(predictor, (5, 1, 1))
        weights = scorer.regress(each[:1], np.ones(1)).weights[:-1, 0]
        return scorer.held_out(each, weights)[0] - scorer.held_out(each, 0 * weights)[0]

    usual, wild = gain(response, predictor), 1e6 * (np.arange(100) == 90)
    assert min(gain(response + wild, predictor), gain(response, predictor + wild)) > usual / 4 > 5


@pytest.mark.parametrize(
    ("profile", "rate", "flags"),
    [
        ([-9, -1, -2, -9], 2, []),
        ([-9, -6, -3, 0], 8, ["rate at the edge"]),
        ([-1, 0, -1, -1], 2, ["rate unconstrained"]),
    ],
)
def test_rates_are_flagged(profile, rate, flags):
    grid, profile = {"rate": np.array([1.0, 2, 4, 8])}, np.array([profile], float)
    setting = best_setting(grid, profile)
    assert (setting["rate"], list(doubts(grid, profile, setting))) == (rate, flags)


@pytest.mark.parametrize("rate", [0.13, 0.53, 0.8])
def test_the_grid_decides_neither_the_rate_nor_the_score(rate):
    trials, options = reports([rate], 200), REPORTS | SMALL | {"models": "reservoir,delta,observer"}
    usual, fine = (meetcuda.fit(trials, **options | {"grid": size}) for size in (12, 50))
    assert rows(usual, "delta").learning_rate_what.item() == pytest.approx(rate, rel=0.05)
    np.testing.assert_allclose(usual.cv_log_likelihood, fine.cv_log_likelihood, atol=1)


@pytest.mark.parametrize("response", ["report", "choice"])
def test_recovery_is_as_noisy_as_the_real_people(response):
    options = REPORTS | {"models": "delta", "response": response}
    options |= {"kind": "choice", "given": "before"} if response == "choice" else {}
    trials = reports([0.15] * 6, 240, noise=0.15)
    real = rows(meetcuda.fit(trials, **options), "delta").cv_log_likelihood_gain
    own = meetcuda.recover(trials, 12, **options).query("true_model == 'delta'")
    scores = own.pivot(index="simulated", columns="model", values="cv_log_likelihood")
    ratio = (scores.delta - scores.covariates).median() / real.median()
    assert 0.5 < ratio < 2


def test_slopes_that_the_baseline_undoes_make_recovery_no_cleaner():
    random, count = np.random.default_rng(0), 12 * 160
    came = random.random(count) < np.resize(np.repeat([0.8, 0.2], 20), count)
    belief = pd.Series([0.5, *came[:-1]]).ewm(alpha=0.25, adjust=False).mean()
    surprise = -np.log(np.where(came, belief, 1 - belief))
    values = 0.5 * surprise / surprise.std() + random.normal(size=count)
    trials = pd.DataFrame({"who": np.arange(count) // 160, "event": np.where(came, "A", "B")})
    trials = trials.assign(isi=random.uniform(400, 1400, count), rt=400 * np.exp(0.15 * values))
    found = meetcuda.recover(trials, 1, by="who", response="rt", kind="rt", models="delta")
    assert found.attrs["r2"] == pytest.approx(0.2, abs=0.05)


def test_the_rivals_by_hand():
    trials = pd.DataFrame({"event": ["A", "A", "none", "A"], "isi": [45, 125, None, 45]})
    trials = pd.concat([trials.assign(cue=list("xyxx"))] * 8)
    fitting = meetcuda.FitOptions(kind="rt", predictors=["p_A", "latency_A"])
    reading = meetcuda.TrialOptions(cue_column="cue", time_scale=1, unit="ms")
    study = Study(trials, fitting, reading)
    delta, observer = (
        model.predict(study.histories[0], **dict.fromkeys(model.parameters, 0.5))
        for model in choose_models(["delta", "observer"], study)[:2]
    )
    assert delta["p_A"][:4].tolist() == [0.5, 0.5, 0.75, 0.375]
    assert delta["latency_A"][:4].tolist() == [85, 85, 65, 65]
    assert observer["p_A"][:4].tolist() == pytest.approx([0.5, 0.5, 2 / 3, 1.5 / 3.5])
    assert observer["latency_A"][3] == 45


@pytest.mark.slow
def test_the_command_on_reaction_times_and_running_it_again(cli, tmp_path):
    reaction_task().to_csv(tmp_path / "a.csv", index=False)
    command = [
        "fit",
        tmp_path / "a.csv",
        "--cue",
        "cue",
        "--events",
        "go",
        "--response",
        "<b>press",
        "--kind",
        "rt",
    ]
    command += ["--rt-range", 0.1, 1.5, "--grid", 4, "--recover", 2, "--out", tmp_path / "fit"]
    command += ["--baseline", "trend"]
    code, printed = cli(*command)
    assert (code, "57 trials fitted; left out: 1 missing, 2 out of range" in printed) == (0, True)
    table = pd.read_csv(tmp_path / "fit" / "fits.tsv", sep="\t")
    assert rows(table, "reservoir").cv_r2_gain.item() > 0.3
    regressors = pd.read_csv(tmp_path / "fit" / "regressors.tsv", sep="\t")
    assert set(regressors.learning_rate_when) == {
        rows(table, "reservoir").learning_rate_when.item()
    }
    page = (tmp_path / "fit" / "report.html").read_text()
    assert (
        page.count("data:image/png"),
        "<b>press" in page,
        "<b>press" in html.unescape(page),
    ) == (5, False, True)
    assert re.findall(r'(?:src|href)="(?!data:|#)', page) == []

    kept, lost, *_ = sorted((tmp_path / "fit" / "runs").iterdir())
    written = kept.stat().st_mtime_ns
    lost.unlink()
    assert cli(*command)[0] == 0
    assert kept.stat().st_mtime_ns == written
    assert pd.read_csv(tmp_path / "fit" / "fits.tsv", sep="\t").equals(table)


@pytest.mark.filterwarnings("ignore:the latencies vary")
def test_paired_runs_give_the_whole_grid():
    def regressors(what, when):
        params = SMALL["params"] | {
            "feedback_gain": 0,
            "learning_rate_what": what,
            "learning_rate_when": when,
        }
        return meetcuda.regressors(
            reaction_task(20), cue="cue", events="go", seeds=0, preset="steady", params=params
        )

    crossed = regressors(0.2, 3)
    assert crossed.p_go.equals(regressors(0.2, 0.1).p_go)
    assert crossed.latency_go.equals(regressors(5, 3).latency_go)


def test_simulated_participants_give_back_their_identity_rates():
    recovery = meetcuda.recover(
        reports((0.1,), 300),
        16,
        kind="probability",
        given="after",
        no_latency=True,
        **SMALL | {"grid": 12},
    )
    assert summary.rate_recovery(recovery)["reservoir", "learning_rate_what"] >= 0.9
    shares = summary.model_recovery(recovery)
    assert shares.loc["covariates", "covariates"] > 0.8
    assert shares.loc["reservoir", ["previous", "covariates"]].sum() < 0.2


def test_a_stopped_fit_resumes(tmp_path):
    def interrupt(done, total):
        if done > total / 2 and any(tmp_path.glob("runs/*.safetensors")):
            raise KeyboardInterrupt

    options, reported = REPORTS | SMALL | {"seeds": range(3), "threads": 1}, []
    with pytest.raises(KeyboardInterrupt):
        meetcuda.fit(reports(count=200), out=tmp_path, progress=interrupt, **options)
    resumed = meetcuda.fit(
        reports(count=200), out=tmp_path, progress=lambda *r: reported.append(r), **options
    )
    assert reported[0] in ((0, 400), (0, 800))
    assert resumed.equals(meetcuda.fit(reports(count=200), **options))


@pytest.mark.slow
def test_a_folder_holds_no_table_of_an_earlier_fit(tmp_path):
    def tables():
        return {path.stem for path in tmp_path.glob("*.tsv")}

    meetcuda.recover(reports(), 2, out=tmp_path, **REPORTS | SMALL)
    assert tables() == {"fits", "recovery", "regressors"}
    meetcuda.fit(reports(), out=tmp_path, models=["delta"], **REPORTS | SMALL)
    assert tables() == {"fits"}


def test_a_cluster_gives_the_same_fit():
    addresses = dict.fromkeys(("dashboard_address", "worker_dashboard_address"), "127.0.0.1:0")
    options = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", **addresses}
    trials = reports((0.1,), 30)
    with (
        LocalCluster(n_workers=1, **options) as local,
        Client(local, set_as_default=False) as client,
    ):
        assert meetcuda.fit(trials, scheduler=client, **REPORTS | SMALL).equals(
            meetcuda.fit(trials, **REPORTS | SMALL)
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"kind": None}, "with kind="),
        ({"response": "reprot"}, "no column 'reprot'"),
        ({"response": "event"}, "'.' is not a number"),
        ({"kind": "choice"}, "a choice needs two values"),
        ({"of": "C"}, "is not an event"),
        ({"kind": "rt"}, "given=.after. is for"),
        ({"predictors": "hazard"}, "unknown predictor"),
        ({"covariates": "report"}, "is the response itself"),
        ({"skip": 115}, "only 5 trials"),
        ({"rule": "force"}, "Hebbian rule"),
        ({"fresh": "who"}, "either in by= or in fresh="),
        ({"respons": "report"}, "did you mean 'response'"),
    ],
)
def test_mistakes_are_named_before_any_work(change, message, tmp_path):
    with pytest.raises(InputError, match=message):
        meetcuda.fit(reports(), out=tmp_path / "fit", **REPORTS | change)
    assert not (tmp_path / "fit").exists()
