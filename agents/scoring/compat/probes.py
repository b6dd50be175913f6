"""Probing an agent's decisions at observations that come from no episode."""

import gymnasium as gym
import numpy as np
from gymnasium.vector import VectorObservationWrapper

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import BATCH
from eh_aoi_env.agents.scoring.compat import conventions
from eh_aoi_env.agents.scoring.compat.adapting import filter_of
from eh_aoi_env.agents.scoring.compat.copying import CannotCopyError, copy_of, prepare_for_long_run
from eh_aoi_env.agents.scoring.compat.layers import Layer
from eh_aoi_env.agents.scoring.compat.object_graph import SB3, loaded
from eh_aoi_env.agents.scoring.compat.roles import Role
from eh_aoi_env.agents.scoring.compat.snapshots import fingerprint
from eh_aoi_env.agents.scoring.forms import Rows, by_row
from eh_aoi_env.arrays import Floats, Observations
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.learnable import Learnable, VectorLearnable
from eh_aoi_env.problem import Problem


class NotMemorylessError(ValueError):
    """What is done at an observation depends on more than that observation."""


def decisions(adapter: Adapter, observations: Observations, *, memoryless: bool = True) -> Floats:
    """One sensor's action at each of the problem's own observations. The agent is left as it was.

    Without `memoryless`, an agent that has a memory is asked as if its episode had just begun.
    """
    actor = adapter.actor
    if adapter.uses_masks or (adapter.ties.obstacle and not adapter.is_ours):
        raise NotMemorylessError("the agent or a wrapper reads the environment itself")
    with conventions.probing(adapter) as snapshot:
        if not snapshot.is_whole or (memoryless and (actor.resets or actor.is_recurrent)):
            raise NotMemorylessError("the agent has a memory")
        rows = observations if adapter.is_ours else _as_seen(adapter, observations, memoryless)
        if adapter.is_ours or adapter.batched:
            actor.takes = BATCH
        elif actor.takes != BATCH:  # Scoring may have shown that it takes batches.
            actor = conventions.single(actor, rows[0])
        actor.restart()
        roots = [actor.agent, *adapter.ties.code]
        before = fingerprint(roots)
        actions = np.reshape(actor(rows), len(observations))
        is_changed = fingerprint(roots) != before
        if memoryless and (actor.is_recurrent or (is_changed and not adapter.is_ours)):
            raise NotMemorylessError("the agent has a memory")
    return actions


def probe_for_stalls(adapter: Adapter) -> tuple[str, list[str]]:
    """Where a memoryless agent commands at no high age, if anywhere, and any note on the probe."""
    states = baselines_of(adapter.problem).stall_probes()
    if not states or adapter.ties.is_held or (adapter.is_ours and adapter.tops):
        return "", []
    observations = np.concatenate(list(states.values()))
    try:
        actions = decisions(adapter, observations).reshape(len(states), -1)
    except NotMemorylessError:
        return "", []
    except Exception as error:  # The score stands, since no episode came to such ages.
        ages, kind = adapter.problem.split(observations)["age"], type(error).__name__
        return "", [f"not checked for stalls: at ages from {ages.min():.0f} it raises {kind}"]
    silent = [name for name, own in zip(states, actions, strict=True) if not own.any()]
    others = f" and in {len(silent) - 1} more of {len(states)} probed states" * (len(silent) > 1)
    return f"once the age is high, with {silent[0]}{others}" if silent else "", []


def _features(problem: Problem, rows: Observations, memoryless: bool) -> Observations:
    """What `learnable` shows of these observations at the start of an episode."""
    shaper = problem.make_shaper(len(rows))
    if shaper.remembers and memoryless:
        raise NotMemorylessError("learnable keeps a memory here")
    features = shaper.start(np.asarray(rows, np.float32), np.arange(len(rows), dtype=np.int64))
    return features.reshape(len(rows), -1)


def _as_seen(adapter: Adapter, rows: Rows, memoryless: bool) -> Rows:
    """The observations through the wrappers, each as if it had been seen for a while."""
    if adapter.tops:
        try:
            layer = copy_of(adapter.tops[0])
        except CannotCopyError as error:
            raise NotMemorylessError(str(error)) from None
        prepare_for_long_run(layer)
        for each in layer.first_member:
            if isinstance(each.env, Learnable | VectorLearnable):
                rows = _features(adapter.problem, rows, memoryless)
            else:
                rows = _through(each, rows)
    elif adapter.is_learnable:
        rows = _features(adapter.problem, rows, memoryless)
    for apply in adapter.filters:
        rows = apply(rows)
    return rows


def _through(layer: Layer, rows: Rows) -> Rows:
    env = layer.env
    if layer.role is Role.FILTER:
        return filter_of(env)(rows)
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
        raise NotMemorylessError(f"cannot pass observations from no episode through {layer.name}")
    return rows
