"""The regressors live in `meetcuda.lab`. Programs may import them from here too."""

from meetcuda.lab.beliefs import LEAST_PROBABILITY
from meetcuda.lab.outputs import check_regressor_paths, save_regressors
from meetcuda.lab.regression import regressors

__all__ = ["LEAST_PROBABILITY", "check_regressor_paths", "regressors", "save_regressors"]
