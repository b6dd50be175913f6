import csv
import json
import re
import shutil
import subprocess
import sys
import time
from collections import UserDict, UserList, deque
from dataclasses import replace
from types import MappingProxyType

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from eh_aoi_env import extras
from eh_aoi_env.agents import evaluate, load_agent
from eh_aoi_env.experiments.sweep import plots, run_sweep
from eh_aoi_env.experiments.sweep.definition import cells_of, read_definition
from eh_aoi_env.experiments.sweep.summary import Summary
from eh_aoi_env.processes import MarkovModulated

SWEEP = """
seeds = [0, 1]
policies = ["cn", "random"]
recipes = [{ recipe = "q-learning", settings = { steps = 4096, envs = 1024 } }]
evaluation = { episodes = 3, slots = 200, warmup = 50 }

[[scenarios]]
name = "=café $x$"
grid = { success_prob = [0.4] }

[[scenarios]]
name = "roof"
set = { trace_file = 'data\\sun.csv', trace_step_seconds = 600, battery_capacity = 3, max_age = 8 }
"""

# A channel whose first use in a worker can kill that worker, fail, or wait to be released.
PLUGIN = """
import os, signal, time
from pathlib import Path
import numpy as np

class Channel:
    def __init__(self, trouble, flag):
        self.trouble, self.flag = trouble, Path(flag)
    def marginal(self):
        return [0.7], [1]
    def start(self, rng):
        if self.trouble == "fail":
            raise RuntimeError("no signal")
        if self.trouble == "die" or (self.trouble == "die once" and not self.flag.exists()):
            self.flag.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        if self.trouble == "wait" and not self.flag.exists():
            self.flag.write_text(str(os.getpid()))
            time.sleep(120)
    def draw(self, rng, state, slots):
        return np.full(slots, 0.7), state
"""


def write_study(folder):
    (folder / "data").mkdir()
    (folder / "data/sun.csv").write_text("ghi\n0\n200\n800\n100\n")
    (folder / "study.toml").write_text(SWEEP, encoding="utf-8")
    return folder / "study.toml"


@pytest.fixture
def definition(tmp_path):
    return write_study(tmp_path)


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return run_sweep(write_study(tmp_path_factory.mktemp("study")), workers=2)


