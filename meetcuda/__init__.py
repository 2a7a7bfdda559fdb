"""A spiking reservoir that learns what will happen, when, and how likely."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from meetcuda.errors import BackendError, DivergenceError, InputError, MeetcudaError, StorageError
from meetcuda.moved import keep_old_paths
from meetcuda.version import __version__

if TYPE_CHECKING:
    from meetcuda.analysis.cues import select_cue
    from meetcuda.analysis.export import to_neo
    from meetcuda.analysis.summaries import end_of_block
    from meetcuda.figures.overview import plot
    from meetcuda.figures.raster import plot_raster
    from meetcuda.figures.regressors import plot_regressors
    from meetcuda.figures.sweep import plot_sweep
    from meetcuda.lab.fit.api import fit, recover
    from meetcuda.lab.fit.learner import History, Learner
    from meetcuda.lab.fit.options import FitOptions
    from meetcuda.lab.layouts import glm_events
    from meetcuda.lab.outputs import save_regressors
    from meetcuda.lab.regression import prediction_signal, regressors
    from meetcuda.network import Network
    from meetcuda.paper.reproduction import reproduce
    from meetcuda.parameters import Parameters
    from meetcuda.readers.options import TrialOptions
    from meetcuda.readers.trials import trials
    from meetcuda.rules import Rule
    from meetcuda.simulation.free import free_run
    from meetcuda.simulation.meet.model import Model
    from meetcuda.simulation.meet.recording import Recording
    from meetcuda.simulation.meet.run import rerun, run
    from meetcuda.simulation.outputs import Output
    from meetcuda.simulation.simulator import Simulator
    from meetcuda.simulation.stepper import Stepper
    from meetcuda.storage.results import load_result, save_result
    from meetcuda.sweeps.collect import open_sweep, open_sweep_run
    from meetcuda.sweeps.runner import sweep
    from meetcuda.task.blocks import Block, Cue
    from meetcuda.task.schedule import Schedule

keep_old_paths()

# Each name is imported on first use, so that `meetcuda --help` does not wait for torch.
_HOMES = {
    "Block": "task.blocks",
    "Cue": "task.blocks",
    "FitOptions": "lab.fit.options",
    "History": "lab.fit.learner",
    "Learner": "lab.fit.learner",
    "Model": "simulation.meet.model",
    "Network": "network",
    "Output": "simulation.outputs",
    "Parameters": "parameters",
    "Recording": "simulation.meet.recording",
    "Rule": "rules",
    "Schedule": "task.schedule",
    "Simulator": "simulation.simulator",
    "Stepper": "simulation.stepper",
    "TrialOptions": "readers.options",
    "end_of_block": "analysis.summaries",
    "fit": "lab.fit.api",
    "free_run": "simulation.free",
    "glm_events": "lab.layouts",
    "load_result": "storage.results",
    "open_sweep": "sweeps.collect",
    "open_sweep_run": "sweeps.collect",
    "plot": "figures.overview",
    "plot_raster": "figures.raster",
    "plot_regressors": "figures.regressors",
    "plot_sweep": "figures.sweep",
    "prediction_signal": "lab.regression",
    "recover": "lab.fit.api",
    "regressors": "lab.regression",
    "reproduce": "paper.reproduction",
    "rerun": "simulation.meet.run",
    "run": "simulation.meet.run",
    "save_regressors": "lab.outputs",
    "save_result": "storage.results",
    "select_cue": "analysis.cues",
    "sweep": "sweeps.runner",
    "to_neo": "analysis.export",
    "trials": "readers.trials",
}

__all__ = [
    "BackendError", "Block", "Cue", "DivergenceError", "FitOptions", "History", "InputError",
    "Learner", "MeetcudaError",
    "Model", "Network", "Output", "Parameters", "Recording", "Rule", "Schedule", "Simulator",
    "Stepper", "StorageError", "TrialOptions", "__version__", "end_of_block", "fit", "free_run",
    "glm_events", "load_result", "open_sweep", "open_sweep_run", "plot", "plot_raster",
    "plot_regressors", "plot_sweep", "prediction_signal", "recover", "regressors", "reproduce",
    "rerun", "run", "save_regressors", "save_result", "select_cue", "sweep", "to_neo",
    "trials",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'meetcuda' has no attribute {name!r}")
    return getattr(import_module(f"meetcuda.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
