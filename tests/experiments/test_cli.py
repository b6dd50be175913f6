import json
import sys

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread

from eh_aoi_env.agents import evaluate, reference_agent
from eh_aoi_env.experiments.decision_maps import decision_map
from eh_aoi_env.wrappers import Features

SINGLE = "EHAoI/SingleSensor-v0"


def test_compare_prints_a_table_or_json(cli):
    assert "4.5670" in next(
        line for line in cli("compare").out.splitlines() if line.startswith("cn ")
    )
    results = json.loads(cli("compare", "--json", "--set", "success_prob=0.4").out)["results"]
    assert results["cn"]["cost"] == pytest.approx(8.310279)
    assert results["ebsi-opt"]["privileged"]


def test_compare_takes_networks_and_lists(cli):
    keywords = ("--set", "num_sensors=2", "--set", "weight=[1, 3]", "--slots", 200)
    keywords += ("--set", "battery_capacity=3")
    printed = cli("compare", "EHAoI/Network-Small-v0", "--json", *keywords).out
    assert set(json.loads(printed)["results"]) >= {"wugc-cn", "maf", "index", "whittle"}


@pytest.fixture
def own_policy(tmp_path):
    (tmp_path / "my_rules.py").write_text("def eager(seen):\n    return int(seen[0] == 1)\n")
    yield "my_rules:eager"
    sys.modules.pop("my_rules", None)


def test_your_rule_for_one_sensor_can_run_a_network(cli, own_policy, tmp_path):
    arguments = ("compare", "EHAoI/Network-Small-v0", "--set", "num_sensors=2", "--slots", 20)
    arguments += ("--episodes", 2, "--policy", f"maf,{own_policy}")
    assert "module:function" in cli("compare", "--policy", "my_rules.eager", status=2).err
    (tmp_path / "my_rules.py").write_text("def eager(seen):\n    return 1\n")
    assert "observation_space" in cli(*arguments, status=2).err
    sys.modules["my_rules"].eager.observation_space = gym.make(SINGLE).observation_space
    assert own_policy in cli(*arguments).out


def test_compare_takes_your_own_policy_and_writes_a_csv(cli, own_policy):
    options = ("--episodes", 2, "--slots", 50, "--csv", "out.csv", "--deadline", 15)
    assert own_policy in cli("compare", "--policy", f"oft,{own_policy}", *options).out
    frame = pd.read_csv("out.csv", index_col="policy")
    assert set(frame.index) == {"cn", "oft", own_policy}
    cn = evaluate(reference_agent("cn", SINGLE), SINGLE)
    row = frame.loc["cn", ["mean_age", "peak_age", "violation_15"]]
    assert row.tolist() == pytest.approx([cn.mean_age, cn.peak_age, cn.violation(15)])
    greedy = evaluate(reference_agent("greedy", SINGLE), SINGLE, episodes=2, slots=50, exact=False)
    assert frame.loc[own_policy, "cost"] == pytest.approx(greedy.cost)


def test_the_csv_can_have_a_row_for_each_sensor(cli):
    options = ("--policy", "maf", "--slots", 50, "--csv", "out.csv", "--per-sensor", "--json")
    options += ("--set", "battery_capacity=2", "--set", "max_updates=2")
    results = json.loads(cli("compare", "EHAoI/Network-Small-v0", *options).out)["results"]
    costs = pd.read_csv("out.csv").groupby("policy")["cost"]
    assert (costs.size()["maf"], costs.sum()["maf"]) == (10, pytest.approx(results["maf"]["cost"]))


@pytest.mark.parametrize("kind", [(), ("--ages", "--episodes", 2, "--slots", 50)])
def test_plot_takes_your_own_policy(cli, own_policy, tmp_path, kind):
    cli("plot", "--policy", f"{own_policy},oft", "--out", "out.svg", *kind)
    assert all(name in (tmp_path / "out.svg").read_text() for name in (own_policy, "oft"))
    assert "mathdefault" not in (tmp_path / "out.svg").read_text()


def test_h_is_help(cli):
    assert "--policy" in cli("compare", "-h").out


