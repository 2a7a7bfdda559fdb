"""The learning rules, as the switches in which they differ."""

from dataclasses import dataclass, fields

from meetcuda.arguments import plain, switch
from meetcuda.errors import InputError, check_known


@dataclass(frozen=True)
class Rule:
    """A learning rule. The named rules are settings of these switches; others are yours.

    Args:
        gated: Once an event starts, only its channel learns.
        identity: There is an identity readout. Without one, the prediction is the timing alone.
        deferred: A trial's changes to the timing weights apply at its end.
        provisional: Channels whose event did not come give back the trial's timing changes.
        least_squares: Updates follow FORCE's gain vector, not the trace itself.
        eligibility: Each timing weight keeps a decaying trace of its changes, and one pulse of the
            gate at the trial's end applies it.

    Examples:
        >>> rule = meetcuda.Rule(provisional=True, least_squares=True)
        >>> meetcuda.run("fig4a", rule=rule, params={"n_neurons": 100}).attrs["rule"]
        'Rule(gated, identity, provisional, least_squares)'
    """

    gated: bool = True
    identity: bool = True
    deferred: bool = False
    provisional: bool = False
    least_squares: bool = False
    eligibility: bool = False

    def __post_init__(self) -> None:
        for field in fields(self):
            object.__setattr__(self, field.name, switch(field.name, getattr(self, field.name)))
        chosen = [
            name for name in ("deferred", "provisional", "eligibility") if getattr(self, name)
        ]
        if len(chosen) > 1:
            raise InputError(f"a rule cannot be both {chosen[0]} and {chosen[1]}")

    @property
    def name(self) -> str:
        """The name under which results store it. `rule=` takes this too."""
        known = [name for name, rule in RULES.items() if rule == self]
        return known[0] if known else f"Rule({', '.join(k for k, on in vars(self).items() if on)})"


RULES = {
    "hebbian": Rule(),
    "calibrated": Rule(provisional=True),
    "force": Rule(least_squares=True),
    "offline": Rule(gated=False, deferred=True),
    "single": Rule(gated=False, identity=False),
    "eligibility": Rule(eligibility=True),
}


def as_rule(rule: str | Rule) -> Rule:
    rule = plain(rule)
    if isinstance(rule, Rule):
        return rule
    if isinstance(rule, str) and rule.startswith("Rule(") and rule.endswith(")"):
        switches = [field.name for field in fields(Rule)]
        chosen = rule[len("Rule(") : -1].replace(",", " ").split()
        for name in chosen:
            check_known("switch of a rule", name, switches)
        return Rule(*(name in chosen for name in switches))
    check_known("rule", rule, RULES)
    return RULES[rule]
