"""Calls whose bits commit e083391 froze. Running this file prints their fingerprints."""

import json
from functools import partial

import numpy as np
import torch
from meetcuda.simulation.meet.setup import Setup

import meetcuda
from meetcuda.extension import extension
from released_cases import EVENTS_FILE, SWITCH, THREE_EVENTS, fingerprint, of_run
from released_lab_cases import CUED, TWO_CUES, of_table, people

READY = {"preset": "anticipation", "seeds": [0, 1], "params": {"n_neurons": 200}}


def run_each(rule):
    model = meetcuda.Simulator([0, 3], inputs=2, outputs=2, rule=rule, params={"n_neurons": 200})
    inputs = [(np.arange(n)[:, None] * [3, 7] % 50) / 25 - 1 for n in (60, 90, 45)]
    taught = model.run_each(inputs, np.eye(2)[[0, 1, 0]], 0.5, label=[0, 1, 0])
    tested = model.run_each(inputs, record=["traces", "spikes", "identity"])
    arrays = {"taught": np.concatenate([one.outputs for one in taught], 1)}
    for name in ("outputs", "traces", "spikes", "identity"):
        arrays[name] = np.concatenate([getattr(one, name) for one in tested], 1)
    return {
        name: fingerprint(values) for name, values in (arrays | model.state()._asdict()).items()
    }


def run_readouts(deferred):
    random = np.random.default_rng(4)
    count, trials, steps, pool = 3, 5, 20, 64
    onset = random.integers(0, 15, (count, trials))
    arrays = {
        "traces": random.random((trials, 2, steps, pool), np.float32) / 16,
        "spans": np.stack([random.integers(-1, 2, onset.shape), onset, onset + 4], -1),
        "teaching": random.random((count, trials, 4), np.float32),
        "rates": np.float32([0.5, 2, 10]),
        "weights": np.zeros((count, 2, pool), np.float32),
        "outputs": np.zeros((count, trials, steps), np.float32),
    }
    arrays["spans"] = arrays["spans"].astype(np.int32)
    tensors = {name: torch.tensor(array) for name, array in arrays.items()}
    extension()
    torch.ops.meetcuda.run_readouts(*tensors.values(), deferred, "")
    return {name: fingerprint(tensors[name].numpy()) for name in ("weights", "outputs")}


def regressors_on_log_time():
    """Times pass through NumPy's exponential, whose last bit depends on the processor."""
    table = meetcuda.regressors(people(), by="who", cue_column="colour", **READY)
    rounded = ("latency_A", "latency_B", "timing_error", "hazard")
    return of_table(table.astype(dict.fromkeys(rounded, np.float32)))


def own_learner():
    """What a user's model is shown, and where its results stand. The scores may be corrected."""
    shown = []

    class Leaky(meetcuda.Learner):
        parameters = {"rate": (0.05, 0.8)}
        signs = {"belief": 1}

        def predict(self, trials, rate):
            shown.append(trials)
            beliefs = [0.5]
            for event in trials.event:
                beliefs.append(beliefs[-1] + rate * ((event == "A") - beliefs[-1]))
            return {"belief": beliefs[1:]}

    trials = people().query("who == 'b'")
    trials["report"] = (trials.event == "A").ewm(alpha=0.3).mean()
    options = {"response": "report", "kind": "probability", "of": "A", "given": "after"}
    fits = meetcuda.fit(trials, models=[Leaky()], cue_column="colour", **options)
    events = [None if event == "none" else event for event in trials.event]
    history = next(seen for seen in shown if list(seen.event) == events)
    grid = Leaky().predict_grid(history, {"rate": np.array([0.25, 0.5])})
    return {
        "models": fits.model.tolist(),
        "rate": round(float(fits.rate.iloc[0]), 1),
        "events": list(history.events),
        "cue": fingerprint(history.cue.astype(object)),
        "latency": fingerprint(history.latency),
        "grid": fingerprint(grid["belief"]),
    } | {f"has {name}": True for name in fits}


CASES = {
    "anticipation": partial(of_run, SWITCH, preset="anticipation", seeds=[0, 1]),
    "anticipation, three events": partial(of_run, [THREE_EVENTS], rule="calibrated", **READY),
    "anticipation, several cues": partial(of_run, [TWO_CUES], rule="single", **READY),
    "anticipation, force": partial(of_run, SWITCH[:1], rule="force", **READY),
    "anticipation, regressors": regressors_on_log_time,
    "anticipation, keys": lambda: {
        "blocks": Setup.create("fig7", preset="anticipation").key,
        "real trials": Setup.create(
            EVENTS_FILE, preset="anticipation", reading=meetcuda.TrialOptions(**CUED)
        ).key,
    },
    **{f"run_each, {rule}": partial(run_each, rule) for rule in ("hebbian", "force")},
    "run_readouts": partial(run_readouts, False),
    "run_readouts, deferred": partial(run_readouts, True),
    "own learner": own_learner,
    "table of trials": lambda: of_table(meetcuda.trials(EVENTS_FILE, response="button", **CUED)),
}

if __name__ == "__main__":
    print(json.dumps({name: case() for name, case in CASES.items()}, indent=1))
