"""Simulating any agent by stepping.

The plain way is one copy of what was handed over, through one episode after another. Episodes run
side by side only where that is seen to change nothing.
"""

import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.calling import BATCH
from eh_aoi_env.agents.scoring.compat import copying
from eh_aoi_env.agents.scoring.compat.copying import CannotCopyError, OriginalUsed
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot, fingerprint, rolled_back
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.fitting import SHAPING, Fit
from eh_aoi_env.agents.scoring.meter import bare_env
from eh_aoi_env.agents.scoring.setups import Layer, is_fixed, is_shared, layers_of
from eh_aoi_env.agents.scoring.stage import Stage
from eh_aoi_env.agents.scoring.wrapper_roles import Role
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.baselines.solvers.simulation import TOTALS
from eh_aoi_env.engine.ages import Ages

Advance = Callable[[float], Any]
_ROWS_AT_ONCE = 16_384
_COPIES_AT_ONCE = 256
_STEPS_PER_REPORT = 500
_TRIAL = {"episodes": 2, "slots": 20, "warmup": 0}


@dataclass
class Played:
    """What the episodes came to.

    Attributes:
        totals: For each episode and sensor, `TOTALS` per slot after the warm-up.
        findings: What befell the innermost environments, as a `Meter` words it.
        fell_silent: Whether the second half of some episode had no command.
    """

    totals: list[Floats] = field(default_factory=list)
    ages: list[Ages] = field(default_factory=list)
    findings: set[str] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    fell_silent: bool = False


def roll_out(fit: Fit, plan: Plan, advance_by: Advance) -> Played:
    """Play `plan`'s episodes, on copies if they can be faithful, and otherwise on the original."""
    obstacle = fit.ties.obstacle if fit.tops else ""
    with _seeded_torch(plan.first_seed):
        if not obstacle:
            before = Snapshot([fit.actor.agent], is_fixed) if fit.ties.is_held else None
            try:
                return _on_copies(fit, plan, advance_by)
            except CannotCopyError as error:
                obstacle = str(error)
            except OriginalUsed:
                obstacle = "the agent reads it"
            if before:
                before.restore()
        with ExitStack() as exits, _probing(fit):
            _find_convention(fit, exits.enter_context(copying.borrowed(fit.tops[0])), plan, exits)
        with ExitStack() as exits:
            tops = [exits.enter_context(copying.borrowed(top)) for top in fit.tops]
            played = _in_turn(fit, tops, plan, advance_by, exits)
    played.notes.append(f"your own environment was stepped, and not a copy, since {obstacle}")
    return played


def _on_copies(fit: Fit, plan: Plan, advance_by: Advance) -> Played:
    copies = [copying.copy_of(top) for top in fit.tops] or [_bare(fit, 1)]
    spare = _Spares([copying.copy_of(top) for top in copies] if fit.tops else [], fit)
    with ExitStack() as guard:
        for top in fit.tops if fit.ties.is_held else ():
            guard.enter_context(copying.out_of_bounds(top))
        if not fit.actor.function:
            with ExitStack() as exits, _probing(fit):
                _find_convention(fit, spare.tops(0, 1)[0], plan, exits)
        is_batched = fit.actor.takes == BATCH and not fit.actor.resets
        if is_batched and (played := _side_by_side_if_alike(fit, spare, plan, advance_by)):
            return played
        with ExitStack() as exits:
            return _in_turn(fit, copies, plan, advance_by, exits)


