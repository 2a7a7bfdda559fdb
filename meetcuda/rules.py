"""The learning rules, as the switches in which they differ."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Rule:
    gated: bool = True
    """Once an event starts, only its channel learns."""
    identity: bool = True
    """There is a "what" readout."""
    deferred: bool = False
    """A trial's timing changes apply at its end."""
    provisional: bool = False
    """Channels whose event did not come give back the trial's timing changes."""
    least_squares: bool = False
    """Updates follow FORCE's gain vector, not the trace itself."""


RULES = {
    "hebbian": Rule(),
    "calibrated": Rule(provisional=True),
    "force": Rule(least_squares=True),
    "offline": Rule(gated=False, deferred=True),
    "single": Rule(gated=False, identity=False),
}
