"""Suite 2's scores: paired with the best reference, hard to game, and fit to print."""

import csv
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.experiments import drawing
from eh_aoi_env.experiments.benchmark import (
    aggregates,
    figures,
    reference_jobs,
    run_benchmark,
    tables,
)
from eh_aoi_env.experiments.benchmark.jobs import LearnerJob
from eh_aoi_env.experiments.benchmark.results import (
    Reference,
    Results,
    Trial,
    shipped_references,
    shipped_results,
    suite_in,
)
from eh_aoi_env.experiments.benchmark.standings import Standings
from eh_aoi_env.experiments.benchmark.suite import MAX_SEEDS, SUITES
from eh_aoi_env.experiments.jobs.job import digest_of

TASKS = SUITES[2]


class Plain:
    """Hides what an agent is, so that no shortcut can score it."""

    def __init__(self, agent):
        self.agent = agent

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return self.agent.predict(observations, state, episode_start)


def standings_of(entries, runs, references=None):
    results = Results("mine", "lab:mine", False, {}, runs, suite=2)
    references = references or shipped_references(2, False)
    return Standings(entries, [results], references, results.seeds, False)


def scored(learner, entry, tmp_path, monkeypatch):
    """The standing of one run, through the job that the command would run."""
    monkeypatch.setattr("eh_aoi_env.experiments.benchmark.jobs.function_of", lambda name: learner)
    found = LearnerJob("lab:mine", entry, 0, {}).compute(tmp_path)
    kept = {key: found["report"][key] for key in ("cost", "ci95", "command_rate")}
    run = Trial(entry.name, 0, privileged=found["privileged"], **kept)
    references = []
    for job in reference_jobs([entry], seeds=1):
        report = job.compute(tmp_path)["report"]
        del report["notes"]
        references.append(Reference(entry.name, job.seed, job.agent, **report))
    return standings_of([entry], [run], references=references)


def test_the_suite_is_frozen():
    """If this fails, published scores would no longer compare: add a suite."""
    frozen = [
        (x.task.to_dict(), x.steps, x.scoring(0), x.checkpoint_scoring(0), x.overuse_price)
        for full in TASKS.values()
        for x in (full, full.quick())
    ]
    assert digest_of(frozen) == "9a7123c42ed45ff1f013921ad6c67a05"
    assert [x.task for x in TASKS.values()][:8] == [x.task for x in SUITES[1].values()]


@pytest.mark.parametrize("name", ["saving", "deadline", "scale", "resending", "rationing"])
def test_the_best_reference_as_a_learner_has_no_excess(name, tmp_path, monkeypatch):
    entry = replace(TASKS[name], episodes=4, slots=300, warmup=200)

    def learner(make_env, steps, seed):
        agent = reference_agent(entry.references[0], entry.task)
        return agent if entry.task.budget else Plain(agent)  # Scoring must seed one that draws.

    standings = scored(learner, entry, tmp_path, monkeypatch)
    (mine,), best = standings.learners, standings.reference.on[name]
    assert (mine.on[name].excesses.tolist(), mine.scores["mean"].value) == ([0], 1)
    assert mine.on[name].gaps == pytest.approx(best.gaps, abs=1e-12)
    assert best.gaps[0] > -1e-6 - best.references.gap_ci95
    assert mine.label == "mine§"


def test_the_control_variate_finds_an_exact_cost():
    entry = TASKS["saving"]
    exact = evaluate(reference_agent("cn", entry.task), entry.task).cost
    standings = Standings([entry], [], shipped_references(2, False), 5, False)
    own = standings.baseline.on["saving"]
    assert abs(own.means()["cost"].value - exact) < own.means()["cost"].ci95
    assert own.means()["cost"].ci95 < 0.01 * exact


class SlotCounter:
    """Saves energy just before slot `start`, where it expects the counting to begin."""

    def __init__(self, agent, start):
        self.agent, self.start = agent, start

    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        slot = state or 0
        actions = self.agent.predict(observations)[0]
        if self.start - 200 <= slot < self.start:
            actions = (observations[..., 2] > 3) * (slot >= self.start - 3)
        return actions.astype(int), slot + 1


