"""Which `Baselines` belong to each kind of problem. Nothing above this file tells them apart."""

from eh_aoi_env.baselines.interface import Baselines
from eh_aoi_env.baselines.sensor import SensorBaselines
from eh_aoi_env.problem import Problem


def baselines_of(problem: Problem) -> Baselines:
    """The bound, reference policies and exact costs of `problem`."""
    return SensorBaselines(problem)
