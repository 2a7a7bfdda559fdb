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


def test_fmtp_follows_its_equations():
    latencies = np.array([0.4, 1.2, 0.8, 0.4])

    def activity(time, peak):
        return (time / peak) ** 4 * np.exp(-4 * time / peak) / peak

    def retrieved(start, end):
        return sum(
            (back**-2.0 + 0.0001) * activity(0.4, peak) * quad(activity, start(t), end(t), peak)[0]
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
