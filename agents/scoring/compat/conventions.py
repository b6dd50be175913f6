"""Trial calls that find out how an agent can be called. Whatever they do to it is undone."""

import copy
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from types import CellType, FunctionType, ModuleType
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import BATCH, BATCH_OF_ONE, SINGLE, OnDicts, Rows, Team
from eh_aoi_env.agents.scoring.calling import Actor as Actor
from eh_aoi_env.agents.scoring.compat.guard import rollout_of
from eh_aoi_env.agents.scoring.compat.layers import Layer, is_fixed
from eh_aoi_env.agents.scoring.compat.object_graph import GENERATORS, is_users, loaded, reachable
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot, fingerprint, rolled_back

Samples = Sequence[tuple[Rows, Rows]]  # Batches of real observations, each with its masks.
_COMPARED_ROWS = 4_096


def probing(adapter: Adapter) -> AbstractContextManager[Snapshot]:
    """Undo whatever the block does to the agent, and to state in the wrappers' code."""
    return rolled_back([adapter.actor.agent, *adapter.ties.code], is_fixed)


def memory_of(adapter: Adapter) -> list[object]:
    """Changes when anything that the agent holds does, other than a random generator."""
    return fingerprint([adapter.actor.agent], is_fixed, generators=False)


def find(adapter: Adapter, tops: list[Layer], seed: int) -> bool:
    """Set how the agent takes one observation, and return whether batches are worth a try."""
    actor = adapter.actor
    if adapter.batched or (adapter.is_ours and adapter.batched is None):
        actor.takes = BATCH
        return True
    if actor.function or isinstance(actor, OnDicts):
        return False
    with probing(adapter), rollout_of(adapter, tops) as rollout:
        rollout.reset(seed)
        observations, masks = rollout.observations(), rollout.masks()
    for row, member in enumerate(actor.members if isinstance(actor, Team) else [actor]):
        find_single(member, observations[row], masks and masks[row])
    return adapter.batched is None and type(actor) is Actor and not actor.resets


def find_single(actor: Actor, observation: Any, mask: Any = None) -> None:
    """Set whether `predict` takes one observation or a batch of one, and its options."""
    offered = actor.options
    trials = [(takes, each) for takes in (SINGLE, BATCH_OF_ONE) for each in (offered, actor.named)]
    if actor.function:
        return
    for actor.takes, actor.options in (*trials, (SINGLE, offered)):
        with rolled_back([actor.agent], is_fixed) as snapshot, suppress(Exception):
            if not snapshot.is_whole:
                actor.takes = BATCH_OF_ONE if "episode_start" in actor.named else SINGLE
                break
            for _ in range(2):  # A state that was made for a batch may fail only when it returns.
                actions = actor([observation], None if mask is None else [mask])
            if not actor.size or np.size(actions) == actor.size:
                break
        actor.forget()
    actor.forget()


def rows_are_independent(adapter: Adapter, alone: str, samples: Samples) -> bool:
    """Whether batches give the actions that their rows give when they come `alone`.

    All the rows are also tried as one batch, where even a rule that seldom mixes them does.
    """
    actor, deterministic = adapter.actor, adapter.actor.deterministic
    samples = samples[:: max(len(samples) * len(samples[0][0]) // _COMPARED_ROWS, 1)]
    rows = [row for batch, _ in samples for row in batch]
    masks = [mask for _, batch in samples for mask in batch or ()] or None
    answers = []
    try:
        actor.deterministic |= not hasattr(actor.agent, "predict")  # We sample a module ourselves.
        for actor.takes, batches in ((alone, samples), (BATCH, samples), (BATCH, [(rows, masks)])):
            with probing(adapter):
                answers.append(_answers(actor, batches).ravel())
    finally:
        actor.takes, actor.deterministic = BATCH, deterministic
    single, *batched = answers
    return all(
        each.shape == single.shape and np.allclose(single, each, rtol=1e-5, atol=1e-6)
        for each in batched
    )


def has_changed(
    adapter: Adapter, memory: list[object], samples: Samples, by: Actor | None = None
) -> bool:
    """Whether the agent no longer holds `memory`, or would not after another call `by` an actor.

    That call finds a memory that runs in a cycle, and happens to be back where it began.
    """
    if memory_of(adapter) != memory:
        return True
    observations, masks = samples[-1]
    rows = len(adapter.actor.names) if isinstance(adapter.actor, OnDicts) else 1
    with probing(adapter):
        _answers(_first(by or adapter.actor), [(observations[:rows], masks and masks[:rows])])
        return memory_of(adapter) != memory


def _first(actor: Actor) -> Actor:
    return actor.members[0] if isinstance(actor, Team) else actor


def depends_on_order(adapter: Adapter, samples: Samples) -> bool:
    """Whether what the agent does at an observation depends on which it has met before."""
    rows = [
        ([row], masks and [masks[at]]) for batch, masks in samples for at, row in enumerate(batch)
    ]
    answers = []
    for order in (1, -1):
        with probing(adapter):
            answers.append(_answers(_first(adapter.actor), rows[:_COMPARED_ROWS][::order])[::order])
    return not np.array_equal(*answers)


def _answers(actor: Actor, samples: Samples) -> Any:
    answers = []
    for observations, masks in samples:
        actor.forget()
        answers.append(np.ravel(actor(observations, masks)).astype(np.float64))
    return np.array(answers)


def one_for_each(actor: Actor, rows: int) -> Actor:
    """A team with a copy of the agent for each of `rows`. They share only random generators."""
    if isinstance(actor, OnDicts):
        raise ValueError(
            "the agent has a memory, but the environment plays several episodes at once: pass it "
            "with one environment inside"
        )
    members = []
    for row in range(rows):
        own = actor.members[row % len(actor.members)] if isinstance(actor, Team) else actor
        member = Actor(_copied(own.agent), own.deterministic, own.size, own.choices)
        member.takes, member.options = own.takes, own.options
        members.append(member)
    return Team(members)


def _copied(agent: Any) -> Any:
    """A deep copy, in which closures have variables of their own too."""
    things = reachable([agent], is_fixed)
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
