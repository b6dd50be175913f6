"""The recipe `ppo-twins`."""

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env.agents import evaluate, reference_agent, train
from eh_aoi_env.agents.training.perceptron import Perceptron

pytestmark = [
    pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning"),
    pytest.mark.usefixtures("short_curves"),
]


def trained(env, folder, steps):
    return train("ppo-twins", env, folder, settings={"steps": steps}, checkpoints=1)


def test_the_network_descends_as_torchs_adam_does():
    torch = pytest.importorskip("torch")
    rng = np.random.default_rng(0)
    ours, inputs = Perceptron(4, 6, rng), rng.normal(size=(50, 4)).astype(np.float32)
    layers = [torch.tensor(each, requires_grad=True) for each in ours.layers]
    adam = torch.optim.Adam(layers, lr=0.01, betas=(0.9, 0.99), eps=1e-10)

    def outputs():
        hidden = (torch.tensor(inputs) @ layers[0] + layers[1]).relu()
        return ((hidden @ layers[2] + layers[3]).relu() @ layers[4] + layers[5])[:, 0]

    for _ in range(20):
        ours.descend(inputs, lambda found: 2 * (found - inputs[:, 0]), 0.01)
        adam.zero_grad()
        (outputs() - torch.tensor(inputs[:, 0])).square().sum().backward()
        adam.step()
    np.testing.assert_allclose(ours(inputs), outputs().detach(), atol=1e-4)


@pytest.mark.parametrize("variant", ["", "-Bursty"], ids=["default", "bursty"])
def test_it_learns_to_beat_the_noiseless_optimum_with_no_privilege(variant, tmp_path):
    env_id = f"EHAoI/SingleSensor{variant}-v0"
    ours, noiseless = (
        evaluate(agent, env_id, slots=3_000, bound=False)
        for agent in (trained(env_id, tmp_path, 2**21), reference_agent("no", env_id))
    )
    assert ours.cost < noiseless.cost
    assert not ours.privileged_training


def test_its_table_is_its_policy_under_the_cost_keywords(tmp_path):
    keywords = {"num_users": 3, "update_energy": 2, "energy_rate": 0.3, "command_cost": 2}
    env = gym.make("EHAoI/SingleSensor-v0", **keywords)
    agent = trained(env, tmp_path, 2**19)
    envs = gym.make_vec(env.spec, 200)
    table, (seen, _) = agent.as_policy(), envs.reset(seed=0)
    for _ in range(300):
        actions = agent.predict(seen)[0]
        columns = dict(zip(agent.task.layout.columns, seen.T, strict=True))
        np.testing.assert_array_equal(table.chances(columns), actions)
        seen, *_ = envs.step(actions)
    assert evaluate(agent, env).exact


def test_its_memory_travels_in_the_state_and_restarts_by_row(tmp_path):
    agent = trained("EHAoI/SingleSensor-Unknown-v0", tmp_path, 2**12)
    envs = gym.make_vec("EHAoI/SingleSensor-Unknown-v0", 2)
    (seen, _), state = envs.reset(seed=0), None
    for _ in range(50):
        actions, state = agent.predict(seen, state)
        seen, *_ = envs.step(np.ones_like(actions))
    fresh, kept = agent.predict(seen)[1], agent.predict(seen, state)[1]
    mixed = agent.predict(seen, state, episode_start=np.array([True, False]))[1]
    np.testing.assert_array_equal(mixed, [fresh[0], kept[1]])
    assert not np.array_equal(fresh[1], kept[1])
