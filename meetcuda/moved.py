"""Released names whose homes have changed. Their old import paths go on working."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# For each old module, the names that it had and where they are now, as MODULE or MODULE:NAME.
MOVED: dict[str, dict[str, str]] = {
    "analysis.regression": {
        "LEAST_PROBABILITY": "lab.beliefs",
        "check_regressor_paths": "storage.files:check_table_paths",
        "regressors": "lab.regression",
        "save_regressors": "lab.outputs",
    },
    "readers.trials": {
        "OMISSION_WORDS": "readers.labels",
        "SHORTEST_PLAUSIBLE_MS": "readers.trial_rows",
        "SUMMARY_WORDS": "readers.trial_rows",
        "Trial": "readers.sequence",
    },
}


def _add_old_names(module: ModuleType) -> None:
    homes = MOVED[module.__name__.removeprefix("meetcuda.")]

    def find(name: str) -> Any:
        if name not in homes:
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, _, new_name = homes[name].partition(":")
        return getattr(importlib.import_module(f"meetcuda.{home}"), new_name or name)

    vars(module)["__getattr__"] = find


class _Loader(Loader):
    """Runs the module's own code, if it still has any, and then adds its old names."""

    def __init__(self, own: Any) -> None:
        self.own = own

    def __getattr__(self, name: str) -> Any:
        return getattr(self.own, name)

    def exec_module(self, module: ModuleType) -> None:
        if self.own:
            self.own.exec_module(module)
        _add_old_names(module)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if not name.startswith("meetcuda.") or name.removeprefix("meetcuda.") not in MOVED:
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)
        return spec


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())
