"""Stable-Baselines3 `VecEnv`s over the native vector environments. Needs the `sb3` extra."""

import time
from collections.abc import Sequence
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from gymnasium.vector import AutoresetMode, VectorEnv
from numpy.typing import NDArray

from eh_aoi_env import checks, extras
from eh_aoi_env.envs.vector import NativeVectorEnv

extras.require("sb3", "Stable-Baselines3 support")

from stable_baselines3.common.vec_env.base_vec_env import (  # noqa: E402
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
)


class NativeVecEnv(VecEnv):
    """A native vector environment, with any vector wrappers, as SB3 wants it.

    A finished episode's info has `terminal_observation`, `TimeLimit.truncated` and `episode`. The
    last holds the true return, before any reward wrapper, so no `VecMonitor` is needed.

    Args:
        envs: Made with `autoreset_mode="SameStep"`. `make` sees to that.
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        native = envs.unwrapped
        if not isinstance(native, NativeVectorEnv):
            raise ValueError("envs must be a native EHAoI vector environment from gym.make_vec")
        if native.autoreset_mode is not AutoresetMode.SAME_STEP:
            raise ValueError('SB3 needs envs made with autoreset_mode="SameStep"')
        self.envs, self.native = envs, native
        self._agents, observation_space, action_space = self._seats()
        self.num_envs = envs.num_envs * self._agents
        self._born = time.time()
        super().__init__(self.num_envs, observation_space, action_space)

    @classmethod
    def make(cls, env_id: str, num_envs: int = 1, **keywords: Any) -> Self:
        """Like `gym.make_vec`."""
        return cls(gym.make_vec(env_id, num_envs, autoreset_mode="SameStep", **keywords))

    def reset(self) -> NDArray[Any]:
        """Reset everything, with the seeds and options last set."""
        options = self._options[:: self._agents]
        first = self._seeds[0]
        seeds = [None if first is None else first + copy for copy in range(self.envs.num_envs)]
        if all(repr(each) == repr(options[0]) for each in options):
            observations, _ = self.envs.reset(seed=seeds, options=options[0] or None)  # type: ignore[arg-type]
        else:
            if not self.native.is_started:
                self.envs.reset()
            for copy, own in enumerate(options):
                own = {**own, "reset_mask": np.arange(len(options)) == copy}
                observations, _ = self.envs.reset(seed=seeds, options=own)  # type: ignore[arg-type]
        self._reset_seeds()
        self._reset_options()
        return self._by_seat(observations)

    def step_async(self, actions: NDArray[Any]) -> None:
        """Keep the actions for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play one slot."""
        observations, rewards, _, truncated, info = self.envs.step(self._joined(self._actions))
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in range(self.num_envs)]
        for key in ("delivered", "dropped"):
            if key in info:
                values = info[key]
                if "final_info" in info:
                    values = values | info["final_info"][key]
                seats = values.ravel().tolist() if values.size == self.num_envs else values
                for seat_info, value in zip(infos, seats, strict=True):
                    seat_info[key] = value
        for copy in np.flatnonzero(truncated).tolist():
            last = np.reshape(info["final_obs"][copy], (self._agents, -1))
            totals = self._returns(copy)
            for agent in range(self._agents):
                episode = {"r": totals[agent], "l": self.native.max_episode_steps}
                infos[copy * self._agents + agent] |= {
                    "TimeLimit.truncated": True,
                    "terminal_observation": last[agent],
                    "episode": episode | {"t": time.time() - self._born},
                }
        dones = np.repeat(truncated, self._agents)
        return self._by_seat(observations), self._rewards(rewards).astype(np.float32), dones, infos

    def close(self) -> None:
        """Close the environments."""
        self.envs.close()

    def get_images(self) -> Sequence[NDArray[Any] | None]:
        """One frame for each environment."""
        return list(self.native.render())

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute of the vector environment, once for each index."""
        return [getattr(self.native, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        """Set an attribute, which all the environments share."""
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("native environments share their attributes: leave indices out")
        setattr(self.native, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method once, and give each index its environment's part of the result."""
        result = getattr(self.native, method_name)(*args, **kwargs)
        copies = [index // self._agents for index in self._get_indices(indices)]
        if method_name == "hidden_state":
            return [{name: values[copy] for name, values in result.items()} for copy in copies]
        return [result[copy] if method_name == "render" else result for copy in copies]

    def env_is_wrapped(
        self, wrapper_class: type[gym.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        """True only for SB3's `Monitor`, whose work this class does."""
        return [wrapper_class.__name__ == "Monitor" for _ in self._get_indices(indices)]

    def _seats(self) -> tuple[int, Space[Any], Space[Any]]:
        """How many of SB3's environments one of ours is, and their spaces."""
        return 1, self.envs.single_observation_space, self.envs.single_action_space

    def _by_seat(self, observations: NDArray[Any]) -> NDArray[Any]:
        return observations if self._agents == 1 else observations.reshape(self.num_envs, -1)

    def _joined(self, actions: NDArray[Any]) -> NDArray[Any]:
        return actions

    def _rewards(self, rewards: NDArray[Any]) -> NDArray[Any]:
        return rewards

    def _returns(self, copy: int) -> list[float]:
        return [-float(self.native.finished["cost"][copy].sum())]


class SharedPolicyVecEnv(NativeVecEnv):
    """Every sensor of every network as one of SB3's environments, so that they share a policy.

    Index i·K + k is sensor k of network i. Its reward is minus its own cost, or with
    `reward="team"` the network's reward. Of the reward wrappers, only `VectorEnergyPrice` reaches
    a sensor's own reward.
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any], reward: str = "own") -> None:
        self._is_team = checks.choice("reward", reward, ("own", "team")) == "team"
        super().__init__(envs)

    @classmethod
    def make(cls, env_id: str, num_envs: int = 1, reward: str = "own", **keywords: Any) -> Self:
        """Like `gym.make_vec`, for `num_envs` networks."""
        return cls(gym.make_vec(env_id, num_envs, autoreset_mode="SameStep", **keywords), reward)

    def _seats(self) -> tuple[int, Space[Any], Space[Any]]:
        task, space = self.native.task, self.envs.single_observation_space
        if not task.is_network or not isinstance(space, Box):
            raise ValueError("a shared policy needs a network with Box observations")
        size = len(task.network)
        own = Box(space.low.reshape(size, -1).min(0), space.high.reshape(size, -1).max(0))
        return size, own, Box(-1.0, 1.0, (1,)) if task.action == "priority" else Discrete(2)

    def _joined(self, actions: NDArray[Any]) -> NDArray[Any]:
        return np.reshape(actions, (self.envs.num_envs, self._agents))

    def _rewards(self, rewards: NDArray[Any]) -> NDArray[Any]:
        if self._is_team:
            return np.repeat(rewards, self._agents)
        source: Any = self.envs
        while not hasattr(source, "sensor_rewards"):
            source = source.env
        return np.asarray(source.sensor_rewards).ravel()

    def _returns(self, copy: int) -> list[float]:
        if self._is_team:
            return super()._returns(copy) * self._agents
        return list((-self.native.finished["cost"][copy]).tolist())
