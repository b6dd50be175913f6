"""Running the benchmark, and what its report says. What is new in suite 2 has its own file."""

import csv
import json
import re
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from eh_aoi_env.agents import evaluate, load_agent, reference_agent
from eh_aoi_env.experiments.benchmark import aggregates, run_benchmark
from eh_aoi_env.experiments.benchmark.jobs import LearnerJob
from eh_aoi_env.experiments.benchmark.results import Results
from eh_aoi_env.experiments.benchmark.suite import MAX_SEEDS, SUITES
from eh_aoi_env.experiments.jobs.job import Order, digest_of

LAB = """
import os, pathlib
import gymnasium as gym

class Threshold:
    def predict(self, observations, state=None, episode_start=None, deterministic=True):
        return (observations[..., 0] * observations[..., 2] >= 8).astype(int), None

def learner(make_env, steps, seed):
    if make_env.num_sensors > 1:
        raise NotImplementedError("<script>one sensor & no more</script>")
    envs = gym.vector.AsyncVectorEnv([make_env] * 2)
    envs.reset(seed=seed)
    envs.step([0, 0])
    envs.call("hidden_state")
    envs.close()
    make_env.spend(steps // 2)
    make_env.checkpoint(Threshold())
    return Threshold()

def overspending(make_env, steps, seed):
    make_env.spend(steps - 3)
    envs = make_env(num_envs=4)
    envs.reset()
    envs.step([0] * 4)

def forgetful(make_env, steps, seed):
    pass

def wrapping(make_env, steps, seed):
    class Halved(Threshold):
        def predict(self, observations, *rest, **keywords):
            return super().predict(2 * observations)
    return Halved(), lambda env: gym.wrappers.TransformObservation(env, lambda x: x / 2, None)

def swapping(make_env, steps, seed):
    return Threshold(), lambda env: gym.make("EHAoI/SingleSensor-Noiseless-v0")

def recharging(make_env, steps, seed):
    class Recharged(gym.Wrapper):
        def reset(self, seed=None, options=None):
            return self.env.reset(seed=0, options={"battery": 9})
    return Threshold(), Recharged

def unscorable(make_env, steps, seed):
    class Saved:
        def save(self, path):
            for name in (path + "/actor/weights", path + "_critic/weights"):
                pathlib.Path(name).parent.mkdir(parents=True)
                pathlib.Path(name).write_text("learned")
        def predict(self, *_, **__):
            if seed // 2**20 % 2:
                os._exit(3)
            raise RuntimeError("wrong shape")
    return Saved()

def peeking(make_env, steps, seed):
    return lambda observation: int(observation[2] > 1 / make_env.task.scenario.energy_rate)
"""
NAME = "=my <b>100%</b> $x_1$"
TASKS = SUITES[1]
OPTIONS = {"suite": 1, "tasks": ["saving", "sharing"], "quick": True, "workers": 1}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    (folder / "bench_lab.py").write_text(LAB)
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield __import__("bench_lab")
    del sys.modules["bench_lab"]


@pytest.fixture(scope="module")
def done(lab, tmp_path_factory):
    return run_benchmark(lab.learner, tmp_path_factory.mktemp("bench"), name=NAME, **OPTIONS)


def test_the_suite_is_frozen():
    """If this fails, published scores would no longer compare: add a suite."""
    frozen = [
        (each.task.to_dict(), each.steps, each.scoring(0)._asdict(), each.run_number(0))
        for full in TASKS.values()
        for each in (full, full.quick())
    ]
    assert digest_of(frozen) == "25a7d40c2f5cddd034ff61dae48e1b0d"
    costs = []  # They pin the sample paths that score a run.
    for each in TASKS.values():
        action = np.ones(each.task.action_space().shape, int)
        sizes = each.scoring(0)._asdict() | {"episodes": 2, "slots": 300, "warmup": 0}
        costs.append(evaluate(lambda _, a=action: a, each.task, bound=False, **sizes).cost)
    assert costs == pytest.approx(
        [9.972, 1.002, 0.145, 11.978, 17.077, 8.407, 114.757, 1203.743], abs=5e-4
    )


def test_no_two_runs_share_a_number_or_a_score():
    runs = [
        (each, seed)
        for own in SUITES.values()
        for each in own.values()
        for seed in range(MAX_SEEDS)
    ]
    assert len({each.run_number(seed) for each, seed in runs}) == len(runs)
    assert len({each.scoring(seed).seed for each, seed in runs}) == len(runs)


