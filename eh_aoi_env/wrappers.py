"""Wrappers that make the task learnable, for any library.

`learnable` is the one to use. `Features` and `EnergyPrice` read the true rates and the true
battery, so what is trained through them is marked as privileged. Use those two together, with short
episodes (`max_episode_steps=500`). Each has a twin for the native vector environments.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, SupportsFloat, cast

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import AutoresetMode, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Observations
from eh_aoi_env.envs.definition import Info, problem_of
from eh_aoi_env.envs.vector import NativeVectorEnv, Step
from eh_aoi_env.features import FeatureMap, shaping_kernel
from eh_aoi_env.files import plain
from eh_aoi_env.learnable import learnable
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task
from eh_aoi_env.worth import Rates, energy_worth

__all__ = ["EnergyPrice", "Features", "VectorEnergyPrice", "VectorFeatures", "learnable"]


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
        _task_of(env)
        self._map = _feature_map(env, env.observation_space, failures, scales)
        recorded = {} if scales is None else {"scales": _recorded(scales)}
        RecordConstructorArgs.__init__(self, failures=failures, **recorded)
        gym.ObservationWrapper.__init__(self, env)
        self.observation_space = self._map.space
        self.scales, self.reads_true_rates = self._map.scales, self._map.reads_true_rates
        self.privileged = _RATES * self.reads_true_rates

    def observation(self, observation: Observations) -> Observations:
        """The features of one observation, shaped (features,)."""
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

    def observations(self, observations: Observations) -> Observations:
        """The features of a batch, shaped (num_envs, features)."""
        return self._map(observations)

    def step(self, actions: ArrayLike) -> Step:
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

    A unit is worth half as much again in an empty battery, and half in a full one.
    """

    def __init__(self, task: Task, price: float | None) -> None:
        kinds = task.network.kinds
        by_kind = [(*energy_worth(k, Rates.of(k))[:2], k.battery_capacity) for k in kinds]
        self._price, self._typical_cost, self._capacity = np.array(by_kind)[task.network.kind_of].T
        if price is not None:
            self._price[:] = checks.number("price", price)
        self._scale = 10 * float(self._typical_cost.mean()) or 1.0

    def __call__(self, battery: Ints | Floats) -> Floats:
        return np.asarray(self._price * battery * (1.5 - battery / (2 * self._capacity)))

    @cached_property
    def by_level(self) -> Floats:
        """A lone sensor's worth at each level of its battery."""
        return self(np.arange(self._capacity[0] + 1))

    @cached_property
    def alone(self) -> tuple[list[float], float, float] | None:
        """For a lone sensor, as plain numbers: `by_level`, the typical cost and the scale."""
        is_alone = len(self._price) == 1
        return (
            (self.by_level.tolist(), self._typical_cost.item(), self._scale) if is_alone else None
        )

    def own(self, rewards: Floats, gains: Floats) -> Floats:
        return np.asarray((rewards + gains + self._typical_cost) / self._scale)

    def total(self, rewards: float | Floats, gains: Floats) -> Floats:
        own = (gains + self._typical_cost).sum(axis=-1)
        return np.asarray((own + rewards) / (self._scale * len(self._price)))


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
        self._potential = _Potential(_task_of(env), price)
        RecordConstructorArgs.__init__(self, price=plain(price))
        gym.Wrapper.__init__(self, env)

    def reset(self, **keywords: Any) -> tuple[Observations, Info]:
        """Start an episode."""
        result = self.env.reset(**keywords)
        self._core = cast(Any, self.unwrapped)
        self._battery = self._core.hidden_state("battery")["battery"]
        return result

    def step(self, action: ArrayLike) -> tuple[Observations, SupportsFloat, bool, bool, Info]:
        """Play one slot."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        before, potential = self._battery, self._potential
        self._battery = now = self._core.hidden_state("battery")["battery"]
        if type(now) is int and potential.alone:
            worth, typical_cost, scale = potential.alone
            shaped = (float(reward) + (worth[now] - worth[before] + typical_cost)) / scale
        else:
            shaped = float(potential.total(float(reward), potential(now) - potential(before)))
        return observation, shaped, terminated, truncated, info

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_worth" in state:  # Release 0.2 kept that in place of the battery.
            self._core = self.unwrapped
            self._battery = self._core.hidden_state("battery")["battery"]


class VectorEnergyPrice(VectorWrapper):
    """`EnergyPrice` for a native vector environment. `sensor_rewards` has each sensor's share."""

    privileged = _BATTERY

    def __init__(self, env: VectorEnv[Any, Any, Any], price: float | None = None) -> None:
        super().__init__(env)
        self._native = cast(NativeVectorEnv, env.unwrapped)
        self._potential = _Potential(_task_of(env), price)
        self._last = (self._native.sensor_rewards, self._native.sensor_rewards)

    def reset(self, **keywords: Any) -> tuple[Observations, Info]:
        """Start episodes."""
        result = self.env.reset(**keywords)
        self._worth = self._worth_now()
        return result

    def step(self, actions: ArrayLike) -> Step:
        """Play one slot."""
        native = self._native
        restarting = native.awaiting_reset.copy()
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        before, potential = self._worth, self._potential
        ended = native.autoreset_mode is AutoresetMode.SAME_STEP and np.count_nonzero(truncated)
        if potential.alone and not ended:
            batteries = native.hidden_state("battery")["battery"].ravel()
            rewards = np.asarray(rewards, np.float64).reshape(batteries.shape)
            results = np.empty((3, len(batteries)))
            terms = (potential.by_level, *potential.alone[1:])
            shaping_kernel().price_energy(batteries, rewards, *terms, before, results)
            self._worth, gains, shaped = results[0, :, None], results[1, :, None], results[2]
        else:
            self._worth = self._worth_now()
            gains = self._worth - before
            if ended:
                gains[truncated] = (potential(native.finished["battery"]) - before)[truncated]
            shaped = potential.total(rewards, gains)
        self._last = (native.sensor_rewards, gains)
        if np.count_nonzero(restarting):
            shaped[restarting] = 0.0
        return observations, shaped, terminated, truncated, info

    @property
    def sensor_rewards(self) -> Floats:
        """Each sensor's share of the last rewards, shaped (num_envs, sensors)."""
        return self._potential.own(*self._last)

    def _worth_now(self) -> Floats:
        batteries = self._native.hidden_state("battery")["battery"]
        return self._potential(batteries.reshape(self.num_envs, -1))


def _task_of(env: object) -> Task:
    if not isinstance(env, gym.Env | VectorEnv):
        raise ValueError("this wrapper is for Gymnasium's forms: for PettingZoo's, use learnable")
    task = problem_of(env, "this wrapper")
    if not isinstance(task, Task):
        raise ValueError("this wrapper is for the built-in sensor: for a system, use learnable")
    return task


def _feature_map(
    env: object, space: gym.Space[Any], failures: bool | None, scales: Scales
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
