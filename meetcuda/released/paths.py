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


# Each old module that moved, and where it is now. It may have lost names, which MOVED then lists.
RENAMED = {
    **{name: f"model.{name}" for name in ("network", "parameters", "rules", "streams", "synapses")},
    **{
        f"{package}.{name}": f"meet.{name}"
        for package in ("simulation", "simulation.meet")
        for name in ("checkpoint", "job", "model", "recording", "result", "run", "setup", "workers")
    },
    "analysis.regression": "lab.regressors.api",
    "backends.equations": "model.equations",
    "lab.layouts": "lab.regressors.layouts",
    "lab.outputs": "lab.regressors.outputs",
    "lab.regression": "lab.regressors.api",
    "readers.numbers": "storage.numbers",
    "readers.options": "lab.trials.options",
    "readers.schedules": "meet.setup",
    "readers.table": "storage.cells",
    "readers.text": "storage.text",
    "readers.trials": "lab.trials.api",
    "simulation.playing": "simulation.outputs",
}
GONE_PACKAGES = ("readers", "simulation.meet")
# For each old module, the names that it had and where they are now, as MODULE or MODULE:NAME.
MOVED: dict[str, dict[str, str]] = {
    "analysis.regression": {
        "LEAST_PROBABILITY": "lab.regressors.beliefs",
        "check_regressor_paths": "storage.files:check_table_paths",
        "save_regressors": "lab.regressors.outputs",
    },
    "backends.layout": {"Member": "backends.layout:BatchMember"},
    "cli.commands": {"regressors": "cli.regressors"},
    "cli.options": {"with_events_split": "released.leftovers"},
    "limits": {"core_count": "machine"},
    "readers.table": {"Column": "storage.cells:CellColumn", "Table": "storage.cells:CellTable"},
    "readers.trials": {
        "OMISSION_WORDS": "lab.trials.labels",
        **_all_in("lab.trials.trial_rows", "SHORTEST_PLAUSIBLE_MS SUMMARY_WORDS"),
        **_all_in("released.trial_sequence", "Trial TrialSequence read_trials sequence_from"),
    },
    "simulation.engine": _all_in(
        "meet.stretches",
        "BUDGETS_PER_STRETCH MAX_LOG_BYTES MAX_STRETCH_TRIALS "
        "run_batch stretch_trials working_bytes",
    ),
    "simulation.job": {"Part": "meet.stretch_results:StretchResult"},
    "simulation.result": _all_in("storage.schema", "SCHEMA stored_parameters stored_schedule"),
    "simulation.setup": _all_in("simulation.settings", "Seeds as_seeds"),
    "simulation.workers": _all_in("simulation.threads", "Progress counting terminate_as_exit"),
    "task.program": {"NOT_LOGGED": "backends.program", "ROWS_PER_TRIAL": "released.leftovers"},
    "task.schedule": _all_in("task.blocks", "Latency TOLERANCE check_event_name"),
}
_OLD_MODULES = {f"meetcuda.{name}" for name in (*RENAMED, *GONE_PACKAGES, *MOVED)}


def _add_old_names(module: ModuleType) -> None:
    old = module.__name__.removeprefix("meetcuda.")

    def find(name: str) -> Any:
        place = MOVED.get(old, {}).get(name) or RENAMED.get(old)
        if name == "__all__" and old in RENAMED:
            names = [*vars(importlib.import_module(f"meetcuda.{place}")), *MOVED.get(old, {})]
            return [name for name in names if not name.startswith("_")]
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
        if name not in _OLD_MODULES:
            return None
        old = name.removeprefix("meetcuda.")
        if old in RENAMED or old in GONE_PACKAGES:
            spec = ModuleSpec(name, None, is_package=old in GONE_PACKAGES)
        else:
            spec = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)
        return spec


def keep_old_paths() -> None:
    sys.meta_path.insert(0, _Finder())
