"""Decision maps."""

import gymnasium as gym
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from eh_aoi_env.agents import reference_agent
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.experiments.decision_maps import decision_map, section


def test_a_map_shows_the_rule_over_the_chosen_fields():
    env = gym.make("EHAoI/VersionAge-v0", max_age=6, battery_capacity=3)
    grid = baselines_of(env.unwrapped.task).grid(12)
    actions = decision_map(lambda seen: int(seen[0] > seen[1]), env)
    table, place = section(grid, actions, ("age", "battery"), {})
    assert (table.columns.name, table.index.name, place) == ("age", "battery", "")
    np.testing.assert_array_equal(table, np.arange(7) > np.arange(4)[:, None])
    line, place = section(grid, actions, (), {"battery": 2})
    assert (line.to_numpy().tolist(), place) == ([[0, 0, 0, 1, 1, 1, 1]], "battery = 2")


@pytest.mark.parametrize("options", [["--policy=greedy"], ["--at=battery=2", "--at=tries=0"]])
def test_plot_draws_a_system_over_two_fields_or_one(cli, tmp_path, options):
    cli("plot", "EHAoI/Harq-v0", "--set=max_age=12", *options)
    path = tmp_path / "decisions.png"
    assert path.stat().st_size > 1_000
    is_action_1 = np.isclose(imread(path)[..., :3], to_rgb("#56B4E9")).all(axis=2)
    assert is_action_1.mean() > 0.1


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--over", "age,batery"], "battery"), (["--at", "battery=99"], "no state")],
)
def test_a_field_or_value_that_does_not_exist_is_named(cli, options, message):
    assert message in cli("plot", "EHAoI/VersionAge-v0", *options, status=2).err


def test_the_planners_map_commands_on_request_with_ample_energy():
    env = gym.make("EHAoI/SingleSensor-v0", battery_capacity=3, max_age=6, energy_rate=1)
    assert (decision_map(reference_agent("planner", env), env) % 2 == 1).all()
