"""How often a fit claims a gain in simulated studies. docs/fitting.md has the result."""

import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain, product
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
MOST_FALSE, LEAST_FOUND = 0.05, 0.8
MODELS = ("reservoir", "delta", "observer", "previous", "fmtp")
KINDS = {"probability": "reports", "rt": "reaction times", "choice": "choices"}
PEOPLE = NOT_LEARNING, LEARNING, LEARNING_ANYWHERE = (
    "no learning, any design",
    "a delta rule, the plain design",
    "a delta rule, any design",
)
Random = np.random.Generator


class Design(NamedTuple):
    """The default is the plain one, whose probability changes every 25 trials."""

    sessions: int = 1
    runs: int = 1
    fresh: bool = False
    probability: str = "by block"
    cued: bool = False
    latency: str = "random"
    given: str = "before"
    same_trials: bool = True
    """If all people see the same trials, a chance pattern in them does not average out."""


def any_design(random: Random, kind: str) -> Design:
    def one_of(*options: Any) -> Any:
        return options[random.integers(len(options))]

    latencies = ["none", "random", "by event", "self-paced"][: 4 if kind == "rt" else 3]
    return Design(
        sessions=one_of(1, 2, 3),
        runs=one_of(1, 2),
        fresh=one_of(False, True),
        probability=one_of("constant", "by session", "by block"),
        cued=one_of(False, True),
        latency=one_of(*latencies),
        given="before" if kind == "rt" else one_of("before", "after"),
        same_trials=one_of(False, True),
    )


