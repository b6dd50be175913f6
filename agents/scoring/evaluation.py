"""Scoring one agent: by stepping, or by a shortcut where exact types prove it to be the same."""

import operator
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring import figures, stalls
from eh_aoi_env.agents.scoring.compat.object_graph import is_users
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.figures import Score
from eh_aoi_env.agents.scoring.fitting import Fit, fit_ours, fit_users
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.rollout import Advance, roll_out
from eh_aoi_env.agents.scoring.setups import Setup, take_apart
from eh_aoi_env.agents.scoring.wrapper_roles import has_own_methods
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.baselines import exact_cost
from eh_aoi_env.baselines.bounds.bound import Bound
from eh_aoi_env.baselines.bounds.strongest import find_bound
from eh_aoi_env.baselines.catalog import IID_NOTE, Policy
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.solvers.exact import is_exact
from eh_aoi_env.baselines.solvers.simulation import simulate_sensors
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task


def evaluate(
    agent: Any,
    env: Any,
    *,
    seed: int = 0,
    episodes: int | None = None,
    slots: int | None = None,
    warmup: int | None = None,
    deterministic: bool = True,
    shared: bool | None = None,
    exact: bool = True,
    bound: bool = True,
    advance_by: Advance = lambda share: None,
) -> Report:
    """The long-run cost of `agent` in `env`, and its gap to the best that any policy can do.

    Args:
        agent: Anything with SB3's `predict`, a function from one observation to an action, a torch
            module, a `Table`, or a dict of agents with the keys `sensor_0`, `sensor_1`, ….
        env: Any form of an EHAoI environment, or its ID. A copy of it is stepped, with its
            subclass and wrappers but no time limit. The cost is minus the innermost reward.
        seed: Agents scored with the same seed meet the same requests, harvests and channels.
        episodes: Independent episodes to simulate: by default 64, and fewer for networks.
        slots: Slots to count in each: by default 10,000.
        warmup: Slots to discard first: by default, enough for the battery to forget its start.
        deterministic: Passed to `predict`.
        shared: Whether the agent acts for one sensor at a time. By default this follows from its
            `observation_space`, or else from the form of the environment.
        exact: False forces a simulation.
        bound: False leaves the bound out, and saves the time that it takes.
        advance_by: Told each further share of a simulation that is done.
    """
    setup = take_apart(env)
    plan = plan_for(setup, seed, episodes, slots, warmup)
    fit = fit_agent(agent, setup, deterministic, shared)
    scored = score(fit, setup, plan, deterministic, exact, advance_by)
    find = partial(bound_for, setup.task, plan, lambda share: advance_by(0.0)) if bound else None
    return figures.with_bound(scored, setup.task, find)


def plan_for(setup: Setup, seed: int, *sizes: int | None) -> Plan:
    """The episodes to simulate, of which a vector's unlike members each get as many."""
    return Plan.for_network(setup.task.network, seed, *sizes).shared_among(setup.unlike_members)


def bound_for(task: Task, plan: Plan, advance_by: Advance, observation: str) -> Bound:
    """The strongest bound for the episodes that are scored."""
    sizes = {"slots": plan.slots, "warmup": plan.warmup}
    return find_bound(task.scenario, observation, seeds=plan.seeds, advance_by=advance_by, **sizes)


def fit_agent(
    agent: Any,
    setup: Setup,
    deterministic: bool = True,
    shared: bool | None = None,
    task: Task | None = None,
) -> Fit:
    """`agent` in `setup`. One of ours may be shown the observation of another `task`."""
    task = task or setup.task
    is_given = isinstance(agent, ReferenceAgent)
    if isinstance(agent, Policy):
        is_single = isinstance(agent, Table) or len(agent.kind_of) == 1 < len(task.network)
        own = Task(task.network.sensors[0], task.layout) if is_single else task
        agent = ReferenceAgent(f"the {type(agent).__name__}", agent, own)
    if not isinstance(agent, TaskAgent):
        return fit_users(agent, setup, deterministic, shared)
    elsewhere = _solved_elsewhere(agent, task) if is_given else []
    if _is_intact(agent):  # `for_task` would lose what a subclass or a replaced method does.
        agent = agent.for_task(task)
    elif agent.task.layout != task.layout:
        raise ValueError(f"the agent reads {agent.task.layout}, but here there is {task.layout}")
    fit = fit_ours(agent, setup, task, deterministic)
    fit.notes[:0] = [*elsewhere, *agent.notes]
    return fit


