"""An assignment to a `Model`, a `Simulator` or a `Stepper` takes effect, or is refused."""

import sys
from collections.abc import Collection
from types import FunctionType
from typing import Any, ClassVar

from meetcuda.errors import InputError
from meetcuda.model.parameters import Parameters

SHARED_NAMES = frozenset(
    (
        *("seed", "seeds", "rule", "least_squares", "preset", "params", "parameters", "readout"),
        *("network", "networks", "backend", "threads", "inputs", "outputs", "channels", "events"),
        *("cues", "time_scale", "blocks", "trials", "input_gain", "input_weights", "weights"),
        *("identity_weights", "traces", "when", "what", "spikes", "voltage", "current", "controls"),
        *Parameters.model_fields,
    )
)
"""Each means something to one of the three, so a user may expect the same of the other two."""


class AssignmentError(InputError, AttributeError):
    """An assignment that could not take effect."""


class Guarded:
    """Refuses what it would only store. A user's own attributes stay free, and copies keep them."""

    _fixed: ClassVar[Collection[str]] = ()
    """The attributes that cannot change once it is made."""
    _advice: ClassVar[str]
    _lock: Any
    """Set last, so it also tells that the object is made."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name in SHARED_NAMES and not hasattr(self, name):
            # A subclass's own methods may use any name that is free.
            refused = sys._getframe(1).f_locals.get("self") is not self
        else:
            is_method = isinstance(getattr(type(self), name, None), FunctionType)
            refused = name in self._fixed or (is_method and not callable(value))
        if refused and "_lock" in vars(self):
            raise AssignmentError(
                f"assigning to {name} would not change this {type(self).__name__}; {self._advice}"
            )
        try:
            self._assign(name, value)
        except InputError as error:
            raise AssignmentError(str(error)) from None

    def _assign(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)

    def _attributes(self, but: Collection[str] = ()) -> Any:
        """Python's own state for a copy: a dict, or a pair of them if a subclass has slots."""
        found = object.__getstate__(self)
        named, slots = found if isinstance(found, tuple) else (found, {})
        kept = {name: value for name, value in named.items() if name not in (*but, "_lock")}
        return (kept, slots) if slots else kept

    def _take_attributes(self, stored: Any) -> None:
        named, slots = stored if isinstance(stored, tuple) else (stored, {})
        vars(self).update(named)
        for name, value in slots.items():
            object.__setattr__(self, name, value)
