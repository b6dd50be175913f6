"""Observations scaled for a neural network."""

import math
from functools import cache
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from eh_aoi_env.arrays import Observations
from eh_aoi_env.network import Network
from eh_aoi_env.observations import MODES, Layout
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task
from eh_aoi_env.worth import Rates, energy_worth

_LIMIT = 10.0
_MAX_TABLE = 100_000


class FeatureMap:
    """Maps a task's observations to values near −1 … 1, sensor by sensor.

    Ages are cut at the maximum age, so a policy cannot behave differently at ages it never met.
    In a network each sensor's features also say what its channel and its harvest are like. With
    `ranges`, the scales are those of the medians, whatever an episode draws.

    Args:
        failures: Whether to keep the AoFBL or the count of failures, and the slots since one. By
            default they are dropped from the pBSI of one i.i.d. sensor, where they add little and
            prevent exact scoring.
        scales: The scenario whose rates and limits set the scales, if not the task's own. Give
            the one that a model was trained on, or the features tell it the rates of the new one.

    Attributes:
        scales: The scenario that sets the scales.
        reads_true_rates: Whether the scales follow the rates of the task's own episodes.
    """

    # The features of every (request, inferred battery, age), where they depend on nothing else.
    _table: Observations | None = None

    def __init__(
        self, task: Task, failures: bool | None = None, scales: Scenario | Network | None = None
    ) -> None:
        self.scales = source = task.scenario if scales is None else scales
        sensors = _matched(Network.of(source), task.network)
        self.reads_true_rates = scales is None and not all(map(_hides_rates, task.network.kinds))
        if failures is None:
            failures = task.is_network or not source.is_iid or task.layout.kind == "raw"
        self.failures = failures
        self._layout, self._is_network = task.layout, task.is_network
        self._columns = {name: index for index, name in enumerate(task.layout.columns)}
        self._highs = dict(zip(self._columns, task.layout.highs(Network.of(source)), strict=True))
        by_kind = {each: _scales(each) for each in Network.of(source).kinds}
        table = np.array([by_kind[each] for each in sensors], dtype=np.float32)
        self._capacity, self._max_age, self._period, self._success, self._users, self._spent = (
            table.T
        )
        width = self._computed(np.ones(len(sensors) * task.layout.width, np.float32)).size
        self.space = Box(-_LIMIT, _LIMIT, shape=(width,), dtype=np.float32)
        shape = (int(self._users[0]) + 1, int(self._capacity[0]) + 1, int(self._max_age[0]) + 1)
        is_plain = task.layout == Layout() and not (failures or task.is_network)
        if is_plain and math.prod(shape) <= _MAX_TABLE:
            request, level, age = np.indices(shape)
            self._table = self._computed(
                task.layout.build(request=request, inferred=level, age=age)
            )

    def __call__(self, observations: NDArray[Any]) -> Observations:
        """The features of one observation, shaped (values,), or of a batch of them."""
        if self._table is not None and observations.dtype == np.float32:
            features = np.empty((*observations.shape[:-1], self._table.shape[-1]), np.float32)
            if shaping_kernel().look_up(observations.ravel(), self._table, features.ravel()):
                return features
        return self._computed(observations)

    def _computed(self, observations: NDArray[Any]) -> Observations:
        leading = observations.shape[:-1]
        by_sensor = observations.reshape(*leading, len(self._capacity), self._layout.width)
        seen = {name: by_sensor[..., index] for name, index in self._columns.items()}
        age = np.clip(seen["age"], 1, self._max_age) / self._period
        features = [2 * seen["request"] / self._users - 1, age - 1, np.log(age)]
        if "reported" in seen:
            seen["inferred"] = np.maximum(seen["reported"] - self._spent * seen["failures"], 0)
        for name in {"inferred", "battery"} & seen.keys():
            features += [2 * seen[name] / self._capacity - 1, seen[name] < self._spent]
        if self._layout.levels:
            levels = np.arange(self._layout.levels)
            belief = by_sensor[..., self._layout.belief]
            too_low = (belief * (levels < self._spent[:, None])).sum(axis=-1)
            features += [2 * (belief @ levels) / self._capacity - 1, too_low]
            features += [2 * seen[f"mode_{index}"] - 1 for index in range(self._layout.modes)]
        if self.failures and "since_failure" in seen:
            features.append(seen["since_failure"] > 0)
            for name in ("since_failure", "aofbl" if "aofbl" in seen else "failures"):
                features.append(np.log1p(np.minimum(seen[name], self._max_age)) / 2)
        if "fraction" in seen:
            features += [2 * seen[name] / self._highs[name] - 1 for name in (*MODES, "fraction")]
        if "hour" in seen:
            features += [wave(seen["hour"] * (np.pi / 12)) for wave in (np.sin, np.cos)]
        if self._is_network:
            features += [2 * self._success - 1, np.log(self._period) - 2]
        result = np.empty((*age.shape, len(features)), dtype=np.float32)
        for index, feature in enumerate(features):
            result[..., index] = feature
        return result.clip(-_LIMIT, _LIMIT).reshape(*leading, -1)


@cache
def shaping_kernel() -> ModuleType:
    """The wrappers' compiled functions, so that Numba loads only on their first use."""
    return import_module("eh_aoi_env.engine.shaping_kernel")


def _matched(scales: Network, network: Network) -> tuple[Scenario, ...]:
    """The sensor whose scales each sensor of `network` takes."""
    if len(scales) == len(network):
        return scales.sensors
    if len(scales.kinds) == 1:
        return scales.kinds * len(network)
    if set(network.kinds) <= set(scales.kinds):
        return network.sensors
    raise ValueError(
        f"scales has {len(scales)} sensors of other kinds than these {len(network)}, so they "
        "cannot be paired: give one sensor's scenario, or a network of this size"
    )


def _scales(sensor: Scenario) -> tuple[float, ...]:
    limits = (sensor.battery_capacity, sensor.max_age)
    rates = (energy_worth(sensor, Rates.of(sensor)).period, sensor.iid.success_prob)
    return (*limits, *rates, sensor.num_users, sensor.update_energy)


def _hides_rates(sensor: Scenario) -> bool:
    return {"energy_rate", "success_prob"} <= {each.name for each in sensor.ranges or ()}
