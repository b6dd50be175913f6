"""Scoring one agent: exactly where that is possible, and by simulation otherwise."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from eh_aoi_env.agents.reference import ReferenceAgent
from eh_aoi_env.agents.scoring import stalls
from eh_aoi_env.agents.scoring.calling import Actor, seat
from eh_aoi_env.agents.scoring.episodes import Plan, half_width
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.agents.scoring.rollout import roll_out
from eh_aoi_env.agents.scoring.setups import Setup, take_apart
from eh_aoi_env.agents.task_agent import TaskAgent
from eh_aoi_env.baselines import additive_gap, exact_cost, lower_bound, multiplicative_gap
from eh_aoi_env.baselines.scheduler import Scheduler
from eh_aoi_env.baselines.solvers.common import ConvergenceError, Floats
from eh_aoi_env.baselines.solvers.simulation import simulate
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

Advance = Callable[[float], Any]


class Score(NamedTuple):
    """A report, with the episodes' costs if they were simulated."""

    report: Report
    samples: Floats | None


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
    advance_by: Advance = lambda share: None,
) -> Report:
    """The long-run cost of `agent` in `env`, and its gap to the best that any policy can do.

    Args:
        agent: Anything with SB3's `predict`, a function from one observation to an action, or a
            dict of such agents with the keys `sensor_0`, `sensor_1`, ….
        env: Any form of an EHAoI environment, or its ID. It is not stepped or changed. Wrappers
            that alter observations or actions apply; reward wrappers and time limits do not.
        seed: Agents scored with the same seed meet the same requests, harvests and channels.
        episodes: Independent episodes to simulate: by default 64, and fewer for networks.
        slots: Slots to count in each: by default 10,000.
        warmup: Slots to discard first: by default, enough for the battery to forget its start.
        deterministic: Passed to `predict`.
        shared: Whether the agent acts for one sensor at a time. By default this follows from its
            `observation_space`, or else from the form of the environment.
        exact: False forces a simulation.
        advance_by: Told each further share of a simulation that is done.
    """
    setup = take_apart(env)
    plan = Plan.for_network(setup.task.network, seed, episodes, slots, warmup)
    return score(agent, setup, plan, deterministic, shared, exact, advance_by).report


def score(
    agent: Any,
    setup: Setup,
    plan: Plan,
    deterministic: bool = True,
    shared: bool | None = None,
    exact: bool = True,
    advance_by: Advance = lambda share: None,
) -> Score:
    """`evaluate`, for a setup and a plan that are already made."""
    task, policy, notes = setup.task, None, []
    if isinstance(agent, TaskAgent):
        agent, setup, notes = agent.for_task(task), Setup(task), list(agent.notes)
        policy = agent.as_policy() if deterministic or isinstance(agent, ReferenceAgent) else None
    scenario = task.scenario

    if isinstance(policy, Table) and isinstance(scenario, Scenario) and scenario.is_iid and exact:
        try:
            result = exact_cost(scenario, policy)
        except TooLargeError:
            notes.append("too large to score exactly")
        else:
            if result.stall_probability > 0:
                evidence = f"with probability {result.stall_probability:.3g} in the long run"
                notes += stalls.stall_note(scenario, evidence)
            means = (
                result.cost,
                result.command_rate,
                result.wasted_rate,
                result.overflow_rate,
                0.0,
            )
            return Score(_report(task, means, notes), None)

    if isinstance(policy, Scheduler):
        sizes = {"episodes": plan.episodes, "slots": plan.slots, "warmup": plan.warmup}
        totals = simulate(
            task.network, policy, seed=plan.first_seed, advance_by=advance_by, **sizes
        )
    else:
        if isinstance(agent, ReferenceAgent):  # `for_task` made this copy.
            agent.seed(plan.first_seed)
        setup = take_apart(setup)
        actor = Actor(seat(agent, setup, shared), deterministic)
        totals, fell_silent = roll_out(actor, setup, plan, advance_by)
        if isinstance(scenario, Scenario):
            if states := stalls.silent_states(actor, setup):
                listed = ", ".join(states[:3]) + (", …" if len(states) > 3 else "")
                notes += stalls.stall_note(scenario, f"at high ages with {listed}")
            elif (
                fell_silent and plan.slots * scenario.mean_harvest * scenario.iid.request_prob > 400
            ):
                notes += stalls.stall_note(scenario, "in some of the simulated episodes")
    if plan.is_warmup_short:
        notes.append("the battery may not have settled within the warm-up: pass a longer one")
    report = _report(task, totals.mean(axis=0).tolist(), notes)
    sampled = {"ci95": half_width(totals[:, 0]), "episodes": plan.episodes, "slots": plan.slots}
    return Score(replace(report, exact=False, **sampled), np.array(totals[:, 0]))  # type: ignore[arg-type]


def _report(task: Task, means: Sequence[float], notes: list[str]) -> Report:
    cost, commands, wasted, overflow, dropped = means
    scenario = task.scenario
    try:
        bound = lower_bound(scenario, task.layout.kind)
    except (TooLargeError, ConvergenceError) as error:
        bound, notes = None, [*notes, f"no bound: {error}"]
    is_single = isinstance(scenario, Scenario)
    return Report(
        cost=cost,
        ci95=0.0,
        exact=True,
        bound=bound,
        gap=cost / bound - 1 if bound else None,
        additive_gap=additive_gap(cost, task.network.sensors[0]) if is_single else None,
        multiplicative_gap=multiplicative_gap(cost, task.network.sensors[0]) if is_single else None,
        command_rate=commands,
        wasted_rate=wasted,
        overflow_rate=overflow,
        dropped_rate=dropped,
        notes=tuple(notes),
    )