def test_a_slot_counter_gains_only_where_the_warm_up_is_fixed():
    def gain(suite, start, seeds):
        entry = replace(SUITES[suite]["saving"], episodes=32, slots=1_000)
        best, total = reference_agent("pbsi-opt", entry.task), 0.0
        for seed in seeds:
            options = entry.scoring(seed)._asdict() | {"exact": False, "bound": False}
            total += evaluate(best, entry.task, **options).cost
            total -= evaluate(SlotCounter(best, start), entry.task, batched=True, **options).cost
        return total / len(seeds)

    assert gain(1, 2_000, [0]) > 0.1
    assert gain(2, 2_000, range(5)) < 0


def test_no_guess_of_the_warm_up_is_often_right():
    """Saved energy lasts for about 200 slots, and a guess that is too late costs dearly."""
    starts = np.array([x.scoring(seed).warmup for x in TASKS.values() for seed in range(MAX_SEEDS)])
    assert 1_000 <= starts.min() < 1_200 < 2_800 < starts.max() <= 3_000
    for guess in range(1_000, 3_001, 50):
        right, late = np.mean((starts >= guess) & (starts < guess + 200)), np.mean(starts < guess)
        assert right < max(0.1, 2 * late)


def test_going_over_a_budget_never_pays(tmp_path, monkeypatch):
    entry = replace(TASKS["rationing"], episodes=8, slots=500, warmup=200)

    def optimum(budget):
        task = replace(entry.task, budget=budget)
        return evaluate(reference_agent("oracle", task), task, bound=False).cost

    multiplier = (optimum(0.099) - optimum(0.1)) / 0.001  # The optimum is convex in the budget.
    assert 0 < multiplier < entry.overuse_price
    standings = scored(lambda *_: lambda seen: int(seen[0] > 0), entry, tmp_path, monkeypatch)
    own = standings.learners[0].on["rationing"]
    assert own.runs[0].cost < optimum(0.1) < own.costs[0]
    assert "beyond a task's budget" in " ".join(tables.by_task(standings).notes)


def like_the_best(factors):
    """Three seeds of a learner that costs a multiple of the best reference, or fails with None."""
    runs = []
    for row in shipped_references(2, False):
        if row.seed in range(3) and row.policy == TASKS[row.task].references[0]:
            factor = factors.get(row.task, 1)
            cost, error = (None, "crashed") if factor is None else (factor * row.cost, None)
            runs.append(Trial(row.task, row.seed, cost, 0.0, row.command_rate, error))
    return standings_of(list(TASKS.values()), runs)


def test_crashes_move_the_mean_and_the_worst_task_and_no_task_dominates():
    crashing = like_the_best({"bursts": None, "daylight": None})
    scores = crashing.learners[0].scores
    assert [scores[name].value for name in ("mean", "IQM", "worst")] == pytest.approx([0.8, 1, 0])
    assert crashing.learners[0].worst_task == "bursts"
    assert crashing.learners[0].on["bursts"].costs == pytest.approx(TASKS["bursts"].silent_cost)
    late = like_the_best({"deadline": 40})
    assert 0.9 < late.learners[0].scores["mean"].value < 0.91
    (row,) = (row for row in tables.by_task(late).rows if row[0] == "mine" and "×" in row[-1])
    assert re.fullmatch(r"×[34]\d", row[-1])


def test_a_systems_silence_costs_its_highest_age():
    assert TASKS["resending"].silent_cost == pytest.approx(64)
    # The copy is right again with probability 1/35 a slot, and wrong for 7/8 of the time.
    assert TASKS["rationing"].silent_cost == pytest.approx(7 / 8 * 35 * (1 - (34 / 35) ** 200))


def test_a_row_by_hand():
    references = [Reference("saving", None, "pbsi-opt", 4.0, 0.0, 3.2, 0.0)] + [
        Reference("saving", seed, policy, cost + noise, 0.1, None, 0.0, checkpoint_cost=3.0)
        for seed, noise in enumerate((0.5, -0.25))
        for policy, cost in (("pbsi-opt", 4.0), ("cn", 6.0))
    ]
    marks = ["replayed sample paths", "hidden state"]
    runs = [
        Trial("saving", seed, cost, privileged=marks, curve=[(1, 7.0), (2, cost)])
        for seed, cost in enumerate((5.5, 4.75))
    ]
    standings = standings_of([TASKS["saving"]], runs, references=references)
    assert tables.by_task(standings).rows == [
        ["saving", "≥ 3.200", "", "", ""],
        ["pBSI-Opt*", "4.000", "−2.000", "", "25.00"],
        ["mine†‡", "5.000", "−1.000", "25.00", "56.25"],
        ["CN", "6.000", "", "50.00", "87.50"],
    ]
    assert tables.scores(standings).rows[0] == ["mine†‡", "1", "0.800", "0.800", "0.800 saving"]
    assert standings.learners[0].on["saving"].curves() == [[(1, 8.0), (2, 5.0)]] * 2


