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
from eh_aoi_env.agents.scoring.calling import BATCH, Team
from eh_aoi_env.agents.scoring.compat import conventions, copying
from eh_aoi_env.agents.scoring.compat.conventions import has_changed, memory_of, probing
from eh_aoi_env.agents.scoring.compat.copying import CannotCopyError, OriginalUsed
from eh_aoi_env.agents.scoring.compat.guard import GuardedRollout, rollout_of
from eh_aoi_env.agents.scoring.compat.layers import Layer, is_fixed, is_shared
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot, fingerprint
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.rollout import Played, Rollout
from eh_aoi_env.baselines.interface import Advance

_ROWS_AT_ONCE = 16_384
_COPIES_AT_ONCE = 256


def roll_out(adapter: Adapter, plan: Plan, advance_by: Advance) -> Played:
    """Play `plan`'s episodes, on copies if they can be faithful, and otherwise on the original."""
    obstacle = adapter.ties.obstacle if adapter.tops else ""
    with _steady_torch(plan.first_seed):
        if not obstacle:
            before = Snapshot([adapter.actor.agent], is_fixed) if adapter.ties.is_held else None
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
    is_whole = not adapter.per_sensor or type(actor) is not conventions.Actor
    count = copies * (1 if is_whole else adapter.problem.num_sensors)
    if isinstance(actor, Team) and len({id(each) for each in actor.agent}) < len(actor.agent):
        count *= len(actor.agent)
    with ExitStack() as exits:
        groups = [[top] for top in tops] or [[]]
        rollouts = [exits.enter_context(rollout_of(adapter, group)) for group in groups]
        if count == 1 or (actor.takes == BATCH and (adapter.batched or adapter.is_ours)):
            return _play(rollouts, plan, advance_by)

        start, memory = Snapshot([actor.agent], is_fixed), memory_of(adapter)
        if not actor.resets:
            played = _play(rollouts, plan, advance_by)
            if not has_changed(adapter, memory, played.samples):
                return played
            start.restore()
        adapter.actor = team = conventions.one_for_each(actor, rollouts[0].rows)
        try:
            played = _play(rollouts, plan, advance_by)
        finally:
            adapter.actor = actor
        is_common = has_changed(adapter, memory, played.samples, by=team)
        if is_common and conventions.depends_on_order(adapter, played.samples):
            raise ValueError(
                "the agent keeps a memory that its copies share, such as a global variable: pass a "
                "dict with an agent for each sensor, and an environment that plays one episode"
            )
        return played


def _play(rollouts: list[Rollout], plan: Plan, advance_by: Advance) -> Played:
    played = Played()
    for turn, first in enumerate(range(0, plan.episodes, rollouts[0].copies)):
        rollouts[turn % len(rollouts)].play_episodes(plan, first, advance_by, played)
    return played


def _side_by_side_if_alike(
    adapter: Adapter, patterns: list[Layer], plan: Plan, advance_by: Advance
) -> Played | None:
    """Episodes side by side, unless the wrappers or the agent turn out to link them."""
    actor, is_known = adapter.actor, all(layer.is_known for top in patterns for layer in top)
    is_declared = adapter.batched or adapter.is_ours
    if is_declared and is_known:
        return _side_by_side(adapter, patterns, plan, advance_by)
    start = Snapshot([actor.agent, *adapter.ties.code], is_fixed)
    if not start.is_whole:
        return None
    alone, memory = actor.takes, memory_of(adapter)

    def is_same_alone(played: Played, plan: Plan) -> bool:
        """Whether one observation at a time would have given the same."""
        if not (actor.is_recurrent or has_changed(adapter, memory, played.samples)):
            return conventions.rows_are_independent(adapter, alone, played.samples)
        with probing(adapter):  # It has a memory, or keeps a log, so whole episodes must agree.
            start.restore()
            actor.takes, tops = alone, [copying.copy_of(top) for top in patterns]
            try:
                again = _in_turn(adapter, tops, replace(plan, episodes=2), lambda share: None)
            finally:
                actor.takes = BATCH
        return np.array_equal(again.sums, played.sums[:2])

    actor.takes = BATCH
    try:
        with probing(adapter):  # A short trial spares most agents that mix rows the long one.
            short = replace(plan, episodes=min(plan.episodes, 8), slots=40, warmup=0)
            trial = _side_by_side(adapter, patterns, short, lambda share: None)
            is_hopeful = trial and (is_declared or is_same_alone(trial, short))
        played = _side_by_side(adapter, patterns, plan, advance_by) if is_hopeful else None
        if played and (is_declared or is_same_alone(played, plan)):
            return played
    except Exception:  # It cannot take a batch. Any other fault will come up again.
        if is_declared:
            raise
    actor.takes = alone
    start.restore()
    return None


def _side_by_side(
    adapter: Adapter, patterns: list[Layer], plan: Plan, advance_by: Advance
) -> Played | None:
    """`None` if an episode leaves anything in the user's wrappers that would reach the next."""
    played, each = Played(), patterns[0].copies if patterns else 1
    at_once = max(1, _ROWS_AT_ONCE // adapter.problem.num_sensors)
    if patterns:
        at_once = each * max(min(at_once // each, _COPIES_AT_ONCE), 1)
    shared = fingerprint(adapter.ties.code, is_fixed, generators=True)
    for first in range(0, plan.episodes, at_once):
        count = min(at_once, plan.episodes - first)
        turns = range(first // each, -(-(first + count) // each)) if patterns else ()
        tops = [copying.copy_of(patterns[turn % len(patterns)]) for turn in turns]
        own = [layer for top in tops for layer in top if not layer.is_known]
        states: list[object] = []

        def note_state(own: list[Layer] = own, states: list[object] = states) -> None:
            roots = [layer.attributes for layer in own]
            states.append(fingerprint(roots, is_shared, generators=True))

        with rollout_of(adapter, tops, count) as rollout:
            if isinstance(rollout, GuardedRollout) and own:
                rollout.after_reset = note_state
            rollout.play_episodes(plan, first, advance_by, played)
            if own:
                if fingerprint(adapter.ties.code, is_fixed, generators=True) != shared:
                    return None
                rollout.reset(plan.first_seed + first)
                if states[0] != states[1]:
                    return None
    return played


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
