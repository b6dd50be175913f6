"""Observations scaled for a neural network."""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import NDArray

from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

_LIMIT = 10.0


def typical_period(sensor: Scenario) -> float:
    """The slots between deliveries when every unit is spent, from 1 to the maximum age."""
    deliveries = min(sensor.mean_harvest, 1.0) * sensor.iid.success_prob
    return 1 / max(deliveries, 1 / sensor.max_age)


class FeatureMap:
    """Maps a task's observations to values near −1 … 1, sensor by sensor.

    Ages are cut at the maximum age, so a policy cannot behave differently at ages it never met.
    In a network each sensor's features also say what its channel and its harvest are like.

    Args:
        failures: Whether to keep the AoFBL and the slots since a failure. By default they are
            dropped for one i.i.d. sensor, where they add little and prevent exact scoring.
    """

    def __init__(self, task: Task, failures: bool | None = None) -> None:
        sensors = task.network.sensors
        self.failures = (
            task.is_network or not task.scenario.is_iid if failures is None else failures
        )
        self._layout, self._is_network = task.layout, task.is_network
        self._columns = {name: index for index, name in enumerate(task.layout.columns)}
        self._capacity, self._max_age, self._period, self._success = np.array(
            [
                (each.battery_capacity, each.max_age, typical_period(each), each.iid.success_prob)
                for each in sensors
            ],
            dtype=np.float32,
        ).T
        width = self(np.ones(len(sensors) * task.layout.width, np.float32)).size
        self.space = Box(-_LIMIT, _LIMIT, shape=(width,), dtype=np.float32)

    def __call__(self, observations: NDArray[Any]) -> NDArray[np.float32]:
        """The features of one observation or of a batch."""
        leading = observations.shape[:-1]
        by_sensor = observations.reshape(*leading, len(self._capacity), self._layout.width)
        seen = {name: by_sensor[..., index] for name, index in self._columns.items()}
        age = np.clip(seen["age"], 1, self._max_age) / self._period
        features = [2 * seen["request"] - 1, age - 1, np.log(age)]
        for name in {"inferred", "battery"} & seen.keys():
            features += [2 * seen[name] / self._capacity - 1, seen[name] == 0]
        if self._layout.levels:
            belief = by_sensor[..., 2 : 2 + self._layout.levels]
            mean = belief @ np.arange(self._layout.levels)
            features += [2 * mean / self._capacity - 1, belief[..., 0]]
        if self.failures and "aofbl" in seen:
            features.append(seen["since_failure"] > 0)
            for name in ("since_failure", "aofbl"):
                features.append(np.log1p(np.minimum(seen[name], self._max_age)) / 2)
        if "hour" in seen:
            features += [wave(seen["hour"] * (np.pi / 12)) for wave in (np.sin, np.cos)]
        if self._is_network:
            features += [2 * self._success - 1, np.log(self._period) - 2]
        result = np.empty((*age.shape, len(features)), dtype=np.float32)
        for index, feature in enumerate(features):
            result[..., index] = feature
        return result.clip(-_LIMIT, _LIMIT).reshape(*leading, -1)