def test_a_run_is_scored_as_evaluate_scores_it(done, lab):
    run, task = done.to_frame().loc[NAME, "saving", 1], TASKS["saving"].quick()
    report = evaluate(lab.Threshold(), task.env_id, **task.scoring(1)._asdict())
    assert (run["cost"], run["gap"]) == (report.cost, pytest.approx(report.gap))
    over = done.standings.summary_rows()[0]
    best = evaluate(reference_agent("pbsi-opt", task.task), task.task).cost
    assert over["excess"] == pytest.approx(
        done.to_frame().loc[NAME]["cost"]["saving"].mean() / best - 1
    )
    assert (run["steps"], run["privileged"]) == (2 + task.steps // 2, "hidden state")
    curve = Results.read(done.folder).on("saving")[1].curve
    assert curve == [
        (run["steps"], pytest.approx(report.cost, rel=0.05)),
        (run["steps"], report.cost),
    ]


def test_a_failure_is_reported_and_costs_what_silence_does(done):
    assert (done.computed, len(done.failures)) == (2, 2)
    assert done.failures["sharing, bench_lab:learner, seed 0"].endswith("(bench_lab.py, line 11)")
    runs = done.to_frame().loc[NAME]
    assert list(runs.loc["sharing"]["cost"]) == pytest.approx([10 * 0.7 * 48] * 2)
    assert done.standings.learners[0].iqm.value == pytest.approx(np.median(runs["gap"]))


def test_names_stay_text_and_privilege_is_marked_in_every_table(done):
    page = (done.folder / "report.html").read_text(encoding="utf-8")
    assert not re.search("<b>|<script", page)
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="(.*?)"', page))
    assert page.count("$x_1$†</th>") == 5
    assert "$x_1$" not in done._repr_html_()
    latex = (done.folder / "table.tex").read_text(encoding="utf-8")
    assert r"100\%\textless{}/b\textgreater{} \$x\_1\$$^\dag$" in latex
    for name in ("runs.csv", "summary.csv"):
        with (done.folder / name).open(encoding="utf-8") as file:
            row = next(csv.DictReader(file))
        assert (row["learner"], row["privileged"]) == (f"'{NAME}", "hidden state")


@pytest.mark.usefixtures("blank_figures")
def test_the_command_resumes_and_combines(done, cli, tmp_path):
    shutil.copytree(done.folder, tmp_path / "mine")
    options = ("--quick", "--task", "saving", "--out", "mine", "--beside", done.folder)
    printed = cli("bench", "bench_lab:learner", *options).out
    assert "0 runs done, 2 reused, 0 failed" in printed
    with (tmp_path / "mine/summary.csv").open(encoding="utf-8") as file:
        gaps = {row["learner"]: row["gap"] for row in csv.DictReader(file)}
    assert gaps["bench_lab:learner"] == gaps[f"'{NAME}"] != gaps["best reference"]
    assert (
        "holds the quick results of bench_lab:learner"
        in cli("bench", "ppo", *options, status=2).err
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("pop", "did you mean 'ppo'"),
        ("nowhere:learner", "cannot import 'nowhere:learner'"),
        ("json:loads", r"cannot call json:loads(make_env, steps, seed)"),
        ("ppo --task savings", "did you mean 'saving'"),
        ("ppo --seeds 0", "seeds must be a whole number"),
        ("--beside nothing", "there is no file nothing"),
        ("--beside {}", "is of the quick suite"),
        ("--beside {} --quick", "has no runs of anticipation"),
        ("--beside {} --quick --suite 2", "is of suite 1, and this report of suite 2"),
        ("ppo --suite 3", "suite must be a whole number"),
        ("ppo --suite 1 --task resending", "resending"),
    ],
)
def test_mistakes_are_named_before_any_work(done, cli, tmp_path, arguments, message):
    assert message in cli("bench", *arguments.format(done.folder).split(), status=2).err
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data.update(suite=3), "cannot be compared"),
        (lambda data: data.update(version=3), "format version 3"),
        (lambda data: data.pop("name"), "lacks 'name'"),
        (lambda data: data["runs"].pop(0), "0 runs of saving with seed 0"),
        (lambda data: data["runs"][0].update(cost=float("nan")), "cost must be a number"),
        (lambda data: data["runs"][0].update(curve=[1]), "is damaged"),
    ],
)
def test_a_damaged_results_file_is_refused(done, tmp_path, change, message):
    data = json.loads((done.folder / "results.json").read_text())
    change(data)
    (tmp_path / "results.json").write_text(json.dumps(data))
    with pytest.raises(ValueError, match=f"results.json.*{message}"):
        Results.read(tmp_path)


def test_what_a_learner_may_return(lab, tmp_path):
    task = replace(TASKS["saving"].quick(), episodes=2, slots=100, warmup=0)

    def outcome(name):
        return Order.of(LearnerJob(f"bench_lab:{name}", task, 0, {})).carry_out(tmp_path)

    plain = evaluate(lab.Threshold(), task.env_id, **task.scoring(0)._asdict())
    assert outcome("wrapping").result["report"]["cost"] == plain.cost
    assert outcome("wrapping").result["privileged"] == []
    assert outcome("peeking").result["privileged"] == ["the scenario's rates"]
    assert outcome("overspending").error.startswith("BudgetError")
    assert "change the task" in outcome("recharging").error
    assert "must return its agent" in outcome("forgetful").error
    assert "must return the environment that it is given" in outcome("swapping").error


