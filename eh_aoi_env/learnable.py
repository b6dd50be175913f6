"""`learnable`: one call that makes any form of environment fit for a standard learner."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Space
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import SyncVectorEnv, VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike, NDArray
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import BaseParallelWrapper
from pettingzoo.utils.conversions import aec_to_parallel

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Observations
from eh_aoi_env.envs import entry_points
from eh_aoi_env.envs.definition import Info, problem_of
from eh_aoi_env.envs.parallel import ByAgent, NetworkAECEnv
from eh_aoi_env.envs.vector import NativeVectorEnv, Step
from eh_aoi_env.problem import Problem

if TYPE_CHECKING:
    from eh_aoi_env.shaper import Shaper

Env = TypeVar("Env")
LIMIT = 10.0  # No feature goes beyond ± this.


def learnable(env: Env, *, episode_slots: int | None = None) -> Env:
    """`env` with scaled observations, a shaped reward and short episodes.

    It reads nothing that a deployed node lacks: no hidden state and no rate. Policies rank in the
    long run as before, and `evaluate` scores an agent through it by the true cost. The manual's
    page on learning lists each value of the observation.

    Args:
        env: A Gymnasium, vector or PettingZoo environment whose observations are still unwrapped.
        episode_slots: The slots after which episodes are truncated, unless the environment ends
            them sooner. By default 500, or 2,000 where the observation has a memory.

    Returns:
        An environment of the same form, with the same actions.
    """
    given: Any = env
    if isinstance(given, AECEnv):
        parallel = given.env if isinstance(given, NetworkAECEnv) else aec_to_parallel(given)
        return cast(Env, NetworkAECEnv(learnable(parallel, episode_slots=episode_slots)))
    if type(given) is SyncVectorEnv:
        makers = [partial(learnable, each, episode_slots=episode_slots) for each in given.envs]
        return cast(Env, SyncVectorEnv(makers, autoreset_mode=given.autoreset_mode))
    is_vector, is_parallel = isinstance(given, VectorEnv), isinstance(given, ParallelEnv)
    form = VectorLearnable if is_vector else ParallelLearnable if is_parallel else Learnable
    wrapped: Any = form(given)
    slots = wrapped.shaper.episode_slots if episode_slots is None else episode_slots
    slots, core = checks.whole("episode_slots", slots), given.unwrapped
    if is_vector:
        core.limit_episodes(slots)
    elif is_parallel:
        core.max_cycles = min(core.max_cycles, slots)
    else:
        own = given.spec and given.spec.max_episode_steps
        return cast(Env, gym.wrappers.TimeLimit(wrapped, min(own or slots, slots)))
    return cast(Env, wrapped)


def _shaper_for(env: Any, space: Space[Any], sensors: int = 0) -> tuple[Problem, "Shaper", Any]:
    """The problem, its shaper, and the features' space for `sensors`: by default all of them."""
    problem = problem_of(env, "learnable")
    if space != (problem.sensor_observation_space() if sensors else problem.observation_space()):
        raise ValueError("learnable must come before any other wrapper that changes observations")
    shaper = problem.make_shaper(getattr(env.unwrapped, "num_envs", 1))
    return problem, shaper, Box(-LIMIT, LIMIT, (shaper.width * (sensors or problem.num_sensors),))


