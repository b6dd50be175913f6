"""A comparison as a table: its cells and notes, which serve the terminal, LaTeX and HTML alike."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

from eh_aoi_env import markup
from eh_aoi_env.agents.scoring.report import Report, decimals
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.problem import Problem

if TYPE_CHECKING:
    from rich.console import Group

# A rule under the headings, in characters that every console can print.
_RULED = "    \n    \n -- \n" + "    \n" * 5


def cells(
    task: Problem,
    results: Mapping[str, Report],
    baseline: str | None,
    skipped: Mapping[str, str],
) -> markup.Table:
    """The table of these results."""
    reports = list(results.values())
    costs = [report.cost for report in reports if report.cost] or [0.0]
    digits = decimals(min(costs)) if max(costs) < 100 else 1

    def estimate(value: float | None, ci95: float | None, sign: str = "") -> str:
        if value is None:
            return ""
        return f"{value:{sign}.{digits}f}" + (f" ±{ci95:.{digits}f}" if ci95 else "")

    def column(field: str, form: str) -> list[str]:
        values = (getattr(report, field) for report in reports)
        return ["" if each is None or math.isnan(each) else f"{each:{form}}" for each in values]

    columns = {
        "policy": [marked(name, report) for name, report in results.items()],
        "cost": [estimate(report.cost, report.ci95) for report in reports],
        f"vs {baseline}": [estimate(r.difference, r.difference_ci95, "+") for r in reports],
        "gap": [
            gap + (f" ±{report.gap_ci95:.2%}" if report.gap_ci95 else "")
            for gap, report in zip(column("gap", ".2%"), reports, strict=True)
        ],
        "age": column("mean_age", ".2f"),
        "commands": column("command_rate", ".3f"),
        "wasted": column("wasted_rate", ".3f"),
        "overflow": column("overflow_rate", ".3f"),
        "dropped": column("dropped_rate", ".3f") * any(r.dropped_rate > 0 for r in reports),
    }
    shown = {heading: own for heading, own in columns.items() if any(own) or heading == "policy"}
    notes = []
    if any(report.privileged for report in reports):
        notes.append("* Privileged: it sees more than this environment's observation shows.")
    notes += [baselines_of(task).describe(), _about_costs(reports, baseline)]
    notes += _about_bounds(results, digits)
    notes += _about_rows(results) + [f"{name} is left out: {why}." for name, why in skipped.items()]
    return markup.Table(
        list(shown), [list(row) for row in zip(*shown.values(), strict=True)], notes
    )


def marked(name: object, report: Report) -> str:
    """A name, with the marks of privilege."""
    return str(name) + "*" * report.privileged + "†" * bool(report.privileged_training)


def for_terminal(table: markup.Table) -> "Group":
    """The table and its notes. Names are shown as they are, never read as markup."""
    from rich import box
    from rich.console import Group
    from rich.table import Table
    from rich.text import Text

    def text(line: str) -> Text:
        return Text("".join(each if each.isprintable() else " " for each in line))

    drawn = Table(
        box=box.Box(_RULED, ascii=True), show_edge=False, pad_edge=False, collapse_padding=True
    )
    for position, heading in enumerate(table.headings):
        drawn.add_column(heading, justify="right" if position else "left", overflow="fold")
    for row in table.rows:
        drawn.add_row(*map(text, row))
    return Group(drawn, *map(text, ["", *table.notes]))


def _about_costs(reports: list[Report], baseline: str | None) -> str:
    simulated = next((report for report in reports if not report.exact), None)
    if simulated is None:
        return "Costs are exact."
    line = f"± is a 95% interval, from {simulated.episodes} episodes of {simulated.slots:,} slots."
    return line + " Differences use common random numbers." * bool(baseline)


def _about_bounds(results: Mapping[str, Report], digits: int) -> list[str]:
    names: dict[tuple[float, float], list[str]] = {}
    for name, report in results.items():
        if report.bound is not None:
            names.setdefault((report.bound, report.bound_ci95), []).append(str(name))
    if not names:
        return []

    def shown(bound: tuple[float, float]) -> str:
        return f"{bound[0]:.{digits}f}" + (f" ±{bound[1]:.{digits}f}" if bound[1] else "")

    usual, *others = sorted(names, key=lambda bound: (len(names[bound]), bound), reverse=True)
    exceptions = "; ".join(f"{shown(bound)} for {', '.join(names[bound])}" for bound in others)
    return [f"The lower bound is {shown(usual)}" + f" ({exceptions})" * bool(others) + "."]


def _about_rows(results: Mapping[str, Report]) -> list[str]:
    names: dict[str, list[str]] = {}
    lines = []
    for name, report in results.items():
        for note in report.notes:
            names.setdefault(note, []).append(str(name))
        if report.privileged_training:
            lines.append(f"† {name} had privileged training: {report.privileged_training}.")
    for note, own in names.items():
        lines.append(f"{'All' if len(own) == len(results) > 1 else ', '.join(own)}: {note}.")
    return lines