@dataclass
class _Spares:
    """A source of further copies, or of stock environments where those are proven as good."""

    patterns: list[Layer]
    fit: Fit

    def tops(self, first: int, episodes: int) -> list[Layer]:
        if not self.patterns:
            return [_bare(self.fit, episodes)]
        lanes = self.patterns[0].lanes
        turns = range(first // lanes, -(-(first + episodes) // lanes))
        return [copying.copy_of(self.patterns[turn % len(self.patterns)]) for turn in turns]

    @property
    def at_once(self) -> int:
        most = max(1, _ROWS_AT_ONCE // len(self.fit.task.network))
        if not self.patterns:
            return most
        return self.patterns[0].lanes * max(min(most // self.patterns[0].lanes, _COPIES_AT_ONCE), 1)


def _bare(fit: Fit, lanes: int) -> Layer:
    return layers_of(bare_env(fit.task, lanes))


def _probing(fit: Fit) -> Any:
    return rolled_back([fit.actor.agent, *fit.ties.code], is_fixed)


def _memory(fit: Fit) -> list[Any]:
    return fingerprint([fit.actor.agent], is_fixed, luck=False)


def _find_convention(fit: Fit, top: Layer, plan: Plan, exits: ExitStack) -> None:
    if not fit.shown and not fit.actor.function:
        stage = Stage(fit, [top], exits)
        stage.reset(plan.first_seed)
        fit.actor.find_convention(stage.observations(), stage.masks())


def _in_turn(fit: Fit, tops: list[Layer], plan: Plan, advance_by: Advance, exits: Any) -> Played:
    """The plain way. The members of a vector take turns."""
    stages, played = [Stage(fit, [top], exits) for top in tops], Played()
    lanes = stages[0].lanes
    if lanes > 1 and fit.actor.resets and fit.actor.takes != BATCH:
        raise ValueError(
            f"an agent with reset() follows one episode, but {tops[0].name} plays {lanes} at "
            "once: pass it with one environment inside"
        )
    is_mixed = lanes > 1 and fit.actor.takes != BATCH
    memory = is_mixed and _memory(fit)
    for turn, first in enumerate(range(0, plan.episodes, lanes)):
        _play(fit, stages[turn % len(stages)], plan, first, advance_by, played)
    if is_mixed and _memory(fit) != memory:
        played.notes.append(f"the agent keeps one memory, but was run in {lanes} episodes at once")
    return played


def _side_by_side_if_alike(
    fit: Fit, spare: _Spares, plan: Plan, advance_by: Advance
) -> Played | None:
    """Episodes side by side, unless the wrappers or the agent turn out to link them."""
    is_known = all(layer.is_known for top in fit.tops for layer in top)
    if fit.shown and is_known:
        return _side_by_side(fit, spare, plan, advance_by)
    start = Snapshot([fit.actor.agent, *fit.ties.code], is_fixed)
    if not start.is_whole:
        return None
    memory = _memory(fit)
    if not is_known:
        with _probing(fit):
            if not _side_by_side(fit, spare, replace(plan, **_TRIAL), _ignore):  # type: ignore[arg-type]
                return None
    played = _side_by_side(fit, spare, plan, advance_by)
    if played and not fit.shown and _memory(fit) != memory:
        # `predict` is meant to keep its memory in `state`. This one may only be keeping a log.
        with _probing(fit), ExitStack() as exits:
            start.restore()
            again = None
            with suppress(Exception):
                tops = (
                    spare.tops(0, 2)[: len(spare.patterns)] if spare.patterns else [_bare(fit, 1)]
                )
                again = _in_turn(fit, tops, replace(plan, episodes=2), _ignore, exits)
        if again and not np.array_equal(again.totals, played.totals[:2]):
            played = None
    if not played:
        start.restore()
    return played


def _side_by_side(fit: Fit, spare: _Spares, plan: Plan, advance_by: Advance) -> Played | None:
    """`None` if an episode leaves anything in the user's wrappers that would reach the next."""
    played = Played()
    shared = fingerprint(fit.ties.code, is_fixed, luck=True)
    for first in range(0, plan.episodes, spare.at_once):
        tops = spare.tops(first, min(spare.at_once, plan.episodes - first))
        own = [each for top in tops for each in top if not each.is_known]
        states: list[Any] = []

        def note_state(own: list[Layer] = own, states: list[Any] = states) -> None:
            roots = [layer.attributes for layer in own]
            states.append(fingerprint(roots, is_shared, luck=True))

        with ExitStack() as exits:
            stage = Stage(fit, tops, exits)
            _play(fit, stage, plan, first, advance_by, played, note_state)
            if own:
                if fingerprint(fit.ties.code, is_fixed, luck=True) != shared:
                    return None
                stage.reset(plan.first_seed + first)
                note_state()
                if states[0] != states[1]:
                    return None
    return played


def _play(
    fit: Fit,
    stage: Stage,
    plan: Plan,
    first: int,
    advance_by: Advance,
    played: Played,
    on_reset: Callable[[], None] = lambda: None,
) -> None:
    """Play the episodes from number `first` on, as many as `stage` has lanes."""
    wanted = min(stage.lanes, plan.episodes - first)
    stage.reset(plan.first_seed + first)
    on_reset()
    fit.actor.restart()
    limit = _time_limit(fit)
    done, inside = 0, [(0, stage.is_in_space())] if limit else []

    def advance(steps: int) -> Floats:
        nonlocal done
        while steps:
            now = min(steps, _STEPS_PER_REPORT)
            stage.play(now)
            steps, done = steps - now, done + now
            advance_by(now * wanted / (plan.episodes * (plan.warmup + plan.slots)))
            if limit:
                inside.append((done, stage.is_in_space()))
        for meter in stage.meters:
            meter.settle()
        return np.concatenate([meter.sums for meter in stage.meters])

    advance(plan.warmup)
    left, earned = wanted, sum(form.earned for form in stage.forms)
    for meter in stage.meters:
        meter.count(max(min(left, meter.lanes), 0))
        left -= meter.lanes
    half, whole = advance(plan.slots // 2), advance(plan.slots - plan.slots // 2)
    if (whole[..., -1] <= 0).any() or stage.has_new_cores():
        raise ValueError("cannot score through a wrapper that stops or replaces the environment")
    if (
        limit
        and done > limit
        and all(is_in == (at <= limit) for at, is_in in inside if at != limit)
    ):
        raise ValueError(
            f"past the time limit of {limit} steps the wrapped observation leaves its space, so a "
            "wrapper seems to count time: have it start over at the limit, or keep warmup + slots "
            "within that"
        )

    played.totals += list(whole[:wanted, :, :-1] / whole[:wanted, :, -1:])
    played.ages += filter(None, (meter.ages() for meter in stage.meters))
    played.findings |= stage.findings
    if (whole[..., -1] != plan.slots).any():
        played.findings.add("stretched")
    commands = (whole - half)[:wanted, :, TOTALS.index("commands")]
    played.fell_silent |= not commands.sum(axis=1).all()
    earned = sum(form.earned for form in stage.forms) - earned
    true = -whole[..., 0].sum() * np.array([1, len(fit.task.network)])  # Agents may share it.
    if first == 0 and not np.isclose(earned, true, rtol=1e-4).any():
        layers = [each for top in stage.tops for each in top]
        if not any(each.role in (Role.REWARD, Role.FILTER) for each in layers):
            names = dict.fromkeys(e.name for e in layers if not e.is_known and e.inner)
            played.notes += [SHAPING.format(" or ".join(names))] if names else []


def _time_limit(fit: Fit) -> int:
    """The limit that scoring lifts, if code that is not known may be counting towards it."""
    layers = [layer for top in fit.tops for layer in top]
    if fit.shown or all(layer.is_known for layer in layers):
        return 0
    names = ("_max_episode_steps", "max_episode_steps", "max_cycles")
    limits = [layer.state.get(name) for layer in layers for name in names]
    return min((limit for limit in limits if isinstance(limit, int) and limit < 2**60), default=0)


def _ignore(share: float) -> None:
    pass


@contextmanager
def _seeded_torch(seed: int) -> Iterator[None]:
    """Make a torch policy's sampling repeatable, and leave the caller's generator as it was."""
    torch = sys.modules.get("torch")
    if torch is None:
        yield
        return
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**63 + seed // 2**32)
        yield
