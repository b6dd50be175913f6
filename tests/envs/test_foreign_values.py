"""What other libraries hand to an environment: configuration objects, tensors and generators."""

from collections import UserDict, UserList
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec

from eh_aoi_env.wrappers import learnable

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
NESTED = [
    (SINGLE, {"ranges": {"energy_rate": [0.05, 0.3], "weight": [0.1, 10, "log"]}}),
    (SINGLE, {"trace": [0, 500, 800, 100], "trace_step_seconds": 300}),
    (SINGLE, {"age_cost": [1, 2, 4, 8], "max_age": 4}),
    (SMALL, {"num_sensors": 3, "energy_rate": [0.1, 0.2, 0.3], "num_users": [1, 2, 1]}),
]
FORMS = {
    "single": partial(gym.make, SINGLE),
    "central": partial(gym.make, SMALL),
    "vector": partial(gym.make_vec, SINGLE, 3),
    "networks": partial(gym.make_vec, SMALL, 2),
    "learnable": lambda: learnable(gym.make_vec(SINGLE, 3)),
}
every_form = pytest.mark.parametrize("make", FORMS.values(), ids=FORMS)


def abstract(value):
    """`value` in a `Mapping` and a `Sequence` that, like OmegaConf's, are no dict and no list."""
    if isinstance(value, dict):
        return UserDict({key: abstract(each) for key, each in value.items()})
    return UserList(map(abstract, value)) if isinstance(value, list) else value


def omegaconf(value):
    return pytest.importorskip("omegaconf").OmegaConf.create(value)


def played(env, seed=None):
    command = np.ones(env.action_space.shape, np.int64)
    return np.array([env.reset(seed=seed)[0], *(env.step(command)[0] for _ in range(40))]).tolist()


@pytest.mark.parametrize("convert", [abstract, omegaconf])
@pytest.mark.parametrize(("env_id", "keywords"), NESTED)
def test_configuration_objects_are_read_as_plain_values(convert, env_id, keywords):
    env, plain = gym.make(env_id, **convert(keywords)), gym.make(env_id, **keywords)
    assert env.unwrapped.task == plain.unwrapped.task
    assert played(env, 0) == played(plain, 0)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.task == plain.unwrapped.task


@pytest.mark.parametrize("env_id", [SINGLE, SMALL, "EHAoI/SingleSensor-Learnable-v0"])
@pytest.mark.parametrize("library", ["numpy", "torch"])
def test_arrays_without_axes_are_read_as_numbers(library, env_id):
    convert = pytest.importorskip(library).asarray
    keywords = {"energy_rate": 0.25, "battery_capacity": 7, "success_prob": 0.5}
    env = gym.make(env_id, **{name: convert(value) for name, value in keywords.items()})
    assert env.unwrapped.task == gym.make(env_id, **keywords).unwrapped.task
    with pytest.raises(ValueError, match="battery_capacity"):
        gym.make(env_id, battery_capacity=convert(7.5))


@every_form
def test_an_assigned_generator_decides_the_episodes(make):
    def after_assigning(seed, env):
        env.np_random = np.random.default_rng(seed)
        return played(env), played(env)

    used = make()
    played(used, 9)
    first, second = after_assigning(1, make())
    assert first != second
    assert after_assigning(1, used) == (first, second)
    assert after_assigning(2, make())[0] != first


@every_form
def test_the_reported_seed_repeats_an_unseeded_episode(make):
    env = make()
    assert played(env) == played(make(), env.np_random_seed)


@every_form
def test_gymnasium_is_among_the_direct_bases_where_skrl_looks(make):
    assert {gym.Env, gym.vector.VectorEnv} & set(type(make().unwrapped).__bases__)
