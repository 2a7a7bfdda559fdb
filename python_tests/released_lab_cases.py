"""Calls whose bits commit 21fa9d3 froze. Running this file prints their fingerprints."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from meetcuda.simulation.setup import Setup

import meetcuda
from released_cases import EVENTS_FILE, SWITCH, fingerprint, of_run

CUED = {"cue": "cue", "events": ["tone", "flash"]}
SMALL = {"preset": "steady", "seeds": [0, 1], "params": {"n_neurons": 200}}
NO_FEEDBACK = SMALL | {"params": {"n_neurons": 200, "feedback_gain": 0}}
TWO_CUES = meetcuda.Block(
    trials=30,
    cues={
        "high": meetcuda.Cue({"A": 0.7, "B": 0.2}, {"A": 30, "B": 120}),
        "low": meetcuda.Cue({"A": 0.1, "B": 0.8}, {"A": [60, 90], "B": 40}),
    },
)


def simulator(rule, readout):
    time = np.arange(900)[:, None]
    inputs, teacher = (time * [3, 7] % 50) / 25 - 1, time % [90, 150] < 30
    model = meetcuda.Simulator(
        [0, 4], inputs=2, outputs=2, rule=rule, readout=readout, params={"n_neurons": 200}
    )
    identity = {"average": time[:, 0] % 300 > 99, "learn_identity": time[:, 0] % 300 == 299}
    first = model.run(inputs, teacher, 0.5, record=["traces", "spikes"], label=teacher, **identity)
    binned = model.run(inputs, record=["traces"], bin=40)
    arrays = vars(first) | {"binned": binned.traces} | model.state()._asdict()
    return {name: fingerprint(values) for name, values in arrays.items()}


def of_table(table):
    """Logarithms are NumPy's, whose last bit depends on the processor."""
    prints = {}
    for name, values in table.items():
        if not pd.api.types.is_numeric_dtype(values):
            values = values.fillna("n/a").astype(object)
        elif "surprise" in name or name == "modulation":
            values = values.astype(np.float32)
        prints[name] = fingerprint(values.to_numpy())
    return prints


def stream():
    random = np.random.default_rng(1)
    labels = np.array(["low", "high", "omission"])[np.digitize(random.random(60), [0.6, 0.92])]
    onsets = (1 + np.cumsum(0.6 + 0.6 * random.random(60))).round(3)
    return pd.DataFrame({"onset": onsets, "duration": 0.05, "trial_type": labels})


def people():
    uniform = np.random.default_rng(2).random((3, 70))
    return pd.DataFrame(
        {
            "who": ["007"] * 30 + ["b"] * 40,
            "colour": np.where(uniform[0] < 0.5, "red", "blue"),
            "event": np.array(["A", "B", "none"])[np.digitize(uniform[1], [0.5, 0.9])],
            "isi": (300 + 1200 * uniform[2]).round(),
        }
    )


def written(format):
    table = meetcuda.regressors(EVENTS_FILE, **CUED, **SMALL)
    with tempfile.TemporaryDirectory() as folder:
        meetcuda.save_regressors(table, Path(folder, "a.tsv"), format=format)
        return of_table(pd.read_csv(Path(folder, "a.tsv"), sep="\t"))


def regressors(trials, **options):
    return of_table(meetcuda.regressors(trials(), **options))


CASES = {
    **{
        f"simulator, {rule}, {readout}": partial(simulator, rule, readout)
        for rule in ("hebbian", "force")
        for readout in ("sigmoid", "linear")
    },
    "steady": partial(of_run, SWITCH, preset="steady", seeds=[0, 1]),
    "several cues": partial(of_run, [TWO_CUES], preset="tuned", seeds=[0, 1]),
    "several cues, force": partial(of_run, [TWO_CUES], rule="force", params={"n_neurons": 200}),
    "later keys": lambda: {
        "several cues": Setup.create([TWO_CUES]).key,
        "steady": Setup.create("fig7", preset="steady").key,
    },
    "regressors, stream": partial(regressors, stream, stream=True, **SMALL),
    "regressors, transitions": partial(regressors, stream, stream=True, transitions=True, **SMALL),
    **{
        f"regressors, people, {rule}": partial(
            regressors, people, by="who", cue_column="colour", rule=rule, **NO_FEEDBACK
        )
        for rule in ("hebbian", "calibrated", "offline", "force")
    },
    **{f"written, {format}": partial(written, format) for format in ("table", "bids", "glm")},
    "signal": lambda: of_table(meetcuda.prediction_signal(EVENTS_FILE, 100, **CUED, **SMALL)),
}

if __name__ == "__main__":
    print(json.dumps({name: case() for name, case in CASES.items()}, indent=1))
