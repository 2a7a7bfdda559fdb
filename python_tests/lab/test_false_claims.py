"""A fit finds learning where there is some, and only there."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import calibration
import meetcuda
from meetcuda import InputError
from meetcuda.lab.fit import summary
from participants import REPORTS, SMALL, reports, rows

STUDIES = 3
CHOICES = {"response": "choice", "kind": "choice", "of": "A", "by": "who", "no_latency": True}
TIMES = {"response": "rt", "kind": "rt", "by": "who"}


@pytest.mark.parametrize("kind", calibration.KINDS)
@pytest.mark.slow
def test_a_small_calibration(kind):
    def claims(people_are, **options):
        return [calibration.claims(kind, people_are, n, **options) for n in range(STUDIES)]

    assert claims(calibration.NOT_LEARNING, **SMALL) == [[]] * STUDIES
    assert claims(calibration.LEARNING, models="delta").count(["delta"]) >= STUDIES - 1


def sessions():
    random, count = np.random.default_rng(0), 360
    columns = {"event": random.choice(["A", "B"], count), "cue": random.choice(["x", "y"], count)}
    columns |= {
        "isi": random.choice([400, 900, 1500], count),
        "hand": random.integers(3, size=count),
    }
    trials = pd.DataFrame(columns | {"who": 1, "session": np.arange(count) // 120})
    return trials.assign(place=np.arange(count) % 120 + 1, noise=random.normal(size=count))


@pytest.mark.parametrize("kind", ["rt", "probability"])
@pytest.mark.parametrize(
    "effect",
    [
        "(cue == 'x') == (event == 'A')",
        "(session == 1) * (event == 'A')",
        "(isi == 900) * (event == 'A')",
        "(isi == 900) * (session == 1)",
        "(isi == 400) * index / 360",
        "(isi == 400) * (hand == 1)",
        "(hand == 1) * (cue == 'x')",
        "(block % 2) * (event == 'A')",
        "log(place) / 3",
        "(index / 360) ** 2 * (event == 'B')",
    ],
)
def test_an_effect_that_needs_no_memory_changes_no_gain(kind, effect):
    trials = sessions().assign(block=np.arange(360) // 30)
    options = {"response": "answer", "kind": kind, "cue_column": "cue", "models": "delta"}
    options |= {"covariates": "block" if "block" in effect else "hand", "grid": 4}
    options |= {} if kind == "rt" else {"given": "after"}
    plain, added = (trials.noise + size * trials.eval(effect, engine="python") for size in (0, 2))
    gains = [
        meetcuda.fit(trials.assign(answer=np.exp(v / 9) if kind == "rt" else v), **options)
        for v in (plain, added)
    ]
    np.testing.assert_allclose(*(own.cv_log_likelihood_gain for own in gains), atol=1e-6)


def test_the_page_names_the_baseline_and_counts_every_trial(tmp_path):
    trials = sessions().assign(rt=lambda t: np.exp(t.noise / 9).where(t.index != 357))
    trials = pd.concat([trials, trials[:12].assign(who=2)])
    options = {"covariates": "hand", "fit_where": "cue=x", "skip": 3, "models": "delta", "grid": 3}
    with pytest.warns(UserWarning, match="who 2 was left out"):
        meetcuda.fit(trials, out=tmp_path, of="A", cue_column="cue", **TIMES | options)
    page = (tmp_path / "report.html").read_text()
    counts = re.search(r"\d+ trials fitted; left out: .*", page)[0]
    assert sum(map(int, re.findall(r"\d+", counts))) == len(trials)
    for words in (
        "the covariate hand",
        "each session and run",
        "not meeting cue=x",
        "a slow trend",
    ):
        assert words in page


def paced(gap, people=8, count=150):
    """Speed drifts, and `gap` gives each latency in ms from the last reaction time."""
    random = np.random.default_rng(0)
    drift = lfilter([0.04], [1, -0.95], random.normal(size=people * count))
    rt = 400 * np.exp(drift + 0.15 * random.normal(size=len(drift)))
    columns = {"who": np.arange(people).repeat(count), "event": random.choice(["A", "B"], len(rt))}
    return pd.DataFrame(columns | {"rt": rt, "isi": gap(np.roll(rt, 1), random.random(len(rt)))})


@pytest.mark.parametrize(
    "gap", [lambda rt, _: rt + 500, lambda rt, jitter: rt + 600 * jitter, lambda rt, _: 1800 - rt]
)
def test_latencies_that_follow_the_responses_earn_nothing(gap):
    with pytest.warns(UserWarning, match="latencies follow"):
        table = meetcuda.fit(paced(gap), models="delta,previous,fmtp", grid=4, **TIMES)
    assert summary.credited(table) == []
    assert table.learning_rate_when.isna().all()


@pytest.mark.parametrize("order", ["blocks", "cycle"])
def test_responses_that_follow_the_latencies_are_not_self_paced(order):
    trials = paced(lambda rt, jitter: 200 * jitter)
    trials["isi"] += np.array([400, 1400, 800])[
        trials.index // (25 if order == "blocks" else 1) % 3
    ]
    trials["rt"] *= 1 + 1e-6 * (trials.isi - 700) ** 2 + trials.isi.ewm(alpha=0.3).mean() / 2000
    assert meetcuda.fit(trials, models="delta", grid=3, **TIMES).learning_rate_when.notna().any()


def coin_tossers(events="AB"):
    random, count = np.random.default_rng(0), 150 * 12
    usual = random.choice(list(events), count // 25).repeat(25)
    event = np.where(random.random(count) < 0.7, usual, random.choice(list(events), count))
    trials = pd.DataFrame({"event": event, "choice": random.choice(list(events), count)})
    trials = trials.assign(who=trials.index // 150, correct=1 * (trials.event == trials.choice))
    return trials.assign(mostly=1 * (trials.correct | (random.random(count) < 0.2)))


@pytest.mark.parametrize("condition", ["correct=1", "correct=0"])
def test_scored_choices_may_not_give_themselves_away(condition):
    trials = coin_tossers()
    swapped = trials.choice.where(trials.who % 2 == 0, trials.choice.map({"A": "B", "B": "A"}))
    with pytest.raises(InputError, match="gives away the choice on every scored trial"):
        meetcuda.fit(trials.assign(choice=swapped), fit_where=condition, **CHOICES)


@pytest.mark.parametrize("events", ["AB", "ABC"])
def test_a_selection_by_the_outcome_earns_nothing(events):
    options = CHOICES | {"of": "A" if events == "AB" else None, "models": "delta", "grid": 4}
    assert (
        summary.credited(meetcuda.fit(coin_tossers(events), fit_where="mostly=1", **options)) == []
    )


@pytest.mark.parametrize(("rate", "is_told"), [(1, True), (0.15, False)])
def test_the_report_says_when_the_last_trial_could_explain_a_gain(rate, is_told):
    table = meetcuda.fit(reports([rate] * 8), models="delta,previous", **CHOICES | {"grid": 5})
    assert "delta" in summary.credited(table)
    assert ("last trial alone" in " ".join(summary.verdicts(table))) == is_told


def test_an_effect_of_the_wrong_sign_does_not_hide_a_learner():
    trials = reports([0.05] * 8, 240, noise=0.05)
    trials["report"] = trials.report.shift(fill_value=0.5) - 0.1 * (trials.event.shift() == "A")
    table = meetcuda.fit(trials, models="delta", group=True, **REPORTS | {"given": "before"})
    assert summary.credited(table) == ["delta"]
    assert rows(table, "delta").learning_rate_what.max() < 0.2
    assert rows(table, "delta").slope_p_A.min() > 0


def foreperiods(people=8, count=120):
    """Reaction times that depend on the present latency alone."""
    random = np.random.default_rng(0)
    isi = random.choice([500, 1000, 1500], people * count)
    rt = 0.4 * np.exp(-isi / 5000 + random.normal(0, 0.08, len(isi)))
    who = np.arange(people).repeat(count)
    return pd.DataFrame({"who": who, "event": "go", "isi": isi, "rt": rt})


def test_the_latency_counts_only_against_the_trend():
    options = {"by": "who", "response": "rt", "kind": "rt", **SMALL}
    strict, loose = (
        meetcuda.fit(foreperiods(), baseline=b, **options) for b in ("latency", "trend")
    )
    assert (summary.credited(strict), "latency" in set(strict.model)) == ([], False)
    assert {"latency", "delta"} <= set(summary.credited(loose))
    # With one event that always comes, there is no identity to learn.
    assert strict.learning_rate_what.isna().all()
    assert not strict["flags"].str.contains("learning_rate_what").any()


def test_the_wrong_sign_is_flagged_and_not_credited():
    backwards = reports([0.2] * 5).assign(report=lambda trials: 1 - trials.report)
    table = meetcuda.fit(backwards, models=["delta"], **REPORTS)
    assert (rows(table, "delta").slope_p_A < -0.8).all()
    assert rows(table, "delta")["flags"].str.contains("wrong sign").all()
    assert summary.credited(table) == []
    assert "wrong sign" in " ".join(summary.verdicts(table))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"predictors": "surprise"}, "had not come when the person responded"),
        ({"cue_column": "choice"}, "cue"),
    ],
)
def test_a_predictor_uses_only_what_had_been_seen(options, message):
    with pytest.raises(InputError, match=message):
        meetcuda.fit(reports(), **CHOICES | options)


def test_absurdly_quick_presses_are_noted():
    trials = foreperiods(1)
    trials.loc[[20, 50], "rt"] = 0.002
    with pytest.warns(UserWarning, match="100 ms"):
        meetcuda.fit(trials, response="rt", kind="rt", models=["delta"])


def test_the_sample_of_learners_is_credited():
    path = Path(__file__).parents[2] / "examples" / "simulated_learners.csv"
    table = meetcuda.fit(path, by="subject", response="rt", kind="rt", models="delta,previous")
    assert "The model delta does better than: previous." in summary.verdicts(table)
    assert 0.1 < rows(table, "delta").learning_rate_what.median() < 0.3
