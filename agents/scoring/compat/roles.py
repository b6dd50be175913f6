"""What a layer of an environment is proven to leave alone. Its name alone proves nothing."""

from enum import Enum, auto
from types import FunctionType
from typing import Any

import gymnasium as gym

from eh_aoi_env.agents.scoring.compat.object_graph import is_env, is_users, names_in, reachable
from eh_aoi_env.agents.scoring.recording import is_unmodified
from eh_aoi_env.envs.definition import Defined


class Role(Enum):
    """The most that a layer can do."""

    CORE = auto()  # It is the innermost environment.
    PASS = auto()  # It hands on observations, actions and rewards, perhaps in another form.
    RECORD = auto()  # The same, and it keeps a record that scoring must not add to.
    REWARD = auto()
    FILTER = auto()  # It maps each observation by itself, once its statistics are frozen.
    OBSERVE = auto()
    ANYTHING = auto()


# Each class by the package that defines it, since RL Zoo puts its own in the place of Gymnasium's.
# None of them runs users' code, and none carries anything from one episode into the next, except
# statistics that scoring freezes.
_VECTOR = "gymnasium.wrappers.vector"  # It has other classes of the same names.
_KNOWN = {
    Role.PASS: {
        "gymnasium": "TimeLimit OrderEnforcing PassiveEnvChecker Autoreset RecordEpisodeStatistics "
        "SyncVectorEnv",
        _VECTOR: "RecordEpisodeStatistics DictInfoToList",
        "stable_baselines3": "Monitor DummyVecEnv VecMonitor VecCheckNan",
        "rl_zoo3": "PatchedTimeLimit",
        "pettingzoo": "aec_to_parallel_wrapper parallel_to_aec_wrapper OrderEnforcingWrapper "
        "AssertOutOfBoundsWrapper",
        "supersuit": "MarkovVectorEnv ConcatVecEnv SB3VecEnvWrapper",
        "eh_aoi_env": "NetworkAECEnv NativeVecEnv SharedPolicyVecEnv",
    },
    Role.RECORD: {
        "gymnasium": "RecordVideo RenderCollection HumanRendering",
        _VECTOR: "RecordVideo HumanRendering",
        "stable_baselines3": "VecVideoRecorder",
        "eh_aoi_env": "GymRecorder VectorRecorder ParallelRecorder AECRecorder VecRecorder",
    },
    Role.REWARD: {
        "gymnasium": "NormalizeReward ClipReward",
        _VECTOR: "NormalizeReward ClipReward",
        "eh_aoi_env": "EnergyPrice VectorEnergyPrice",
    },
    Role.FILTER: {"eh_aoi_env": "Features VectorFeatures", "stable_baselines3": "VecNormalize"},
    Role.OBSERVE: {
        "gymnasium": "NormalizeObservation FrameStackObservation TimeAwareObservation "
        "DelayObservation FlattenObservation RescaleObservation DtypeObservation",
        _VECTOR: "NormalizeObservation",
        "stable_baselines3": "VecFrameStack",
        "eh_aoi_env": "Learnable VectorLearnable ParallelLearnable",
    },
    Role.ANYTHING: {"gymnasium": "StickyAction ClipAction RescaleAction"},
}
# A class that inherits `step` and `reset` from one of these runs only the method named with it.
_TEMPLATES = (
    (gym.Wrapper, Role.PASS, None),
    (gym.RewardWrapper, Role.REWARD, "reward"),
    (gym.ObservationWrapper, Role.OBSERVE, "observation"),
    (gym.vector.VectorRewardWrapper, Role.REWARD, "rewards"),
    (gym.vector.VectorObservationWrapper, Role.OBSERVE, "observations"),
)
_STEPPING = ("step", "step_wait", "reset", "observation", "action", "reward")
_WAYS_IN = frozenset(("env", "unwrapped", "get_wrapper_attr", "set_wrapper_attr", "getattr"))


def has_own_methods(thing: object) -> bool:
    """Whether a method has been replaced on the instance."""
    return any(
        isinstance(getattr(type(thing), name, None), FunctionType)
        for name in getattr(thing, "__dict__", ())
    )


def role_of(env: object) -> tuple[Role, bool]:
    """A layer's role, and whether it is exactly a class whose code is known."""
    kind, is_intact = type(env), not has_own_methods(env)
    if isinstance(env, Defined):
        return Role.CORE, is_intact and is_unmodified(env) and not _is_patched(kind)
    if not is_intact:
        return Role.ANYTHING, False
    package = _VECTOR if kind.__module__.startswith(_VECTOR) else kind.__module__.partition(".")[0]
    for role, names in _KNOWN.items():
        if kind.__name__ in names.get(package, "").split():
            return (Role.ANYTHING, False) if _is_patched(kind) else (role, True)
    for template, role, method in _TEMPLATES:
        is_inherited = all(
            getattr(kind, name, None) is getattr(template, name) for name in ("step", "reset")
        )
        if is_inherited and (method is None or not _can_reach_inside(env)):
            return role, False
    return Role.ANYTHING, False


def _is_patched(kind: type) -> bool:
    """Whether a known class has been given another's code to step with."""
    methods = [vars(each).get(name) for each in kind.__mro__ for name in _STEPPING]
    return any(
        not isinstance(each, FunctionType) or is_users(each) for each in methods if each is not None
    )


def sees_rewards(env: Any) -> bool:
    """Whether a layer could pass a reward on to the agent."""
    templates = (gym.ActionWrapper, gym.vector.VectorActionWrapper, *(t[0] for t in _TEMPLATES))
    return has_own_methods(env) or all(type(env).step is not each.step for each in templates)


def _can_reach_inside(wrapper: object) -> bool:
    """Whether any code of the wrapper's, but for its constructor, can come by an environment."""
    classes = [each for each in type(wrapper).__mro__ if is_users(each)]
    own = [value for each in classes for name, value in vars(each).items() if name != "__init__"]
    own += [value for name, value in vars(wrapper).items() if name != "env"]
    for thing in reachable(own, lambda each: is_env(each) or any(each is c for c in classes)):
        is_code = isinstance(thing, FunctionType) and is_users(thing)
        if is_env(thing) or (is_code and names_in(thing.__code__)[1] & _WAYS_IN):
            return True
    return False
