"""Something to step in place of the user's environment, which scoring leaves as it was."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import gymnasium as gym

from eh_aoi_env.agents.scoring.compat.layers import (
    CLAIMS,
    CONSTANTS,
    INSPECTING,
    UNUSED,
    Layer,
    is_fixed,
    is_shared,
    layers_of,
    require_unclaimed,
)
from eh_aoi_env.agents.scoring.compat.object_graph import CODE, MUTABLE, loaded, reachable
from eh_aoi_env.agents.scoring.compat.roles import SB3, Role, sees_rewards
from eh_aoi_env.agents.scoring.compat.snapshots import rolled_back

# What anyone may read of an environment without learning more than its observations tell.
HARMLESS = frozenset(
    (
        *("observation_space", "action_space", "observation_spaces", "action_spaces"),
        *("single_observation_space", "single_action_space", "state_space", "num_envs"),
        *("task", "scenario", "spec", "metadata", "render_mode", "autoreset_mode"),
        *("possible_agents", "max_num_agents", "max_cycles", "max_episode_steps"),
        *("env", "unwrapped", "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"),
        "__class__",
    )
)


class CannotCopyError(Exception):
    """No copy would behave as the original does. The message says why."""


class OriginalUsed(BaseException):
    """The agent turned to the user's own environment. No handler of the agent's may catch this."""


class Ties(NamedTuple):
    """How a setup is bound up with things that a copy of it would share with the original."""

    code: list[Any]  # The functions and classes of its layers.
    obstacle: str  # Why no copy is faithful, if none is.
    is_held: bool  # Whether the agent can reach one of the layers.


def is_route(name: str) -> bool:
    """Whether an attribute leads to the environment itself, so must not come from its `alias`."""
    return name == "unwrapped" or name.endswith("_wrapper_attr")


@contextmanager
def intercepted(
    thing: Any, read: Callable[[str], Any], write: Callable[[str, Any], None]
) -> Iterator[None]:
    """Answer every use of an attribute of `thing`, by whatever route it is reached."""
    kind: Any = type(thing)
    methods = {
        "__slots__": (),
        "__getattribute__": lambda _, name: read(name),
        "__setattr__": lambda _, name, value: write(name, value),
    }
    thing.__class__ = type(kind)(kind.__name__, (kind,), methods)
    try:
        yield
    finally:
        object.__setattr__(thing, "__class__", kind)


def alias(thing: Any) -> Any:
    """Another object with the very same attributes, which `intercepted` does not affect."""
    other = object.__new__(type(thing))
    other.__dict__ = vars(thing)
    return other


@contextmanager
def _exclusive(top: Layer) -> Iterator[None]:
    """Search or copy the user's layers while no other thread can claim them."""
    with INSPECTING:
        for layer in top:
            require_unclaimed(layer.original)
        yield


@contextmanager
def _claimed(top: Layer) -> Iterator[None]:
    """Keep other threads' scores away from the user's layers."""
    with _exclusive(top):
        own = [id(layer.original) for layer in top if id(layer.original) not in CLAIMS]
        CLAIMS.update(dict.fromkeys(own, threading.get_ident()))
    try:
        yield
    finally:
        for key in own:
            del CLAIMS[key]


def ties_of(top: Layer, agent: Any) -> Ties:
    """Search the closures, globals and classes of the layers and of the agent."""
    with _exclusive(top):
        return _ties_of(top, agent)


def _ties_of(top: Layer, agent: object) -> Ties:
    owned = reachable((each for layer in top for each in layer.attributes), is_shared)
    frozen = reachable((each.state.get("obs_rms") for each in top if each.is_known), is_shared)
    state = {id(each) for each in owned if isinstance(each, MUTABLE)} - set(map(id, frozen))
    layers = {id(each) for layer in top for each in (layer.env, layer.original)}
    code = [each for each in owned if isinstance(each, CODE)] + [type(each.env) for each in top]
    by_code, by_agent = (set(map(id, reachable(roots, is_fixed))) for roots in (code, [agent]))
    obstacle = ""
    if by_code & (state | layers):
        obstacle = "a function in it holds on to it"
    elif by_agent & state:
        obstacle = "the agent shares some of its state"
    return Ties(code, obstacle, bool(by_agent & layers))


