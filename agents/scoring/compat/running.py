"""Choosing how to run the plain loop for an agent and layers that nobody has vouched for.

The truth is one observation at a time, through one episode after another, on a copy of what was
handed over. Episodes run side by side only where that is declared, or shown to change nothing.
"""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import BATCH
from eh_aoi_env.agents.scoring.compat import conventions, copying
from eh_aoi_env.agents.scoring.compat.conventions import has_changed, probing
from eh_aoi_env.agents.scoring.compat.copying import CannotCopyError, OriginalUsed
from eh_aoi_env.agents.scoring.compat.guard import rollout_of
from eh_aoi_env.agents.scoring.compat.layers import Layer
from eh_aoi_env.agents.scoring.compat.object_graph import is_shared
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot, fingerprint
from eh_aoi_env.agents.scoring.episodes import ROWS_AT_ONCE, Plan
from eh_aoi_env.agents.scoring.rollout import Played, play_in_turn
from eh_aoi_env.baselines.interface import Advance

_COPIES_AT_ONCE = 256
_COMMON_MEMORY = (
    "the agent keeps a memory that its copies would share, such as a global variable or a "
    "generator: pass a dict with an agent for each sensor, and an environment that plays one "
    "episode"
)


def roll_out(adapter: Adapter, plan: Plan, advance_by: Advance) -> Played:
    """Play `plan`'s episodes, on copies if they can be faithful, and otherwise on the original."""
    obstacle = adapter.ties.obstacle if adapter.tops else ""
    with _steady_torch(plan.first_seed):
        if not obstacle:
            before = Snapshot([adapter.actor.agent]) if adapter.ties.is_held else None
            try:
                return _on_copies(adapter, plan, advance_by)
            except CannotCopyError as error:
                obstacle = str(error)
            except OriginalUsed:
                obstacle = "the agent reads it"
            if before:
                before.restore()
        with copying.borrowed(adapter.tops[0]) as top:
            conventions.find(adapter, [top], plan.first_seed)
        with ExitStack() as exits:
            tops = [exits.enter_context(copying.borrowed(top)) for top in adapter.tops]
            played = _in_turn(adapter, tops, plan, advance_by)
    played.notes.append(f"your own environment was stepped, and not a copy, since {obstacle}")
    return played


def _on_copies(adapter: Adapter, plan: Plan, advance_by: Advance) -> Played:
    patterns = [copying.copy_of(top) for top in adapter.tops]
    with ExitStack() as exits:
        for top in adapter.tops if adapter.ties.is_held else ():
            exits.enter_context(copying.out_of_bounds(top))
        trial = [copying.copy_of(top) for top in patterns[:1]]
        may_batch = conventions.find(adapter, trial, plan.first_seed)
        if may_batch and (played := _side_by_side_if_alike(adapter, patterns, plan, advance_by)):
            return played
        return _in_turn(adapter, patterns, plan, advance_by)


def _in_turn(adapter: Adapter, tops: list[Layer], plan: Plan, advance_by: Advance) -> Played:
    """The plain way. Where a step has several rows, an agent with memory is copied for each."""
    actor, copies = adapter.actor, tops[0].copies if tops else 1
    if copies > 1 and actor.resets and actor.takes != BATCH:
        raise ValueError(
            f"an agent with reset() follows one episode, but {tops[0].name} plays {copies} at "
            "once: pass it with one environment inside"
        )
    with ExitStack() as exits:
        groups = [[top] for top in tops] or [[]]
        rollouts = [exits.enter_context(rollout_of(adapter, group)) for group in groups]
        rows, agents = rollouts[0].rows, {id(member.agent) for member in actor.members}
        if rows <= len(agents) * actor.width or actor.takes == BATCH:
            return play_in_turn(rollouts, plan, advance_by)

        start, memory = Snapshot([actor.agent]), fingerprint([actor.agent])
        if not actor.resets:
            played = play_in_turn(rollouts, plan, advance_by)
            if not (start.is_whole or conventions.is_repeatable(adapter, played.samples)):
                raise ValueError(_COMMON_MEMORY)
            if not has_changed(actor.agent, memory, actor, played.samples):
                return played
            start.restore()
        team = conventions.one_for_each(actor, rows)
        for rollout in rollouts:
            rollout.adapter = replace(adapter, actor=team)
        played = play_in_turn(rollouts, plan, advance_by)
        is_common = has_changed(actor.agent, memory, team, played.samples)
        if is_common and conventions.depends_on_order(adapter, played.samples):
            raise ValueError(_COMMON_MEMORY)
        return played


