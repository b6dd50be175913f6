"""Stable-Baselines3 `VecEnv`s over the native vector environments. Needs the `sb3` extra.

Gymnasium batches a step's infos into one dict of arrays, where SB3 wants a dict for each
environment. The adapters convert between the two, and otherwise behave as SB3's `DummyVecEnv`.
Below, an *index* is one of SB3's environments and a *copy* is one of the vector environment's.
They are the same, except that `SharedPolicyVecEnv` has an index for each sensor of each copy.
"""

import math
import time
import warnings
from collections.abc import Iterable, Iterator, Sequence
from copy import deepcopy
from itertools import repeat
from typing import Any, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.vector import AutoresetMode, VectorEnv, VectorWrapper
from numpy.typing import NDArray

from eh_aoi_env import checks, extras, moved
from eh_aoi_env.arrays import Flags, Floats
from eh_aoi_env.envs.definition import Info
from eh_aoi_env.envs.vector import NativeVectorEnv, Step

extras.require("sb3", "Stable-Baselines3 support")

from stable_baselines3.common.monitor import Monitor  # noqa: E402
from stable_baselines3.common.vec_env.base_vec_env import (  # noqa: E402
    VecEnv,
    VecEnvIndices,
    VecEnvObs,
    VecEnvStepReturn,
    tile_images,
)

_READ_ONLY_METHODS = ("hidden_state", "render", "action_masks")
_REWARD_WRAPPERS = (gym.vector.VectorRewardWrapper, gym.wrappers.vector.NormalizeReward)
_NOT_BY_SENSOR = (
    "{} changes the network's reward but not each sensor's: "
    'give it sensor_rewards, shaped (num_envs, sensors), or use reward="team"'
)


