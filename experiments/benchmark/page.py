"""The benchmark's report: one HTML page that needs no other file, CSV, LaTeX and figures."""

import base64
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import jinja2

from eh_aoi_env import files
from eh_aoi_env.experiments.benchmark import figures, tables
from eh_aoi_env.experiments.benchmark.standings import Standings
from eh_aoi_env.experiments.benchmark.suite import SuiteTask
from eh_aoi_env.experiments.benchmark.tables import Table
from eh_aoi_env.version import __version__

PAGE_FILE = "report.html"


def file_names(tasks: Iterable[SuiteTask]) -> list[str]:
    """The files of a report on these tasks."""
    stems = ["iqm", "profiles", *(f"curve-{task.name}" for task in tasks)]
    pictures = [f"figures/{stem}.{kind}" for stem in stems for kind in ("svg", "pdf")]
    return [PAGE_FILE, "runs.csv", "summary.csv", "table.tex", "scores.tex", *pictures]


def write_report(standings: Standings, folder: Path) -> None:
    """Write every file of the report."""
    files.write_csv(folder / "runs.csv", standings.run_rows())
    files.write_csv(folder / "summary.csv", standings.summary_rows())
    files.write_text(folder / "table.tex", tables.headline(standings)[0].to_latex())
    files.write_text(folder / "scores.tex", tables.scores(standings).to_latex())

    def picture(name: str, draw: Callable[[list[Path]], None]) -> str:
        paths = [folder / "figures" / f"{name}.{kind}" for kind in ("svg", "pdf")]
        draw(paths)
        return "data:image/svg+xml;base64," + base64.b64encode(paths[0].read_bytes()).decode()

    curves = {
        task.name: picture(f"curve-{task.name}", partial(figures.draw_curves, standings, task))
        for task in standings.tasks
    }
    source = Path(__file__).with_name("page.html").read_text(encoding="utf-8")
    template = jinja2.Template(source, autoescape=True, undefined=jinja2.StrictUndefined)
    page = template.render(
        standings=standings,
        tables=tables,
        version=__version__,
        means=picture("iqm", partial(figures.draw_means, standings)),
        profiles=picture("profiles", partial(figures.draw_profiles, standings)),
        curves=curves,
        learners=_learners(standings),
        remarks=_remarks(standings),
    )
    files.write_text(folder / PAGE_FILE, page)


def _learners(standings: Standings) -> Table:
    rows = []
    for each in standings.learners:
        assert each.results is not None
        runs = [run for own in each.on.values() for run in own.runs]
        budget = sum(own.references.entry.steps * len(own.runs) for own in each.on.values())
        rows.append(
            [
                each.label,
                str(each.results.learner),
                str(each.results.versions.get("eh-aoi-env", "")),
                str(each.results.seeds),
                f"{each.every('failed').sum()} of {len(runs)}",
                f"{sum(run.steps for run in runs) / budget:.0%}",
                f"{sum(run.cpu_seconds for run in runs) / 60:,.1f}",
            ]
        )
    headings = ["learner", "code", "release", "seeds", "failed", "budget spent", "CPU minutes"]
    return Table(headings, rows, [])


def _remarks(standings: Standings) -> list[tuple[str, str, bool]]:
    """Each failure and note once: where it arose, its text, and whether it is a failure."""
    places: dict[tuple[str, str, bool], dict[str, list[str]]] = {}
    for each in standings.learners:
        for task, standing in each.on.items():
            for run in standing.runs:
                for text in [run.error] if run.error else run.notes:
                    own = places.setdefault((each.label, text, bool(run.error)), {})
                    own.setdefault(task, []).append(str(run.seed))
    remarks = []
    for (label, text, is_failure), tasks in places.items():
        where = ", ".join(f"{task} (seed {', '.join(seeds)})" for task, seeds in tasks.items())
        remarks.append((f"{label} on {where}", text, is_failure))
    return sorted(remarks, key=lambda remark: not remark[2])
