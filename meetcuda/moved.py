"""Released names whose homes have changed. Their old import paths go on working."""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any


def _all_in(home: str, names: str) -> dict[str, str]:
    return dict.fromkeys(names.split(), home)


# For each old module, the names that it had and where they are now, as MODULE or MODULE:NAME.
MOVED: dict[str, dict[str, str]] = {
    "analysis.regression": {
        "LEAST_PROBABILITY": "lab.beliefs",
        "check_regressor_paths": "storage.files:check_table_paths",
        "regressors": "lab.regression",
        "save_regressors": "lab.outputs",
    },
    "backends.layout": {"Member": "backends.layout:BatchMember"},
    "limits": {"core_count": "machine"},
    "readers.table": {"Column": "readers.table:CellColumn", "Table": "readers.table:CellTable"},
    "readers.trials": {
        "OMISSION_WORDS": "readers.labels",
        "SHORTEST_PLAUSIBLE_MS": "readers.trial_rows",
        "SUMMARY_WORDS": "readers.trial_rows",
        "Trial": "readers.sequence",
    },
    "simulation.engine": _all_in(
        "simulation.meet.stretches",
        "BUDGETS_PER_STRETCH MAX_LOG_BYTES MAX_STRETCH_TRIALS "
        "run_batch stretch_trials working_bytes",
    ),
    "simulation.job": {"Part": "simulation.meet.stretch_results:StretchResult"},
    "simulation.result": _all_in("schema", "SCHEMA stored_parameters stored_schedule"),
    "simulation.setup": _all_in("simulation.settings", "Seeds as_seeds"),
    "simulation.workers": _all_in("simulation.threads", "Progress counting terminate_as_exit"),
    "task.program": {"NOT_LOGGED": "backends.program"},
    "task.schedule": _all_in("task.blocks", "Latency TOLERANCE check_event_name"),
}
# Modules that moved whole, but for the names above.
RENAMED = {"simulation.playing": "simulation.outputs"} | {
    f"simulation.{name}": f"simulation.meet.{name}"
    for name in ("checkpoint", "job", "model", "recording", "result", "run", "setup", "workers")
}


def _add_old_names(module: ModuleType) -> None:
    old = module.__name__.removeprefix("meetcuda.")

    def find(name: str) -> Any:
        place = MOVED.get(old, {}).get(name) or RENAMED.get(old)
        if not place or name.startswith("__"):
            raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
        home, _, new_name = place.partition(":")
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
        if (
            not name.startswith("meetcuda.")
            or name.removeprefix("meetcuda.") not in MOVED | RENAMED
        ):
            return None
        spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)
        return spec


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())
