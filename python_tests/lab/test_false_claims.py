"""A fit finds learning where there is some, and only there."""

import numpy as np
import pandas as pd
import pytest

import calibration
import meetcuda
from meetcuda import InputError
from meetcuda.lab.fit import summary
from participants import REPORTS, SMALL, reports, rows

STUDIES = 3


@pytest.mark.parametrize("kind", calibration.KINDS)
@pytest.mark.slow
def test_a_small_calibration(kind):
    claims = [calibration.claims(kind, seed, **SMALL) for seed in range(STUDIES)]
    if calibration.KINDS[kind].learns:
        assert sum("delta" in models for models in claims) >= STUDIES - 1
    else:
        assert claims == [[]] * STUDIES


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
    choices = {"response": "choice", "kind": "choice", "of": "A", "by": "who", "no_latency": True}
    with pytest.raises(InputError, match=message):
        meetcuda.fit(reports(), **choices | options)


def test_absurdly_quick_presses_are_noted():
    trials = foreperiods(1)
    trials.loc[[20, 50], "rt"] = 0.002
    with pytest.warns(UserWarning, match="100 ms"):
        meetcuda.fit(trials, response="rt", kind="rt", models=["delta"])
