"""Fitting an agent to an environment: which layers it acts through, and what it is shown."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from eh_aoi_env.agents.scoring.calling import Actor, OnDicts, Team
from eh_aoi_env.agents.scoring.compat import sb3_models
from eh_aoi_env.agents.scoring.compat.copying import Ties, ties_of
from eh_aoi_env.agents.scoring.compat.object_graph import loaded
from eh_aoi_env.agents.scoring.compat.snapshots import rolled_back
from eh_aoi_env.agents.scoring.setups import Layer, Setup, is_fixed, is_idle
from eh_aoi_env.agents.scoring.wrapper_roles import SB3, Role
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.observations import UNBOUNDED
from eh_aoi_env.task import Task
from eh_aoi_env.wrappers import Features, VectorFeatures

Filter = Callable[[Any], Any]  # From one batch of observations to another, with no memory.
SHAPING = "the cost is the innermost environment's, without the reward shaping of {}"


class CannotActError(ValueError):
    """One of our agents cannot be given the observation that it reads."""


@dataclass
class Fit:
    """An agent and what it is to be run in.

    Attributes:
        tops: The outermost layers to step. With none, it is proven that stock environments and
            the `filters` do all that the user's would.
        shown: For one of our agents, the task whose unwrapped observation it reads.
        per_sensor: Whether each sensor of a network is a row of its own.
    """

    actor: Actor
    task: Task
    tops: list[Layer]
    ties: Ties
    per_sensor: bool
    shown: Task | None = None
    filters: list[Filter] = field(default_factory=list)
    uses_masks: bool = False
    notes: list[str] = field(default_factory=list)


def fit_ours(agent: TaskAgent, setup: Setup, task: Task, deterministic: bool) -> Fit:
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
        if layer.role in (Role.FILTER, Role.OBSERVE)
        or (layer.role is Role.ANYTHING and id(layer) not in kept)
    ]
    unsure = [each for each in setup.layers if id(each) in kept and each.role is Role.ANYTHING]
    notes = [f"bypasses {_names(missed)}"] if missed else []
    if unsure:
        notes.append(f"acts through {_names(unsure)}, but reads the unwrapped observation")
    if not setup.is_stock:
        core = setup.layers[-1]
        spaces = (setup.task.observation_space(), task.layout.space(task.network, 1))
        if task.layout != setup.task.layout or core.space("observation") not in spaces:
            raise CannotActError(f"it reads {task.layout}, which {core.name} does not give")
        notes.append(f"made for the stock environment, not for {core.name}")
    if setup.is_stock and not ties.is_held and all(top.role is Role.CORE for top in tops):
        tops = []
    actor = Actor(agent, deterministic)
    per_sensor = task.is_network and not agent.task.is_network
    return Fit(actor, task, tops, ties, per_sensor, task, notes=notes + _shaping(setup))


def fit_users(agent: Any, setup: Setup, deterministic: bool, shared: bool | None) -> Fit:
    """For an agent that sees and does what the outermost layer offers, or why it cannot."""
    task, ties = setup.task, _ties(setup, agent)
    per_sensor = _is_per_sensor(agent, setup, shared)
    actor = _actor_for(agent, setup, per_sensor, deterministic, may_take_dicts=not shared)
    is_tied = ties.is_held or bool(ties.obstacle)
    fit = Fit(actor, task, setup.tops(lambda each: is_idle(each) and not is_tied), ties, per_sensor)
    fit.notes = _shaping(setup) + _about_statistics(setup)
    has_masks = any(
        hasattr(type(each.env), "action_masks") or "action_masks" in each.state
        for each in setup.layers
    )
    fit.uses_masks = has_masks and actor.takes_masks
    sb3_models.check_masks(agent, has_masks)

    filters = [each for each in setup.layers[::-1] if each.role is Role.FILTER]
    is_plain = all(is_idle(e) or e.role in (Role.FILTER, Role.CORE) for e in setup.layers)
    if actor.function and filters and isinstance(fit.tops[0].env, gym.Env):
        is_plain &= per_sensor  # A filter gains nothing on a single row.
    if setup.is_stock and is_plain and not is_tied and setup.unlike_members == 1:
        fit.tops, fit.filters = [], [filter_of(each) for each in filters if _is_first(each, setup)]
    if not any(isinstance(each.env, loaded(SB3, "VecNormalize")) for each in setup.layers):
        fit.filters += sb3_models.own_normalizer(agent)
    if not setup.is_wrapped and not fit.filters:
        fit.notes += _warned(sb3_models.foreign_observation(agent, task))
    return fit


def _ties(setup: Setup, agent: Any) -> Ties:
    return ties_of(setup.top, agent) if setup.top else Ties([], "", False)


def _names(layers: list[Layer]) -> str:
    return ", ".join(dict.fromkeys(layer.name for layer in layers))


def _shaping(setup: Setup) -> list[str]:
    shaping = [
        layer
        for layer in setup.layers
        if layer.role is Role.REWARD or (layer.is_known and layer.state.get("norm_reward"))
    ]
    return [SHAPING.format(_names(shaping))] if shaping else []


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


def filter_of(layer: Layer) -> Filter:
    """What a layer with the role `FILTER` does to a batch."""
    apply = getattr(layer.env, "normalize_obs", None) or layer.env._map
    return partial(_reshaped, apply, layer.inner[0].space("observation").shape)


def _reshaped(apply: Filter, shape: Any, batch: Any) -> Any:
    return apply(np.reshape(batch, (-1, *shape)))


def _offered(setup: Setup, kind: str) -> gym.Space[Any]:
    if setup.top:
        return setup.top.space(kind)
    return setup.task.observation_space() if kind == "observation" else setup.task.action_space()


def _is_per_sensor(agent: Any, setup: Setup, shared: bool | None) -> bool:
    task, size = setup.task, len(setup.task.network)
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
    size *= len(task.network) if setup.is_by_sensor else 1
    size //= len(task.network) if per_sensor else 1
    choices = 0 if isinstance(space, Box) else int(space.n) if isinstance(space, Discrete) else 2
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
    kind = setup.task.layout.kind
    source = "wrapped observation" if setup.is_wrapped else f"{kind!r} observation"
    if wanted.shape != highs.shape:
        raise ValueError(
            f"the agent expects observations of shape {wanted.shape}, but this environment's "
            f"{source} has shape {highs.shape}: use the observation, sensors and wrappers it was "
            "trained with"
        )
    unbounded = wanted.high >= np.float32(UNBOUNDED)
    is_alike = np.array_equal(unbounded, highs >= np.float32(UNBOUNDED)) and not wanted.low.any()
    # A space with no limits says nothing, unless SB3 copied it from a wrapper that normalises.
    is_vague = unbounded.all() and not hasattr(agent, "get_vec_normalize_env")
    if not (setup.is_wrapped or is_vague or is_alike):
        raise ValueError(
            f"the agent's observations have other ranges than this environment's {source}, so "
            "they mean something else: use the observation and wrappers it was trained with"
        )
