"""The names that lab.fit still imports."""

from meetcuda.lab.regressors.readouts import (
    ReadoutPlan as ReadingPlan,
    Readouts as Readings,
    Request,
    in_passes,
)

__all__ = ["ReadingPlan", "Readings", "Request", "in_passes"]
