"""Adapting an agent to an environment: which layers it acts through, and what it is shown."""

import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from types import FunctionType
from typing import Any, cast

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete

from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import Actor, OnDicts, Team
from eh_aoi_env.agents.scoring.compat import sb3_models
from eh_aoi_env.agents.scoring.compat.copying import ties_of
from eh_aoi_env.agents.scoring.compat.guard import SHAPING
from eh_aoi_env.agents.scoring.compat.layers import Layer, Setup, take_apart
from eh_aoi_env.agents.scoring.compat.object_graph import SB3, is_fixed, is_users, loaded, reachable
from eh_aoi_env.agents.scoring.compat.roles import Role, has_own_methods
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot
from eh_aoi_env.agents.scoring.forms import Rows, by_row, space_of, stacked
from eh_aoi_env.agents.task_agent import TaskAgent, trained_on
from eh_aoi_env.baselines.interface import Policy
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.checks import CannotActError, flag
from eh_aoi_env.observations import UNBOUNDED
from eh_aoi_env.problem import Problem
from eh_aoi_env.wrappers import Features, VectorFeatures

_FEEDBACK = re.compile(r"rew|info|done|terminat|truncat|(last|prev\w*)_?(act|obs)")


def adapt(
    agent: object,
    setup: Setup,
    deterministic: bool = True,
    shared: bool | None = None,
    batched: bool | None = None,
    view: Problem | None = None,
) -> Adapter:
    """`agent` in `setup`. One of ours may be shown another `view` of the same problem."""
    problem, batched = view or setup.task, None if batched is None else flag("batched", batched)
    if isinstance(agent, Learned):
        return _with_own_wrappers(agent, setup, deterministic)
    if isinstance(agent, TaskAgent):
        return _for_ours(agent, setup, problem, deterministic, batched, agent.notes_for(problem))
    if type(agent).__module__.startswith("eh_aoi_env.baselines"):
        name = f"the {type(agent).__name__}"
        adopted = baselines_of(problem).adopt(name, cast(Policy, agent), (), None)
        return _for_ours(ReferenceAgent(name, *adopted), setup, problem, deterministic, batched, [])
    with pointing_to_recorder():
        return _for_users(agent, setup, deterministic, shared, batched)


@contextmanager
def pointing_to_recorder() -> Iterator[None]:
    """Let a refusal of an agent or of its wrappers say what always works."""
    try:
        yield
    except ValueError as error:
        if type(error) is ValueError and len(error.args) == 1 and "Recorder" not in str(error):
            error.args = (f"{error}. Or keep your own loop, and score it with Recorder",)
        raise


def is_intact(agent: TaskAgent) -> bool:
    """Whether one of our agents is of our class, with no method replaced."""
    return not is_users(type(agent)) and not has_own_methods(agent)


def _require_view(own: Problem, here: Problem) -> None:
    if own.view != here.view:
        raise ValueError(f"the agent reads {own.view}, but here there is {here.view}")


def _with_own_wrappers(learned: Learned, setup: Setup, deterministic: bool) -> Adapter:
    problem, trained_in = setup.task, learned.task or setup.task
    _require_view(trained_in, problem)
    if learned.wrap is not None:
        if setup.is_wrapped:
            raise ValueError(
                "the agent brings its own wrappers: pass the environment without yours"
            )
        setup = take_apart(learned.wrap(problem.make_env()))
        if setup.task != problem:
            raise ValueError("wrap must return the environment that it is given, wrapped")
    adapter = adapt(learned.agent, setup, deterministic, learned.shared, learned.batched)
    adapter.notes += trained_on(trained_in, problem)
    adapter.privileged_training = learned.privileged_training or adapter.privileged_training
    return adapter


def _for_ours(
    agent: TaskAgent,
    setup: Setup,
    task: Problem,
    deterministic: bool,
    batched: bool | None,
    notes: list[str],
) -> Adapter:
    """For an agent that reads `task`'s own observation and gives its own kind of action."""
    if is_intact(agent):  # `for_task` would lose what a subclass does.
        agent = agent.for_task(task)
    else:
        _require_view(agent.task, task)
    ties, notes = ties_of(setup.top, agent), [*notes, *agent.notes]

    def is_bypassed(layer: Layer) -> bool:
        changes_space = any(
            each.space("action") != inner.space("action")
            for each in layer
            for inner in each.inner
            if each.role is Role.ANYTHING
        )
        return changes_space or (layer.role is not Role.ANYTHING and not ties.is_held)

    tops = setup.tops(is_bypassed)
    unsure = [each for top in tops for each in top if each.role is Role.ANYTHING]
    changing = (Role.FILTER, Role.OBSERVE, Role.ANYTHING)
    missed = (each for each in setup.layers if each.role in changing and each not in unsure)
    if names := _names(each for each in missed if not each.is_learnable):
        notes.append(f"bypasses {names}")
    if unsure:
        notes.append(f"acts through {_names(unsure)}, but reads the unwrapped observation")
    if not setup.is_built_in:
        core = setup.layers[-1]
        spaces = (setup.task.observation_space(), task.sensor_observation_space())
        if task.view != setup.task.view or core.space("observation") not in spaces:
            raise CannotActError(f"it reads {task.view}, which {core.name} does not give")
        notes.append(f"made for the built-in environment, not for {core.name}")
    elif not ties.is_held and all(top.role is Role.CORE for top in tops):
        tops = []
    per_sensor = task.is_network and not agent.task.is_network
    adapter = Adapter(Actor(agent, deterministic), task, per_sensor, tops, ties, True, batched)
    adapter.notes = notes + _shaping(setup)
    adapter.privileged_training = getattr(agent, "privileged_training", "")
    return adapter


