"""A system's decision maps."""

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.experiments.state_maps import actions_of, section


def test_a_map_shows_the_rule_over_the_chosen_fields():
    setup = take_apart(gym.make("EHAoI/VersionAge-v0", max_age=6, battery_capacity=3))
    actions = actions_of(lambda seen: int(seen[0] > seen[1]), setup)
    grid, fixed = section(actions, ("age", "battery"), {})
    assert (grid.columns.name, grid.index.name, fixed) == ("age", "battery", {})
    np.testing.assert_array_equal(grid, np.arange(7) > np.arange(4)[:, None])
    line, fixed = section(actions, (), {"battery": 2})
    assert (line.to_numpy().tolist(), fixed) == ([[0, 0, 0, 1, 1, 1, 1]], {"battery": 2})


def test_plot_draws_a_system(cli, tmp_path):
    cli("plot", "EHAoI/Harq-v0", "--policy", "greedy")
    assert (tmp_path / "decisions.png").stat().st_size > 1_000


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--over", "age,batery"], "battery"), (["--at", "battery=99"], "no state")],
)
def test_a_field_or_value_that_does_not_exist_is_named(cli, options, message):
    assert message in cli("plot", "EHAoI/VersionAge-v0", *options, status=2).err
