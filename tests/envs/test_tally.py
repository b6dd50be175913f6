import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env  # noqa: F401


@pytest.mark.parametrize("copies", [None, 3])
def test_a_tally_has_the_mean_of_the_observed_ages_until_the_next_reset(copies):
    name = "EHAoI/SingleSensor-v0"
    env = gym.make_vec(name, copies) if copies else gym.make(name)
    env.reset(seed=0)
    env.action_space.seed(0)
    tally = env.unwrapped.tally_ages(*[2] * bool(copies))
    ages = [np.atleast_2d(env.step(env.action_space.sample())[0])[:2, 2] for _ in range(300)]
    env.reset()
    env.step(env.action_space.sample())
    assert tally.result().mean_age == pytest.approx([np.mean(ages, dtype=float)])