@pytest.mark.usefixtures("blank_figures")
def test_a_recipe_runs_on_dask_as_it_does_locally_and_its_agent_is_kept(scheduler, tmp_path):
    result = run_benchmark(
        "q-learning", tmp_path, suite=1, seeds=1, tasks="saving", quick=True, scheduler=scheduler
    )
    run = result.to_frame().loc["q-learning", "saving", 0]
    job = LearnerJob("q-learning", TASKS["saving"].quick(), 0, {})
    local = Order.of(job).carry_out(tmp_path / "local")
    kept = evaluate(load_agent(tmp_path / run["run"]), "EHAoI/SingleSensor-v0")
    assert run["cost"] == local.result["report"]["cost"] == kept.cost
    assert (run["steps"], len(local.result["curve"])) == (run["budget"], 8)


@pytest.mark.usefixtures("blank_figures")
def test_an_agent_is_saved_whole_before_its_scoring_fails_or_dies(lab, tmp_path):
    result = run_benchmark(lab.unscorable, tmp_path, **OPTIONS | {"tasks": "saving"})
    died, failed = result.failures.values()
    assert "exit code 3" in died
    assert "wrong shape" in failed
    for run in result.to_frame().loc["bench_lab:unscorable"]["run"]:
        for name in ("agent/actor/weights", "agent_critic/weights"):
            assert (tmp_path / run / name).read_text() == "learned"


@pytest.mark.usefixtures("in_process", "blank_figures")
def test_a_new_release_scores_a_stored_recipe_again_without_training(tmp_path, monkeypatch):
    stored = Path(__file__).parents[2] / "released/stored/16031ad/bench"
    folder = shutil.copytree(stored, tmp_path / "bench")
    monkeypatch.setattr("eh_aoi_env.experiments.jobs.store.__version__", "99")
    monkeypatch.delattr(LearnerJob, "_train")
    result = run_benchmark("q-learning", folder, seeds=1, tasks="saving", quick=True)
    assert (result.computed, result.failures) == (1, {})
    (new,), (old,) = Results.read(folder).runs, Results.read(stored).runs
    assert replace(new, notes=[], command_rate=0.0) == old  # Version 1 has no such rate.
    assert [each.name for each in folder.glob("replaced/*/*")] == ["cell.json"]


@pytest.mark.usefixtures("blank_figures")
def test_a_new_release_keeps_a_score_whose_agent_it_cannot_load(done, tmp_path, monkeypatch):
    folder = shutil.copytree(done.folder, tmp_path / "bench")
    monkeypatch.setattr("eh_aoi_env.experiments.jobs.store.__version__", "99")
    with pytest.warns(UserWarning, match="scored by release .* to train it again"):
        result = run_benchmark("bench_lab:learner", folder, **OPTIONS | {"tasks": "saving"})
    assert (result.computed, result.reused) == (0, 2)
    assert result.to_frame().loc["bench_lab:learner"]["notes"].str.contains("by release").all()
    assert not (folder / "figures/curve-sharing.pdf").exists()


TYPICAL = np.geomspace(0.005, 0.2, 8)[:, None]
DISTRIBUTIONS = {
    "skewed": lambda rng, seeds: TYPICAL * rng.lognormal(0, 0.4, (8, seeds)),
    "one noisy task": lambda rng, seeds: (
        TYPICAL + rng.normal(0, 1e-4, (8, seeds)) * (1 + 20 * (np.arange(8)[:, None] == 3))
    ),
    "failing": lambda rng, seeds: np.where(
        rng.random((8, seeds)) < 0.1, 5, DISTRIBUTIONS["skewed"](rng, seeds)
    ),
}


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_the_interval_covers_the_true_interquartile_mean(name):
    """Over 500 trials of five seeds, 95% lies three standard errors from either limit."""
    rng = np.random.default_rng(0)
    everything = np.sort(DISTRIBUTIONS[name](rng, 100_000), axis=None)
    truth = everything[200_000:600_000].mean()
    trials = [aggregates.interquartile_mean(DISTRIBUTIONS[name](rng, 5), 1_000) for _ in range(500)]
    assert 0.92 < np.mean([abs(value - truth) <= ci95 for value, ci95 in trials]) < 0.98


def test_aggregates_by_hand():
    gaps = np.array([[0.0, 0.0], [1.0, 1.0], [3.0, 3.0], [90.0, 90.0]])
    assert aggregates.interquartile_mean(gaps) == (2, 0)  # Tasks are never resampled.
    assert aggregates.interquartile_mean(gaps[:, :1]) == (2, None)
    assert list(aggregates.profile(gaps, [-1, 1, 89, 90])) == [0, 0.5, 0.75, 1]
