"""Scoring one agent: by the plain loop, or by a shortcut that is proven to equal it."""

from dataclasses import replace

from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring import figures
from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.compat.adapting import adapt, is_intact, pointing_to_recorder
from eh_aoi_env.agents.scoring.compat.layers import Setup, take_apart
from eh_aoi_env.agents.scoring.compat.probes import probe_for_stalls
from eh_aoi_env.agents.scoring.compat.running import roll_out
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.recording import Records
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.stalls import stall_note
from eh_aoi_env.baselines.interface import Advance
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.checks import TooLargeError


def evaluate(
    agent: object,
    env: object,
    *,
    seed: int = 0,
    episodes: int | None = None,
    slots: int | None = None,
    warmup: int | None = None,
    deterministic: bool = True,
    shared: bool | None = None,
    batched: bool | None = None,
    exact: bool = True,
    bound: bool = True,
    advance_by: Advance = lambda share: None,
) -> Report:
    """The long-run cost of `agent` in `env`, and its optimality gap.

    An agent that learns as it acts, or that needs rewards or infos, is scored by `Recorder`.

    Args:
        agent: Anything with SB3's `predict`, a function from one observation to an action, a torch
            module, a `Table`, or a dict of agents with the keys `sensor_0`, `sensor_1`, ….
        env: Any form of an EHAoI environment, or its ID. A copy of it is stepped, with its
            subclass and wrappers but no time limit. The cost is minus the innermost reward.
        seed: Agents scored with the same seed meet the same requests, harvests and channels.
        episodes: Independent episodes to simulate: by default 64, and fewer for networks.
        slots: Slots to count in each: by default 10,000.
        warmup: Slots to discard first: by default, enough for the battery to forget its start.
        deterministic: Passed to `predict`. If it is false, a module's logits are sampled.
        shared: Whether the agent acts for one sensor at a time. By default this follows from its
            `observation_space`, or else from the form of the environment.
        batched: True declares that the agent takes a batch whose rows are independent episodes.
            False calls it with one observation at a time. By default batches are used only where
            they are shown to give the same actions.
        exact: False forces a simulation.
        bound: False leaves the bound out, and saves the time that it takes.
        advance_by: Is told each further share of a simulation that is done.

    Returns:
        The cost with its 95% interval, the bound, the ages, and notes on what was scored.
    """
    setup, plan = set_up(env, seed, episodes, slots, warmup)
    scored = score(adapt(agent, setup, deterministic, shared, batched), plan, exact, advance_by)
    find = figures.bound_finder(lambda share: advance_by(0.0)) if bound else None
    return figures.with_bound(*scored, setup.task, find)


def set_up(env: object, seed: int, *sizes: int | None) -> tuple[Setup, Plan]:
    """`env`'s layers, and the episodes, of which a vector's unlike members each get as many."""
    with pointing_to_recorder():
        setup = take_apart(env)
    plan, members = Plan.of(setup.task, seed, *sizes), setup.unlike_members
    return setup, replace(plan, episodes=-(-plan.episodes // members) * members)


def score(
    adapter: Adapter, plan: Plan, exact: bool = True, advance_by: Advance = lambda share: None
) -> tuple[Report, Records]:
    """The report without its bound, and its episodes: computed, compiled, or else stepped."""
    agent, problem, notes = adapter.actor.agent, adapter.problem, list(adapter.notes)
    baselines, is_reference = baselines_of(problem), isinstance(agent, ReferenceAgent)
    is_plain = adapter.is_ours and not adapter.tops and is_intact(agent)
    policy = result = None
    if is_plain and (adapter.actor.deterministic or is_reference):
        policy = agent.as_policy()
    try:
        result = baselines.exact(policy) if policy and exact else None
    except TooLargeError:
        notes.append("too large to score exactly")

    stalls = ""
    if result:
        report, records = figures.exact(problem, result), Records(problem, list(plan.spans))
        if result.stall_probability > 0:
            stalls = f"sooner or later, with probability {result.stall_probability:.3g}"
    elif policy and (found := baselines.simulate(policy, plan.spans, plan.first_seed, advance_by)):
        records = Records(problem, list(plan.spans), list(found[0] * plan.slots), [found[1]])
        report = figures.simulated(records)
    else:
        if is_reference:
            agent.seed(plan.first_seed)
        with pointing_to_recorder():
            records = played = roll_out(adapter, plan, advance_by)
        report = replace(figures.simulated(records), slots=plan.slots)
        stalls, about_probe = probe_for_stalls(adapter)
        notes += played.notes + about_probe
        if not stalls and played.fell_silent and plan.slots * baselines.updates_per_slot() > 400:
            stalls = "in some of the simulated episodes"
    notes += stall_note(baselines, stalls)
    if plan.is_warmup_short and not report.exact:
        notes.append("the battery may not have settled within the warm-up: pass a longer one")
    report = replace(report, notes=(*notes, *report.notes))
    return replace(report, privileged_training=adapter.privileged_training), records
