"""Something to step in place of the user's environment, which scoring leaves as it was."""

import copy
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

from gymnasium import wrappers

from eh_aoi_env.agents.scoring.compat import layers
from eh_aoi_env.agents.scoring.compat.layers import Layer
from eh_aoi_env.agents.scoring.compat.object_graph import (
    CODE,
    CONSTANTS,
    MUTABLE,
    SB3,
    is_shared,
    loaded,
    reachable,
)
from eh_aoi_env.agents.scoring.compat.roles import Role, sees_rewards
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot

# What anyone may read of an environment without learning more than its observations tell.
HARMLESS = frozenset(
    (
        *("observation_space", "action_space", "observation_spaces", "action_spaces"),
        *("single_observation_space", "single_action_space", "state_space", "num_envs"),
        *("task", "scenario", "spec", "metadata", "render_mode", "autoreset_mode"),
        *("possible_agents", "max_num_agents", "max_cycles", "max_episode_steps"),
        *("env", "__class__"),
    )
)
# These lead to the environment itself, so they must not come from its `alias`.
_ROUTES = frozenset(("unwrapped", "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"))
# Gymnasium's own, even if RL Zoo has put a subclass in its place.
_TIME_LIMIT = next(each for each in wrappers.TimeLimit.__mro__ if "gymnasium." in each.__module__)


class CannotCopyError(Exception):
    """No copy would behave as the original does. The message says why."""


class OriginalUsed(BaseException):
    """The agent turned to the user's own environment. No handler of the agent's may catch this."""


class Ties(NamedTuple):
    """How a setup is bound up with things that a copy of it would share with the original."""

    code: list[Any]  # The functions and classes of its layers.
    obstacle: str  # Why no copy is faithful, if none is.
    is_held: bool  # Whether the agent can reach one of the layers.


@contextmanager
def intercepted(
    thing: object, read: Callable[[str], Any], write: Callable[[str, Any], object]
) -> Iterator[None]:
    """Answer every use of an attribute of `thing`, by whatever route it is reached."""
    kind: Any = type(thing)
    methods = {
        "__slots__": (),
        "__getattribute__": lambda _, name: (
            object.__getattribute__(thing, name) if name in _ROUTES else read(name)
        ),
        "__setattr__": lambda _, name, value: write(name, value),
    }
    thing.__class__ = type(kind)(kind.__name__, (kind,), methods)
    try:
        yield
    finally:
        object.__setattr__(thing, "__class__", kind)


def alias(thing: object) -> Any:
    """Another object with the very same attributes, which `intercepted` does not affect."""
    other = object.__new__(type(thing))
    other.__dict__ = vars(thing)
    return other


@contextmanager
def _exclusive(top: Layer) -> Iterator[None]:
    """Search or copy the user's layers while no other thread can claim them."""
    with layers.INSPECTING:
        for layer in top:
            layers.require_unclaimed(layer.original)
        yield


@contextmanager
def _claimed(top: Layer) -> Iterator[None]:
    """Keep other threads' scores away from the user's layers."""
    with _exclusive(top):
        own = {id(layer.original) for layer in top} - layers.CLAIMS.keys()
        layers.CLAIMS.update(dict.fromkeys(own, threading.get_ident()))
    try:
        yield
    finally:
        for key in own:
            del layers.CLAIMS[key]


def _owned(top: Layer) -> list[Any]:
    return reachable((layer.attributes for layer in top), is_shared)


