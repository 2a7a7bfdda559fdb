"""An assignment to a simulator takes effect, or is refused."""

from collections.abc import Collection
from typing import Any, ClassVar

from meetcuda.model.parameters import Parameters


class FixedSettings:
    """Its settings are written once, while it is made. Attributes of a user's own stay free."""

    _fixed: ClassVar[Collection[str]] = ()
    _arguments: ClassVar[Collection[str]] = ()
    """Those of the constructor that leave no attribute."""

    def __setattr__(self, name: str, value: Any) -> None:
        # A subclass may well keep its arguments under their names.
        is_ours = "_fixed" in vars(type(self))
        looks_like_a_setting = name in self._arguments or name in Parameters.model_fields
        if (name in self._fixed and "_batch" in vars(self)) or (is_ours and looks_like_a_setting):
            kind = type(self).__name__
            raise AttributeError(
                f"assigning to {name} would not change this {kind}; make a new {kind} with it"
            )
        super().__setattr__(name, value)
