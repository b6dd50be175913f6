"""The results that come with the package are whole, and today's code still gives them."""

import pytest

from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.experiments.benchmark import run_benchmark
from eh_aoi_env.experiments.benchmark.results import shipped_references, shipped_results
from eh_aoi_env.experiments.benchmark.suite import TASKS


@pytest.mark.parametrize(("quick", "seeds"), [(True, 2), (False, 5)])
def test_they_cover_the_suite_and_make_a_report_with_no_training(tmp_path, quick, seeds):
    assert [each.name for each in shipped_results(quick)] == ["ppo-twins", "ppo"]
    runs = run_benchmark(None, tmp_path, quick=quick).to_frame()
    assert len(runs) == 2 * len(TASKS) * seeds
    assert runs["error"].isna().all()
    assert not list(tmp_path.glob("cells/*"))
    assert runs.loc["ppo (shipped)"]["privileged"].all()
    assert not runs.loc["ppo-twins (shipped)"]["privileged"].any()


@pytest.mark.parametrize(
    ("quick", "name"),
    [(True, name) for name in ("saving", "anticipation", "deadline", "bursts", "daylight")]
    + [(False, name) for name in ("saving", "anticipation", "deadline")],
)
def test_the_references_are_those_that_we_compute(quick, name):
    """After a change to a solver, benchmarks/ship.py renews them."""
    entry = TASKS[name].quick() if quick else TASKS[name]
    rows = [each for each in shipped_references(quick) if (each.task, each.seed) == (name, 1)]
    assert tuple(each.policy for each in rows) == entry.references
    for row in rows:
        report = evaluate(reference_agent(row.policy, entry.task), entry.task, **entry.scoring(1))
        assert (report.cost, report.bound) == pytest.approx((row.cost, row.bound), rel=1e-6)
