"""Decision maps: what an agent does at each inferred battery and age, with no failure pending."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.agents import ReferenceAgent, reference_agent
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.agents.scoring.compat.probes import decisions as decisions_at
from eh_aoi_env.agents.scoring.evaluation import adapt
from eh_aoi_env.baselines import catalog
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.engine.belief import BeliefObserver
from eh_aoi_env.engine.belief_kernel import OPEN, PLAY
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.state_maps import plot_actions
from eh_aoi_env.files import PathLike
from eh_aoi_env.observations import Layout
from eh_aoi_env.task import Task

MAX_CELLS = 2_000_000
# Indexed by the action on a request, plus twice the action without one.
_DECISIONS = {
    "waits": "#EEEEEE",
    "commands on request": "#56B4E9",
    "commands only without a request": "#D55E00",
    "always commands": "#004C77",
}
_SOLVED_FOR = {catalog.IID_NOTE: " (for i.i.d.)", catalog.PAPER_NOTE: " (for the paper's model)"}


def plot_decisions(
    env: Any,
    agents: Mapping[str, Any],
    path: PathLike,
    *,
    policies: Iterable[str] = (),
    hour: float = 12.0,
    over: Sequence[str] = (),
    at: Mapping[str, float] | None = None,
) -> None:
    """Draw `agents` and further reference `policies` beside CN and pbsi-opt.

    A system is drawn by `plot_actions`, which takes `over` and `at`.
    """
    setup = take_apart(env)
    scenario = setup.task.scenario
    if setup.task.is_network:
        raise ValueError("decision maps are for a single sensor, not for a network")
    if not isinstance(setup.task, Task):
        plot_actions(setup, agents, Path(path), policies, over, at or {})
        return
    if over or at:
        raise ValueError("--over and --at are for systems: the sensor's map is of battery and age")
    hour = checks.number("hour", hour, 0, 24)
    when = f" at {int(hour):02}:{int(hour % 1 * 60):02}" * setup.task.layout.time_of_day
    maps = [(f"{name}{when}", decision_map(agent, setup, hour)) for name, agent in agents.items()]
    for name in dict.fromkeys([*policies, "cn", "pbsi-opt"]):
        own = Task(scenario, catalog.layout_for(name, setup.task))
        agent = reference_agent(name, own)
        title = name + when * own.layout.time_of_day
        title += "".join(_SOLVED_FOR.get(note, "") for note in agent.notes)
        maps.append((title, decision_map(agent, own, hour)))

    # Leave out high ages at which no decision on a request changes any more.
    changes = [np.flatnonzero(np.diff(decisions % 2).any(axis=0)) for _, decisions in maps]
    ages = max(48, 2 * int(np.concatenate(changes).max(initial=0)))
    columns = min(len(maps), 4)
    rows = math.ceil(len(maps) / columns)
    with drawing.figure(max(2.8 * columns, 7), 3 * rows + 0.3, Path(path)) as figure:
        for position, (name, decisions) in enumerate(maps, start=1):
            axes = figure.add_subplot(rows, columns, position)
            draw_map(axes, decisions[:, :ages], name)
            if len(decisions) > setup.task.network.sensors[0].battery_capacity:
                axes.set_xlabel("true battery")
        figure.legend(
            handles=legend(*(each for _, each in maps)), loc="outside lower center", ncols=4
        )


def decision_map(agent: Any, env: Any, hour: float = 12.0) -> NDArray[np.int64]:
    """At [level, age − 1]: 1 for a command on request, plus 2 for a command without one.

    Beliefs and the planner's memory are those of a node that has met no request since a delivery
    reported the level, with the clock standing at `hour`. Any other memory is fresh, and any hidden
    mode that is in view is the first.
    """
    setup = take_apart(env)
    task = cast(Task, setup.task)
    sensor, layout = task.network.sensors[0], task.layout
    levels = sensor.battery_capacity + (layout.kind in ("ebsi", "state"))
    checks.size(
        "values in a map",
        levels * sensor.max_age * layout.width,
        MAX_CELLS,
        "plot a smaller scenario",
    )
    request, level, age = np.mgrid[:2, :levels, 1 : sensor.max_age + 1]
    by_level = dict.fromkeys(("inferred", "battery", "reported"), level)
    grid = layout.build(request=request, age=age, hour=hour, **by_level)
    if layout.levels:
        observe, hours = BeliefObserver(task.network, levels, layout), np.full(levels, hour)
        idle = Layout().build(inferred=level[0], age=age[0])
        for column in range(sensor.max_age):
            seen = observe(idle[:, column].copy(), PLAY if column else OPEN, hours)
            grid[:, :, column, 2:] = seen[:, 2:]

    adapter = adapt(agent, setup)
    if isinstance(agent, ReferenceAgent) and isinstance(agent.policy, Planner):
        actions, memory = np.zeros(request.shape), None
        for column in range(sensor.max_age):
            actions[1, :, column] = adapter.actor.agent.predict(grid[1, :, column], memory)[0]
            actions[0, :, column], memory = adapter.actor.agent.predict(grid[0, :, column], memory)
    else:
        actions = decisions_at(adapter, grid.reshape(-1, layout.width), memoryless=False)
    chosen = actions.reshape(request.shape).astype(np.int64)
    return np.asarray(chosen[1] + 2 * chosen[0])


def draw_map(axes: Axes, decisions: NDArray[np.int64], title: str) -> None:
    """One map, with the battery across and the age upwards."""
    levels, ages = decisions.shape
    axes.pcolormesh(
        np.arange(levels + 1) - 0.5,
        np.arange(ages + 1) + 0.5,
        decisions.T,
        cmap=ListedColormap(list(_DECISIONS.values())),
        vmin=-0.5,
        vmax=3.5,
        edgecolors="white",
        linewidth=0.2 if max(levels, ages) <= 64 else 0,
    )
    axes.grid(False)
    axes.set(title=title, xlabel="inferred battery", ylabel="age")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(7, integer=True))


def legend(*maps: NDArray[np.int64]) -> list[Patch]:
    """A key to the decisions that occur in these maps."""
    return [
        Patch(facecolor=color, edgecolor="#999999", label=label)
        for code, (label, color) in enumerate(_DECISIONS.items())
        if any((each == code).any() for each in maps)
    ]