def test_the_means_interval_covers_the_truth():
    rng, spreads = np.random.default_rng(0), np.geomspace(0.001, 0.1, 10)[:, None]
    trials = [aggregates.overall_mean(rng.normal(0.8, spreads, (10, 5))) for _ in range(1_000)]
    assert 0.92 < np.mean([abs(value - 0.8) <= ci95 for value, ci95 in trials]) < 0.98


def test_cn_is_in_every_table_and_figure_and_quick_shows_no_baseline(cli, tmp_path):
    printed = cli("bench", "--quick", "--task", "sharing,resending", "--out", "out").out
    folder = tmp_path / "out"
    assert "suite 2" in printed
    assert "WUGC-CN" in printed
    latex = (folder / "table.tex").read_text(encoding="utf-8")
    assert "WUGC-CN" in latex
    assert "$-$" in latex
    assert latex.isascii()
    with (folder / "summary.csv").open(encoding="utf-8") as file:
        assert {row["learner"] for row in csv.DictReader(file)} == {"CN", "best reference"}
    for name in ("iqm", "profiles", "curve-sharing"):
        assert "CN" in "".join(
            re.findall("<!-- (.*) -->", (folder / f"figures/{name}.svg").read_text())
        )
    legend = (folder / "figures/curve-sharing.svg").read_text().partition("<!-- WUGC-CN -->")[0]
    assert re.findall(r"stroke: (#\w+)", legend)[-1] == "#0072b2"  # As in a sweep's figure.
    assert "EHAoI/Harq-v0" in (folder / "report.html").read_text(encoding="utf-8")


def test_only_the_first_learner_stretches_a_curves_axes_far_above_cn(tmp_path):
    shipped = {each.name: each for each in shipped_results(2, False)}

    def texts(*names):
        learners, path = [shipped[name] for name in names], tmp_path / "curve.svg"
        standings = Standings([TASKS["scale"]], learners, shipped_references(2, False), 5, False)
        figures.draw_curves(standings, TASKS["scale"], [path])
        found = re.findall("<!-- (.*) -->", path.read_text(encoding="utf-8"))
        return max(int(text) for text in found if text.isdigit()), found

    highest, found = texts("PPO", "ppo-twins")  # They cost about 750 and 2,100.
    assert highest < 1_000
    assert "ppo-twins‡ (far above)" in found
    assert texts("ppo-twins", "PPO")[0] >= 2_000


def test_a_folder_keeps_its_suite_even_if_it_was_stopped(tmp_path):
    stored = Path(__file__).parents[2] / "released/stored/16031ad/bench"
    folder = shutil.copytree(stored, tmp_path / "bench")
    with pytest.raises(ValueError, match="of q-learning on suite 1"):
        run_benchmark("q-learning", folder, suite=2, quick=True)
    for name in ("results.json", "references.json"):
        (folder / name).unlink()
    assert (suite_in(folder), suite_in(tmp_path)) == (1, None)


def test_any_policy_has_a_style():
    assert drawing.style_of("whittle").keys() == drawing.style_of("cn").keys()
    assert drawing.style_of("relax-truncate")["label"] == "relax-truncate"


def test_the_tables_fit_an_ieee_column(tmp_path):
    finder = shutil.which("kpsewhich")
    if not finder or subprocess.run([finder, "IEEEtran.cls"], capture_output=True).returncode:
        pytest.skip("needs LaTeX with IEEEtran")
    learners, references = shipped_results(2, False), shipped_references(2, False)
    learners.append(replace(max(learners, key=lambda x: len(x.runs)), name="my_lab:learner2"))
    standings = Standings(list(TASKS.values()), learners, references, 5, False)
    floats = [
        rf"\begin{{table}}\caption{{Results}}\centering {table.to_latex()}\end{{table}}"
        for table in tables.headline(standings)
    ]
    start = r"\documentclass[journal]{IEEEtran}\usepackage{booktabs}\begin{document}Text"
    (tmp_path / "paper.tex").write_text("\n".join([start, *floats, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    log = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    assert not re.search("Overfull|too large", log)
