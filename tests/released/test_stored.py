"""What users stored with a release opens, whole. The samples must never be regenerated."""

import gzip
import json
import pickle
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env import Scenario
from eh_aoi_env.agents import evaluate, load_agent, reference_agent
from eh_aoi_env.baselines import exact_cost
from eh_aoi_env.experiments.benchmark import run_benchmark
from eh_aoi_env.experiments.sweep import run_sweep
from eh_aoi_env.wrappers import EnergyPrice, Features

STORED = Path(__file__).with_name("stored")
SECOND = STORED / "16031ad"
COSTS = json.loads((SECOND / "costs.json").read_text())
QUICK = {"episodes": 2, "slots": 300, "warmup": 20, "bound": False}


@pytest.fixture
def objects():
    return pickle.loads(gzip.decompress((SECOND / "objects.pickle.gz").read_bytes()))


def test_pickles_of_the_first_release_open():
    old = pickle.loads((STORED / "objects-0.1.pickle").read_bytes())
    assert old["scenario"] == Scenario(success_prob=0.4)
    assert exact_cost(old["scenario"], old["table"]).cost == pytest.approx(8.310279)
    assert evaluate(old["agent"], gym.make(old["spec"])).cost == pytest.approx(8.310279)
    assert old["report"].to_dict()["cost"] == pytest.approx(8.310279)
    quick = {"episodes": 2, "slots": 200, "bound": False}
    fresh = evaluate(reference_agent("wugc-cn", old["network"]), old["network"], **quick)
    assert evaluate(old["scheduler"], old["network"], **quick).cost == fresh.cost


@pytest.mark.parametrize("name", COSTS)
def test_a_saved_or_pickled_agent_costs_what_it_did(name, objects):
    pickled = objects["agents"].get(name.removesuffix(".npz"), objects["trained"])
    for agent in (load_agent(SECOND / name), pickled):
        assert evaluate(agent, agent.task, **QUICK).cost == pytest.approx(COSTS[name], rel=1e-9)


def test_pickled_definitions_and_results_open(objects):
    assert objects["task"] == gym.make("EHAoI/SingleSensor-Unknown-v0").unwrapped.task
    assert objects["scenario"] == Scenario(energy="solar")
    assert isinstance(gym.make(objects["spec"]), Features)
    assert objects["comparison"].yardstick == "cn"
    assert "oft" in repr(objects["comparison"])


def test_a_pickled_environment_continues_its_episode(objects, same):
    small = {"num_sensors": 3, "max_updates": 1, "battery_capacity": 3, "max_age": 8}
    fresh = {
        "single": gym.make("EHAoI/SingleSensor-Solar-v0"),
        "wrapped": Features(EnergyPrice(gym.make("EHAoI/SingleSensor-v0", observation="raw"))),
        "network": gym.make("EHAoI/Network-v0", **small),
        "vector": gym.make_vec("EHAoI/SingleSensor-v0", 2),
    }
    for name, env in fresh.items():
        old, action = objects["envs"][name], np.ones(env.action_space.shape, int)
        env.reset(seed=0)
        for _ in range(30):
            env.step(action)
        for _ in range(1_100):
            same(old.step(action), env.step(action))
        same(old.unwrapped.hidden_state(), env.unwrapped.hidden_state())
        same(old.reset(), env.reset())


@pytest.mark.usefixtures("blank_figures")
def test_a_stored_sweep_is_continued_in_its_folder(tmp_path):
    folder = shutil.copytree(SECOND / "sweep", tmp_path / "sweep")
    before = json.loads((folder / "results.json").read_text())["cells"]
    result = run_sweep(SECOND / "study.toml", folder, workers=1)
    assert [row["cost"] for row in result.rows] == [cell["report"]["cost"] for cell in before]


@pytest.mark.usefixtures("blank_figures")
def test_a_stored_benchmark_is_shown_and_continued(tmp_path):
    folder = shutil.copytree(SECOND / "bench", tmp_path / "bench")
    options = {"quick": True, "tasks": ["saving"], "workers": 1}
    shown = run_benchmark(None, tmp_path / "report", beside=[folder], **options)
    again = run_benchmark("q-learning", folder, seeds=1, **options)
    costs = [each.to_frame().loc["q-learning", "cost"].tolist() for each in (shown, again)]
    assert costs[0] == costs[1] != []