def _for_users(
    agent: object, setup: Setup, deterministic: bool, shared: bool | None, batched: bool | None
) -> Adapter:
    """For an agent that sees and does what the outermost layer offers, or why it cannot."""
    task, layers, ties = setup.task, setup.layers, ties_of(setup.top, agent)
    per_sensor = _is_per_sensor(agent, setup, shared)
    actor = _actor_for(agent, setup, per_sensor, deterministic, not (shared or batched))
    if batched and isinstance(actor, Team):
        raise ValueError("batched=True is for one agent, not for a dict of them")
    if batched is None and sb3_models.has_own_predict(agent):
        batched = True
    is_tied = ties.is_held or bool(ties.obstacle)
    tops = setup.tops(lambda each: each.is_idle and not is_tied)
    adapter = Adapter(actor, task, per_sensor, tops, ties, batched=batched)
    adapter.notes = _shaping(setup) + _about_statistics(setup) + _about_calls(actor)
    has_masks = any(
        hasattr(type(each.env), "action_masks") or "action_masks" in each.state for each in layers
    )
    adapter.uses_masks = has_masks and actor.takes_masks
    sb3_models.check_masks(agent, has_masks)

    is_plain = all(each.is_idle or each.is_learnable or each.role is Role.FILTER for each in layers)
    if tops and is_plain and not is_tied and setup.unlike_members == 1:
        filters = [filter_of(each.env) for each in tops[0].first_member if each.role is Role.FILTER]
        is_one_row = actor.is_function and isinstance(tops[0].env, gym.Env) and not per_sensor
        if not (filters and is_one_row):  # A filter gains nothing on a single row.
            adapter.tops, adapter.filters = [], filters
            adapter.is_learnable = any(each.is_learnable for each in layers)
    is_normalized = any(isinstance(each.env, loaded(SB3, "VecNormalize")) for each in layers)
    if not is_normalized and (normalizer := sb3_models.own_normalizer(agent)):
        adapter.filters.append(filter_of(normalizer))
    if not setup.is_wrapped and not adapter.filters:
        adapter.notes += _warned(sb3_models.foreign_observation(agent, task))
    return adapter


def _names(layers: Iterable[Layer]) -> str:
    return ", ".join(dict.fromkeys(layer.name for layer in layers))


def _shaping(setup: Setup) -> list[str]:
    names = _names(
        layer
        for layer in setup.layers
        if layer.role is Role.REWARD or (layer.is_known and layer.state.get("norm_reward"))
    )
    return [SHAPING.format(names)] if names else []


def _about_calls(actor: Actor) -> list[str]:
    """Notes on what the agent seems to expect, and will not get."""
    notes = []
    if wanted := [name for name in list(actor.parameters)[1:] if _FEEDBACK.match(name)]:
        notes.append(
            f"the agent is never given {' or '.join(wanted)}: if it needs that, keep your own loop "
            "and score it with Recorder"
        )
    if type(actor.agent) in (FunctionType, partial) and not actor.resets:
        held = (type(each) for each in reachable([actor.agent]) if not is_fixed(each))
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


def filter_of(env: Any) -> Callable[[Rows], Rows]:
    """What `VecNormalize`, or another layer with the role `FILTER`, does to rows."""
    if hasattr(env, "normalize_obs"):
        apply, shape = env.normalize_obs, env.observation_space.shape
    else:
        apply, shape = env._map, space_of(env.env, "observation").shape
    return lambda rows: by_row(apply(np.reshape(rows, (-1, *shape)) if shape else stacked(rows)))


def _offered(setup: Setup, kind: str) -> gym.Space[Any]:
    if setup.top:
        return setup.top.space(kind)
    return setup.task.observation_space() if kind == "observation" else setup.task.action_space()


def _is_per_sensor(agent: object, setup: Setup, shared: bool | None) -> bool:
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
    agent: object, setup: Setup, per_sensor: bool, deterministic: bool, may_take_dicts: bool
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
    if actor.is_function and setup.is_by_sensor and may_take_dicts:
        on_dicts, space = OnDicts(agent, task.agents), _offered(setup, "observation")
        with Snapshot([agent]) as snapshot, suppress(Exception):
            if snapshot.is_whole:  # Whatever else is wrong with it will come up again.
                on_dicts.restart()
                on_dicts([np.ones(space.shape or (), np.float32)] * len(task.agents))
                return on_dicts
    return actor


def _check_space(agent: object, wanted: Box, highs: Any, setup: Setup) -> None:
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
