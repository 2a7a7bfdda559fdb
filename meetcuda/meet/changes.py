"""Checks that what each block changes will take effect as it was meant."""

from meetcuda.errors import InputError, located, option, warn
from meetcuda.model.network import Network
from meetcuda.model.parameters import Parameters, overrides
from meetcuda.model.rules import Rule, as_rule
from meetcuda.simulation.overshoot import least_safe_current
from meetcuda.simulation.settings import unused_by
from meetcuda.task.blocks import Block
from meetcuda.task.interventions import Intervention, chosen_neurons, window_steps
from meetcuda.task.schedule import Schedule

# The least of a thousand normal biases lies about this many standard deviations down.
LEAST_BIAS_SD = 3


def check_changes(schedule: Schedule, p: Parameters, rule: str, network: Network | None) -> None:
    """Refuse neurons that do not exist, and warn once of each setting that may mislead."""
    switches, notes = as_rule(rule), []
    blocks = zip(schedule.blocks, schedule.block_parameters(p), strict=True)
    for number, (block, own) in enumerate(blocks, 1):
        with located(f"block {number}"):
            for intervention in block.interventions:
                _check_neurons(intervention, own, network)
                notes += _notes_on_intervention(intervention, own, switches, network)
        notes += _notes_on_parameters(block, own, switches)
    for note in dict.fromkeys(notes):
        warn(note)


def _check_neurons(intervention: Intervention, p: Parameters, network: Network | None) -> None:
    count = (network or p).n_neurons
    if isinstance(intervention.neurons, tuple) and max(intervention.neurons, default=0) >= count:
        raise InputError(
            f"an intervention names neuron {max(intervention.neurons)}; the neurons are 0 to "
            f"{count - 1}"
        )
    if network and isinstance(intervention.neurons, str):
        chosen_neurons(intervention, network)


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
    intervention: Intervention, p: Parameters, rule: Rule, network: Network | None
) -> list[str]:
    notes = []
    bias = network.bias.min() if network else p.bias_mean - LEAST_BIAS_SD * p.bias_sd
    if intervention.current and bias + intervention.current < least_safe_current(p.dt_ms):
        notes.append(
            f"under a current of {intervention.current:g}, Euler steps of {p.dt_ms:g} ms overshoot "
            "and make neurons fire instead of falling silent; use silence=True"
        )
    stops_short = (
        intervention.after == "cue" and window_steps(intervention, p)[1] < p.post_cue_steps
    )
    if rule.eligibility and intervention.gate not in (None, 1) and stops_short:
        notes.append(
            "under the rule 'eligibility' the gate opens only at the trial's end, so a factor in "
            "an earlier window has no effect"
        )
    return notes
