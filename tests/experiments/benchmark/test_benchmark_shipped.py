"""The results that come with the package are whole, and today's code still gives them."""

from pathlib import Path

import pytest

from eh_aoi_env.experiments.benchmark import reference_jobs, run_benchmark, tables
from eh_aoi_env.experiments.benchmark.jobs import ReferenceJob
from eh_aoi_env.experiments.benchmark.results import shipped_references, shipped_results
from eh_aoi_env.experiments.benchmark.standings import Standings
from eh_aoi_env.experiments.benchmark.suite import SUITES

ROOT = Path(__file__).parents[3]


def shipped(suite, quick, seeds):
    entries = [each.quick() if quick else each for each in SUITES[suite].values()]
    learners, references = shipped_results(suite, quick), shipped_references(suite, quick)
    return Standings(entries, learners, references, seeds, quick)


@pytest.mark.parametrize("suite", SUITES)
@pytest.mark.parametrize(("quick", "seeds"), [(True, 2), (False, 5)])
def test_a_report_needs_no_reference_that_is_not_shipped(suite, quick, seeds):
    wanted = reference_jobs(list(SUITES[suite].values()), seeds)
    assert {(x.task, x.seed, x.policy) for x in shipped_references(suite, quick)} == {
        (job.entry.name, job.seed, job.agent) for job in wanted
    }
    standings = shipped(suite, quick, seeds)
    assert all(row["error"] is None for row in standings.run_rows())
    assert all(each.scores.max() <= 1 for each in standings.baseline.on.values())


@pytest.mark.usefixtures("blank_figures")
@pytest.mark.parametrize(("quick", "seeds"), [(True, 2), (False, 5)])
def test_the_first_suites_results_cover_it_and_make_a_report_with_no_training(
    tmp_path, quick, seeds
):
    assert [each.label for each in shipped(1, quick, seeds).learners] == ["ppo-twins", "ppo†"]
    runs = run_benchmark(None, tmp_path, quick=quick, suite=1).to_frame()
    assert len(runs) == 2 * len(SUITES[1]) * seeds
    assert runs["error"].isna().all()
    assert not list(tmp_path.glob("cells/*"))
    assert runs.loc["ppo (shipped)"]["privileged"].all()
    assert not runs.loc["ppo-twins (shipped)"]["privileged"].any()


def test_the_first_suite_gives_the_figures_that_were_released():
    *rows, iqm = tables.gaps(shipped(1, False, 5)).rows
    assert [rows[0][1], rows[4][1], iqm[1]] == ["0.57% ±0.55%", "9.92% ±0.43%", "2.78% ±0.22%"]
    assert [rows[6][-1], iqm[-1]] == ["2.84% ±0.31% (planner)", "1.05% ±0.13%"]


def test_the_manual_has_the_shipped_results_and_the_learner_that_made_them():
    manual, standings = (ROOT / "docs/benchmark.md").read_text("utf-8"), shipped(2, False, 5)
    assert not shipped_results(2, quick=True)
    assert {each.results.seeds for each in standings.learners} == {5}
    for table in tables.headline(standings):
        assert table.to_markdown() in manual
    assert (ROOT / "benchmarks/learners/ppo.py").read_text().split("\n\n", 1)[1] in manual


IID = ("saving", "anticipation", "deadline")


@pytest.mark.parametrize(
    ("suite", "quick", "name"),
    [(1, True, name) for name in (*IID, "bursts", "daylight")]
    + [(1, False, name) for name in IID]
    + [(2, True, name) for name in (*IID, "scale", "resending", "rationing")],
)
def test_the_references_are_those_that_we_compute(suite, quick, name, tmp_path):
    """After a change to a solver, benchmarks/ship.py renews those of the newest suite."""
    entry = SUITES[suite][name].quick() if quick else SUITES[suite][name]
    rows = [x for x in shipped_references(suite, quick) if (x.task, x.seed) == (name, 1)]
    assert tuple(each.policy for each in rows) == entry.references
    for row in rows:
        found = ReferenceJob(row.policy, entry, 1, {}).compute(tmp_path)["report"]
        assert found["cost"] == pytest.approx(row.cost, rel=1e-6)
        if suite == 1 and name in IID:
            assert found["bound"] == pytest.approx(row.bound, rel=1e-6)
        elif suite == 1:  # Its bounds stay as they were released, and today's may be tighter.
            (new,) = (x for x in shipped_references(2, False) if (x.task, x.seed) == (name, None))
            assert row.bound * (1 - 1e-6) <= found["bound"] == pytest.approx(new.bound, rel=1e-6)


@pytest.mark.parametrize("name", [*IID, "resending", "rationing"])
def test_the_exact_long_run_costs_are_those_that_we_compute(name, tmp_path):
    (row,) = (x for x in shipped_references(2, False) if (x.task, x.seed) == (name, None))
    found = ReferenceJob(row.policy, SUITES[2][name], None, {}).compute(tmp_path)["report"]
    assert (found["cost"], found["bound"]) == pytest.approx((row.cost, row.bound), rel=1e-6)
