"""Calls whose bits are frozen. `python released_cases.py` prints their fingerprints."""

import hashlib
import json
from functools import partial
from pathlib import Path

import numpy as np
from meetcuda.simulation.setup import Setup

import meetcuda

EVENTS_FILE = Path(__file__).parents[1] / "examples" / "simulated_events.tsv"
SWITCH = [
    meetcuda.Block({"A": 0.8, "B": 0.2}, {"A": 30, "B": 120}, 15),
    meetcuda.Block({"A": 0.2, "B": 0.7}, {"A": 90, "B": 60}, 15),
]
THREE_EVENTS = meetcuda.Block(
    {"tone": 0.4, "flash": 0.3, "touch": 0.1}, {"tone": [30, 60], "flash": 90, "touch": 140}, 20
)


def fingerprint(values):
    array = np.asarray(values)
    if array.dtype.kind in "OU":
        return hashlib.sha256(json.dumps(list(map(str, array.flat))).encode()).hexdigest()[:16]
    # A NaN's sign and payload depend on the processor.
    array = np.where(np.isnan(array), -12345, array) if array.dtype.kind == "f" else array
    return hashlib.sha256(f"{array.dtype}{array.shape}".encode() + array.tobytes()).hexdigest()[:16]


def of_run(schedule, **options):
    result = meetcuda.run(schedule, backend="cpu", **options)
    return {name: fingerprint(values) for name, values in result.variables.items()}


def own_network(n=300, density=1.0):
    uniform = np.random.default_rng(3).random
    return meetcuda.Network.from_arrays(
        a=0.02, b=0.2, c=-60, d=4, bias=2 + 6 * uniform(n),
        weights=(4 * uniform((n, n)) - 2) * (uniform((n, n)) < density),
        stimulus_weights=uniform((2, n)), feedback=uniform((2, n)) - 0.5, pool_size=n // 3,
    )  # fmt: skip


def stepper_loop(least_squares):
    stepper = meetcuda.Stepper([0, 5], least_squares=least_squares, backend="cpu")
    spikes = []
    for step in range(600):
        phase = step % 150
        stepper.set(
            cue=phase < 30,
            teacher=[0] if 60 <= phase < 90 else [],
            gate=[0, 1] if phase >= 30 else [],
            average=phase >= 30,
            label=[0] if phase == 149 else None,
        )
        stepper.current[:, :10] = 5 * stepper.when[:, :1]
        stepper.step()
        spikes.append(stepper.spikes.numpy().copy())
    arrays = stepper.state()._asdict() | {"spikes": spikes}
    return {name: fingerprint(values) for name, values in arrays.items()}


def regressors(preset):
    table = meetcuda.regressors(
        EVENTS_FILE, cue="cue", events=["tone", "flash"], seeds=[0, 1], preset=preset
    )
    # The logarithm in `surprise` is NumPy's, whose last bit depends on the processor.
    table["surprise"] = table["surprise"].astype(np.float32)
    return {name: fingerprint(table[name].to_numpy()) for name in table}


def keys():
    recording = meetcuda.Recording(spikes=True, neurons=range(5), traces=False)
    reading = meetcuda.TrialOptions(cue="cue", events=["tone", "flash"])
    setups = {
        "fig7": Setup.create("fig7"),
        "fig8, tuned": Setup.create("fig8", preset="tuned"),
        "changed": Setup.create([THREE_EVENTS], "force", params={"noise_sd": 2}, record=recording),
        "own network": Setup.create(SWITCH, network=own_network()),
        "real trials": Setup.create(EVENTS_FILE, reading=reading),
    }
    return {name: setup.key for name, setup in setups.items()}


SPARSE = {"n_neurons": 3000, "connection_density": 0.01}


def digests():
    networks = {
        "paper": meetcuda.Network.draw(0),
        "tuned": meetcuda.Network.draw(7, "tuned"),
        "odd size": meetcuda.Network.draw(1, params={"n_neurons": 333}),
        "sparse": meetcuda.Network.draw(2, params=SPARSE),
        "own": own_network(),
        "own, sparse": own_network(1500, 0.02),
    }
    return {name: network.digest for name, network in networks.items()}


CASES = {
    **{
        f"{rule}, {preset}": partial(of_run, SWITCH, rule=rule, preset=preset, seeds=[0, 1])
        for rule in ("hebbian", "calibrated", "force", "offline", "single")
        for preset in ("paper", "tuned")
    },
    "noisy, three events": partial(
        of_run,
        [THREE_EVENTS],
        params={"noise_sd": 2, "stimulus_gain": 3},
        record=meetcuda.Recording(True, ["voltage"], range(50), [20], weights=True),
    ),
    "sparse": partial(of_run, SWITCH[:1], params=SPARSE),
    "large": partial(of_run, SWITCH[:1], params={"n_neurons": 4200}),
    "own network": lambda: of_run(SWITCH, network=own_network()),
    "own network, sparse": lambda: of_run(SWITCH[:1], network=own_network(1500, 0.02)),
    "stepper": partial(stepper_loop, False),
    "stepper, force": partial(stepper_loop, True),
    "regressors, paper": partial(regressors, "paper"),
    "regressors, tuned": partial(regressors, "tuned"),
    "keys": keys,
    "digests": digests,
}

if __name__ == "__main__":
    print(json.dumps({name: case() for name, case in CASES.items()}, indent=1))
