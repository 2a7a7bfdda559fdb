"""Real signals: the reservoir as a step of a scikit-learn pipeline, telling nine speakers apart.

The data are the Japanese Vowels of Kudo, Toyama and Shimbo, which the `aeon` package ships: 12
cepstral coefficients for each frame of an utterance. Settings are chosen on the training split.
"""

from typing import Self

import matplotlib.pyplot as plt
import numpy as np
from aeon.datasets import load_japanese_vowels
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.linear_model import RidgeClassifierCV
from sklearn.metrics import ConfusionMatrixDisplay
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

import meetcuda


class Reservoir(TransformerMixin, BaseEstimator):
    """Turns each utterance, (12, frames), into every neuron's firing rate in its two halves."""

    def __init__(self, gain: float = 1.0, steps_per_frame: int = 6) -> None:
        self.gain, self.steps_per_frame = gain, steps_per_frame

    def fit(self, utterances: list[np.ndarray], speakers: object = None) -> Self:
        frames = np.hstack(utterances)
        self.mean_, self.spread_ = frames.mean(axis=1), frames.std(axis=1)
        return self

    def transform(self, utterances: list[np.ndarray]) -> np.ndarray:
        frames = [(utterance.T - self.mean_) / self.spread_ for utterance in utterances]
        inputs = [each.repeat(self.steps_per_frame, axis=0) for each in frames]
        simulator = meetcuda.Simulator(inputs=len(self.mean_), input_gain=self.gain)
        outs = simulator.run_each(inputs, record=["spikes"], bin=self.steps_per_frame // 2)
        return np.array([out.spikes.reshape(2, -1, 1000).mean(axis=1).ravel() for out in outs])


(train, train_speakers), (test, test_speakers) = map(load_japanese_vowels, ("train", "test"))
pipeline = make_pipeline(Reservoir(), RidgeClassifierCV(alphas=np.logspace(-3, 2, 11)))
settings = {"reservoir__gain": [0.5, 1, 2], "reservoir__steps_per_frame": [4, 10]}
search = GridSearchCV(pipeline, settings, cv=5).fit(train, train_speakers)
predicted = search.predict(test)
accuracy = np.mean(predicted == test_speakers)

means = [[utterance.mean(axis=1) for utterance in split] for split in (train, test)]
plain = RidgeClassifierCV().fit(means[0], train_speakers).score(means[1], test_speakers)
print(f"Chosen on the training split: {search.best_params_}")
print(f"Test accuracy: {accuracy:.1%}. Without the reservoir, from the mean input: {plain:.1%}.")

figure, axes = plt.subplots(figsize=(4.8, 4.6), layout="constrained")
ConfusionMatrixDisplay.from_predictions(
    test_speakers, predicted, ax=axes, cmap="Blues", colorbar=False
)
axes.set(
    title=f"Test split: {accuracy:.1%} right", xlabel="predicted speaker", ylabel="true speaker"
)
figure.savefig("japanese_vowels.png", dpi=110)
