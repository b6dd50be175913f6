"""An agent's decisions at observations that are made up, and come from no episode."""

from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper

from eh_aoi_env.agents.scoring.compat.copying import CannotCopyError, copy_of, prepare_for_long_run
from eh_aoi_env.agents.scoring.compat.object_graph import loaded
from eh_aoi_env.agents.scoring.compat.snapshots import fingerprint, rolled_back
from eh_aoi_env.agents.scoring.fitting import Fit, filter_of
from eh_aoi_env.agents.scoring.forms import by_row
from eh_aoi_env.agents.scoring.setups import Layer, is_fixed
from eh_aoi_env.agents.scoring.wrapper_roles import SB3, Role


class NotMemorylessError(ValueError):
    """What is done at an observation depends on more than that observation."""


def decisions(fit: Fit, observations: Any, *, memoryless: bool = True) -> Any:
    """A single sensor's action at each of the task's own observations. The agent is left as it was.

    Without `memoryless`, an agent that has a memory is asked as if its episode had just begun.
    """
    actor, roots = fit.actor, [fit.actor.agent, *fit.ties.code]
    if fit.uses_masks or (fit.ties.obstacle and not fit.shown):
        raise NotMemorylessError("the agent or a wrapper reads the environment itself")
    with rolled_back(roots, is_fixed) as snapshot:
        if not snapshot.is_whole or (memoryless and (actor.resets or actor.is_recurrent)):
            raise NotMemorylessError("the agent has a memory")
        rows = observations if fit.shown else _as_seen(fit, observations)
        actor.find_convention(rows)
        actor.restart()
        before = fingerprint(roots, is_fixed, luck=False)
        actions = np.reshape(actor(rows), len(observations))
        is_changed = not fit.shown and fingerprint(roots, is_fixed, luck=False) != before
        if memoryless and (actor.is_recurrent or is_changed):
            raise NotMemorylessError("the agent has a memory")
    return actions


def _as_seen(fit: Fit, rows: Any) -> Any:
    """The observations through the wrappers, each as if it had been seen for a while."""
    if fit.tops:
        try:
            layer = copy_of(fit.tops[0])
        except CannotCopyError as error:
            raise NotMemorylessError(str(error)) from None
        prepare_for_long_run(layer)
        chain = [layer]
        while chain[0].inner:
            chain.insert(0, chain[0].inner[0])
        for layer in chain:
            rows = _through(layer, rows)
    for apply in fit.filters:
        rows = apply(rows)
    return rows


def _through(layer: Layer, rows: Any) -> Any:
    env = layer.env
    if layer.role is Role.FILTER:
        return filter_of(layer)(rows)
    if layer.role is Role.OBSERVE and isinstance(env, gym.ObservationWrapper):
        return [env.observation(each.copy()) for each in rows]
    if layer.role is Role.OBSERVE and isinstance(env, VectorObservationWrapper):
        size = env.num_envs  # The wrapper may insist on batches of its own size.
        padded = np.resize(rows, (-(-len(rows) // size), size, *np.shape(rows)[1:]))
        seen = [row.copy() for part in padded for row in by_row(env.observations(part))]
        return seen[: len(rows)]
    if type(env) is loaded(SB3, "VecFrameStack"):
        return np.tile(rows, env.stacked_obs.n_stack)
    if layer.role in (Role.OBSERVE, Role.ANYTHING) or not (layer.inner or layer.is_known):
        raise NotMemorylessError(f"cannot pass made-up observations through {layer.name}")
    return rows
