"""Gymnasium wrappers that make the task learnable, for any library.

Use both, with short episodes (`max_episode_steps=500`) so that the learner keeps meeting full
batteries. Each has a twin for the native vector environments.
"""

from collections.abc import Mapping
from typing import Any, SupportsFloat

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.features import FeatureMap, linear_cost, typical_period
from eh_aoi_env.files import plain
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

__all__ = ["EnergyPrice", "Features", "VectorEnergyPrice", "VectorFeatures"]


_RATES = "the true rates"
_BATTERY = "the true battery"
Scales = Scenario | Network | Mapping[str, Any] | None


class Features(gym.ObservationWrapper[Any, Any, Any], RecordConstructorArgs):
    """Scales the observation for a neural network.

    Args:
        failures: Whether to keep what is known of failed commands. See `FeatureMap`.
        scales: The scenario, or its keywords, whose rates set the scales. To test a model on
            another scenario, give the one that it was trained on.

    Attributes:
        scales: The scenario that sets the scales.
        reads_true_rates: Whether the scales are worked out from the rates of `env` itself.
        privileged: What the wrapper reads that the edge node is not told, or "".
    """

    def __init__(
        self, env: gym.Env[Any, Any], failures: bool | None = None, scales: Scales = None
    ) -> None:
        self._map = _feature_map(env, env.observation_space, failures, scales)
        recorded = {} if scales is None else {"scales": _recorded(scales)}
        RecordConstructorArgs.__init__(self, failures=failures, **recorded)
        gym.ObservationWrapper.__init__(self, env)
        self.observation_space = self._map.space
        self.scales, self.reads_true_rates = self._map.scales, self._map.reads_true_rates
        self.privileged = _RATES * self.reads_true_rates

    def observation(self, observation: Any) -> NDArray[np.float32]:
        """The features."""
        return self._map(observation)


