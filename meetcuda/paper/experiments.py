"""What each experiment runs. Runs with equal settings are made once, whoever asks for them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from meetcuda.meet.recording import Recording
from meetcuda.task.builtin import A_FIRST, FIG8_CONDITIONS, LATENCY_SWEEP, SCHEDULES, two_events
from meetcuda.task.interventions import Intervention
from meetcuda.task.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Run:
    """One model on one schedule, or on each of several from a fresh start."""

    schedules: tuple[Schedule, ...]
    rule: str = "hebbian"
    params: Mapping[str, Any] = field(default_factory=dict)
    recording: Recording = Recording()


@dataclass(frozen=True)
class Experiment:
    title: str
    runs: Mapping[str, Run]
    seeds: str = "0"
    """Used if none are given."""


def _named(*names: str) -> dict[str, Run]:
    return {name[-1].upper(): Run((SCHEDULES[name],)) for name in names}


def _on_fig7(rule: str = "hebbian", **params: Any) -> Run:
    return Run((SCHEDULES["fig7"],), rule, params)


def _treated(schedule: Schedule, intervention: Intervention) -> Run:
    """The first block is left alone, so that there is something learned to change."""
    first, *rest = schedule.blocks
    blocks = (first, *(replace(block, interventions=[intervention]) for block in rest))
    return Run((Schedule(blocks, schedule.name),))


SINGLE, MULTI = "single blocks", "60 blocks"
_SINGLE_BLOCKS = tuple(two_events("single block", condition) for condition in FIG8_CONDITIONS)


def _both_ways(label: str, rule: str, weights: bool = True, **params: Any) -> dict[str, Run]:
    recording = Recording(weights=weights, traces=False)
    return {
        f"{label}, {SINGLE}": Run(_SINGLE_BLOCKS, rule, params, recording),
        f"{label}, {MULTI}": Run((SCHEDULES["fig8"],), rule, params, recording),
    }


PROBABILITIES = {f"p={tenths / 10:g}": tenths / 10 for tenths in range(11)}
FORGETTING = {f"lambda={f:g}": f for f in (1.0, 0.999999, 0.99999, 0.9999, 0.999)}
ALPHAS = {f"alpha={a},{b}": (a, b) for a, b in ((10, 10), (1, 10), (100, 10), (10, 1), (10, 100))}

_SUPP1, _SUPP2 = _both_ways("hebbian", "hebbian"), _both_ways("hebbian", "hebbian")
for _label, _forgetting in FORGETTING.items():
    _SUPP1 |= _both_ways(_label, "force", forgetting=_forgetting)
for _label, (_when, _what) in ALPHAS.items():
    # With its weights kept, the default pair is the very run of Figure 8.
    _SUPP2 |= _both_ways(_label, "force", _when == _what, alpha_when=_when, alpha_what=_what)

UNCHANGED, NO_SWITCH = "unchanged", "gate shut, no switch"
_SHUT = Intervention(window_ms=(0, 30), after="event", gate=0.0)
_TWICE = two_events("the first block twice", *[(0.8, LATENCY_SWEEP[0])] * 2)
EXPERIMENTS = {
    "fig3": Experiment(
        "Figure 3: probability tuning",
        {label: Run((two_events(label, (p, A_FIRST)),)) for label, p in PROBABILITIES.items()},
    ),
    "fig4": Experiment("Figure 4: one block", _named(*(f"fig4{panel}" for panel in "afghi"))),
    "fig5": Experiment("Figure 5: one switch", _named(*(f"fig5{panel}" for panel in "abcdef"))),
    "fig6": Experiment("Figure 6: four blocks", _named(*(f"fig6{panel}" for panel in "abc"))),
    "fig7": Experiment(
        "Figure 7: the learning rules",
        {rule: _on_fig7(rule) for rule in ("hebbian", "force", "offline", "single")}
        | {"force at gain 50": _on_fig7("force", force_gain=50)},
    ),
    "fig8": Experiment(
        "Figure 8: the readout weights",
        _both_ways("hebbian", "hebbian") | _both_ways("force", "force"),
    ),
    "supp1": Experiment("Supplementary Figure 1: FORCE with forgetting", _SUPP1),
    "supp2": Experiment("Supplementary Figure 2: FORCE's starting P", _SUPP2),
    "hypotheses": Experiment(
        "Tables 2 and 3: manipulations of the model",
        {
            UNCHANGED: _on_fig7(),
            "gate off": _on_fig7(gated=False),
            "gate doubled": _treated(SCHEDULES["fig7"], Intervention(gate=2.0)),
            "gate shut": _treated(SCHEDULES["fig7"], _SHUT),
            NO_SWITCH: _treated(_TWICE, _SHUT),
            "feedback off": _on_fig7(feedback_gain=0),
            "recurrence off": _on_fig7(recurrent_gain=0),
            "noise 2": _on_fig7(noise_sd=2),
            "noise 5": _on_fig7(noise_sd=5),
            # These four are the ends of the ranges in Supplementary Table 1.
            "bias 0.5": _on_fig7(bias_mean=0.5),
            "bias 2": _on_fig7(bias_mean=2),
            "cue 5": _on_fig7(cue_gain=5),
            "cue 15": _on_fig7(cue_gain=15),
        },
        seeds="0-9",  # an effect can only be told from a null across seeds
    ),
}
