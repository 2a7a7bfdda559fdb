"""Checks that what each block changes will take effect as it was meant."""

import math

from meetcuda.errors import InputError, located, option, warn
from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters, overrides
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.settings import unused_by
from meetcuda.task.blocks import Block
from meetcuda.task.interventions import Intervention, chosen_neurons, window_in_trial, window_steps
from meetcuda.task.schedule import Schedule


def check_changes(schedule: Schedule, p: Parameters, rule: str, network: Network | None) -> None:
    """Refuse neurons that do not exist, and warn once of each setting that may mislead."""
    switches, notes = as_rule(rule), []
    blocks = zip(schedule.blocks, schedule.block_parameters(p), strict=True)
    for number, (block, own) in enumerate(blocks, 1):
        with located(f"block {number}"):
            for intervention in block.interventions:
                _check_neurons(intervention, own, network)
                notes += _notes_on_intervention(intervention, block, own, switches, network)
        notes += _notes_on_parameters(block, own, switches)
    if p.stimulus_gain and network and not network.stimulus_weights.any():
        notes.append("stimulus_gain has no effect: the given network has no stimulus weights")
    for note in dict.fromkeys(notes):
        warn(note)


def _check_neurons(intervention: Intervention, p: Parameters, network: Network | None) -> None:
    count = (network or p).n_neurons
    if isinstance(intervention.neurons, tuple) and max(intervention.neurons, default=0) >= count:
        raise InputError(
            f"an intervention names neuron {max(intervention.neurons)}; the neurons are 0 to "
            f"{count - 1}"
        )


def _notes_on_parameters(block: Block, p: Parameters, rule: Rule) -> list[str]:
    notes = []
    if p.gate_after_event != 1 and not (p.gated and rule.gated):
        notes.append(
            f"the gate picks no channel, but gate_after_event is {p.gate_after_event:g}, so it "
            "still narrows once the event has ended; set that to 1 for no gate at all"
        )
    if block.params:
        names, reason = unused_by(rule.name)
        reasons = dict.fromkeys(names, reason)
        if not rule.eligibility:
            reasons["eligibility_ms"] = f"it needs {option('rule', 'eligibility')}"
        if not rule.identity:
            reasons["learning_rate_what"] = "this rule has no identity readout"
        unused = [name for name in overrides(block.params) if name in reasons]
        notes += [f"a block's {name} has no effect: {reasons[name]}" for name in unused]
    return notes


def _notes_on_intervention(
    intervention: Intervention, block: Block, p: Parameters, rule: Rule, network: Network | None
) -> list[str]:
    latencies = {
        ms for cue in block.by_cue.values() for e in cue.p if cue.p[e] for ms in cue.latencies(e)
    }
    windows = [window_in_trial(intervention, p, "train", ms) for ms in latencies or [math.nan]]
    first = -p.lead_steps * p.dt_ms if intervention.reaches_neurons else 0
    if rule.eligibility and not intervention.reaches_neurons:
        first = p.post_cue_ms - p.dt_ms
    start, end = window_steps(intervention, p)
    is_sham = start == end or not (intervention.reaches_neurons or intervention.changes_gate)
    acts = any(start < p.post_cue_ms and end > first for start, end in filter(None, windows))
    if not (is_sham or acts or intervention.phase == "test"):
        reason = "its window falls outside the trial, or where nothing is learned"
        if first > 0:
            reason = "under the rule 'eligibility' the gate opens only at the trial's end"
        return [f"the intervention '{intervention}' has no effect: {reason}"]
    shares = {"excitatory": p.excitatory_share, "inhibitory": 1 - p.excitatory_share}
    if isinstance(group := intervention.neurons, str) and not (
        chosen_neurons(intervention, network).any() if network else shares.get(group, 1)
    ):
        return [f"the intervention '{intervention}' has no effect: there are no such neurons"]
    return []