def draw_trials(random: Random, design: Design) -> pd.DataFrame:
    """With cues, the second one reverses the probability."""
    place = np.arange(TRIALS)
    session, run = (place * design.sessions * n // TRIALS for n in (1, design.runs))
    stretch = {"constant": 0 * place, "by session": session, "by block": place // BLOCK}
    chance = random.permutation([0.8, 0.2, 0.7, 0.3, 0.9, 0.1])[stretch[design.probability]]
    cue = random.integers(1 + design.cued, size=TRIALS)
    chance = np.where(cue, 1 - chance, chance)
    came, isi = random.random(TRIALS) < chance, random.uniform(400, 1600, TRIALS).round()
    if design.latency == "by event":
        isi = (isi + np.where(came, 400, 1600)) // 2
    columns = {"session": session, "run": run, "cue": cue, "chance": chance, "isi": isi}
    return pd.DataFrame(columns | {"event": np.where(came, "A", "B")})


def without_memory(
    study: Random, own: Random, trials: pd.DataFrame, design: Design, saw_event: bool
) -> np.ndarray:
    """Noise, and each of nine effects in half of the studies, of 0.3 to 1.5 times its size.

    `study` gives everyone the same draws, and `own` each person their own.
    """
    shape = study if study.random() < 0.5 else own
    time, place = np.linspace(0, 1, TRIALS), trials.groupby("run").cumcount().to_numpy()
    came, seconds = (trials.event == "A").to_numpy() & saw_event, trials.isi.to_numpy() / 1000
    pair, keep = 2 * trials.cue.to_numpy() + came, shape.uniform(0.8, 0.99)
    latency = np.exp(-(seconds - 0.4) / shape.uniform(0.2, 1)) + (seconds - 1) ** 2 / 2
    knows_latency = saw_event and design.latency in ("random", "by event")
    effects = {
        "the cue with the event": shape.normal(size=4)[pair],
        "the same, changing with practice": shape.normal(size=4)[pair] * (time - 0.5),
        "each run's level": shape.normal(size=6)[trials.run],
        "each session's level, for each cue": shape.normal(size=(3, 2))[trials.session, trials.cue],
        "settling into each run": np.exp(-place / shape.uniform(2, 30)),
        "a slow trend": np.sin(np.pi * (shape.uniform(0.2, 1) * time + shape.uniform(0, 2))),
        "a drift": lfilter([np.sqrt(1 - keep**2)], [1, -keep], own.normal(size=TRIALS)),
        "the latency, for each event": latency * shape.uniform(0.5, 2, 4)[pair] * knows_latency,
        "the latency, changing with practice": latency * (time - 0.5) * knows_latency,
    }
    values = own.normal(size=TRIALS)
    for effect in effects.values():
        if study.random() < 0.5:
            scale = study.choice([-1, 1]) * study.uniform(0.3, 1.5)
            values += scale * (effect - effect.mean()) / (effect.std() or 1)
    return values / values.std()


def delta_rule(own: Random, trials: pd.DataFrame, design: Design, kind: str) -> np.ndarray:
    beliefs: dict[tuple[int, int], float] = {}
    rate, signal = own.uniform(0.05, 0.4), []
    sessions = trials.session if design.fresh else 0 * trials.session
    for key, came in zip(zip(sessions, trials.cue, strict=True), trials.event == "A", strict=True):
        before = beliefs.get(key, 0.5)
        beliefs[key] = before + rate * (came - before)
        surprise = -np.log(max(0.01, before if came else 1 - before))
        signal.append(
            surprise if kind == "rt" else beliefs[key] if design.given == "after" else before
        )
    standardised = (signal - np.mean(signal)) / np.std(signal)
    return np.sqrt(EXPLAINED) * standardised + np.sqrt(1 - EXPLAINED) * own.normal(size=TRIALS)


def answered(own: Random, values: np.ndarray, kind: str, sticky: bool) -> Any:
    if kind == "rt":
        return 0.4 * np.exp(0.15 * values)
    if kind == "probability":
        return 0.5 + 0.1 * values
    # Some people often repeat their last choice.
    afresh = own.random(TRIALS) > 0.6 * sticky
    return np.where(values > 0, "A", "B")[np.maximum.accumulate(np.arange(TRIALS) * afresh)]


def claims(kind: str, people_are: str, seed: int, people: int = 20, **options: Any) -> list[str]:
    """The models that the report of one simulated study credits."""
    key = [list(KINDS).index(kind), PEOPLE.index(people_are), seed]
    random, learns = np.random.default_rng(key), people_are != NOT_LEARNING
    design = Design() if people_are == LEARNING else any_design(random, kind)
    trials, sticky, everyone = draw_trials(random, design), random.random() < 0.3, []
    for who in range(people):
        trials = trials if design.same_trials else draw_trials(random, design)
        study, saw_event = np.random.default_rng([*key, 1]), kind == "rt" or design.given == "after"
        if learns:
            values = delta_rule(random, trials, design, kind)
        else:
            values = without_memory(study, random, trials, design, saw_event)
        own = trials.assign(who=who, answer=answered(random, values, kind, sticky and not learns))
        if design.latency == "self-paced":
            own["isi"] = 500 + 1000 * own.answer.shift(fill_value=0.4)
        everyone.append(own)
    options |= {"by": "who", "response": "answer", "kind": kind, "given": design.given}
    options |= {"cue_column": "cue", "fresh": "session" if design.fresh else None}
    options |= {"of": None if kind == "rt" else "A", "no_latency": design.latency == "none"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", meetcuda.MeetcudaWarning)
        return credited(meetcuda.fit(pd.concat(everyone), threads=1, **options))


def main(*, studies: int = 100, people: int = 20, first_seed: int = 7000, jobs: int = 0) -> None:
    """Print, for each kind of person and each model, in how many studies a gain is claimed.

    Args:
        studies: How many to simulate of each kind.
        people: In each study.
        first_seed: The studies take the seeds from this on.
        jobs: How many processes to use; one a core if 0.
    """
    names = " | ".join(f"`{model}`" for model in MODELS)
    print(f"| the people | the response | any model | {names} |\n{'| --- ' * 8}|", flush=True)
    failed, seeds = [], range(first_seed, first_seed + studies)
    with ProcessPoolExecutor(jobs or core_count(), get_context("spawn")) as pool:
        for people_are, kind in product(PEOPLE, KINDS):
            # A false claim by any model counts, and learners need only be found by their own.
            models = "delta" if people_are != NOT_LEARNING else None
            study = partial(claims, kind, people_are, people=people, models=models)
            found = list(pool.map(study, seeds))
            counts, at_all = Counter(chain.from_iterable(found)), sum(map(bool, found))
            fitted = [models] if models else MODELS[: 5 if kind == "rt" else 4]
            cells = [at_all, *(counts[model] if model in fitted else "–" for model in MODELS)]
            print(f"| {people_are} | {KINDS[kind]} | {' | '.join(map(str, cells))} |", flush=True)
            too_many = people_are == NOT_LEARNING and at_all > MOST_FALSE * studies
            if too_many or (people_are == LEARNING and counts["delta"] < LEAST_FOUND * studies):
                failed.append(f"{people_are}, {KINDS[kind]}")
    if failed:
        raise SystemExit(f"out of bounds: {'; '.join(failed)}")


if __name__ == "__main__":
    cyclopts.run(main)
