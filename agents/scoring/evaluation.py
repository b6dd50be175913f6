"""Scoring one agent: by the plain loop, or by a shortcut that is proven to equal it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import cast

import numpy as np

from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring import figures, stalls
from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.compat import adapting, probes
from eh_aoi_env.agents.scoring.compat.layers import Setup, take_apart
from eh_aoi_env.agents.scoring.compat.running import roll_out
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.figures import Score
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.task_agent import TaskAgent, trained_on
from eh_aoi_env.baselines.interface import Advance, Policy
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.checks import TooLargeError, flag
from eh_aoi_env.problem import Problem

_WAY_OUT = ". Or keep your own loop, and score it with Recorder"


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
    with pointing_to_recorder():
        setup = take_apart(env)
    plan = plan_for(setup, seed, episodes, slots, warmup)
    adapter = adapt(agent, setup, deterministic, shared, batched)
    scored = score(adapter, plan, exact, advance_by)
    find = figures.bounds_for(setup.task, lambda share: advance_by(0.0)) if bound else None
    return figures.with_bound(scored, setup.task, find)


def plan_for(setup: Setup, seed: int, *sizes: int | None) -> Plan:
    """The episodes to simulate, of which a vector's unlike members each get as many."""
    return Plan.of(setup.task, seed, *sizes).shared_among(setup.unlike_members)


@contextmanager
def pointing_to_recorder() -> Iterator[None]:
    """Let a refusal of an agent or of its wrappers say what always works."""
    try:
        yield
    except ValueError as error:
        if type(error) is ValueError and len(error.args) == 1 and "Recorder" not in str(error):
            error.args = (f"{error}{_WAY_OUT}",)
        raise


def adapt(
    agent: object,
    setup: Setup,
    deterministic: bool = True,
    shared: bool | None = None,
    batched: bool | None = None,
    view: Problem | None = None,
) -> Adapter:
    """`agent` in `setup`. One of ours may be shown another `view` of the same problem."""
    problem, notes = view or setup.task, []
    batched = None if batched is None else flag("batched", batched)
    if isinstance(agent, Learned):
        return _with_own_wrappers(agent, setup, deterministic)
    if isinstance(agent, TaskAgent):
        notes = agent.notes_for(problem)
    elif type(agent).__module__.startswith("eh_aoi_env.baselines"):
        name = f"the {type(agent).__name__}"
        agent = ReferenceAgent(
            name, *baselines_of(problem).adopt(name, cast(Policy, agent), (), None)
        )
    else:
        with pointing_to_recorder():
            return adapting.for_users(agent, setup, deterministic, shared, batched)
    if adapting.is_intact(agent):  # `for_task` would lose what a subclass does.
        agent = agent.for_task(problem)
    elif agent.task.view != problem.view:
        raise ValueError(f"the agent reads {agent.task.view}, but here there is {problem.view}")
    adapter = adapting.for_ours(agent, setup, problem, deterministic, batched)
    adapter.notes[:0] = [*notes, *agent.notes]
    adapter.privileged_training = getattr(agent, "privileged_training", "")
    return adapter


def _with_own_wrappers(learned: Learned, setup: Setup, deterministic: bool) -> Adapter:
    problem, trained_in = setup.task, learned.task or setup.task
    if trained_in.view != problem.view:
        raise ValueError(f"the agent reads {trained_in.view}, but here there is {problem.view}")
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


def score(
    adapter: Adapter,
    plan: Plan,
    exact: bool = True,
    advance_by: Advance = lambda share: None,
) -> Score:
    """`evaluate` up to the bound."""
    agent, problem, notes = adapter.actor.agent, adapter.problem, list(adapter.notes)
    baselines, is_reference = baselines_of(problem), isinstance(agent, ReferenceAgent)
    policy = scored = None
    is_plain = adapter.is_ours and not adapter.tops and adapting.is_intact(agent)
    if is_plain and (adapter.actor.deterministic or is_reference):
        policy = agent.as_policy()

    try:
        if policy is not None and exact and (result := baselines.exact(policy)):
            scored = figures.exact(problem, result, plan.spans)
            if result.stall_probability > 0:
                evidence = f"with probability {result.stall_probability:.3g} in the long run"
                notes += stalls.stall_note(baselines, evidence)
    except TooLargeError:
        notes.append("too large to score exactly")
    if not scored and policy is not None:
        found = baselines.simulate(policy, plan.spans, plan.first_seed, advance_by)
        if found:
            scored = figures.simulated(problem, found[0] * plan.slots, plan.spans, found[1])
    if not scored:
        if is_reference:
            agent.seed(plan.first_seed)
        with pointing_to_recorder():
            played = roll_out(adapter, plan, advance_by)
        spans = [span._replace(slots=n) for span, n in zip(plan.spans, played.slots, strict=True)]
        if set(played.slots) != {plan.slots}:
            played.findings.add(figures.STRETCHED)
        sums, ages = np.array(played.sums), played.pooled_ages()
        scored = figures.simulated(problem, sums, spans, ages, played.reads, played.subclass)
        report = replace(scored.report, slots=plan.slots)
        scored = replace(scored, report=report, findings=frozenset(played.findings))
        notes += played.notes
        notes += stalls.notes_on(
            baselines, *probes.silent_states(adapter), plan, played.fell_silent
        )
    if plan.is_warmup_short and not scored.report.exact:
        notes.append("the battery may not have settled within the warm-up: pass a longer one")
    notes += scored.report.notes
    marked = adapter.privileged_training
    report = replace(scored.report, notes=tuple(notes), privileged_training=marked)
    return replace(scored, report=report)