def _side_by_side_if_alike(
    adapter: Adapter, patterns: list[Layer], plan: Plan, advance_by: Advance
) -> Played | None:
    """Episodes side by side, unless the wrappers or the agent turn out to link them."""
    is_declared = adapter.actor.takes == BATCH
    if is_declared and all(layer.is_known for top in patterns for layer in top):
        return _side_by_side(adapter, patterns, plan, advance_by)
    start = probing(adapter)
    if not start.is_whole:
        return None
    actor = replace(adapter.actor, takes=BATCH)
    memory = fingerprint([actor.agent])

    def if_alike(plan: Plan, advance_by: Advance = lambda share: None) -> Played | None:
        """The episodes, if one observation at a time would have given the same."""
        played = _side_by_side(replace(adapter, actor=actor), patterns, plan, advance_by)
        if not played or is_declared:
            return played
        if not (actor.is_recurrent or has_changed(actor.agent, memory, actor, played.samples)):
            return played if conventions.rows_are_independent(adapter, played.samples) else None
        with probing(adapter):  # It has a memory, or keeps a log, so whole episodes must agree.
            start.restore()
            tops = [copying.copy_of(top) for top in patterns]
            again = _in_turn(adapter, tops, replace(plan, episodes=2), lambda share: None)
        return played if np.array_equal(again.sums, played.sums[:2]) else None

    try:
        with probing(adapter):  # A short trial spares most agents that mix rows the long one.
            trial = if_alike(replace(plan, episodes=min(plan.episodes, 8), slots=40, warmup=0))
        if trial and (played := if_alike(plan, advance_by)):
            adapter.actor = actor
            return played
    except Exception:  # It cannot take a batch. Any other fault will come up again.
        if is_declared:
            raise
    start.restore()
    return None


def _side_by_side(
    adapter: Adapter, patterns: list[Layer], plan: Plan, advance_by: Advance
) -> Played | None:
    """`None` if an episode leaves anything in the user's wrappers that would reach the next."""
    played, each = Played(adapter.problem), patterns[0].copies if patterns else 1
    at_once = max(1, ROWS_AT_ONCE // adapter.problem.num_sensors)
    if patterns:
        at_once = each * max(min(at_once // each, _COPIES_AT_ONCE), 1)
    shared = fingerprint(adapter.ties.code, generators=True)
    for first in range(0, plan.episodes, at_once):
        count = min(at_once, plan.episodes - first)
        turns = range(first // each, -(-(first + count) // each)) if patterns else ()
        tops = [copying.copy_of(patterns[turn % len(patterns)]) for turn in turns]
        own = [layer for top in tops for layer in top if not layer.is_known]
        with rollout_of(adapter, tops, count) as rollout:
            rollout.reset(plan.first_seed + first)
            state = _state_of(own)
            rollout.play(plan, played, advance_by)
            if own:
                if fingerprint(adapter.ties.code, generators=True) != shared:
                    return None
                rollout.reset(plan.first_seed + first)
                if _state_of(own) != state:
                    return None
    return played


def _state_of(layers: list[Layer]) -> list[object]:
    return fingerprint([layer.attributes for layer in layers], is_shared, generators=True)


@contextmanager
def _steady_torch(seed: int) -> Iterator[None]:
    """Make a torch policy's sampling repeatable, on one thread: more slow a small model down."""
    torch: Any = sys.modules.get("torch")
    if torch is None:
        yield
        return
    threads = torch.get_num_threads()
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63 + seed // 2**32)
        torch.set_num_threads(1)
        try:
            yield
        finally:
            torch.set_num_threads(threads)
