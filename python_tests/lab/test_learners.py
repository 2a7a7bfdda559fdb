"""Users' own models, fMTP, and choices among many events."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import meetcuda
from meetcuda import InputError
from meetcuda.lab.fit import fmtp, summary
from participants import REPORTS, SMALL, reports, rows


class Smoother(meetcuda.Learner):
    parameters = {"rate": (0.01, 1)}
    signs = {"belief": 1}

    def predict(self, trials, rate):
        beliefs = pd.Series([0.5, *(trials.event == "A")], dtype=float)
        return {"belief": beliefs.ewm(alpha=rate, adjust=False).mean()[1:]}


def test_a_users_delta_rule_fits_as_the_built_in_one():
    table = meetcuda.fit(reports(), models=["delta", Smoother()], **REPORTS)
    own, ours = rows(table, "smoother"), rows(table, "delta")
    np.testing.assert_allclose(own.rate, ours.learning_rate_what)
    np.testing.assert_allclose(own.cv_log_likelihood, ours.cv_log_likelihood)


def test_a_users_model_is_recovered_and_drawn(tmp_path):
    options = {"kind": "probability", "of": "A", "given": "after", "no_latency": True}
    recovery = meetcuda.recover(reports([0.1]), 12, models=[Smoother], out=tmp_path, **options)
    assert summary.rate_recovery(recovery)["smoother", "rate"] > 0.8
    assert (tmp_path / "report.html").read_text().count("data:image/png") == 1


def peeks(trials):
    return {"next": np.roll(trials.event == "A", -1)}


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (peeks, "depends on later trials"),
        (lambda trials: {"short": np.zeros(3)}, "has shape"),
        (lambda trials: np.zeros(len(trials)), "must return a dict"),
        (lambda trials: {"hole": np.full(len(trials), np.nan)}, "not finite"),
        ("delat", "did you mean 'delta'"),
        ("fmtp", "reaction times"),
        (3, "a model is a name"),
    ],
)
def test_a_faulty_model_is_refused(model, message):
    with pytest.raises(InputError, match=message):
        meetcuda.fit(reports(), models=[model], **REPORTS)


class LogOdds(Smoother):
    parameters = {"rate": (0.05, 1)}

    def predict(self, trials, rate):
        belief = super().predict(trials, rate)["belief"]
        return {"belief": np.log(belief) - np.log(1 - belief)}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("group", [False, True])
def test_a_model_is_fitted_where_it_is_finite(group):
    with pytest.warns(UserWarning, match="not finite at 1 of 12 settings, such as rate=1,"):
        table = meetcuda.fit(reports([0.1, 0.1]), models=[LogOdds], group=group, **REPORTS)
    assert rows(table, "logodds").rate.tolist() == pytest.approx([0.1, 0.1], rel=0.3)


def test_a_setting_at_which_a_model_raises_is_named():
    class Divides(Smoother):
        def predict(self, trials, rate):
            return super().predict(trials, rate * (1 - rate) / (1 - rate))

    with pytest.raises(InputError, match=r"divides fails at rate=1: .*division"):
        meetcuda.fit(reports(), models=[Divides], **REPORTS)


@pytest.mark.parametrize(("yes", "no"), [(1, 0), (2.5, 10.0), (True, False)])
def test_labels_equal_the_numbers_that_they_were(yes, no):
    def mine(trials):
        assert (trials.cue == 7).all()
        assert (trials.event != no).tolist() == [event == yes for event in trials.event]
        return {"belief": pd.Series(trials.event == yes).ewm(alpha=0.3).mean()}

    trials = reports([0.3]).assign(event=lambda t: np.where(t.event == "A", yes, no), cue=7)
    table = meetcuda.fit(trials, models=[mine], cue_column="cue", **REPORTS | {"of": yes})
    assert table.cv_r2[0] > 0.9


def test_a_model_that_is_blind_to_the_events_gets_a_note():
    def mine(trials):
        return {"belief": np.cumsum(trials.event == "a")}

    with pytest.warns(UserWarning, match="mine: .* whatever events come.* 'A', 'B'"):
        meetcuda.fit(reports(), models=[mine], **REPORTS)


@pytest.mark.parametrize("outcomes", [["A", "B"], ["A", "B", "C"], ["A", "B", "none"]])
def test_a_likelihood_may_not_learn_from_the_outcome_that_it_scores(outcomes):
    class Counts(meetcuda.Learner):
        parameters = {"prior": (0.5, 5)}
        peeks = False

        def predict(self, trials, prior):
            seen = pd.Series(trials.event).groupby(trials.event, dropna=False).cumcount()
            total = np.arange(len(trials)) + len(outcomes) * prior
            return {"log_likelihood": np.log((seen + prior + self.peeks) / (total + self.peeks))}

    trials = pd.DataFrame({"event": np.random.default_rng(0).choice(outcomes, 60)})
    assert meetcuda.fit(trials, models=[Counts], no_latency=True).cv_log_likelihood[0] < -35
    Counts.peeks = True
    with pytest.raises(InputError, match="more than 1"):
        meetcuda.fit(trials, models=[Counts], no_latency=True)


def test_fmtp_follows_its_equations():
    latencies = np.array([0.4, 1.2, 0.8, 0.4])

    def activity(time, peak):
        return (time / peak) ** 4 * np.exp(-4 * time / peak) / peak

    def retrieved(start, end):
        return sum(
            ((back + 1) ** -2.0 + 0.0001)
            * activity(0.4, peak)
            * quad(activity, start(t), end(t), peak)[0]
            for back, t in enumerate(latencies[2::-1], 1)
            for peak in fmtp.PEAKS_S
        )

    expected = retrieved(lambda t: 0, lambda t: t) / retrieved(lambda t: t, lambda t: t + 0.3)
    history = meetcuda.History(("go",), np.full(4, "go", object), np.full(4, ""), latencies)
    found = fmtp.Fmtp().predict(history, forgetting=2.0)["inhibition_ratio"][-1]
    assert found == pytest.approx(expected)


def test_choices_among_three_events():
    random, belief, lines = np.random.default_rng(0), np.full(3, 1 / 3), []
    for trial in range(300):
        event = random.choice(3, p=np.roll([0.8, 0.1, 0.1], trial // 25))
        lines.append(("ABC"[event], "ABC"[random.choice(3, p=belief)]))
        belief += 0.25 * ((np.arange(3) == event) - belief)
    trials = pd.DataFrame(lines, columns=["event", "choice"])
    table = meetcuda.fit(trials, response="choice", kind="choice", no_latency=True, **SMALL)
    assert rows(table, "delta").learning_rate_what.item() == pytest.approx(0.25, rel=0.5)
    assert rows(table, "reservoir").cv_log_likelihood_gain.item() > 30
