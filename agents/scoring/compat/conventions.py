"""Trial calls that find out how an agent can be called. Whatever they do to it is undone."""

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import cycle, islice, product
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import (
    BATCH,
    BATCH_OF_ONE,
    SINGLE,
    Actor,
    OnDicts,
    Team,
)
from eh_aoi_env.agents.scoring.compat.guard import rollout_of
from eh_aoi_env.agents.scoring.compat.layers import Layer
from eh_aoi_env.agents.scoring.compat.object_graph import (
    GENERATORS,
    is_fixed,
    is_users,
    loaded,
    reachable,
)
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot, fingerprint
from eh_aoi_env.agents.scoring.forms import Rows
from eh_aoi_env.arrays import Floats

Samples = Sequence[tuple[Rows, Rows]]  # Batches of real observations, each with its masks.
_COMPARED_ROWS = 4_096


def probing(adapter: Adapter) -> Snapshot:
    """The state of the agent and of the wrappers' code, which a trial must leave as it was."""
    return Snapshot([adapter.actor.agent, *adapter.ties.code])


def find(adapter: Adapter, tops: list[Layer], seed: int) -> bool:
    """Set how the agent takes one observation, and return whether batches are worth a try."""
    actor = adapter.actor
    if adapter.batched or (adapter.is_ours and adapter.batched is None):
        actor.takes = BATCH
        return True
    if actor.is_function or isinstance(actor, OnDicts):
        return False
    with probing(adapter), rollout_of(adapter, tops) as rollout:
        rollout.reset(seed)
        rows, masks = rollout.observations(), rollout.masks()
    found = [single(each, rows[at], masks and [masks[at]]) for at, each in enumerate(actor.members)]
    adapter.actor = Team(found) if isinstance(actor, Team) else found[0]
    return adapter.batched is None and type(actor) is Actor and not actor.resets


def single(actor: Actor, observation: object, masks: Rows = None) -> Actor:
    """The actor that suits `predict`: with one observation or a batch of one, and its options."""
    if actor.is_function:
        return actor
    for takes, fills_keywords in product((SINGLE, BATCH_OF_ONE), (True, False)):
        trial = replace(actor, takes=takes, fills_keywords=fills_keywords)
        with Snapshot([actor.agent]) as snapshot, suppress(Exception):
            if not snapshot.is_whole:
                is_like_sb3s = "episode_start" in actor.parameters
                return replace(actor, takes=BATCH_OF_ONE if is_like_sb3s else SINGLE)
            trial.restart()
            for _ in range(2):  # A state that was made for a batch may fail only when it returns.
                actions = trial([observation], masks)
            if not actor.size or np.size(actions) == actor.size:
                return trial
    return actor  # Whatever is wrong with it will come up again.


def rows_are_independent(adapter: Adapter, samples: Samples) -> bool:
    """Whether batches give the actions that their rows give when they come alone.

    All the rows are also tried as one batch, where even a rule that seldom mixes them does.
    """
    samples = samples[:: max(len(samples) * len(samples[0][0]) // _COMPARED_ROWS, 1)]
    rows = [row for batch, _ in samples for row in batch]
    masks = [mask for _, batch in samples for mask in batch or ()] or None
    alone = adapter.actor
    if not hasattr(alone.agent, "predict"):  # We sample a module ourselves.
        alone = replace(alone, deterministic=True)
    batched, expected = replace(alone, takes=BATCH), _answers(adapter, alone, samples).ravel()
    return all(
        found.size == expected.size and np.allclose(expected, found.ravel(), rtol=1e-5, atol=1e-6)
        for found in (_answers(adapter, batched, each) for each in (samples, [(rows, masks)]))
    )


def has_changed(agent: object, memory: list[object], by: Actor, samples: Samples) -> bool:
    """Whether the agent's fingerprint is no longer `memory`, or would not be after one more call.

    That call is `by` an actor. It finds a memory that runs in a cycle, and is back where it began.
    """
    if fingerprint([agent]) != memory:
        return True
    observations, masks = samples[-1]
    with Snapshot([agent]):
        by.members[0].forget()
        by.members[0](observations[: by.width], masks and masks[: by.width])
        return fingerprint([agent]) != memory


def depends_on_order(adapter: Adapter, samples: Samples) -> bool:
    """Whether what the agent does at an observation depends on which it has met before."""
    actor, rows = adapter.actor.members[0], _one_by_one(samples)
    forth, back = (_answers(adapter, actor, each) for each in (rows, rows[::-1]))
    return not np.array_equal(forth, back[::-1])


def is_repeatable(adapter: Adapter, samples: Samples) -> bool:
    """Whether trials leave no mark on the agent's actions, as they would on an iterator's."""
    actor, rows = adapter.actor, _one_by_one(samples)
    trials = (rows, rows, rows[:0:-1], rows)  # No cycle is back at its start for both repeats.
    first, second, _, third = (_answers(adapter, actor.members[0], each) for each in trials)
    return np.array_equal(first, second) and np.array_equal(first, third)


def _one_by_one(samples: Samples) -> Samples:
    rows = [([row], masks and [masks[i]]) for some, masks in samples for i, row in enumerate(some)]
    return rows[:_COMPARED_ROWS]


def _answers(adapter: Adapter, actor: Actor, samples: Samples) -> Floats:
    answers = []
    with probing(adapter):
        for observations, masks in samples:
            actor.forget()
            answers.append(np.ravel(actor(observations, masks)))
    return np.array(answers, np.float64)


def one_for_each(actor: Actor, rows: int) -> Team:
    """A team with a copy of the agent for each of `rows`. They share only random generators."""
    if isinstance(actor, OnDicts):
        raise ValueError(
            "the agent has a memory, but the environment plays several episodes at once: pass it "
            "with one environment inside"
        )
    members = islice(cycle(actor.members), rows)
    return Team([replace(each, agent=_copied(each.agent)) for each in members])


def _copied(agent: object) -> Any:
    """A deep copy, in which closures have variables of their own too."""
    things = reachable([agent])
    shared = (*GENERATORS, ModuleType, loaded("torch", "Generator"))
    memo = {id(each): each for each in things if is_fixed(each) or isinstance(each, shared)}
    closures = [f for f in things if type(f) is FunctionType and f.__closure__ and is_users(f)]
    cells = {id(cell): (cell, CellType()) for each in closures for cell in each.__closure__ or ()}
    for each in closures:
        own = tuple(cells[id(cell)][1] for cell in each.__closure__ or ())
        twin = FunctionType(each.__code__, each.__globals__, None, each.__defaults__, own)
        memo[id(each)], twin.__kwdefaults__ = twin, each.__kwdefaults__
    try:
        for cell, fresh in cells.values():
            fresh.cell_contents = copy.deepcopy(cell.cell_contents, memo)
        return copy.deepcopy(agent, memo)
    except Exception as error:
        raise ValueError(
            f"the agent has a memory, and cannot be copied for each sensor or episode ({error}): "
            "pass a dict with an agent for each sensor"
        ) from error
