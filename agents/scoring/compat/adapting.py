"""Adapting an agent to an environment: which layers it acts through, and what it is shown."""

import re
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from types import FunctionType
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import Actor, OnDicts, Rows, Team
from eh_aoi_env.agents.scoring.compat import sb3_models
from eh_aoi_env.agents.scoring.compat.copying import Ties, ties_of
from eh_aoi_env.agents.scoring.compat.guard import SHAPING
from eh_aoi_env.agents.scoring.compat.layers import Layer, Setup, is_fixed, is_idle
from eh_aoi_env.agents.scoring.compat.object_graph import is_users, loaded, reachable
from eh_aoi_env.agents.scoring.compat.roles import SB3, Role, has_own_methods
from eh_aoi_env.agents.scoring.compat.snapshots import rolled_back
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.checks import CannotActError
from eh_aoi_env.learnable import Learnable, ParallelLearnable, VectorLearnable
from eh_aoi_env.observations import UNBOUNDED
from eh_aoi_env.problem import Problem
from eh_aoi_env.wrappers import Features, VectorFeatures

_FEEDBACK = re.compile(r"rew|info|done|terminat|truncat|(last|prev\w*)_?(act|obs)")


def is_intact(agent: TaskAgent) -> bool:
    """Whether one of our agents is of our class, with no method replaced."""
    return not is_users(type(agent)) and not has_own_methods(agent)


def for_ours(
    agent: TaskAgent, setup: Setup, task: Problem, deterministic: bool, batched: bool | None
) -> Adapter:
    """For an agent that reads `task`'s own observation and gives its own kind of action."""
    ties = _ties(setup, agent)

    def is_bypassed(layer: Layer) -> bool:
        changes_space = any(
            each.space("action") != inner.space("action")
            for each in layer
            for inner in each.inner
            if each.role is Role.ANYTHING
        )
        return changes_space or (layer.role is not Role.ANYTHING and not ties.is_held)

    tops = setup.tops(is_bypassed)
    kept = {id(each) for top in tops for each in top}
    missed = [
        layer
        for layer in setup.layers
        if (layer.role in (Role.FILTER, Role.OBSERVE) and not _is_learnable(layer))
        or (layer.role is Role.ANYTHING and id(layer) not in kept)
    ]
    unsure = [each for each in setup.layers if id(each) in kept and each.role is Role.ANYTHING]
    notes = [f"bypasses {_names(missed)}"] if missed else []
    if unsure:
        notes.append(f"acts through {_names(unsure)}, but reads the unwrapped observation")
    if not setup.is_built_in:
        core = setup.layers[-1]
        spaces = (setup.task.observation_space(), task.sensor_observation_space())
        if task.view != setup.task.view or core.space("observation") not in spaces:
            raise CannotActError(f"it reads {task.view}, which {core.name} does not give")
        notes.append(f"made for the built-in environment, not for {core.name}")
    if setup.is_built_in and not ties.is_held and all(top.role is Role.CORE for top in tops):
        tops = []
    actor = Actor(agent, deterministic)
    per_sensor = task.is_network and not agent.task.is_network
    notes += _shaping(setup)
    return Adapter(actor, task, per_sensor, True, batched, notes=notes, tops=tops, ties=ties)


