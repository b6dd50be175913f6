"""The paper's figures, with our policies and bounds added."""

from collections.abc import Callable, Sequence
from pathlib import Path

from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter, StrMethodFormatter

from eh_aoi_env.experiments import decision_maps, drawing
from eh_aoi_env.experiments.paper.results import (
    NETWORK_POLICIES,
    PANELS,
    SETTINGS,
    SINGLE_POLICIES,
    Row,
    column,
)

Draw = Callable[[list[Row], Sequence[Path]], None]
_RATES = {"a": "λ = 0.12", "b": "λ = 0.24", "c": "λ = 0.12, 0.18, 0.24, 0.3"}


def draw_structure(rows: list[Row], paths: Sequence[Path]) -> None:
    """CN's decisions in four scenarios."""
    with drawing.figure(9.5, 3, *paths) as figure:
        for axes, (panel, s) in zip(figure.subplots(1, 4), PANELS.items(), strict=True):
            actions = column(rows, "action", panel=panel).reshape(s.battery_capacity, s.max_age)
            title = f"({panel}) λ = {s.energy_rate}, η = {s.request_prob}, ξ = {s.success_prob}"
            decision_maps.draw_map(axes, actions, title)
        figure.legend(handles=decision_maps.legend(actions), loc="outside lower center", ncols=2)


def draw_gaps(rows: list[Row], paths: Sequence[Path]) -> None:
    """The additive and multiplicative gaps to Θ, for each channel."""
    channels = list(dict.fromkeys(column(rows, "success_prob")))
    measures = {
        "additive_gap": "additive gap to Θ",
        "multiplicative_gap": "multiplicative gap to Θ",
    }
    with drawing.figure(9.5, 5.6, *paths) as figure:
        grid = figure.subplots(2, len(channels), sharex=True)
        for line, (measure, label) in zip(grid, measures.items(), strict=True):
            for axes, success_prob in zip(line, channels, strict=True):
                rates = column(rows, "energy_rate", success_prob=success_prob, policy="cn")
                for name in SINGLE_POLICIES:
                    values = column(rows, measure, success_prob=success_prob, policy=name)
                    size = 6 if name == "no" else 3.2  # NO lies under pBSI-Opt at ξ = 1.
                    axes.plot(rates, values, markersize=size, **drawing.style_of(name))
                bound = column(rows, measure, success_prob=success_prob, policy="pbsi-bound")
                axes.plot(rates, bound, "k:", label="pBSI bound")
                axes.set(title=f"ξ = {success_prob:g}", ylim=(0, None))
                if measure == "multiplicative_gap":
                    axes.set(title="", xlabel="energy rate λ")
                    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
            line[0].set_ylabel(label)
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)


def draw_networks(rows: list[Row], paths: Sequence[Path]) -> None:
    """The cost per sensor against the update ratio. The intervals are thinner than the lines."""
    with drawing.figure(9.5, 3.6, *paths) as figure:
        for axes, panel in zip(figure.subplots(1, 3, sharey=True), SETTINGS, strict=True):
            ratios = column(rows, "update_ratio", panel=panel, policy="bound")
            for name in NETWORK_POLICIES:
                costs = column(rows, "cost_per_sensor", panel=panel, policy=name)
                axes.plot(ratios, costs, zorder=2 + (name == "wugc-cn"), **drawing.style_of(name))
            bound = column(rows, "cost_per_sensor", panel=panel, policy="bound")
            axes.plot(ratios, bound, "k:", label="lower bound", zorder=4)
            free = column(rows, "cost_per_sensor", panel=panel, policy="unconstrained")[0]
            axes.axhline(free, color="#777777", linestyle="--", label="CN, unconstrained", zorder=1)
            axes.set(xscale="log", yscale="log", xlabel="update ratio K₀/K")
            axes.set_title(f"({panel}) {_RATES[panel]}")
            for axis, marks in ((axes.xaxis, (1, 2, 5)), (axes.yaxis, (1, 1.5, 2, 3, 5, 7))):
                axis.set_major_locator(LogLocator(subs=marks))
                axis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axis.set_minor_formatter(NullFormatter())
        figure.axes[0].set_ylabel("cost per sensor")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=6)
