"""Which of the paper's main conclusions survive each way of reading it."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from meetcuda.model.parameters import PRESETS
from meetcuda.paper.findings import Score
from meetcuda.paper.runs import Runs
from meetcuda.sweeps.store import RunStore

NAME = "conclusions"
FIG8_SEEDS = 3  # its runs cost the most, and its means over 60 blocks vary the least

# Each reading's stimulus gain and FORCE's gain.
READINGS = {
    f"{words}, FORCE gain {force_gain}": (stimulus_gain, force_gain)
    for words, stimulus_gain in (("no input", 0), ("input", PRESETS["stimulus"]["stimulus_gain"]))
    for force_gain in (10, 50)
}
# The row of the scorecard that tests each conclusion.
CLAIMS = {
    "fig3.monotonic": "A prediction's height follows its probability",
    "fig4.learns": "It learns within a block",
    "fig5.recovers": "It recovers after a switch",
    "fig7.beats_offline": "Learning online beats learning offline",
    "fig7.beats_single": "Two readouts beat one",
    "fig7.beats_force": "The local rule beats FORCE over 4 blocks",
    "fig8.ahead_at_trial100": "The local rule beats FORCE over 60 blocks",
    "fig7.force_stalls": "FORCE does worse after its first block",
    "fig8.force_collapses": "FORCE's weights collapse to one point",
    "fig8.orthogonal": "Probability and latency have orthogonal axes",
    "hypotheses.gate_speeds": "The gate speeds adaptation",
}


class Conclusion(NamedTuple):
    """`scores` has one for each reading."""

    words: str
    scores: list[Score]

    @property
    def survives(self) -> str:
        verdicts = {score.verdict for score in self.scores}
        return "no" if "differs" in verdicts else "unclear" if "unclear" in verdicts else "yes"


def runs_by_reading(
    store: RunStore, seeds: Sequence[int], params: Mapping[str, Any], preset: str
) -> list[list[Runs]]:
    names = dict.fromkeys(id.partition(".")[0] for id in CLAIMS)
    return [
        [
            Runs(
                name,
                store,
                seeds[:FIG8_SEEDS] if name == "fig8" else seeds,
                {**params, "stimulus_gain": stimulus_gain},
                preset=preset,
                force_params={"force_gain": force_gain},
            )
            for name in names
        ]
        for stimulus_gain, force_gain in READINGS.values()
    ]


def conclude(scores_by_reading: Sequence[Mapping[str, Score]]) -> list[Conclusion]:
    return [
        Conclusion(words, [scores[id] for scores in scores_by_reading])
        for id, words in CLAIMS.items()
    ]
