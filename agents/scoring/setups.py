"""Taking a user's environment apart: its task, and what its wrappers do to observations.

Scoring never steps the user's own environment. It builds fresh ones for the same task, and puts
copies of the wrappers that matter around them.
"""

import copy
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import (
    AsyncVectorEnv,
    SyncVectorEnv,
    VectorObservationWrapper,
    VectorRewardWrapper,
    VectorWrapper,
)
from pettingzoo import AECEnv, ParallelEnv

from eh_aoi_env import checks
from eh_aoi_env.network import Network
from eh_aoi_env.observations import Layout
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

# Turns one batch of observations into another. Each run makes its own, since some have memory.
Filter = Callable[[Any], Any]
FilterMaker = Callable[[], Filter]

# Wrappers, by class name, that change neither what an agent sees nor what its action does.
_BYSTANDERS = frozenset(
    (
        *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "Monitor"),
        *("RecordEpisodeStatistics", "RecordVideo", "RenderCollection", "HumanRendering"),
        *("NormalizeReward", "DictInfoToList", "EnergyPrice", "VectorEnergyPrice"),
        *("VecMonitor", "VecCheckNan", "VecVideoRecorder"),
        *("NetworkAECEnv", "aec_to_parallel_wrapper", "parallel_to_aec_wrapper"),
        *("OrderEnforcingWrapper", "AssertOutOfBoundsWrapper"),
    )
)


@dataclass
class Setup:
    """A task, and the layers between it and the agent, innermost first."""

    task: Task
    wrappers: list[gym.Wrapper[Any, Any, Any, Any]] = field(default_factory=list)
    inner_filters: list[FilterMaker] = field(default_factory=list)
    per_sensor: bool = False  # Whether observations are then split, one for each sensor.
    outer_filters: list[FilterMaker] = field(default_factory=list)
    observation_space: gym.Space[Any] | None = (
        None  # As the agent sees it, if it is not the task's.
    )
    is_normalized: bool = False  # Whether a `VecNormalize` is among the filters.

    @property
    def is_wrapped(self) -> bool:
        """Whether the agent sees anything but the task's own observations."""
        return bool(self.wrappers or self.inner_filters or self.outer_filters)

    def as_seen(self, observations: Any) -> Any:
        """Made-up observations of a single sensor, each as if it had been seen for a while."""
        for wrapper in self.wrappers:
            if not isinstance(wrapper, gym.ObservationWrapper):
                raise ValueError(
                    f"cannot pass made-up observations through {type(wrapper).__name__}"
                )
            clone = _frozen_copy(wrapper, wrapper.env)
            observations = [clone.observation(each) for each in observations]
        for make in (*self.inner_filters, *self.outer_filters):
            apply, batch = make(), np.asarray(observations)
            for _ in range(apply.frames if isinstance(apply, _FrameStack) else 1):
                observations = apply(batch)
        return observations

    def wrapped_copy(self, env: gym.Env[Any, Any]) -> gym.Env[Any, Any]:
        """`env` inside copies of the wrappers, whose running statistics are frozen."""
        for wrapper in self.wrappers:
            env = _frozen_copy(wrapper, env)
        return env


def take_apart(env: Any) -> Setup:
    """The setup of any form of environment, of an environment ID, or of a bare scenario."""
    if isinstance(env, Setup):
        return copy.copy(env)
    if isinstance(env, Scenario | Network):
        return Setup(Task(env, Layout()))
    if isinstance(env, Task):
        return Setup(env)
    if isinstance(env, str):
        return take_apart(gym.make(env))
    if isinstance(env, AECEnv | ParallelEnv):
        return _from_pettingzoo(env)
    if isinstance(env, gym.Wrapper):
        setup = take_apart(env.env)
        if not _is_bystander(env):
            setup.wrappers.append(env)
            setup.observation_space = env.observation_space
        return setup
    if isinstance(env, VectorWrapper):
        return _from_vector_wrapper(env)
    if _is_a(env, "VecEnvWrapper"):
        return _from_sb3_wrapper(env)
    if _is_a(env, "NativeVecEnv"):
        setup = take_apart(env.envs)
        setup.per_sensor = _is_a(env, "SharedPolicyVecEnv")
        return setup
    if isinstance(env, SyncVectorEnv) or _is_a(env, "DummyVecEnv"):
        return take_apart(env.envs[0])
    if isinstance(env, AsyncVectorEnv):
        return _from_other_process(env.call("__str__")[0], lambda: env.get_attr("task")[0])
    if _is_a(env, "SubprocVecEnv"):
        return _from_other_process(env.env_method("__str__")[0], lambda: env.get_attr("task")[0])
    if isinstance(getattr(env, "task", None), Task):
        return Setup(env.task)
    raise ValueError(f"env must be an EHAoI environment, got {checks.shown(env)}")


