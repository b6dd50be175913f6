"""Decision maps: what an agent does over two fields, such as the battery and the age."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.agents import ReferenceAgent, reference_agent
from eh_aoi_env.agents.scoring.compat.adapting import adapt
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.agents.scoring.compat.probes import decisions as decisions_at
from eh_aoi_env.arrays import Ints
from eh_aoi_env.baselines import catalog
from eh_aoi_env.baselines.belief_policy import Planner
from eh_aoi_env.baselines.interface import Grid
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.baselines.tabulating import DECISIONS
from eh_aoi_env.experiments import drawing
from eh_aoi_env.files import PathLike

_MORE_COLORS = colormaps["turbo"](0.618 * np.arange(1, 61) % 1)
_COLORS = ListedColormap(["#EEEEEE", "#56B4E9", "#D55E00", "#004C77", *_MORE_COLORS])
_SOLVED_FOR = {catalog.IID_NOTE: " (for i.i.d.)", catalog.PAPER_NOTE: " (for the paper's model)"}


def plot_decisions(
    env: object,
    agents: Mapping[str, Any],
    path: PathLike,
    *,
    policies: Iterable[str] = (),
    hour: float = 12.0,
    over: Sequence[str] = (),
    at: Mapping[str, float] | None = None,
) -> None:
    """Draw `agents` and further reference `policies` beside CN and pbsi-opt, or a system's oracle.

    Args:
        env: One sensor's or system's environment, with the agents' wrappers.
        path: A PNG, PDF or SVG file.
        hour: The time of day, for an observation that shows it.
        over: The two fields on the axes. By default those with the most values.
        at: Values for the other fields. By default those that leave most to see.
    """
    setup, at = take_apart(env), at or {}
    grid, baselines = _grid(setup, hour), baselines_of(setup.task)
    maps = [(name + grid.caption, grid, _decided(agents[name], setup, grid)) for name in agents]
    for name in dict.fromkeys([*policies, *grid.references]):
        own = _grid(view := baselines.view_for(name), hour)
        agent = reference_agent(name, view)
        notes = "".join(_SOLVED_FOR.get(note, "") for note in agent.notes)
        maps.append((name + own.caption + notes, own, _decided(agent, view, own)))
    checks.keywords([*over, *at], {name: 0 for _, own, _ in maps for name in own.fields}, "field")
    if len(set(over)) not in (0, 2) or set(over) & set(at):
        raise ValueError("--over takes two different fields, which --at does not fix")
    tables, places = zip(*(section(*each[1:], over, at) for each in maps), strict=True)

    # Leave out the high rows in which no decision of the first case changes any more.
    changes = [np.diff(each % setup.task.num_actions, axis=0).any(axis=1) for each in tables]
    height = max(48, 2 * np.concatenate([*map(np.flatnonzero, changes)]).max(initial=0))
    columns = min(len(maps), 4)
    rows = math.ceil(len(maps) / columns)
    with drawing.figure(max(2.8 * columns, 7), 3 * rows + 0.3, Path(path)) as figure:
        for index, (name, _, _) in enumerate(maps):
            axes = figure.add_subplot(rows, columns, index + 1)
            _draw(axes, tables[index].iloc[:height], f"{name}\n{places[index]}".strip())
        keys = legend(*tables, labels=grid.labels)
        figure.legend(handles=keys, loc="outside lower center", ncols=4)


def decision_map(agent: object, env: object, hour: float = 12.0) -> Ints:
    """At [level, age − 1]: 1 for a command on request, plus 2 for a command without one.

    Beliefs and the planner's memory are those of a node that has met no request since a delivery
    reported the level, with the clock standing at `hour`. Any other memory is fresh, and any hidden
    mode that is in view is the first. For a system it is the action at each distinct observation.
    """
    return _decided(agent, env, _grid(env, hour))


def _grid(env: object, hour: float) -> Grid:
    problem, hour = take_apart(env).task, checks.number("hour", hour, 0, 24)
    if problem.is_network:
        raise ValueError("decision maps are for a single sensor, not for a network")
    return baselines_of(problem).grid(hour)


def _decided(agent: object, env: object, grid: Grid) -> Ints:
    adapter, seen = adapt(agent, take_apart(env)), grid.observations
    if isinstance(agent, ReferenceAgent) and isinstance(agent.policy, Planner):
        actions, memory = np.zeros(seen.shape[:-1]), None
        for age in range(seen.shape[2]):
            actions[0, :, age] = adapter.actor.agent.predict(seen[0, :, age], memory)[0]
            actions[1, :, age], memory = adapter.actor.agent.predict(seen[1, :, age], memory)
    else:
        actions = decisions_at(adapter, seen.reshape(-1, seen.shape[-1]), memoryless=False)
    digits = actions.reshape(seen.shape[:-1]).astype(np.int64)
    return np.tensordot(adapter.problem.num_actions ** np.arange(len(seen)), digits, 1)


def section(
    grid: Grid, decisions: Ints, over: Sequence[str], at: Mapping[str, float]
) -> tuple[pd.DataFrame, str]:
    """The decisions over two fields, blank where no cell lies, and the other fields' values."""
    cells = pd.DataFrame(grid.fields)
    fixed = {name: checks.number(name, at[name], -math.inf) for name in at if name in cells}
    sizes = cells.nunique().drop(list(fixed))
    largest = sizes.index[sizes.rank(method="first", ascending=False) <= 2][::-1]
    free = list(dict.fromkeys(name for name in (*over, *largest, *sizes.index) if name in sizes))
    cells["the decision"], cells[""] = decisions.ravel(), 0  # One field is drawn as a single row.
    cells = cells[(cells[list(fixed)] == np.array([*fixed.values()], np.float32)).all(axis=1)]
    if cells.empty or not free:
        raise ValueError(f"no state, or no field to draw, is left at {checks.shown(fixed)}")
    if held := free[2:]:
        groups = (group for _, group in cells.groupby(held))
        cells = max(groups, key=lambda g: (g["the decision"].nunique() > 1, len(g)))
        fixed |= {name: cells[name].iloc[0] for name in held}
    table = cells.pivot(columns=free[0], index=[*free, ""][1], values="the decision")
    return table, ", ".join(f"{name} = {value:g}" for name, value in fixed.items())


def draw_map(axes: Axes, decisions: Ints, title: str) -> None:
    """One `decision_map`, with the battery across and the age upwards."""
    table = pd.DataFrame(decisions.T, range(1, decisions.shape[1] + 1))
    _draw(axes, table.rename_axis(index="age", columns="inferred battery"), title)


def _draw(axes: Axes, table: pd.DataFrame, title: str) -> None:
    edges = []
    for axis, values in ((axes.xaxis, table.columns), (axes.yaxis, table.index)):
        axis.set(label_text=values.name, major_locator=MaxNLocator(7, integer=True, min_n_ticks=1))
        half = np.diff(values).min(initial=1) / 2
        edges.append(np.append(values - half, values[-1] + half))
    width = 0.2 if max(table.shape) <= 64 else 0
    axes.pcolormesh(*edges, table, cmap=_COLORS, vmin=-0.5, vmax=63.5, ec="white", lw=width)
    axes.grid(False)
    axes.set_title(title)


def legend(*maps: ArrayLike, labels: Sequence[str] = DECISIONS) -> list[Patch]:
    """A key to the decisions that occur in these maps."""
    return [
        Patch(facecolor=_COLORS(code), edgecolor="#999999", label=label)
        for code, label in enumerate(labels)
        if any((np.asarray(each) == code).any() for each in maps)
    ]