def ties_of(top: Layer | None, agent: object) -> Ties:
    """Search the closures, globals and classes of the layers and of the agent."""
    if top is None:
        return Ties([], "", False)
    with _exclusive(top):
        owned = _owned(top)
        frozen = reachable((each.state.get("obs_rms") for each in top if each.is_known), is_shared)
        code = [each for each in owned if isinstance(each, CODE)] + [type(each.env) for each in top]
        by_code, by_agent = (set(map(id, reachable(roots))) for roots in (code, [agent]))
    state = {id(each) for each in owned if isinstance(each, MUTABLE)} - set(map(id, frozen))
    envs = {id(each) for layer in top for each in (layer.env, layer.original)}
    obstacle = ""
    if by_code & (state | envs):
        obstacle = "a function in it holds on to it"
    elif by_agent & state:
        obstacle = "the agent shares some of its state"
    return Ties(code, obstacle, bool(by_agent & envs))


def copy_of(top: Layer) -> Layer:
    """A deep copy. Layers are copied by their attributes, since many lose state when pickled."""
    with _exclusive(top):
        shared = (*CONSTANTS, ModuleType)
        memo = {id(each): each for each in _owned(top) if isinstance(each, shared)}
        for layer in top:
            memo[id(layer.env)] = memo[id(layer.original)] = object.__new__(type(layer.env))
        for layer in top:
            state = vars(memo[id(layer.env)])
            state.update(layer.state)
            for name in layer.attributes:
                try:
                    state[name] = copy.deepcopy(state[name], memo)
                except Exception as error:
                    if not layer.is_known or layer.role is Role.CORE:  # A monitor's file can stay.
                        raise CannotCopyError(f"{layer.name}.{name} cannot be copied") from error
    return layers.layers_of(memo[id(top.env)])


@contextmanager
def borrowed(top: Layer) -> Iterator[Layer]:
    """The original, whose state is put back afterwards."""
    if any(layer.env is not layer.original for layer in top):
        raise ValueError(
            "the environment can be neither copied nor stepped from here: pass one that is made "
            "in this process"
        )
    states = [layer.state for layer in top]
    with _claimed(top), Snapshot(states, is_shared, global_generators=False):
        yield top


@contextmanager
def out_of_bounds(top: Layer) -> Iterator[None]:
    """Raise `OriginalUsed` if this thread asks the user's layers for more than their constants."""
    thread = threading.get_ident()

    def checked(use: Callable[..., object], twin: object, name: str, *value: object) -> object:
        if threading.get_ident() == thread and (use is setattr or name not in HARMLESS):
            raise OriginalUsed
        return use(twin, name, *value)

    with _claimed(top), ExitStack() as stack:
        for layer in top:
            uses = (partial(checked, use, alias(layer.original)) for use in (getattr, setattr))
            stack.enter_context(intercepted(layer.original, *uses))
        yield


def prepare_for_long_run(layer: Layer, is_observed: bool = False) -> None:
    """Lift time limits, freeze running statistics, and skip what only checks, draws or writes.

    `is_observed` says whether code that is not known sees the layer's rewards.
    """
    env, is_unseen = layer.env, layer.role is Role.REWARD and layer.is_known and not is_observed
    if layer.role is Role.RECORD or is_unseen:
        _skip(layer, "step_wait" if hasattr(env, "step_wait") else "step", "reset")
    elif layer.is_known and type(env) in (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker):
        _skip(layer, "step")  # That pays for the guard.
    elif issubclass(type(env), _TIME_LIMIT):
        vars(env)["step"] = partial(_step_without_limit, env.step)
    elif isinstance(env, wrappers.TimeAwareObservation):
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


def _skip(layer: Layer, *methods: str) -> None:
    layer.state.update({name: partial(_call, layer.inner[0].env, name) for name in methods})


def _call(env: object, method: str, *arguments: object, **keywords: object) -> Any:
    return getattr(env, method)(*arguments, **keywords)


def _step_without_limit(
    step: Callable[[object], tuple[object, ...]], action: object
) -> tuple[object, ...]:
    observation, reward, terminated, _, info = step(action)
    return observation, reward, terminated, False, info


def _time_in_range(
    wrapper: Any, observe: Callable[[object], object], observation: object
) -> object:
    wrapper.timesteps %= wrapper.max_timesteps
    return observe(observation)