def _solved_elsewhere(agent: TaskAgent, task: Task) -> list[str]:
    own, here = agent.task.scenario, task.scenario
    if isinstance(agent, ReferenceAgent) and agent.has_stand_in:
        is_here = not here.is_iid and Network.of(own).kinds == task.network.iid.kinds
        return [] if is_here else ["solved for another trace or process"]
    is_here = own == here or task.network.kinds == (own,)
    # A file holds only the matching i.i.d. scenario of a live process, and a note says so.
    return [] if is_here or (IID_NOTE in agent.notes and own == here.iid) else [f"solved for {own}"]


def _is_intact(agent: TaskAgent) -> bool:
    return not is_users(type(agent)) and not has_own_methods(agent)


def score(
    fit: Fit,
    setup: Setup,
    plan: Plan,
    deterministic: bool = True,
    exact: bool = True,
    advance_by: Advance = lambda share: None,
) -> Score:
    """`evaluate` up to the bound, for an agent that is already fitted."""
    agent, task, notes = fit.actor.agent, fit.task, list(fit.notes)
    scenario, is_reference = task.scenario, isinstance(agent, ReferenceAgent)
    training = getattr(agent, "privileged_training", "") if fit.shown else ""
    policy = None
    if fit.shown and not fit.tops and _is_intact(agent) and (deterministic or is_reference):
        policy = agent.as_policy()

    if type(policy) is Table and isinstance(scenario, Scenario) and exact:
        result = None
        try:
            result = exact_cost(scenario, policy) if is_exact(scenario) else None
        except TooLargeError:
            notes.append("too large to score exactly")
        if result:
            if result.stall_probability > 0:
                evidence = f"with probability {result.stall_probability:.3g} in the long run"
                notes += stalls.stall_note(scenario, evidence)
            report = figures.exact_report(result)
            return Score(
                replace(report, notes=tuple(notes), privileged_training=training), None, set()
            )

    findings = set() if setup.is_stock else {"foreign"}
    if type(policy) is Scheduler:
        sizes = {"episodes": plan.episodes, "slots": plan.slots, "warmup": plan.warmup}
        totals, ages = simulate_sensors(
            task.network, policy, seed=plan.first_seed, advance_by=advance_by, **sizes
        )
    else:
        if is_reference:
            agent.seed(plan.first_seed)
        played = roll_out(fit, plan, advance_by)
        totals, ages = np.array(played.totals), reduce(operator.add, played.ages)
        notes, findings = notes + played.notes, findings | played.findings
        if isinstance(scenario, Scenario):
            notes += stalls.notes_on(fit, scenario, plan.slots, played.fell_silent)
    is_counted = bool(np.isfinite(totals[..., 1:]).all())
    if not np.isfinite(totals[..., 0]).all():
        raise ValueError("the environment gave a reward that is not finite")
    if not setup.is_stock:
        notes.append(f"no bound: {setup.layers[-1].name} is not the stock environment")
    if not is_counted:
        notes.append("only the cost is known: the environment does not play the stock slots")
    if plan.is_warmup_short:
        notes.append("the battery may not have settled within the warm-up: pass a longer one")
    by_sensor = task.is_network and setup.is_stock
    report = figures.simulated_report(
        totals, ages if is_counted else None, plan, by_sensor=by_sensor
    )
    report = replace(report, notes=tuple(notes), privileged_training=training)
    return Score(report, totals[..., 0].sum(axis=1), findings)