class VectorFeatures(VectorObservationWrapper):
    """`Features` for a native vector environment, in any autoreset mode."""

    def __init__(
        self, env: VectorEnv[Any, Any, Any], failures: bool | None = None, scales: Scales = None
    ) -> None:
        # The parent refuses same-step resets, which `step` handles.
        VectorWrapper.__init__(self, env)
        self._map = _feature_map(env, env.single_observation_space, failures, scales)
        self.scales, self.reads_true_rates = self._map.scales, self._map.reads_true_rates
        self.privileged = _RATES * self.reads_true_rates
        self.single_observation_space = self._map.space
        self.observation_space = batch_space(self._map.space, self.num_envs)

    def observations(self, observations: Any) -> NDArray[np.float32]:
        """The features."""
        return self._map(observations)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot."""
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        if "final_obs" in info:
            ended = np.flatnonzero(info["_final_obs"])
            mapped = self._map(np.stack(info["final_obs"][ended].tolist()))
            for copy, features in zip(ended, mapped, strict=True):
                info["final_obs"][copy] = features
        return self._map(observations), rewards, terminated, truncated, info


class _Potential:
    """What stored energy is worth to each sensor, and the scale of its rewards.

    Deliveries every T slots cost about s T / 2 per slot, where s is `linear_cost`'s slope, and
    T = 1/(ξ λ). The slope of that in λ, s ξ T² / 2, prices an update, less what its command costs.
    A unit is worth half as much again in an empty battery, and half in a full one.
    """

    def __init__(self, task: Task, price: float | None) -> None:
        by_kind = []
        for sensor in task.network.kinds:
            period, success = typical_period(sensor), sensor.iid.success_prob
            level, slope = linear_cost(sensor, period)
            update = max(slope * success * period**2 / 2 - sensor.command_cost, 0.0)
            cost = level * (period + 1) / 2 + sensor.command_cost / max(success * period, 1.0)
            by_kind.append((update / sensor.update_energy, cost, sensor.battery_capacity))
        self._price, self._typical_cost, self._capacity = np.array(by_kind)[task.network.kind_of].T
        if price is not None:
            self._price[:] = checks.number("price", price)
        self._scale = 10 * float(self._typical_cost.mean()) or 1.0

    def __call__(self, battery: Any) -> NDArray[np.float64]:
        return np.asarray(self._price * battery * (1.5 - battery / (2 * self._capacity)))

    def own(self, rewards: Any, gains: Any) -> NDArray[np.float64]:
        return np.asarray((rewards + gains + self._typical_cost) / self._scale)

    def total(self, rewards: Any, gains: Any) -> NDArray[np.float64]:
        shaped = rewards + (gains + self._typical_cost).sum(axis=-1)
        return np.asarray(shaped / (self._scale * len(self._price)))


class EnergyPrice(gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """Adds the change in the worth of the stored energy to the reward, then centres and scales it.

    A learner then pays for a command at once, not hundreds of slots later. The changes cancel
    over time, so policies rank in the long run exactly as before. The true battery is read for the
    reward only: the observation is untouched.

    Args:
        price: A unit's worth in a half-full battery. By default a rule of thumb, with no solver.

    Attributes:
        privileged: What the wrapper reads that the edge node is not told.
    """

    privileged = _BATTERY

    def __init__(self, env: gym.Env[Any, Any], price: float | None = None) -> None:
        RecordConstructorArgs.__init__(self, price=plain(price))
        gym.Wrapper.__init__(self, env)
        self._potential = _Potential(_task_of(env), price)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        """Start an episode."""
        result = self.env.reset(**keywords)
        self._worth = self._potential(_batteries(self))
        return result

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Play one slot."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        before, self._worth = self._worth, self._potential(_batteries(self))
        shaped = float(self._potential.total(reward, self._worth - before))
        return observation, shaped, terminated, truncated, info


class VectorEnergyPrice(VectorWrapper):
    """`EnergyPrice` for a native vector environment. `sensor_rewards` has each sensor's share."""

    privileged = _BATTERY

    def __init__(self, env: VectorEnv[Any, Any, Any], price: float | None = None) -> None:
        super().__init__(env)
        self._native: Any = env.unwrapped
        self._potential = _Potential(_task_of(env), price)

    def reset(self, **keywords: Any) -> tuple[Any, dict[str, Any]]:
        """Start episodes."""
        result = self.env.reset(**keywords)
        self._worth = self._worth_now()
        return result

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Play one slot."""
        native = self._native
        restarting = native.awaiting_reset.copy()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        before, self._worth = self._worth, self._worth_now()
        gains = self._worth - before
        if native.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            gains[truncated] = (self._potential(native.finished["battery"]) - before)[truncated]
        self.sensor_rewards = self._potential.own(native.sensor_rewards, gains)
        shaped = np.where(restarting, 0.0, self._potential.total(rewards, gains))
        return observations, shaped, terminated, truncated, info

    def _worth_now(self) -> NDArray[np.float64]:
        batteries = self._native.hidden_state("battery")["battery"]
        return self._potential(batteries.reshape(self.num_envs, -1))


def _task_of(env: Any) -> Task:
    task = getattr(env.unwrapped, "task", None)
    if not isinstance(task, Task):
        raise ValueError(f"this wrapper needs an EHAoI environment, scalar or native vector: {env}")
    return task


def _feature_map(
    env: Any, space: gym.Space[Any], failures: bool | None, scales: Scales
) -> FeatureMap:
    task = _task_of(env)
    if space != task.observation_space():
        raise ValueError("Features must come before any other wrapper that changes observations")
    if isinstance(scales, Mapping):
        scales = type(task.scenario).from_dict(scales)
    if not isinstance(scales, Scenario | Network | None):
        raise ValueError(f"scales must be a scenario or its keywords, got {checks.shown(scales)}")
    return FeatureMap(task, failures, scales)


def _recorded(scales: Scenario | Network | Mapping[str, Any]) -> Any:
    """`scales` for the spec: as plain data, unless it holds a live process."""
    try:
        return plain(scales) if isinstance(scales, Mapping) else scales.to_dict()
    except ValueError:
        return scales


def _batteries(env: Any) -> Any:
    return env.unwrapped.hidden_state()["battery"]
