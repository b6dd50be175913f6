"""A system's decision maps: each agent's action over two fields, with the others held fixed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from eh_aoi_env import checks
from eh_aoi_env.agents import reference_agent
from eh_aoi_env.agents.scoring.compat.layers import Setup
from eh_aoi_env.agents.scoring.compat.probes import decisions
from eh_aoi_env.agents.scoring.evaluation import adapt
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.experiments import drawing
from eh_aoi_env.systems.enumeration import tables_of

MAX_OBSERVATIONS = 200_000


def plot_actions(
    setup: Setup,
    agents: Mapping[str, object],
    path: Path,
    policies: Iterable[str],
    over: Sequence[str],
    at: Mapping[str, float],
) -> None:
    """Draw `agents` and further reference `policies` beside the oracle.

    Args:
        over: The two fields on the axes. By default those with the most values.
        at: Values for the other fields. By default those that leave most to see.
    """
    maps = {name: actions_of(agent, setup) for name, agent in agents.items()}
    for name in dict.fromkeys([*policies, "oracle"]):
        own = baselines_of(setup.task).view_for(name)
        maps[name] = actions_of(reference_agent(name, own), Setup(own))
    fields = list(dict.fromkeys(str(name) for each in maps.values() for name in each.index.names))
    checks.keywords(dict.fromkeys([*over, *at]), fields, "field")
    if len(set(over)) not in (0, 2) or set(over) & set(at):
        raise ValueError("--over takes two different fields, which --at does not fix")

    count = setup.task.num_actions
    colors = ["#EEEEEE", *colormaps["viridis_r"](np.linspace(0.3, 0.9, count - 1))]
    columns = min(len(maps), 4)
    rows = math.ceil(len(maps) / columns)
    with drawing.figure(max(3 * columns, drawing.COLUMN), 3 * rows + 0.3, path) as figure:
        for position, (name, actions) in enumerate(maps.items(), start=1):
            grid, fixed = section(actions, over, at)
            axes = figure.add_subplot(rows, columns, position)
            style = {"cmap": ListedColormap(colors), "vmin": -0.5, "vmax": count - 0.5}
            axes.pcolormesh(grid.columns, grid.index, grid, shading="nearest", **style)  # type: ignore[arg-type]
            where = ", ".join(f"{field} = {value:g}" for field, value in fixed.items())
            axes.set(title=f"{name}\n{where}".strip(), xlabel=grid.columns.name)
            axes.set_ylabel(str(grid.index.name or ""))
            axes.grid(False)
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_major_locator(MaxNLocator(7, integer=True))
        keys = [
            Patch(facecolor=c, edgecolor="#999999", label=f"action {n}")
            for n, c in enumerate(colors)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=min(count, 2 * columns + 1))


def actions_of(agent: object, setup: Setup) -> "pd.Series[float]":
    """The agent's action at each observation that can occur, as if it began an episode."""
    problem = setup.task
    if problem.observation == "belief":
        raise ValueError("a map has no axis for a belief: plot with another observation")
    tables = tables_of(problem.scenario)
    seen = np.unique(tables.whole if problem.is_fully_observed else tables.observed, axis=0)
    checks.size("observations in a map", len(seen), MAX_OBSERVATIONS, "plot a smaller system")
    actions = decisions(adapt(agent, setup), seen.astype(np.float32), memoryless=False)
    return pd.Series(
        np.ravel(actions), pd.MultiIndex.from_arrays(list(seen.T), names=problem.columns)
    )


def section(
    actions: "pd.Series[float]", over: Sequence[str], at: Mapping[str, float]
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The actions over two fields, blank where no state lies, and the other fields' values."""
    table = actions.index.to_frame(index=False)
    by_size = table.nunique().sort_values(ascending=False, kind="stable").index
    free = [name for name in (*over, *by_size) if name in table and name not in at]
    shown, held = list(dict.fromkeys(free))[:2], list(dict.fromkeys(free))[2:]
    fixed = {name: checks.number(name, at[name], -math.inf) for name in at if name in table}
    chosen = pd.Series(actions.to_numpy(), table.index)
    for name, value in fixed.items():
        chosen = chosen[table[name].loc[chosen.index] == np.float32(value)]
    if chosen.empty or not shown:
        raise ValueError(f"no state, or no field to draw, is left at {checks.shown(fixed)}")
    if held:
        groups = chosen.groupby([table[name] for name in held])
        values, chosen = max(groups, key=lambda each: (each[1].nunique() > 1, len(each[1])))
        fixed |= dict(zip(held, np.array(values).ravel().tolist(), strict=True))
    if len(shown) == 1:
        return chosen.set_axis(table[shown[0]].loc[chosen.index]).to_frame(0).T, fixed
    across, up = shown if set(shown) == set(over) else shown[::-1]
    places = pd.MultiIndex.from_frame(table.loc[chosen.index, [up, across]])
    return chosen.set_axis(places).unstack(), fixed
