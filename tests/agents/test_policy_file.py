"""What a saved reference agent keeps of its task, and what opening one refuses."""

import json

import numpy as np
import pytest

from eh_aoi_env import Network, Scenario
from eh_aoi_env.agents import policy_file
from eh_aoi_env.baselines import solve
from eh_aoi_env.observations import Layout
from eh_aoi_env.processes import MarkovModulated
from eh_aoi_env.task import Task

OWN = MarkovModulated([[0.9, 0.1], [0.1, 0.9]], [0.2, 0.8])


def saved(path, scenario):
    name = "maf" if isinstance(scenario, Network) else "greedy"
    stored = policy_file.Stored(name, solve(name, scenario), Task(scenario, Layout()), ("a note",))
    policy_file.write(path, stored)
    return path


@pytest.mark.parametrize(
    "keywords",
    [
        {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"},
        {"energy": "solar"},
        {"trace": [0.0, 300.0, 500.0, 100.0]},
        {"age_cost": "power:2", "command_cost": 3, "update_energy": 2, "num_users": 3},
        {"age_cost": np.sqrt},
        {"ranges": {"energy_rate": [0.05, 0.3, "log"], "success_prob": [0.4, 0.9]}},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_task_of_built_in_processes_is_kept_whole(keywords, tmp_path):
    network = Network.from_dict({"num_sensors": 3, "weight": [1, 2, 1], **keywords})
    for scenario in (Scenario(**keywords), network):
        assert policy_file.read(saved(tmp_path / "agent", scenario)).task.scenario == scenario


def test_a_file_needs_no_other_file_and_none_of_the_users_code(tmp_path):
    (tmp_path / "roof.csv").write_text(
        "time,ghi\n" + "".join(f"2020-01-01 {hour:02}:00,{hour * 9}\n" for hour in range(24))
    )
    sensors = (Scenario(trace_file=tmp_path / "roof.csv"), Scenario(requests=OWN))
    bursty = Scenario(energy="markov")
    path = saved(tmp_path / "agent", Network((*sensors, bursty), 1))
    (tmp_path / "roof.csv").unlink()
    assert policy_file.read(path).task.network.sensors == (*(each.iid for each in sensors), bursty)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"scenario": {"channel": {"entry_point": "json:loads"}}}, "unknown channel"),
        ({"scenario": {"requests": ["iid", "json:loads"]}}, "unknown requests"),
        ({"scenario": {"trace_file": "roof.csv"}}, "names a trace_file"),
        ({"scenario": {"num_sensors": 3}}, "do not fit"),
        ({"kind": "table"}, "for one sensor"),
        ({"kind": "json.loads"}, "unknown kind of policy"),
        ({"parts": {"rule": 99}}, "rule must be"),
    ],
)
def test_a_header_that_was_tampered_with_is_refused(changes, message, tmp_path):
    path = saved(tmp_path / "agent.npz", Network((Scenario(),) * 2, 1))
    arrays = policy_file.read_arrays(path, policy_file.FORMAT)
    header = json.loads(str(arrays.pop("header")))
    for key, value in changes.items():
        header[key] = header[key] | value if isinstance(value, dict) else value
    np.savez(path, header=json.dumps(header), **arrays)
    with pytest.raises(ValueError, match=message):
        policy_file.read(path)
