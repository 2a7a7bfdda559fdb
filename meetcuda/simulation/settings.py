"""The arguments that every way of running the model takes: seeds, a rule and parameters."""

from collections.abc import Collection, Iterable
from numbers import Integral

from meetcuda.arguments import listed, plain
from meetcuda.backends.layout import Shape
from meetcuda.errors import InputError, option, warn
from meetcuda.limits import MAX_SEEDS
from meetcuda.model.network import Network
from meetcuda.model.parameters import (
    DEFAULT_RULES,
    NETWORK_PARAMETERS,
    Overrides,
    Parameters,
    overrides,
    resolve,
)
from meetcuda.model.rules import Rule, as_rule
from meetcuda.model.synapses import SparseSynapses, is_sparse
from meetcuda.storage.numbers import parse_ranges

Seeds = int | str | Iterable[int]

TRIAL_PARAMETERS = (
    *("gated", "gate_after_event", "jitter_ms", "baseline_ms", "cue_ms", "post_cue_ms"),
    *("event_ms", "rmse_ms", "event_draw", "observer_forgetting", "eligibility_ms"),
)
INPUT_PARAMETERS = ("cue_gain", "cue_mean", "cue_sd", "stimulus_gain")
HEBBIAN_PARAMETERS = ("learning_rate_when", "learning_rate_what")
FORCE_PARAMETERS = ("force_gain", "forgetting", "alpha_when", "alpha_what", "covariance_bound")


def resolve_model(
    rule: str | Rule | None, preset: str, params: Overrides, network: Network | None
) -> tuple[Parameters, str]:
    """The parameters and the rule, with the preset's defaults filled in."""
    parameters = resolve(preset, params)
    rule = DEFAULT_RULES[plain(preset)] if rule is None else as_rule(rule).name
    if network is not None:
        if not isinstance(network, Network):
            raise InputError(f"network is a {type(network).__name__}, not a meetcuda.Network")
        # A whole Parameters may well be the one that the network was drawn with.
        changed = () if isinstance(params, Parameters) else overrides(params)
        if shaping := NETWORK_PARAMETERS.intersection(changed):
            raise InputError(f"{min(shaping)} only shapes a drawn network, and a network was given")
        if overrides(params).get("n_neurons", network.n_neurons) != network.n_neurons:
            warn("setting n_neurons has no effect: a network was given")
        if isinstance(params, Parameters) and not _could_draw(parameters, network):
            unused = sorted(NETWORK_PARAMETERS - {"n_neurons"})
            warn_of_unused(unused, "a network was given, which was drawn otherwise", preset, params)
    return parameters, rule


def _could_draw(p: Parameters, network: Network) -> bool:
    """Whether its pool, feedback and inputs fit the parameters, to six standard errors."""
    normals = (
        (network.bias, p.bias_mean, p.bias_sd),
        (network.cue_weights, p.cue_gain * p.cue_mean, abs(p.cue_gain) * p.cue_sd),
        (network.stimulus_weights, 0, abs(p.stimulus_gain)),
    )
    return (
        network.pool_size == max(1, round(p.pool_share * network.n_neurons))
        and abs(network.feedback).max() <= abs(p.feedback_gain)
        and all(
            max(abs(values.mean() - mean), abs(values.std() - sd))
            <= 6 * sd / values.size**0.5 + 1e-6
            for values, mean, sd in normals
        )
    )


def shape_of(sized: Network | Parameters, channels: int, rule: str, cues: int = 1) -> Shape:
    n, planes, synapses = sized.n_neurons, 1, 0
    if isinstance(sized, Network):
        planes = sized.synapses.planes
        if isinstance(sized.synapses, SparseSynapses):
            synapses = max(1, len(sized.synapses.entries))
    elif is_sparse(n, sized.connection_density):
        synapses = max(1, round(sized.connection_density * n * n))
    least_squares = as_rule(rule).least_squares
    return Shape(n, sized.pool_size, channels, least_squares, planes, cues, synapses=synapses)


def warn_of_unused(names: Collection[str], reason: str, preset: str, params: Overrides) -> None:
    """Of those among these parameters that `params` changes."""
    _warn_of_changed(names, reason, resolve(preset), resolve(preset, params))


def warn_of_idle_eligibility(rules: Iterable[str], preset: str, params: Overrides) -> None:
    """If `params` changes `eligibility_ms`, and none of these rules reads it."""
    if not any(as_rule(rule).eligibility for rule in rules):
        warn_of_unused(["eligibility_ms"], "it is for the rule 'eligibility'", preset, params)


def warn_of_other_rules(rule: str, old: Parameters, new: Parameters) -> None:
    """Of the changed parameters that this rule of the MEET trial never reads."""
    _warn_of_changed(*unused_by(rule), old, new)
    if not as_rule(rule).identity:
        _warn_of_changed(["learning_rate_what"], "this rule has no identity readout", old, new)
    if not as_rule(rule).eligibility:
        _warn_of_changed(["eligibility_ms"], f"it needs {option('rule', 'eligibility')}", old, new)


def _warn_of_changed(names: Collection[str], reason: str, old: Parameters, new: Parameters) -> None:
    if changed := [name for name in names if getattr(new, name) != getattr(old, name)]:
        warn(f"setting {', '.join(changed)} has no effect: {reason}")


def unused_by(rule: str) -> tuple[tuple[str, ...], str]:
    """The other rule's parameters, and what to tell someone who sets one."""
    if as_rule(rule).least_squares:
        return HEBBIAN_PARAMETERS, "FORCE learns at the rate force_gain"
    return FORCE_PARAMETERS, "it is for FORCE, and the rule is Hebbian"


def as_seeds(seeds: Seeds) -> tuple[int, ...]:
    if isinstance(text := plain(seeds), str):
        seeds = parse_ranges(text, "seeds")
    if not (given := listed("seeds", seeds, MAX_SEEDS)):
        raise InputError("no seeds were given")
    seen: dict[int, None] = {}
    for seed in given:
        if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**63:
            raise InputError(f"a seed must be a whole number from 0 to 2^63 - 1, not {seed!r}")
        if seed in seen:
            raise InputError(f"seed {seed} is given twice")
        seen[int(seed)] = None
    return tuple(seen)
