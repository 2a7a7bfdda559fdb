"""How often a fit claims a gain in simulated studies. docs/fitting.md has the result."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any, NamedTuple

import cyclopts
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import meetcuda
from meetcuda.lab.fit.summary import credited
from meetcuda.machine import core_count

TRIALS, BLOCK, EXPLAINED = 150, 25, 0.1
MOST_FALSE, LEAST_FOUND = 0.1, 0.8
MODELS = ("reservoir", "delta", "observer", "previous", "fmtp")
Random = np.random.Generator


def design(random: Random) -> pd.DataFrame:
    """All of a study's people see these, so a chance pattern in them does not average out."""
    chances = np.repeat(random.permutation([0.8, 0.2, 0.7, 0.3, 0.9, 0.1]), BLOCK)
    events = np.where(random.random(TRIALS) < chances, "A", "B")
    return pd.DataFrame({"event": events, "isi": random.uniform(400, 1600, TRIALS).round()})


def noise(random: Random, trials: pd.DataFrame) -> np.ndarray:
    return random.normal(size=TRIALS)


def drift(random: Random, trials: pd.DataFrame) -> np.ndarray:
    keep = random.uniform(0.8, 0.99)
    return lfilter([np.sqrt(1 - keep**2)], [1, -keep], noise(random, trials))


def curved(random: Random, trials: pd.DataFrame) -> np.ndarray:
    """Responses quicken steeply with the latency, and slow a little at its longest."""
    seconds = trials.isi.to_numpy() / 1000
    return 4 * np.exp(-(seconds - 0.4) / 0.25) + 2 * (seconds - 1) ** 2 + noise(random, trials)


def repeating(random: Random, trials: pd.DataFrame) -> np.ndarray:
    switches = random.random(TRIALS) < random.uniform(0.1, 0.3)
    return (random.integers(2) + switches.cumsum()) % 2 - 0.5


def learner(random: Random, trials: pd.DataFrame, surprised: bool = False) -> np.ndarray:
    came, rate = (trials.event == "A").to_numpy(), random.uniform(0.05, 0.4)
    belief = pd.Series([0.5, *came]).ewm(alpha=rate, adjust=False).mean().to_numpy()[:-1]
    signal = -np.log(np.where(came, belief, 1 - belief).clip(min=0.01)) if surprised else belief
    standardised = (signal - signal.mean()) / signal.std()
    return np.sqrt(EXPLAINED) * standardised + np.sqrt(1 - EXPLAINED) * noise(random, trials)


class Kind(NamedTuple):
    response: str
    simulate: Callable[[Random, pd.DataFrame], np.ndarray]
    learns: bool = False


KINDS = {
    "white noise, reports": Kind("probability", noise),
    "white noise, reaction times": Kind("rt", noise),
    "drifting reports": Kind("probability", drift),
    "drifting reaction times": Kind("rt", drift),
    "a curved latency effect": Kind("rt", curved),
    "coin tosses": Kind("choice", noise),
    "repeating the last choice": Kind("choice", repeating),
    "a delta rule, reports": Kind("probability", learner, True),
    "a delta rule, reaction times": Kind("rt", partial(learner, surprised=True), True),
    "a delta rule, choices": Kind("choice", learner, True),
}


def claims(name: str, seed: int, people: int = 20, **options: Any) -> list[str]:
    """The models that the report of one simulated study credits."""
    random, kind = np.random.default_rng([list(KINDS).index(name), seed]), KINDS[name]
    trials = design(random)
    values = np.concatenate([kind.simulate(random, trials) for _ in range(people)])
    responses = {
        "rt": 0.4 * np.exp(0.12 * values),
        "probability": 0.5 + 0.1 * values,
        "choice": np.where(values > 0, "A", "B"),
    }
    study = pd.concat([trials] * people).assign(
        who=np.arange(people).repeat(TRIALS), answer=responses[kind.response]
    )
    options |= {} if kind.response == "rt" else {"of": "A", "no_latency": True}
    return credited(
        meetcuda.fit(study, by="who", response="answer", kind=kind.response, threads=1, **options)
    )


def main(*, studies: int = 100, people: int = 20, first_seed: int = 1000) -> None:
    """Print, for each kind of person and each model, in how many studies a gain is claimed.

    Args:
        studies: How many to simulate of each kind.
        people: In each study.
        first_seed: The studies take the seeds from this on.
    """
    print(f"| the people | {' | '.join(f'`{m}`' for m in MODELS)} |\n{'| --- ' * 6}|", flush=True)
    failed = []
    with ProcessPoolExecutor(core_count(), get_context("spawn")) as pool:
        for name, kind in KINDS.items():
            found = pool.map(
                partial(claims, name, people=people), range(first_seed, first_seed + studies)
            )
            counts = Counter(model for models in found for model in models)
            cells = ["–" if m == "fmtp" and kind.response != "rt" else counts[m] for m in MODELS]
            print(f"| {name} | {' | '.join(map(str, cells))} |", flush=True)
            too_many = max(counts.values(), default=0) > MOST_FALSE * studies
            failed += [name] * (
                counts["delta"] < LEAST_FOUND * studies if kind.learns else too_many
            )
    if failed:
        raise SystemExit(f"out of bounds: {'; '.join(failed)}")


if __name__ == "__main__":
    cyclopts.run(main)
