"""How well the reservoir does NARMA-10, which needs the last ten inputs, beside two yardsticks.

Every contender gives features, and the same ridge regression reads them. The error is the root
mean square on later samples, divided by the target's standard deviation, so the mean scores 1.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from sklearn.linear_model import RidgeCV

import meetcuda
from meetcuda.analysis.statistics import half_width

SEEDS = range(5)
WARM_UP, TRAINING, TEST = 200, 4000, 2000
LAGS, ECHO_UNITS = 10, 300


def narma(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The standardised input, and the target one sample later."""
    u = np.random.default_rng(seed).uniform(0, 0.5, WARM_UP + TRAINING + TEST)
    y = np.zeros(len(u) + 1)
    for t in range(9, len(u)):
        y[t + 1] = 0.3 * y[t] + 0.05 * y[t] * y[t - 9 : t + 1].sum() + 1.5 * u[t - 9] * u[t] + 0.1
    return (u - u.mean()) / u.std(), y[1:]


def reservoir(u: np.ndarray, seed: int, held_ms: int, **params: float) -> np.ndarray:
    """The pool's mean traces over each sample, which is held for some milliseconds."""
    simulator = meetcuda.Simulator(seed, inputs=1, params=params, threads=1)
    return simulator.run(u.repeat(held_ms), record=["traces"], bin=held_ms).traces[0]


def lags(u: np.ndarray, seed: int) -> np.ndarray:
    return np.stack([np.roll(u, lag) for lag in range(LAGS)], axis=1)


def echo_state(u: np.ndarray, seed: int) -> np.ndarray:
    """As many tanh units as the pool has neurons, at a spectral radius of 0.9."""
    random = np.random.default_rng([1, seed])
    weights = random.normal(size=(ECHO_UNITS, ECHO_UNITS))
    weights *= 0.9 / np.abs(np.linalg.eigvals(weights)).max()
    input_weights, bias = random.uniform(-0.1, 0.1, (2, ECHO_UNITS))
    states = np.zeros((len(u) + 1, ECHO_UNITS))
    for t, value in enumerate(u):
        states[t + 1] = np.tanh(weights @ states[t] + input_weights * value + bias)
    return states[1:]


def error(contender: Callable[[np.ndarray, int], np.ndarray], seed: int) -> float:
    u, y = narma(seed)
    features = contender(u, seed).astype(float)
    features /= features.std()
    training, test = slice(WARM_UP, -TEST), slice(-TEST, None)
    fitted = RidgeCV(np.logspace(-8, 5, 14)).fit(features[training], y[training])
    return float(np.sqrt(np.mean((fitted.predict(features[test]) - y[test]) ** 2)) / y[test].std())


def main() -> None:
    contenders: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
        f"Simulator, {ms} ms a sample": partial(reservoir, held_ms=ms) for ms in (1, 2, 5, 10, 20)
    }
    contenders["Simulator, 5 ms, no recurrence"] = partial(reservoir, held_ms=5, recurrent_gain=0)
    contenders |= {f"the last {LAGS} inputs": lags, "an echo state network": echo_state}
    for name, contender in contenders.items():
        errors = np.array([error(contender, seed) for seed in SEEDS])
        print(f"{name}: {errors.mean():.2f} ± {half_width(errors):.2f}")


if __name__ == "__main__":
    main()