class NativeVecEnv(VecEnv):
    """A native vector environment, with any vector wrappers, as an SB3 `VecEnv`.

    A finished episode's info has `terminal_observation`, `TimeLimit.truncated` and `episode`. The
    last holds the true return, before any reward wrapper, so no `VecMonitor` is needed.

    All the environments are one object, so they share their attributes and methods. `get_attr`,
    `set_attr` and `env_method` take the outermost wrapper that has the name.

    Args:
        envs: Made by `gym.make_vec` with `autoreset_mode="SameStep"`, as `make` does. Gymnasium's
            own observation wrappers refuse that mode: give them `"Disabled"`.

    Attributes:
        envs: The vector environment, with its wrappers.
        native: The same without them.
    """

    __setstate__ = moved.renamed(
        _born="_start_time", _seeds="_next_seeds", _options="_next_options"
    )

    def __init__(self, envs: VectorEnv[Any, Any, Any]) -> None:
        native = envs.unwrapped
        if not isinstance(native, NativeVectorEnv):
            raise ValueError("envs must be a native EHAoI vector environment from gym.make_vec")
        if native.autoreset_mode is AutoresetMode.NEXT_STEP:
            raise ValueError('SB3 needs envs made with autoreset_mode="SameStep" or "Disabled"')
        self.envs, self.native = envs, native
        self._agents, observation_space, action_space = self._agents_and_spaces()
        super().__init__(envs.num_envs * self._agents, observation_space, action_space)
        self._start_time = time.time()
        self._next_seeds: Sequence[int | None] = [None] * self.num_envs
        self.set_options()

    @classmethod
    def make(cls, env_id: str, num_envs: int = 1, **keywords: Any) -> Self:
        """The adapter over `gym.make_vec(env_id, num_envs, **keywords)`."""
        return cls(gym.make_vec(env_id, num_envs, autoreset_mode="SameStep", **keywords))

    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        """Give copy i the seed `seed + i` at the next `reset`, and return each index's seed."""
        if seed is None:  # SB3 seeds NumPy's global generator, so a seeded run stays repeatable.
            seed = int(np.random.randint(2**32 - 1, dtype=np.uint32))  # noqa: NPY002
        self._next_seeds = [seed + index // self._agents for index in range(self.num_envs)]
        return self._next_seeds

    def set_options(self, options: list[Info] | Info | None = None) -> None:
        """Set the options of the next `reset`: one dict for all, or a list with one per index."""
        if options is None or isinstance(options, dict):
            options = [options or {}] * self.num_envs
        if len(options) != self.num_envs:
            raise ValueError(f"options lists {len(options)} dicts, but num_envs is {self.num_envs}")
        self._next_options = deepcopy(options)

    def reset(self) -> VecEnvObs:
        """Reset every environment, and return observations shaped (num_envs, ...)."""
        first, copies = self._next_seeds[0], np.arange(self.envs.num_envs)
        seeds = [None if first is None else first + copy for copy in copies.tolist()]
        options = self._next_options
        if all(repr(each) == repr(options[0]) for each in options):
            observations = self._reset_copies(copies >= 0, seeds, options[0])
        else:  # A vector environment takes one set of options at a time.
            if not self.native.is_started:
                self.envs.reset()
            for copy, own in enumerate(options[:: self._agents]):
                observations = self._reset_copies(copies == copy, seeds, own)
        self._next_seeds = [None] * self.num_envs
        self.set_options()
        return observations

    def step_async(self, actions: NDArray[Any]) -> None:
        """Keep the actions, shaped (num_envs, ...), for `step_wait`."""
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        """Play one slot, and reset the environments whose episodes end with it.

        Returns:
            Observations shaped (num_envs, ...), rewards and dones shaped (num_envs,), and a new
            info dict for each environment.
        """
        observations, rewards, terminated, truncated, info = self._step_copies(self._actions)
        rewards, ended = rewards.astype(np.float32), terminated | truncated
        infos = self._split_info(info, {"TimeLimit.truncated": False})
        if np.count_nonzero(ended):
            observations = self._end_episodes(observations, ended, terminated, info, infos)
        return observations, rewards, self._by_index(ended), infos

    def close(self) -> None:
        """Close the environments."""
        self.envs.close()

    def get_images(self) -> Sequence[NDArray[np.uint8] | None]:
        """A frame shaped (height, width, 3) for each index."""
        if self.render_mode != "rgb_array":
            warnings.warn(
                f'images need render_mode="rgb_array", not {self.render_mode}', stacklevel=2
            )
            return [None] * self.num_envs
        return self.env_method("render")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        """An attribute, once for each index. The spaces are those of one environment."""
        is_space = attr_name in ("observation_space", "action_space")
        value = getattr(self if is_space else self._owner_of(attr_name), attr_name)
        return [value for _ in self._listed(indices)]

    def set_attr(self, attr_name: str, value: object, indices: VecEnvIndices = None) -> None:
        """Set an attribute of all the environments. `indices` cannot pick only some."""
        self._require_all(indices, f"the attribute {attr_name}")
        is_forwarded = hasattr(VectorWrapper, attr_name)  # As `render_mode` is.
        setattr(self.native if is_forwarded else self._owner_of(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        """Call a method once, and give each index its part of the result.

        An array with a row for each copy is split, also inside a dict. Any other result is
        repeated. Only `reset`, `hidden_state`, `render` and `action_masks` can take some `indices`.
        """
        listed = self._listed(indices)
        if method_name == "reset":
            return self._reset_indices(listed, *args, **kwargs)
        if method_name == "get_wrapper_attr":
            return self.get_attr(args[0], listed)
        if method_name == "set_wrapper_attr":
            self.set_attr(args[0], args[1], listed)
            return [True] * len(listed)
        method = getattr(self._owner_of(method_name), method_name)
        if method_name not in _READ_ONLY_METHODS:
            self._require_all(listed, f"the method {method_name}")
        result = method(*args, **kwargs)
        if method_name == "action_masks":
            return list(np.reshape(result, (self.num_envs, -1))[listed])
        copies = [index // self._agents for index in listed]
        if method_name == "render":
            return [result[copy] for copy in copies]
        return [_row(result, copy, self.envs.num_envs) for copy in copies]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        """Whether a wrapper of this class is in use. `Monitor` is, as the adapter does its work."""
        classes = [Monitor, *map(type, self._layers())]
        return [any(issubclass(each, wrapper_class) for each in classes)] * len(
            self._listed(indices)
        )

    def _layers(self) -> Iterator[VectorEnv[Any, Any, Any]]:
        """The wrappers, outermost first, and then the native environment."""
        layer = self.envs
        while isinstance(layer, VectorWrapper):
            yield layer
            layer = layer.env
        yield layer

    def _owner_of(self, name: str) -> Any:
        for layer in self._layers():
            if hasattr(type(layer), name) or hasattr(layer, name):  # The first runs no property.
                return layer
        return self.native

    def _listed(self, indices: VecEnvIndices) -> list[int]:
        every = range(self.num_envs)
        if indices is None:
            return list(every)
        return [every[each] for each in (indices if isinstance(indices, Iterable) else [indices])]

    def _require_all(self, indices: VecEnvIndices, what: str) -> None:
        if len(set(self._listed(indices))) != self.num_envs:
            raise ValueError(f"native environments share {what}: leave indices out")

    def _reset_copies(self, mask: Flags, seeds: Any, options: Info | None) -> VecEnvObs:
        """Reset the copies in `mask`, note their `reset_infos`, and return all observations."""
        options = {**(options or {}), **({} if mask.all() else {"reset_mask": mask.copy()})}
        observations, info = self.envs.reset(seed=seeds, options=options or None)
        infos = self._split_info(info, {})
        for index in np.flatnonzero(self._by_index(mask)):
            self.reset_infos[index] = infos[index]
        return self._split_observations(observations)

    def _reset_indices(
        self, indices: list[int], seed: int | None = None, options: Info | None = None
    ) -> list[tuple[Any, Info]]:
        """What each index's own `reset(seed=seed, options=options)` would return."""
        mask = np.isin(np.arange(self.envs.num_envs), [each // self._agents for each in indices])
        if len(set(indices)) != mask.sum() * self._agents:
            raise ValueError("a network's sensors are reset together: list all their indices")
        observations = self._reset_copies(mask, [seed] * len(mask), options)
        return [
            (_row(observations, each, self.num_envs), self.reset_infos[each]) for each in indices
        ]

    def _end_episodes(
        self,
        observations: object,
        ended: Flags,
        terminated: Flags,
        info: Info,
        infos: list[Info],
    ) -> Any:
        """Complete the `infos` of the copies that `ended`, and return the observations to act on.

        A copy that met its time limit under "SameStep" has already been reset, and Gymnasium has
        put its last step under "final_obs" and "final_info". Any other copy is reset here.
        """
        native, agents = self.native, self._agents
        was_reset = info.get("_final_obs", np.zeros_like(ended))
        costs, slots = native.finished["cost"], np.full(len(ended), native.max_episode_steps)
        if (early := ended & ~was_reset & ~native.awaiting_reset).any():  # A wrapper ended these.
            totals = native.hidden_state("cost", "slots")
            costs = np.where(early[:, None], totals["cost"].reshape(costs.shape), costs)
            slots[early] = totals["slots"].reshape(costs.shape)[early, 0]
        returns, seconds = self._returns(costs).tolist(), time.time() - self._start_time

        final_infos = self._split_info(info.get("final_info", {}), {})
        for index in np.flatnonzero(self._by_index(ended)).tolist():
            (copy, agent), own = divmod(index, agents), infos[index]
            if was_reset[copy]:
                last = info["final_obs"][copy]
                last = last if agents == 1 else last.reshape(agents, -1)[agent]
                self.reset_infos[index] = {
                    key: own[key] for key in final_infos[index] if key in own
                }
                own |= final_infos[index]
            else:
                last = _row(observations, index, self.num_envs)
            own["terminal_observation"] = last
            own["TimeLimit.truncated"] = not terminated[copy]
            own["episode"] = {"r": returns[index], "l": int(slots[copy]), "t": seconds}
        if (waiting := ended & ~was_reset).any():
            fresh = self._reset_copies(waiting, None, None)
            return _with_rows(observations, fresh, self._by_index(waiting))
        return observations

    def _split_info(self, info: Info, common: Info) -> list[Info]:
        """A new dict for each index, with `common` and its part of Gymnasium's batched `info`.

        Most of a step's time goes here. Copying a dict is the quickest way to make one, so flags
        start as False in `common`, and only the true ones are then written.
        """
        writes: list[tuple[str, list[int], Iterable[Any]]] = []
        copies = self.native.num_envs
        for key, values in info.items():
            if (key[0] == "_" and key[1:] in info) or key in ("final_obs", "final_info"):
                continue
            if isinstance(values, np.ndarray) and values.shape[:1] == (copies,):
                values = self._by_index(values)
            elif isinstance(values, dict):
                values = np.array(self._split_info(values, {}))
            else:
                common[key] = values
                continue
            has_key = info.get("_" + key)
            if has_key is not None and np.count_nonzero(has_key) < copies:
                chosen = np.flatnonzero(self._by_index(has_key))
            elif values.ndim == 1 and values.dtype.kind == "b":
                common[key] = False
                writes.append((key, values.nonzero()[0].tolist(), repeat(True)))
                continue
            else:
                chosen = np.arange(self.num_envs)
            rows = values[chosen]
            writes.append((key, chosen.tolist(), rows.tolist() if rows.ndim == 1 else rows))
        infos = list(map(dict.copy, repeat(common, self.num_envs)))
        for key, indices, entries in writes:
            for index, value in zip(indices, entries, strict=False):
                infos[index][key] = value
        return infos

    # `SharedPolicyVecEnv` overrides the rest.

    def _agents_and_spaces(self) -> tuple[int, Space[Any], Space[Any]]:
        """The indices in one copy, and the observation and action spaces of each."""
        return 1, self.envs.single_observation_space, self.envs.single_action_space

    def _step_copies(self, actions: NDArray[Any]) -> Step:
        """The vector environment's step, with actions, observations and rewards by index."""
        return self.envs.step(actions)

    def _split_observations(self, observations: NDArray[Any]) -> NDArray[Any]:
        return observations

    def _by_index(self, values: NDArray[Any]) -> NDArray[Any]:
        """`values`, which has a row for each copy, with a row for each index."""
        return values

    def _returns(self, costs: Floats) -> Floats:
        """Each index's return, given an episode's costs shaped (copies, sensors)."""
        return np.asarray(-costs.sum(axis=1))


class SharedPolicyVecEnv(NativeVecEnv):
    """Every sensor of every network as one of SB3's environments, so that they share a policy.

    With K sensors in a network, index i·K + k is sensor k of network i. Info values shaped
    (networks, K) are split by sensor, and the others are repeated. Seeds, reset options, resets
    and frames belong to a whole network: its first sensor's options are used.

    Args:
        envs: A network's vector environment, as for `NativeVecEnv`.
        reward: "own" gives each sensor minus its own cost, and "team" the network's reward. With
            "own", a reward wrapper must offer `sensor_rewards`, shaped (networks, K), as
            `VectorEnergyPrice` and `learnable` do. Gymnasium's reward wrappers are refused.
    """

    def __init__(self, envs: VectorEnv[Any, Any, Any], reward: str = "own") -> None:
        self._is_team = checks.choice("reward", reward, ("own", "team")) == "team"
        super().__init__(envs)
        for layer in () if self._is_team else self._layers():
            if isinstance(layer, _REWARD_WRAPPERS) and not hasattr(layer, "sensor_rewards"):
                raise ValueError(_NOT_BY_SENSOR.format(type(layer).__name__))

    @classmethod
    def make(cls, env_id: str, num_envs: int = 1, reward: str = "own", **keywords: Any) -> Self:
        """The adapter over `gym.make_vec(env_id, num_envs, **keywords)`: `num_envs` networks."""
        return cls(gym.make_vec(env_id, num_envs, autoreset_mode="SameStep", **keywords), reward)

    def render(self, mode: str | None = None) -> NDArray[np.uint8] | None:
        """As SB3's `render`, with one tile for each network."""
        if self.render_mode == "rgb_array" and mode in (None, "rgb_array"):
            return tile_images(self.env_method("render")[:: self._agents])
        return super().render(mode)

    def _agents_and_spaces(self) -> tuple[int, Space[Any], Space[Any]]:
        task, space = self.native.task, self.envs.single_observation_space
        if not task.is_network or not isinstance(space, Box):
            raise ValueError("a shared policy needs a network with Box observations")
        sensors = task.num_sensors
        own = Box(space.low.reshape(sensors, -1).min(0), space.high.reshape(sensors, -1).max(0))
        return sensors, own, task.sensor_action_space()

    def _step_copies(self, actions: NDArray[Any]) -> Step:
        joint = np.asarray(actions).reshape(-1, self._agents)
        observations, rewards, terminated, truncated, info = self.envs.step(joint)
        rewards = self._by_index(rewards) if self._is_team else self._own_rewards(rewards)
        return self._split_observations(observations), rewards, terminated, truncated, info

    def _own_rewards(self, rewards: Floats) -> Floats:
        """Each sensor's reward, from the outermost layer that has `sensor_rewards`."""
        source = self._owner_of("sensor_rewards")
        own: Floats = source.sensor_rewards.ravel()
        if source is self.native and not math.isclose(rewards.sum(), own.sum(), rel_tol=1e-5):
            raise ValueError(_NOT_BY_SENSOR.format("a wrapper"))
        return own

    def _split_observations(self, observations: NDArray[Any]) -> NDArray[Any]:
        return observations.reshape(self.num_envs, -1)

    def _by_index(self, values: NDArray[Any]) -> NDArray[Any]:
        if values.shape[1:2] == (self._agents,):
            return values.reshape(self.num_envs, *values.shape[2:])
        return values.repeat(self._agents, axis=0)

    def _returns(self, costs: Floats) -> Floats:
        return self._by_index(super()._returns(costs) if self._is_team else -costs)


def _row(batch: object, row: int, rows: int) -> Any:
    """One row of an array of `rows` rows, or of each in a dict. Anything else is left whole."""
    if isinstance(batch, dict):
        return {key: _row(values, row, rows) for key, values in batch.items()}
    return batch[row] if isinstance(batch, np.ndarray) and batch.shape[:1] == (rows,) else batch


def _with_rows(batch: Any, other: Any, mask: Flags) -> Any:
    """A copy of a batch of observations, with the rows in `mask` taken from `other`."""
    if isinstance(batch, dict):
        return {key: _with_rows(values, other[key], mask) for key, values in batch.items()}
    result = batch.copy()
    result[mask] = other[mask]
    return result
