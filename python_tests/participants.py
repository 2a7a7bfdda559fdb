"""Simulated people, for the tests of fits."""

import numpy as np
import pandas as pd

# Short pauses and a small network keep these quick.
SMALL = {"params": {"n_neurons": 300, "jitter_ms": 20, "baseline_ms": 20}, "grid": 6}
REPORTS = {
    "response": "report",
    "kind": "probability",
    "of": "A",
    "given": "after",
    "by": "who",
    "no_latency": True,
}


def reports(rates=(0.06, 0.3), count=120, noise=0.03):
    """Delta-rule participants, who report the probability of A after each outcome."""
    random, people = np.random.default_rng(0), []
    for who, rate in enumerate(rates):
        came = random.random(count) < np.where(np.arange(count) // 30 % 2, 0.2, 0.8)
        belief = pd.Series([0.5, *came]).ewm(alpha=rate, adjust=False).mean().to_numpy()
        people.append(
            pd.DataFrame(
                {
                    "who": who,
                    "event": np.where(came, "A", "B"),
                    "report": belief[1:] + random.normal(0, noise, count),
                    "choice": np.where(random.random(count) < belief[:-1], "A", "B"),
                    "noise": random.normal(size=count),
                }
            )
        )
    return pd.concat(people, ignore_index=True)


def rows(table, model):
    return table[table.model == model]


def reaction_task(count=60):
    """Responses are quicker at the usual foreperiod. One is missing, one early and one slow."""
    random, lines = np.random.default_rng(0), []
    for trial, usual in enumerate(random.random(count) < 0.75):
        go = 5 * trial + (0.5 if usual else 1.4)
        rt = {3: np.nan, 4: -0.2, 5: 2.5}.get(
            trial, (0.3 if usual else 0.4) + random.normal(0, 0.02)
        )
        lines += [(5 * trial, "cue"), (go, "go"), (go + rt, "<b>press")]
    return pd.DataFrame(lines, columns=["onset", "trial_type"]).dropna().assign(duration=0)