def test_list_names_everything(cli):
    assert all(name in cli("list").out for name in ("EHAoI/Network-Small-v0", "pbsi-opt", "dqn"))
    listed = json.loads(cli("list", "--json").out)
    assert SINGLE in listed["environments"]
    offered = set()
    for keywords in ({}, {"num_sensors": 2}):
        with pytest.raises(ValueError, match="choose from") as refusal:
            reference_agent("?", gym.make("EHAoI/Harq-v0", **keywords))
        offered.update(str(refusal.value).partition("choose from ")[2].split(", "))
    assert listed["system policies"].keys() == offered


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare --set succes_prob=1", "did you mean 'success_prob'"),
        ("compare --set request_prob=NaN", "request_prob"),
        ("compare --set battery_capacity=2.5", "battery_capacity"),
        ("compare --set energy_pmf=[0.5,0.6]", "energy_pmf"),
        ("compare --set task=1", "task"),
        ("compare --set oops", "key=value"),
        ("compare EHAoI/SingleSenor-v0", f"did you mean '{SINGLE}'"),
        ("compare CartPole-v1", "EHAoI"),
        ("compare nowhere:Mine-v0", "cannot import"),
        ("compare --policy gredy", "did you mean 'greedy'"),
        ("compare --policy nowhere:rule", "cannot import 'nowhere:rule'"),
        ("compare --policy json:nothing", "no attribute 'nothing'"),
        ("compare --policy math:pi", "is no agent"),
        ("compare --deadline 3", "--csv"),
        ("compare --model missing.zip", "missing.zip"),
        ("compare --model .", "no saved run"),
        ("plot EHAoI/Network-v0", "single sensor"),
        ("plot --out x.pgn", "did you mean '.png'"),
        ("train pop", "did you mean 'ppo'"),
        ("train ppo --set gamma=0.9", "--with gamma"),
        ("train ppo --resume x", "--resume"),
        ("sweep nothing.toml", "nothing.toml"),
    ],
)
def test_bad_input_is_one_line_and_status_2(cli, arguments, message):
    printed = cli(*arguments.split(), status=2)
    assert printed.out == ""
    assert printed.err.count("\n") == 1
    assert message in printed.err


def test_train_resume_compare_and_plot_need_no_further_flags(cli, tmp_path):
    cli("train", "q-learning", "--set", "success_prob=1", "--steps", 100_000)
    cli("train", "--resume", "runs/q-learning-0", "--steps", 200_000)
    run = json.loads((tmp_path / "runs/q-learning-0/run.json").read_text())
    results = json.loads(cli("compare", "--model", "runs/q-learning-0", "--json").out)["results"]
    assert run["steps"] >= 200_000
    assert results["cn"]["cost"] == pytest.approx(3.17255)
    assert results["q-learning-0"]["cost"] == run["curve"][-1]["cost"]
    cli("plot", "--model", "runs/q-learning-0", "--policy", "ebsi-opt")
    for picture in ("decisions.png", "runs/q-learning-0/curve.png"):
        assert imread(tmp_path / picture).std() > 0.05


def test_a_model_named_like_a_policy_keeps_its_own_row(cli):
    reference_agent("oft", SINGLE).save("cn.npz")
    results = json.loads(cli("compare", "--model", "cn.npz", "--json").out)["results"]
    assert results["model cn.npz"]["cost"] == results["oft"]["cost"] != results["cn"]["cost"]


def test_decision_maps_show_what_agents_do():
    thresholds = [15, 15, 14, 14, 13, 12, 12, 12, 12, 12, 11, 11, 11, 11, 8]
    expected = np.arange(1, 49) >= np.array(thresholds)[:, None]
    np.testing.assert_array_equal(decision_map(reference_agent("cn", SINGLE), SINGLE), expected)
    when_empty = decision_map(lambda features: features[4], Features(gym.make(SINGLE)))
    assert when_empty.sum(axis=1).tolist() == [3 * 48] + [0] * 14
    believer = decision_map(lambda seen: seen[2] < 0.5, gym.make(SINGLE, observation="belief"))
    assert believer[0].argmax() + 1 == 6  # The first age at which 0.88^age is below ½.


def test_the_planners_map_follows_its_memory():
    """With no failure pending it knows just what pbsi-opt does, so the two nearly agree."""
    maps = [decision_map(reference_agent(name, SINGLE), SINGLE) for name in ("planner", "pbsi-opt")]
    planned, best = (np.argmax(each % 2, axis=1) for each in maps)
    assert np.abs(planned - best).max() <= 1 < np.ptp(best)


@pytest.mark.usefixtures("short_curves")
def test_a_run_reopens_with_a_local_process_and_a_moved_trace(cli, python, tmp_path):
    (tmp_path / "roof.csv").write_text("ghi\n0\n200\n800\n100\n")
    (tmp_path / "my_requests.py").write_text(
        "from eh_aoi_env.processes import MarkovModulated\n"
        "busy = MarkovModulated([[0.9, 0.1], [0.1, 0.9]], [0.2, 1])\n"
    )
    world = ("trace_file=roof.csv", "trace_step_seconds=600", "requests=my_requests:busy")
    world += ("battery_capacity=3", "max_age=8")
    cli(
        "train",
        "q-learning",
        *(f"--set={each}" for each in world),
        "--steps",
        "1e3",
        "--out",
        "run",
    )
    (tmp_path / "roof.csv").rename(tmp_path / "moved.csv")
    options = "compare --model run --set trace_file=moved.csv --policy cn --slots 50 --json"
    printed = python("-P", "-m", "eh_aoi_env", *options.split()).stdout
    assert set(json.loads(printed)["results"]) == {"run", "cn"}
