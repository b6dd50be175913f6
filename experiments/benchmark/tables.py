"""The standings as tables of text, and those as LaTeX."""

import math

from eh_aoi_env import markup
from eh_aoi_env.experiments.benchmark.aggregates import Interval
from eh_aoi_env.experiments.benchmark.standings import Entrant, Standing, Standings
from eh_aoi_env.experiments.drawing import label_of

_LATEX_SPACING = (
    r"\scriptsize\renewcommand{\arraystretch}{0.9}\setlength{\tabcolsep}{2.5pt}"
    r"\setlength{\aboverulesep}{1pt}\setlength{\belowrulesep}{1pt}"
)
_LATEX_SIGNS = {
    r"\dag{}": r"$^\dag$",
    "‡": r"$^\ddag$",
    "§": r"$^\S$",
    "≥": r"$\geq$",
    r" $\pm$ ": r"$\pm$",
}


class Table(markup.Table):
    """A table with sections, and with the benchmark's signs."""

    def to_markdown(self) -> str:
        """The table for the manual, without its notes. Its cells are not escaped."""
        rows = [
            [f"**{row[0]}**" if number in self.sections else row[0].replace("*", r"\*"), *row[1:]]
            for number, row in enumerate(self.rows)
        ]
        rule = ["---", *["--:"] * (len(self.headings) - 1)]
        return "".join(f"| {' | '.join(row)} |\n" for row in (self.headings, rule, *rows))

    def to_latex(self) -> str:
        """The table for the booktabs package, in type that is small enough for an IEEE column."""
        lines = super().to_latex().splitlines()
        first = lines.index(r"\midrule") + 1
        for row in self.sections:
            name, _, rest = lines[first + row].partition(" & ")
            lines[first + row] = r"\midrule " * bool(row) + rf"\textbf{{{name}}} & {rest}"
        text = "\n".join(lines).replace(r"\footnotesize", r"\raggedright")
        for sign, raised in _LATEX_SIGNS.items():
            text = text.replace(sign, raised)
        return f"{{{_LATEX_SPACING}%\n{text}}}\n"


def headline(standings: Standings) -> list[Table]:
    """What the command prints. The first is the table for a paper."""
    return [by_task(standings), scores(standings)] if standings.is_paired else [gaps(standings)]


def by_task(standings: Standings) -> Table:
    """Under each task and its bound, a row for each agent, with the cheapest first."""
    rows: list[list[str]] = []
    sections = []
    for task, references in standings.references.items():
        sections.append(len(rows))
        rows.append([task, f"≥ {_number(references.bound)}", "", "", ""])
        present = [each for each in standings.entrants[::-1] if task in each.on]
        for each in sorted(present, key=lambda each: each.on[task].costs.mean()):
            rows.append(_task_row(standings, each, each.on[task]))
    notes = [
        f"{standings.title}: means over the seeds, with 95% intervals. The difference from CN (or "
        "WUGC-CN) and the excess over the best reference (*) are paired on common random numbers. "
        "The gap is to the lower bound (≥). ×3 stands for three times the cost."
    ]
    if any(own.overuse.any() for each in standings.learners for own in each.on.values()):
        notes.append("A cost includes a charge for any commands beyond a task's budget.")
    headings = ["", "cost", "less CN's", "excess, %", "gap, %"]
    return Table(headings, rows, notes + _notes(standings), tuple(sections))


def scores(standings: Standings) -> Table:
    """A row for each agent's scores over its tasks. Those that ran the most come first."""
    ranked = sorted(standings.entrants, key=lambda x: (-len(x.on), -x.scores["mean"].value))
    rows = [
        [
            each.label,
            str(len(each.on)),
            *(_number(each.scores[name], 3) for name in ("mean", "IQM")),
            f"{each.scores['worst'].value:.3f} {each.worst_task}",
        ]
        for each in ranked
        if each is not standings.reference
    ]
    note = (
        "A score is the best reference's cost over the agent's, and 0 for a failed run. IQM is the "
        "interquartile mean of the runs. Compare only agents that ran the same tasks."
    )
    return Table(["score", "tasks", "mean", "IQM", "worst task"], rows, [note, *_notes(standings)])


def gaps(standings: Standings) -> Table:
    """Suite 1's table: a row of gaps for each task, and one for their interquartile mean."""
    entrants, rows = standings.entrants, []
    for task in standings.tasks:
        cells = [_gap(each.on[task.name]) if task.name in each.on else "" for each in entrants]
        rows.append([task.name, *cells[:-1], f"{cells[-1]} ({task.references[0]})"])
    rows.append(["IQM", *(str(x.iqm) if len(x.on) == len(rows) else "" for x in entrants)])
    notes = [
        f"{standings.title}: gaps to the lower bound, as means over the seeds with 95% intervals.",
        f"IQM is the interquartile mean of the runs of these {len(standings.tasks)} tasks.",
    ]
    return Table(["task", *(each.label for each in entrants)], rows, notes + _notes(standings))


def _task_row(standings: Standings, entrant: Entrant, own: Standing) -> list[str]:
    policies, means = own.references.entry.references, own.means()
    label = entrant.label
    if entrant.results is None:
        label = (
            label_of(policies[0]) + "*" if entrant is standings.reference else label_of(policies[1])
        )
    if own.failed.all():
        return [label, "failed", "", "", ""]
    has_difference = "difference" in means and entrant is not standings.baseline
    return [
        label + f" ({own.failed.sum()} failed)" * bool(own.failed.any()),
        _number(means["cost"]),
        _number(means["difference"], sign="+") if has_difference else "",
        "" if entrant is standings.reference else _percent(means["excess"]),
        _percent(means["gap"]),
    ]


def _gap(own: Standing) -> str:
    if own.failed.all():
        return "failed"
    return f"{own.means()['gap']}" + f" ({own.failed.sum()} failed)" * bool(own.failed.any())


def _number(estimate: Interval, most_decimals: int = 12, sign: str = "") -> str:
    """Four significant digits at most, and none beyond the interval's first, or second under 3."""
    value, ci95 = estimate.value, round(estimate.ci95 or 0.0, 10)
    places = [-math.floor(math.log10(size)) for size in (abs(value) / 1000, ci95 / 3) if size]
    decimals = max(min([most_decimals, *places] if places else [0]), 0)
    text = f"{value:{sign}z.{decimals}f}".replace("-", "−")
    return text + f" ± {ci95:.{decimals}f}" * bool(round(ci95, decimals))


def _percent(share: Interval) -> str:
    """In percent, or as a multiple from 100% on, where a small divisor makes digits meaningless."""
    if share.value >= 1:
        return f"×{float(f'{1 + share.value:.2g}'):g}"
    return _number(Interval(100 * share.value, 100 * (share.ci95 or 0.0)), 2)


def _notes(standings: Standings) -> list[str]:
    notes = [
        f"{each.label} used {' and '.join(each.privileged)} in training."
        for each in standings.learners
        if each.privileged
    ]
    if any(each.every("failed").any() for each in standings.learners):
        notes.append("A failed run is given the cost of never commanding.")
    return notes