def for_users(
    agent: Any, setup: Setup, deterministic: bool, shared: bool | None, batched: bool | None
) -> Adapter:
    """For an agent that sees and does what the outermost layer offers, or why it cannot."""
    task, ties = setup.task, _ties(setup, agent)
    per_sensor = _is_per_sensor(agent, setup, shared)
    actor = _actor_for(agent, setup, per_sensor, deterministic, not (shared or batched))
    if batched and isinstance(actor, Team):
        raise ValueError("batched=True is for one agent, not for a dict of them")
    if batched is None and sb3_models.has_own_predict(agent):
        batched = True
    is_tied = ties.is_held or bool(ties.obstacle)
    tops = setup.tops(lambda each: is_idle(each) and not is_tied)
    adapter = Adapter(actor, task, per_sensor, batched=batched, tops=tops, ties=ties)
    adapter.notes = _shaping(setup) + _about_statistics(setup) + _about_calls(actor)
    has_masks = any(
        hasattr(type(each.env), "action_masks") or "action_masks" in each.state
        for each in setup.layers
    )
    adapter.uses_masks = has_masks and actor.takes_masks
    sb3_models.check_masks(agent, has_masks)

    filters = [each for each in setup.layers[::-1] if each.role is Role.FILTER]
    is_plain = all(
        is_idle(each) or _is_learnable(each) or each.role in (Role.FILTER, Role.CORE)
        for each in setup.layers
    )
    if actor.function and filters and isinstance(adapter.tops[0].env, gym.Env):
        is_plain &= per_sensor  # A filter gains nothing on a single row.
    if setup.is_built_in and is_plain and not is_tied and setup.unlike_members == 1:
        adapter.tops, adapter.filters = (
            [],
            [filter_of(each) for each in filters if _is_first(each, setup)],
        )
        adapter.is_learnable = any(map(_is_learnable, setup.layers))
    if not any(isinstance(each.env, loaded(SB3, "VecNormalize")) for each in setup.layers):
        adapter.filters += sb3_models.own_normalizer(agent)
    if not setup.is_wrapped and not adapter.filters:
        adapter.notes += _warned(sb3_models.foreign_observation(agent, task))
    return adapter


def _ties(setup: Setup, agent: Any) -> Ties:
    return ties_of(setup.top, agent) if setup.top else Ties([], "", False)


def _names(layers: list[Layer]) -> str:
    return ", ".join(dict.fromkeys(layer.name for layer in layers))


def _is_learnable(layer: Layer) -> bool:
    return layer.is_known and isinstance(layer.env, Learnable | VectorLearnable | ParallelLearnable)


def _shaping(setup: Setup) -> list[str]:
    shaping = [
        layer
        for layer in setup.layers
        if layer.role is Role.REWARD or (layer.is_known and layer.state.get("norm_reward"))
    ]
    return [SHAPING.format(_names(shaping))] if shaping else []


def _about_calls(actor: Actor) -> list[str]:
    """Notes on what the agent seems to expect, and will not get."""
    notes = []
    if wanted := [name for name in list(actor.parameters)[1:] if _FEEDBACK.match(name)]:
        notes.append(
            f"the agent is never given {' or '.join(wanted)}: if it needs that, keep your own loop "
            "and score it with Recorder"
        )
    if type(actor.agent) in (FunctionType, partial) and not actor.resets:
        held = (type(each) for each in reachable([actor.agent], is_fixed) if not is_fixed(each))
        if kind := next((k for k in held if is_users(k) and hasattr(k, "reset")), None):
            notes.append(
                f"the function holds a {kind.__name__}, whose reset() is never called: pass that "
                "object itself, or keep your own loop and score it with Recorder"
            )
    return notes


def _about_statistics(setup: Setup) -> list[str]:
    notes = []
    scaling = (layer for layer in setup.layers if isinstance(layer.env, Features | VectorFeatures))
    if reading := [layer for layer in scaling if layer.env.reads_true_rates]:
        notes.append(
            f"{_names(reading)} scales by this scenario's true rates: for an agent that was "
            "trained on another, give it that one's scales"
        )
    unused = [
        layer
        for layer in setup.layers
        if getattr(layer.state.get("obs_rms"), "count", 1) < 1 and layer.state.get("norm_obs", True)
    ]
    if unused:
        notes += _warned(
            f"{_names(unused)} has never been stepped, so it has no statistics: pass the one that "
            "the agent was trained in"
        )
    return notes


def _warned(note: str) -> list[str]:
    if note:
        warnings.warn(note, stacklevel=5)
    return [note] if note else []


def _is_first(layer: Layer, setup: Setup) -> bool:
    """Whether a layer is around the first member, where a vector has several."""
    return layer.cores[0] is setup.layers[0].cores[0]