@pytest.fixture
def troubled(tmp_path, monkeypatch):
    """Write a sweep of one sound scenario and one for each trouble."""
    (tmp_path / "troubled_channel.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "troubled_channel", raising=False)

    def write(*troubles):
        text = 'policies = ["greedy"]\nevaluation = {episodes = 2, slots = 50}\n[[scenarios]]\n'
        for trouble in troubles:
            text += f'[[scenarios]]\nname = "{trouble}"\n[scenarios.set.channel]\n'
            text += 'entry_point = "troubled_channel:Channel"\n'
            text += f"kwargs = {{trouble = '{trouble}', flag = '{tmp_path / trouble}'}}\n"
        (tmp_path / "troubled.toml").write_text(text)
        return tmp_path / "troubled.toml"

    return write


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.usefixtures("in_process", "blank_figures")
def test_results_reuse_and_edits(study, definition, tmp_path):
    first = replace(study, folder=shutil.copytree(study.folder, tmp_path / "study-results"))
    assert (first.computed, first.reused, first.failures) == (12, 0, {})
    with (tmp_path / "study-results/results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert (rows[0]["scenario"], rows[0]["agent"]) == ("'=café $x$ success_prob=0.4", "cn")
    assert float(rows[0]["cost"]) == pytest.approx(8.310279)
    assert rows[0]["version.numpy"]
    assert rows[6]["cost"] != rows[7]["cost"]
    assert (first.folder / rows[4]["run"] / "run.json").is_file()
    assert (first.folder / "results.png").is_file()
    assert (first.folder / "results.pdf").is_file()

    again = run_sweep(definition)
    assert (again.computed, again.rows) == (0, first.rows)
    next((first.folder / "cells").iterdir()).write_text("{")
    with pytest.warns(UserWarning, match="json is damaged"):
        assert run_sweep(definition).computed == 1
    (tmp_path / "data/sun.csv").write_text("ghi\n0\n200\n900\n100\n")
    definition.write_text(SWEEP.replace("steps = 4096", "steps = 4000"), encoding="utf-8")
    assert run_sweep(definition, workers=1).computed == 6 + 2


@pytest.mark.usefixtures("blank_figures")
def test_dask_without_a_shared_disk_equals_local_processes(
    study, definition, troubled, scheduler, tmp_path
):
    def remove_the_trace(label, share):
        shutil.rmtree(tmp_path / "data", ignore_errors=True)

    remote = run_sweep(definition, scheduler=scheduler, progress=remove_the_trace)
    mixed = run_sweep(troubled("die once", "fail"), scheduler=scheduler)
    assert (remote.folder / "results.csv").read_bytes() == (
        study.folder / "results.csv"
    ).read_bytes()
    assert (mixed.computed, list(mixed.failures.values())) == (2, ["RuntimeError: no signal"])


LEARNER = """
from eh_aoi_env.agents import Learned

def learner(make_env, steps, seed):
    env = make_env()
    env.reset()
    for _ in range(steps):
        env.step(0)
    env.unwrapped.hidden_state()
    return Learned(lambda seen: seen[:, 2] >= 3, batched=True)
"""


@pytest.mark.usefixtures("blank_figures")
def test_a_users_learner_runs_on_dask_and_its_agent_comes_back(scheduler, tmp_path, monkeypatch):
    (tmp_path / "dask_lab.py").write_text(LEARNER)
    monkeypatch.syspath_prepend(tmp_path)
    sizes = {"episodes": 2, "slots": 300, "warmup": 30}
    recipe = {"recipe": "dask_lab:learner", "settings": {"steps": 7}}
    sweep = {"recipes": [recipe], "scenarios": [{"set": CYCLING}], "evaluation": sizes}
    (row,) = run_sweep(sweep, tmp_path, scheduler=scheduler).rows
    assert (row["cost"], row["privileged_training"]) == (pytest.approx(2), "hidden state")
    agent = load_agent(tmp_path / row["run"])
    assert evaluate(agent, agent.task, **sizes).cost == row["cost"]
    assert json.loads((tmp_path / row["run"] / "run.json").read_text())["steps"] == 7


def test_failures_and_killed_workers_stop_nothing_else(troubled, cli):
    path = troubled("fail", "die", "die once")
    printed = cli("sweep", path, "--workers", 1, status=1)
    assert "2 cells computed, 0 reused, 2 failed" in printed.out
    assert re.search(r"SingleSensor-v0 +7\.914\d +4\.4\d+", printed.out)  # Greedy, and the bound.
    assert re.search(r"fail +\(1 failed\)", printed.out)
    assert "fail, greedy, seed 0: RuntimeError: no signal" in printed.err
    assert "die, greedy, seed 0: its worker died 2 times, of signal 9 (" in printed.err


GAMBLER = """
import random
import numpy as np

BIAS = random.random()

def rule(observation):
    import torch
    return int(random.random() + np.random.random() + torch.rand(()).item() > 1 + BIAS)
"""


@pytest.mark.usefixtures("blank_figures")
def test_a_rule_that_draws_from_the_global_generators_is_seeded(tmp_path, monkeypatch):
    """Seed 1 is a worker's second job in one sweep, and its first in the other."""
    pytest.importorskip("torch")
    (tmp_path / "gambler.py").write_text(GAMBLER)
    (tmp_path / "quitter.py").write_text("import os\ndef rule(observation): os._exit(7)")
    monkeypatch.syspath_prepend(tmp_path)
    sweep = {"policies": ["gambler:rule"], "evaluation": {"episodes": 2, "slots": 200, "warmup": 0}}
    both = run_sweep(sweep | {"seeds": [0, 1]}, tmp_path / "both", workers=1)
    alone = run_sweep(
        sweep | {"seeds": [1]}, tmp_path / "alone", policies="quitter:rule", workers=1
    )
    assert both.rows[0]["cost"] != both.rows[1]["cost"] == alone.rows[0]["cost"]
    assert list(alone.failures.values()) == ["its worker died 2 times, with exit code 7"]


def test_any_mapping_and_sequence_define_a_sweep(tmp_path):
    def keys(table, array):
        ranges = table({"success_prob": array([0.4, 0.9])})
        scenario = table({"set": table({"ranges": ranges}), "grid": {"max_age": array([8, 9])}})
        sweep = {"seeds": array([3]), "policies": array(["greedy"]), "scenarios": array([scenario])}
        return [(str(cell), cell.key) for cell in cells_of(table(sweep), tmp_path)]

    assert keys(UserDict, UserList) == keys(MappingProxyType, deque) == keys(dict, list)


def test_the_figure_of_one_keyword_fits_a_column(tmp_path):
    blank = dict.fromkeys(("privileged", "privileged_training", "recipe", "ci95", "bound_ci95"))
    rows = [
        blank
        | {"agent": agent, "scenario": str(rate), "env.energy_rate": rate, "seed": 0}
        | {"cost": len(agent) / rate, "bound": 1 / rate, "episodes": 0}
        for agent in ("my_laboratory.rules:a_long_name", "cn")
        for rate in (0.1, 0.2)
    ]
    for kind in ("pdf", "svg"):
        plots.plot(rows, tmp_path / f"plot.{kind}")
    pdf, svg = (tmp_path / "plot.pdf").read_bytes(), (tmp_path / "plot.svg").read_text("utf-8")
    assert b"/MediaBox [ 0 0 252 " in pdf
    assert b"/Type3" not in pdf
    assert all(f"<!-- {text} -->" in svg for text in ("energy rate λ", "CN", "lower bound"))
    assert set(re.findall(r"scale\(([\d.]+) -", svg)) == {"0.08"}  # 8 pt, in every text.
    assert re.findall(r"stroke: (#\w+)", svg.partition("<!-- CN -->")[0])[-1] == "#0072b2"


@pytest.mark.usefixtures("blank_figures")
def test_after_killing_the_driver_only_the_rest_is_done(troubled, tmp_path, request):
    path, flag = troubled("wait"), tmp_path / "wait"
    command = [sys.executable, "-m", "eh_aoi_env", "sweep", path.name, "--workers", "1"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE) as driver:
        try:
            wait_until(lambda: flag.exists() and any(tmp_path.glob("*-results/cells/*.json")))
            with pytest.raises(ValueError, match="another eh-aoi command is working"):
                run_sweep(path)
        finally:
            driver.kill()
        driver.communicate(timeout=30)  # The worker shares the pipe, so this waits for it too.
    request.getfixturevalue("in_process")
    result = run_sweep(path)
    assert (result.computed, result.reused) == (1, 1)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows_reads_the_same(definition, encoding):
    expected = read_definition(definition)
    definition.write_bytes(SWEEP.replace("\n", "\r\n").encode(encoding))
    assert read_definition(definition) == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "seed", "did you mean 'seeds'"),
        ("[0, 1]", "3", "seeds must be a list"),
        ("[0, 1]", "[1, 1]", "two cells"),
        ('"random"', '"randon"', r"policies\[1\].*did you mean 'random'"),
        ("steps =", "step =", r"recipes\[0\].*did you mean 'steps'"),
        ("[0.4]", "[0.4, 1.4]", r"scenarios\[0\]: success_prob"),
        ("[0.4]", "0.4", r"scenarios\[0\]\.grid: success_prob must be a list"),
        ("grid", "grids", "did you mean 'grid'"),
        ("sun.csv", "moon.csv", r"scenarios\[1\].*moon\.csv"),
        ("episodes = 3", "episodes = 0", "evaluation: episodes"),
        ("seeds =", "seeds", "line 2"),
        ('"random"', '"json:nothing"', r"policies\[1\]: cannot import 'json:nothing'"),
        ("seeds =", "violations = [-1]\nseeds =", "violations must be a whole number"),
    ],
)
def test_mistakes_are_named_before_any_work(definition, old, new, message):
    definition.write_text(SWEEP.replace(old, new), encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        run_sweep(definition)
    assert not definition.with_name("study-results").exists()


def test_only_sb3s_recipes_need_its_extra(tmp_path, monkeypatch):
    monkeypatch.setattr(extras, "find_spec", lambda module: None)
    assert len(cells_of({"recipes": ["q-learning", "ppo-twins"]}, tmp_path)) == 2
    with pytest.raises(extras.MissingExtraError, match="Recipe ppo-learnable needs the sb3"):
        cells_of({"recipes": ["ppo-learnable"]}, tmp_path)


@pytest.mark.parametrize(
    "definition",
    [
        {"policies": ["__main__:rule"]},
        {"recipes": ["__main__:learner"]},
        {"policies": ["greedy"], "scenarios": [{"set": {"channel": "__main__:channel"}}]},
    ],
)
def test_code_that_workers_cannot_import_is_refused(definition, tmp_path, monkeypatch):
    own = {"rule": len, "learner": lambda *_: None, "channel": MarkovModulated([[1.0]], [0.5])}
    for name, value in own.items():
        monkeypatch.setattr(sys.modules["__main__"], name, value, raising=False)
    with pytest.raises(ValueError, match="workers cannot import __main__"):
        cells_of(definition, tmp_path)


def test_an_environment_that_is_not_built_in_is_refused(tmp_path, monkeypatch):
    def sticky():
        return gym.wrappers.StickyAction(gym.make("EHAoI/SingleSensor-v0"), 0.5)

    monkeypatch.setitem(
        gym.registry, "Sticky-v0", gym.envs.registration.EnvSpec("Sticky-v0", sticky)
    )
    with pytest.raises(ValueError, match="would lose what StickyAction does"):
        cells_of({"policies": ["cn"], "scenarios": [{"env": "Sticky-v0"}]}, tmp_path)


@pytest.mark.parametrize(
    "scenarios",
    [
        [{"grid": {"age_cost": [[*range(47), 50], [*range(47), 60]]}}],
        [{"grid": {"age_cost": [lambda age: age, lambda age: min(age, 40)]}}],
        [{"set": {"energy_pmf": np.array([0.9, *[0] * 6, *tail])}} for tail in ([0.1], [0, 0.1])],
        [{"grid": {"ranges": [{"success_prob": [0.4, 0.9]}, {"success_prob": [0.4, 0.8]}]}}],
        [{"grid": {"command_cost": np.array([1, 1 + 1e-12])}}],
    ],
)
def test_values_that_differ_late_get_distinct_names(scenarios, tmp_path):
    cells = cells_of({"policies": ["greedy"], "scenarios": scenarios}, tmp_path)
    assert len({cell.point.name for cell in cells}) == len({cell.key for cell in cells}) == 2


RULE = """
def rule(observation):
    return int(observation[2] >= 3)
"""
# With energy to spare and no losses, that rule cycles through the ages 1, 2 and 3.
CYCLING = {"energy_rate": 1.0, "success_prob": 1.0, "request_prob": 1.0, "max_age": 6}


@pytest.mark.usefixtures("in_process")
def test_a_users_rule_over_the_new_keywords_in_every_output(tmp_path, monkeypatch, cli):
    (tmp_path / "swept_rules.py").write_text(RULE)
    monkeypatch.syspath_prepend(tmp_path)
    fixed = CYCLING | {"age_cost": "power:2", "num_users": 2, "update_energy": 2}
    definition = {
        "policies": ["swept_rules:rule", "ebsi-opt"],
        "scenarios": [{"name": "R&D <i>", "set": fixed, "grid": {"command_cost": [0, 3]}}],
        "evaluation": {"episodes": 2, "slots": 300, "warmup": 30},
        "violations": [2],
    }
    result = run_sweep(definition, tmp_path, workers=1)
    mine = result.to_frame().xs("swept_rules:rule", level="agent")
    assert list(mine["cost"]) == pytest.approx([2 * 14 / 3, 2 * 14 / 3 + 1])
    ages = mine[["mean_age", "peak_age", "violation_2", "bound_ci95"]].iloc[0]
    assert list(ages) == pytest.approx([2, 3, 1 / 3, 0])
    stored = json.loads((tmp_path / "results.json").read_text())["cells"][0]["report"]
    assert stored["survival"] == pytest.approx([1, 2 / 3, 1 / 3, 0])

    assert r"scenario & swept\_rules:rule & ebsi-opt{*} & bound" in result.to_latex()
    assert r"R\&D \textless{}i\textgreater{} command\_cost=3 & 10.3333 &" in result.to_latex()
    assert "R&amp;D &lt;i&gt; command_cost=0" in result._repr_html_()
    assert plots.varied_keyword(result.rows)[0] == "command_cost"
    result.plot(tmp_path / "plot.svg")
    assert "<!-- lower bound -->" in (tmp_path / "plot.svg").read_text()

    (tmp_path / "empty.toml").write_text("")
    options = ("--policy", "swept_rules:rule,swept_rules:nothing")
    assert (
        "cannot import 'swept_rules:nothing'" in cli("sweep", "empty.toml", *options, status=2).err
    )
    only = definition | {"policies": ["swept_rules:rule"]}
    assert run_sweep(only, tmp_path, policies=definition["policies"]).rows == result.rows


def test_a_policys_interval_is_that_of_all_its_episodes():
    episodes = np.random.default_rng(0).normal(5, 1, (3, 2))

    def width(costs):
        return np.ptp(stats.ttest_1samp(costs, 0).confidence_interval()) / 2

    blank = dict.fromkeys(("privileged", "privileged_training", "recipe", "bound"))
    rows = [
        blank
        | {"agent": "a", "scenario": "s", "cost": own.mean(), "ci95": width(own), "episodes": 2}
        for own in episodes
    ]
    assert Summary(rows).costs["a"]["s"] == pytest.approx(
        (episodes.mean(), width(episodes.ravel()))
    )


@pytest.mark.usefixtures("in_process")
def test_a_networks_sensors_reach_the_output(tmp_path):
    network = {"num_sensors": 3, "max_updates": 1, "battery_capacity": 2, "max_age": 8}
    definition = {
        "policies": ["maf"],
        "scenarios": [{"env": "EHAoI/Network-v0", "set": network}],
        "evaluation": {"episodes": 2, "slots": 100},
    }
    (row,) = run_sweep(definition, tmp_path).rows
    with (tmp_path / "sensors.csv").open() as file:
        costs = [float(each["cost"]) for each in csv.DictReader(file)]
    assert (len(costs), sum(costs)) == (3, pytest.approx(row["cost"]))
