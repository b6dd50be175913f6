"""A comparison as a table for the terminal."""

from typing import TYPE_CHECKING

from rich import box
from rich.console import Group
from rich.table import Table
from rich.text import Text

from eh_aoi_env.scenario import Scenario

if TYPE_CHECKING:
    from eh_aoi_env.agents.scoring.comparison import Comparison


def table_view(comparison: "Comparison") -> Group:
    """The table and its footnotes. Names are shown as they are, never read as markup."""
    reports = comparison.values()
    digits = 4 if max((report.cost for report in reports), default=0) < 100 else 1
    has_bounds = any(report.bound is not None for report in reports)
    has_drops = any(report.dropped_rate for report in reports)

    def estimate(value: float | None, ci95: float | None, sign: str = "") -> str:
        if value is None:
            return ""
        return f"{value:{sign}.{digits}f}" + (f" ±{ci95:.{digits}f}" if ci95 else "")

    columns = {
        "cost": [estimate(report.cost, report.ci95) for report in reports],
        f"vs {comparison.yardstick}": comparison.yardstick
        and [estimate(report.difference, report.difference_ci95, "+") for report in reports],
        "gap": has_bounds and ["" if r.gap is None else f"{r.gap:.2%}" for r in reports],
        "commands": [f"{report.command_rate:.3f}" for report in reports],
        "wasted": [f"{report.wasted_rate:.3f}" for report in reports],
        "overflow": [f"{report.overflow_rate:.3f}" for report in reports],
        "dropped": has_drops and [f"{report.dropped_rate:.3f}" for report in reports],
    }
    shown = {heading: cells for heading, cells in columns.items() if isinstance(cells, list)}
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    table.add_column("policy", overflow="fold")
    for heading in shown:
        table.add_column(heading, justify="right", overflow="fold")
    for (name, report), *cells in zip(comparison.items(), *shown.values(), strict=True):
        table.add_row(Text(str(name) + "*" * report.privileged), *cells)
    return Group(table, *(Text(line) for line in ["", *_footnotes(comparison, digits)]))


def _footnotes(comparison: "Comparison", digits: int) -> list[str]:
    reports = comparison.values()
    task = comparison.task
    harvest = sum(sensor.mean_harvest for sensor in task.network.sensors)
    scenario = "The default sensor" if task.scenario == Scenario() else repr(task.scenario)
    lines = [
        f"{scenario}, which harvests {harvest:.4g} units a slot, with {task.layout}.",
        "Long-run averages per slot. Wasted commands brought no delivery.",
    ]
    simulated = [report for report in reports if not report.exact]
    if simulated:
        episodes, slots = simulated[0].episodes, simulated[0].slots
        lines.append(
            f"± is a 95% interval from {episodes} episodes of {slots:,} slots. "
            "Differences are paired."
        )
    if len(simulated) < len(reports):
        lines.append("Costs without ± are exact." if simulated else "Every figure is exact.")

    bounds = sorted({report.bound for report in reports if report.bound is not None}, reverse=True)
    if bounds:
        line = f"Gaps are to the proven lower bound {bounds[0]:.{digits}f}"
        lines.append(
            line + "".join(f" ({b:.{digits}f} with the true battery)" for b in bounds[1:]) + "."
        )
    elif not comparison.task.scenario.is_iid:
        lines.append("There is no proven bound, because the processes are not i.i.d.")
    if comparison.theta is not None:
        lines.append(f"The paper's bound Θ is {comparison.theta:.{digits}f}.")
    if any(report.privileged for report in reports):
        lines.append("* Privileged: it sees more than this environment's observation shows.")

    names_by_note: dict[str, list[str]] = {}
    for name, report in comparison.items():
        for note in report.notes:
            names_by_note.setdefault(note, []).append(str(name))
    lines += [f"{', '.join(names)}: {note}." for note, names in names_by_note.items()]
    return lines + [f"{name} is left out: {why}." for name, why in comparison.skipped.items()]