def normalizer(vec_normalize: Any) -> FilterMaker:
    """A `VecNormalize`'s effect on observations. It reads the statistics and leaves them alone."""
    return lambda: vec_normalize.normalize_obs


def _is_a(thing: object, name: str) -> bool:
    """`isinstance` by class name, so that SB3 and torch need not be imported."""
    return any(base.__name__ == name for base in type(thing).__mro__)


def _is_bystander(wrapper: object) -> bool:
    is_reward_wrapper = isinstance(wrapper, gym.RewardWrapper | VectorRewardWrapper)
    return is_reward_wrapper or type(wrapper).__name__ in _BYSTANDERS


def _frozen_copy(wrapper: Any, inner: Any) -> Any:
    clone = copy.deepcopy(wrapper, {id(wrapper.env): inner})
    if hasattr(type(clone), "update_running_mean"):
        clone.update_running_mean = False
    return clone


def _unsupported(wrapper: object) -> ValueError:
    return ValueError(
        f"cannot score through {type(wrapper).__name__}: pass the environment without it, and do "
        "its work inside the agent or in an ordinary Gymnasium wrapper"
    )


def _from_pettingzoo(env: Any) -> Setup:
    while not isinstance(vars(env).get("task"), Task):
        if not _is_bystander(env):
            raise _unsupported(env)
        env = env.aec_env if _is_a(env, "aec_to_parallel_wrapper") else env.env
    return Setup(env.task, per_sensor=True)


def _from_other_process(description: str, fetch_task: Callable[[], Task]) -> Setup:
    """Wrappers in another process may not survive pickling, so only bystanders are accepted."""
    *wrappers, base = re.findall(r"<(\w+)(?=<| instance)", description) or [description]
    if base not in ("SingleSensorEnv", "NetworkEnv") or not _BYSTANDERS.issuperset(wrappers):
        raise ValueError(
            f"cannot copy {description} out of another process: pass one such environment made "
            "in this process, or a DummyVecEnv of it"
        )
    return Setup(fetch_task())


def _from_vector_wrapper(wrapper: VectorWrapper) -> Setup:
    setup = take_apart(wrapper.env)
    if _is_bystander(wrapper):
        return setup
    if not isinstance(wrapper, VectorObservationWrapper):
        raise _unsupported(wrapper)

    def make() -> Filter:
        clone, size = _frozen_copy(wrapper, wrapper.env), wrapper.num_envs

        def apply(batch: Any) -> Any:  # The wrapper may insist on batches of its own size.
            padded = np.resize(batch, (-(-len(batch) // size), size, *batch.shape[1:]))
            return np.concatenate([np.array(clone.observations(part)) for part in padded])[
                : len(batch)
            ]

        return apply

    setup.inner_filters.append(make)
    setup.observation_space = wrapper.single_observation_space
    return setup


def _from_sb3_wrapper(wrapper: Any) -> Setup:
    setup = take_apart(wrapper.venv)
    if _is_a(wrapper, "VecNormalize"):
        setup.outer_filters.append(normalizer(wrapper))
        setup.is_normalized = True
    elif _is_a(wrapper, "VecFrameStack"):
        setup.outer_filters.append(lambda: _FrameStack(wrapper.stacked_obs.n_stack))
        setup.observation_space = wrapper.observation_space
    elif not _is_bystander(wrapper):
        raise _unsupported(wrapper)
    return setup


class _FrameStack:
    """`VecFrameStack` for flat observations: zeros at first, and the newest last."""

    def __init__(self, frames: int) -> None:
        self.frames = frames
        self._stack: Any = None

    def __call__(self, batch: Any) -> Any:
        if self._stack is None:
            self._stack = np.zeros_like(np.tile(batch, self.frames))
        self._stack = np.concatenate([self._stack[..., batch.shape[-1] :], batch], axis=-1)
        return self._stack