def filter_of(layer: Layer) -> Callable[[Rows], Rows]:
    """What a layer with the role `FILTER` does to a batch."""
    apply = getattr(layer.env, "normalize_obs", None) or layer.env._map
    return partial(_reshaped, apply, layer.inner[0].space("observation").shape or ())


def _reshaped(apply: Callable[[Rows], Rows], shape: tuple[int, ...], batch: Rows) -> Rows:
    return apply(np.reshape(batch, (-1, *shape)))


def _offered(setup: Setup, kind: str) -> gym.Space[Any]:
    if setup.top:
        return setup.top.space(kind)
    return setup.task.observation_space() if kind == "observation" else setup.task.action_space()


def _is_per_sensor(agent: Any, setup: Setup, shared: bool | None) -> bool:
    task, size = setup.task, setup.task.num_sensors
    if isinstance(agent, Mapping):
        if not task.is_network or set(agent) != set(task.agents):
            raise ValueError(
                f"a dict of agents needs a network, and the keys sensor_0 … {task.agents[-1]}"
            )
        return True
    per_sensor = setup.is_by_sensor if shared is None else shared and task.is_network
    wanted, offered = getattr(agent, "observation_space", None), _offered(setup, "observation")
    if isinstance(wanted, Box) and isinstance(offered, Box):
        highs = np.tile(offered.high, size) if setup.is_by_sensor else offered.high
        if shared is None and size > 1:
            per_sensor = wanted.low.size < highs.size
        if per_sensor and setup.is_by_sensor:
            highs = offered.high
        elif per_sensor and highs.size == size * wanted.high.size:
            highs = highs.reshape(size, -1)[0]
        _check_space(agent, wanted, highs, setup)
    return per_sensor


def _actor_for(
    agent: Any, setup: Setup, per_sensor: bool, deterministic: bool, may_take_dicts: bool
) -> Actor:
    task, space = setup.task, _offered(setup, "action")
    size = 0 if space.shape is None else int(np.prod(space.shape))
    size *= task.num_sensors if setup.is_by_sensor else 1
    size //= task.num_sensors if per_sensor else 1
    choices = int(space.n) if isinstance(space, Discrete) else task.num_actions
    choices *= not isinstance(space, Box)
    if isinstance(agent, Mapping):
        return Team([Actor(agent[name], deterministic, size, choices) for name in task.agents])
    actor = Actor(agent, deterministic, size, choices)
    if actor.function and setup.is_by_sensor and may_take_dicts:
        on_dicts, space = OnDicts(agent, task.agents), _offered(setup, "observation")
        with rolled_back([agent], is_fixed) as snapshot, suppress(Exception):
            if snapshot.is_whole:  # Whatever else is wrong with it will come up again.
                on_dicts.restart()
                on_dicts([np.ones(space.shape or (), np.float32)] * len(task.agents))
                return on_dicts
    return actor


def _check_space(agent: Any, wanted: Box, highs: Any, setup: Setup) -> None:
    kind = setup.task.observation
    source = "wrapped observation" if setup.is_wrapped else f"{kind!r} observation"
    if wanted.shape != highs.shape:
        raise ValueError(
            f"the agent expects observations of shape {wanted.shape}, but this environment's "
            f"{source} has shape {highs.shape}: use the observation, sensors and wrappers it was "
            "trained with"
        )
    unbounded = wanted.high >= np.float32(UNBOUNDED)
    is_alike = np.array_equal(unbounded, highs >= np.float32(UNBOUNDED)) and (
        wanted.low.any() == setup.task.sensor_observation_space().low.any()
    )
    # A space with no limits says nothing, unless SB3 copied it from a wrapper that normalises.
    is_vague = unbounded.all() and not hasattr(agent, "get_vec_normalize_env")
    if not (setup.is_wrapped or is_vague or is_alike):
        raise ValueError(
            f"the agent's observations have other ranges than this environment's {source}, so "
            "they mean something else: use the observation and wrappers it was trained with"
        )