class Learnable(gym.Wrapper[Observations, Any, Observations, Any], RecordConstructorArgs):
    """`learnable` for a Gymnasium environment, but for the time limit."""

    def __init__(self, env: gym.Env[Observations, Any]) -> None:
        problem_of(env, "learnable")
        RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        problem, self.shaper, self.observation_space = _shaper_for(env, env.observation_space)
        self._sensors = problem.num_sensors

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Start an episode."""
        observation, info = self.env.reset(seed=seed, options=options)
        return self.shaper.start(observation, np.arange(self._sensors, dtype=np.int64)), info

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        """Play one slot."""
        observation, reward, terminated, truncated, info = self.env.step(action)
        features, bonuses = self.shaper.step(observation, float(reward), action)
        bonus = bonuses.item() if self._sensors == 1 else float(bonuses.sum())
        shaped = (float(reward) + bonus) / (self.shaper.scale * self._sensors)
        return features, shaped, terminated, truncated, info


class VectorLearnable(VectorWrapper):
    """`learnable` for a native vector environment, in any autoreset mode.

    Attributes:
        sensor_rewards: In a network, each sensor's own shaped reward, shaped (num_envs, sensors).
    """

    def __init__(self, env: VectorEnv[Any, Any, Any]) -> None:
        if not isinstance(env.unwrapped, NativeVectorEnv):
            raise ValueError(
                "learnable takes gym.make_vec's native form: in any other, wrap each environment"
            )
        super().__init__(env)
        self._native, space = env.unwrapped, env.single_observation_space
        self._problem, self.shaper, self.single_observation_space = _shaper_for(env, space)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._sensors, self._is_network = self._problem.num_sensors, self._problem.is_network
        self.sensor_rewards = np.zeros((self.num_envs, self._sensors))
        self._features = np.zeros(self.observation_space.shape or (), np.float32)

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Observations, Info]:
        """Start episodes."""
        mask = (options or {}).get("reset_mask", np.ones(self.num_envs, np.bool_))
        observations, info = self.env.reset(seed=seed, options=options)
        return self._started(observations, mask), info

    def step(self, actions: ArrayLike) -> Step:
        """Play one slot."""
        restarting = self._native.awaiting_reset
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        played, dropped, is_final = observations, info.get("dropped"), "final_obs" in info
        if is_final:  # The slot ended in another observation than the one that is shown.
            restarting, played, final = info["_final_obs"], observations.copy(), info["final_info"]
            played[restarting] = np.stack(info["final_obs"][restarting].tolist())
            dropped = None if dropped is None else dropped | final["dropped"]
        features, bonuses = self.shaper.step(played, rewards, actions)
        self._features = features = features.reshape(len(rewards), -1)

        if self._is_network:
            bonuses = bonuses.reshape(self.num_envs, -1)
            bids = self._problem.bids(actions, bonuses.shape).reshape(bonuses.shape)
            own = self._native.sensor_rewards - self.shaper.payments(bids, np.asarray(dropped))
            self.sensor_rewards = (own + bonuses) / self.shaper.scale
            bonuses = bonuses.sum(axis=1)
        bonuses += rewards
        bonuses *= 1 / (self.shaper.scale * self._sensors)
        if is_final:
            for copy in np.flatnonzero(restarting):
                info["final_obs"][copy] = features[copy]
        elif np.count_nonzero(restarting):  # Far quicker than `any`.
            bonuses[restarting] = self.sensor_rewards[restarting] = 0.0
        else:
            return features, bonuses, terminated, truncated, info
        return self._started(observations, restarting), bonuses, terminated, truncated, info

    def _started(self, observations: Observations, mask: Flags) -> Observations:
        rows = np.flatnonzero(np.repeat(mask, self._sensors)).astype(np.int64)
        fresh = self.shaper.start(observations, rows).reshape(self.num_envs, -1)
        self._features = np.where(np.reshape(mask, (-1, 1)), fresh, self._features)
        return self._features


class ParallelLearnable(BaseParallelWrapper):  # type: ignore[misc]
    """`learnable` for a PettingZoo parallel environment. `state()` is every agent's features."""

    def __init__(self, env: ParallelEnv) -> None:
        super().__init__(env)
        first = env.observation_space(env.possible_agents[0])
        self._problem, self.shaper, own = _shaper_for(env, first, sensors=1)
        self.observation_spaces = {name: Box(own.low, own.high) for name in self._problem.agents}
        self.state_space = Box(-LIMIT, LIMIT, (self.shaper.width * self._problem.num_sensors,))

    @property
    def max_cycles(self) -> int:
        """The slots after which every agent is truncated."""
        return int(self.unwrapped.max_cycles)

    @max_cycles.setter
    def max_cycles(self, slots: int) -> None:
        self.unwrapped.max_cycles = slots

    def observation_space(self, agent: str) -> Box:
        """The agent's features: the same object on every call."""
        return self.observation_spaces[agent]

    def state(self) -> Observations:
        """For a centralised critic. Unlike the environment's own, it holds no hidden state."""
        return self._features.copy()

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start an episode."""
        observations, infos = self.env.reset(seed=seed, options=options)
        rows = np.arange(self._problem.num_sensors, dtype=np.int64)
        self._features = self.shaper.start(self._joined(observations), rows)
        return self._by_agent(self._features.copy().reshape(len(rows), -1)), infos

    def step(self, actions: Mapping[str, ArrayLike]) -> tuple[ByAgent, ...]:
        """Play one slot."""
        observations, rewards, terminations, truncations, infos = self.env.step(actions)
        names, core = self._problem.agents, self.unwrapped
        bids, paid = core.bids_of(actions), self._joined(rewards)
        total = paid[0] if core.shares_reward else paid.sum()
        self._features, bonuses = self.shaper.step(self._joined(observations), total, bids)
        if core.shares_reward:
            shaped = (paid + bonuses.sum()) / len(names)
        else:
            dropped = np.array([[infos[name]["dropped"] for name in names]])
            owed = self.shaper.payments(bids[None], dropped)[0]
            shaped = paid + bonuses - owed
        seen = self._by_agent(self._features.copy().reshape(len(names), -1))
        rewards = self._by_agent((shaped / self.shaper.scale).tolist())
        return seen, rewards, terminations, truncations, infos

    def _joined(self, by_agent: ByAgent) -> NDArray[Any]:
        return np.array([by_agent[name] for name in self._problem.agents])

    def _by_agent(self, rows: Iterable[object]) -> ByAgent:
        return dict(zip(self._problem.agents, rows, strict=True))


def make(render_mode: str | None = None, **keywords: object) -> Learnable:
    """The entry point of the Learnable IDs. `gym.make` adds their time limit."""
    return Learnable(entry_points.make(render_mode, **keywords))


def make_vec(num_envs: int = 1, **keywords: object) -> VectorLearnable:
    """Their vector entry point."""
    return VectorLearnable(entry_points.make_vec(num_envs, **keywords))


make.metadata = NativeVectorEnv.metadata  # type: ignore[attr-defined]
