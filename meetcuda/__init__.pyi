from .analysis.cues import select_cue as select_cue
from .analysis.export import to_neo as to_neo
from .analysis.summaries import end_of_block as end_of_block
from .errors import (
    BackendError as BackendError,
    DivergenceError as DivergenceError,
    InputError as InputError,
    MeetcudaError as MeetcudaError,
    MeetcudaWarning as MeetcudaWarning,
    StorageError as StorageError,
)
from .figures.overview import plot as plot
from .figures.raster import plot_raster as plot_raster
from .figures.regressors import plot_regressors as plot_regressors
from .figures.sweep import plot_sweep as plot_sweep
from .lab.fit.api import fit as fit, recover as recover
from .lab.fit.learner import History as History, Learner as Learner
from .lab.fit.options import FitOptions as FitOptions
from .lab.regressors.api import prediction_signal as prediction_signal, regressors as regressors
from .lab.regressors.layouts import glm_events as glm_events
from .lab.regressors.outputs import save_regressors as save_regressors
from .lab.trials.api import trials as trials
from .lab.trials.options import TrialOptions as TrialOptions
from .meet.model import Model as Model
from .meet.recording import Recording as Recording
from .meet.run import rerun as rerun, run as run
from .model.network import Network as Network
from .model.parameters import Parameters as Parameters
from .model.rules import Rule as Rule
from .paper.reproduction import reproduce as reproduce
from .simulation.free import free_run as free_run
from .simulation.outputs import Output as Output
from .simulation.simulator import Simulator as Simulator
from .simulation.stepper import Stepper as Stepper
from .storage.results import load_result as load_result, save_result as save_result
from .sweeps.collect import open_sweep as open_sweep, open_sweep_run as open_sweep_run
from .sweeps.runner import sweep as sweep
from .task.blocks import Block as Block, Cue as Cue
from .task.interventions import Intervention as Intervention
from .task.schedule import Schedule as Schedule
from .version import __version__ as __version__

__all__: list[str]