def copy_of(top: Layer) -> Layer:
    """A deep copy. Layers are copied by their attributes, since many lose state when pickled."""
    with _exclusive(top):
        return _copy_of(top)


def _copy_of(top: Layer) -> Layer:
    owned = reachable((each for layer in top for each in layer.attributes), is_shared)
    memo = {id(each): each for each in owned if isinstance(each, (*CONSTANTS, ModuleType))}
    for layer in top:
        memo[id(layer.env)] = memo[id(layer.original)] = object.__new__(type(layer.env))
    for layer in top:
        state = vars(memo[id(layer.env)])
        for name, value in vars(layer.env).items():
            state[name] = value
            try:
                state[name] = value if name in UNUSED else copy.deepcopy(value, memo)
            except Exception as error:
                if not layer.is_known or layer.role is Role.CORE:  # A monitor's file can stay.
                    raise CannotCopyError(f"{layer.name}.{name} cannot be copied") from error
    return layers_of(memo[id(top.env)])


@contextmanager
def borrowed(top: Layer) -> Iterator[Layer]:
    """The original, whose state is put back afterwards."""
    if any(layer.env is not layer.original for layer in top):
        raise ValueError(
            "the environment can be neither copied nor stepped from here: pass one that is made "
            "in this process"
        )
    states = [layer.state for layer in top]
    with _claimed(top), rolled_back(states, is_shared, global_generators=False):
        yield top


@contextmanager
def out_of_bounds(top: Layer) -> Iterator[None]:
    """Raise `OriginalUsed` if this thread asks the user's layers for more than their constants."""
    thread = threading.get_ident()

    def read(env: Any, twin: Any, name: str) -> Any:
        if name not in HARMLESS and threading.get_ident() == thread:
            raise OriginalUsed
        return object.__getattribute__(env, name) if is_route(name) else getattr(twin, name)

    def write(twin: Any, name: str, value: Any) -> None:
        if threading.get_ident() == thread:
            raise OriginalUsed
        setattr(twin, name, value)

    with _claimed(top), ExitStack() as stack:
        for env in [layer.original for layer in top]:
            twin = alias(env)
            stack.enter_context(intercepted(env, partial(read, env, twin), partial(write, twin)))
        yield


def prepare_for_long_run(layer: Layer, is_observed: bool = False) -> None:
    """Lift time limits, freeze running statistics, and silence what draws or writes.

    `is_observed` says whether code that is not known sees the layer's rewards.
    """
    env = layer.env
    if layer.role is Role.RECORD or (
        layer.role is Role.REWARD and layer.is_known and not is_observed
    ):
        inner = layer.inner[0].env
        for name in ("step_wait", "reset") if hasattr(env, "step_wait") else ("step", "reset"):
            vars(env)[name] = partial(_call, inner, name)
    elif isinstance(env, gym.wrappers.TimeLimit):
        vars(env)["step"] = partial(_step_without_limit, env.step)
    elif isinstance(env, gym.wrappers.TimeAwareObservation):
        vars(env)["observation"] = partial(_time_in_range, env, env.observation)
    elif isinstance(env, loaded(SB3, "VecNormalize")):
        env.training = False
    elif layer.is_known and "results_writer" in vars(env):
        vars(env).update(results_writer=None, allow_early_resets=True)
    if hasattr(type(env), "update_running_mean"):
        with suppress(AttributeError):
            env.update_running_mean = False
    for each in layer.inner:
        prepare_for_long_run(each, is_observed or (not layer.is_known and sees_rewards(env)))


def _call(env: Any, method: str, *arguments: Any, **keywords: Any) -> Any:
    return getattr(env, method)(*arguments, **keywords)


def _step_without_limit(step: Any, action: Any) -> Any:
    observation, reward, terminated, _, info = step(action)
    return observation, reward, terminated, False, info


def _time_in_range(wrapper: Any, observe: Any, observation: Any) -> Any:
    wrapper.timesteps %= wrapper.max_timesteps
    return observe(observation)
