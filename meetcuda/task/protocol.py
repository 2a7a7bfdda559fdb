"""A stretch of trials in full: its program, with graded gates and the blocks' interventions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from meetcuda.backends.program import Column, cut_rows
from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters
from meetcuda.model.rules import Rule
from meetcuda.task.blocks import Block
from meetcuda.task.gate import Gate, gate_by_step, gate_of, is_graded
from meetcuda.task.interventions import Intervention, chosen_neurons, window_steps
from meetcuda.task.program import LEARNING, Part, compile_trials, log_in_turn
from meetcuda.task.trials import PHASES, Trials

_LEAD_IN = [Part.BASELINE, Part.CUE, Part.TEST_BASELINE, Part.TEST_CUE]
_PHASE_OF = (np.array(list(Part)) >= Part.TEST_PAUSE).astype(int)


class Protocol(NamedTuple):
    """The timing log holds every test, then every training trial if that has real-valued gates or
    traces to keep, and then the baselines and cues if those have traces to keep.

    Attributes:
        logged_steps: The length of that log.
        gates: (logged_steps, channels), or None if the rows' own masks say it all.
        active: (rows, interventions), true where one reaches the neurons in that row.
    """

    program: np.ndarray
    logged_steps: int
    gates: np.ndarray | None
    interventions: list[Intervention]
    active: np.ndarray

    def patterns(self, network: Network) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's pattern or -1, and each pattern's currents and silenced neurons."""
        row_patterns, reached = np.full(len(self.program), -1), self.active.any(axis=1)
        kinds, kind_of_row = np.unique(self.active[reached], axis=0, return_inverse=True)
        row_patterns[reached] = kind_of_row.ravel()
        currents = np.zeros((len(kinds), network.n_neurons))
        silenced = np.zeros(currents.shape, bool)
        for intervention, among in zip(self.interventions, kinds.T, strict=True):
            chosen = among[:, None] & chosen_neurons(intervention, network)
            if intervention.silence:
                silenced |= chosen
            else:
                currents[chosen] += intervention.current
        return row_patterns, currents, silenced


def compile_protocol(
    trials: Trials,
    blocks: Sequence[Block],
    p: Parameters,
    rule: Rule,
    channels: int,
    probed: np.ndarray | None = None,
    traced: bool = False,
) -> Protocol:
    """For trials that all run under `p`. If `traced`, every step but the pauses is logged."""
    program = compile_trials(trials, p, rule, channels, probed)
    by_trial = program.reshape(len(trials), len(Part), len(Column))
    gate = gate_of(trials, p, rule, channels)
    windows = _windows(trials, blocks, gate, p)
    gating = [(one.gate or 0, window) for one, window in windows if one.changes_gate]

    tests = logged = len(trials) * p.post_cue_steps
    gates = None
    if gating or traced or is_graded(p, rule):
        logged = log_in_turn(by_trial, Column.WHEN_AT, np.s_[:, LEARNING], logged)
        if traced:
            logged = log_in_turn(by_trial, Column.WHEN_AT, np.s_[:, _LEAD_IN], logged)
        step, factor = np.arange(p.post_cue_steps), np.ones((len(trials), p.post_cue_steps))
        for by, window in gating:
            factor[(window[:, 0, :1] <= step) & (step < window[:, 0, 1:])] *= by
        gates = np.zeros((logged, channels))
        gates[tests : 2 * tests] = gate_by_step(gate, p, rule, factor).reshape(tests, channels)

    reaching = [(one, window) for one, window in windows if one.reaches_neurons]
    active = np.zeros((len(program), 0), bool)
    if reaching:
        program, active = _cut_at_windows(by_trial, np.stack([w for _, w in reaching], 2))
    return Protocol(program, logged, gates, [one for one, _ in reaching], active)


def traced_steps(count: int, p: Parameters) -> np.ndarray:
    """(trials, phases, time from the baseline on): each step's place in a traced stretch's log."""
    phases, window = len(PHASES), p.post_cue_steps
    test, training = np.arange(phases * count * window).reshape(phases, count, window)
    lead_in = phases * count * window + np.arange(count * phases * p.lead_steps)
    return np.concatenate([lead_in.reshape(count, phases, -1), np.stack([training, test], 1)], 2)


def _windows(
    trials: Trials, blocks: Sequence[Block], gate: Gate, p: Parameters
) -> list[tuple[Intervention, np.ndarray]]:
    """Each intervention's start and end, as (trials, phases, 2) in steps from the cue's end."""
    # One that a block lists twice acts twice, so each copy counts apart.
    users: dict[tuple[Intervention, int], list[int]] = {}
    for number in range(trials.block[0], trials.block[-1] + 1) if len(trials) else ():
        listed = list(blocks[number].interventions)
        for place, one in enumerate(listed):
            users.setdefault((one, listed[:place].count(one)), []).append(number)
    windows = []
    # Sums and products must round alike however the trials fall into stretches.
    for one, copy in sorted(users, key=lambda key: (key[0].current or 0, key[0].gate or 0)):
        there = np.isin(trials.block, users[one, copy])[:, None] & [
            one.phase in (phase, "both") for phase in PHASES
        ]
        window = np.tile(window_steps(one, p), (*there.shape, 1))
        if one.after == "event":
            there &= (gate.offset > gate.onset)[:, None] & [phase == "train" for phase in PHASES]
            window = (window + gate.onset[:, None, None]).clip(-p.lead_steps, p.post_cue_steps)
        windows.append((one, np.where(there[..., None], window, 0)))
    return windows


def _cut_at_windows(by_trial: np.ndarray, windows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows, cut where `windows` (trials, phases, interventions, 2) start or end in them."""
    steps = by_trial[..., Column.STEPS]
    ends = np.cumsum(steps, axis=1)
    cue_ends = ends[:, [Part.CUE, Part.TEST_CUE]][:, _PHASE_OF]
    # From each row's own first step.
    edges = windows[:, _PHASE_OF] - (ends - steps - cue_ends)[..., None, None]
    edges = edges.reshape(steps.size, -1, 2)
    program, whole, first = cut_rows(
        by_trial.reshape(steps.size, -1), edges.reshape(steps.size, -1)
    )
    return program, (edges[whole, :, 0] <= first[:, None]) & (first[:, None] < edges[whole, :, 1])
