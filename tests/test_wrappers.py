import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from eh_aoi_env.wrappers import EnergyPrice, Features, VectorEnergyPrice, VectorFeatures

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
@pytest.mark.parametrize(
    ("env_id", "keywords"),
    [
        (SINGLE, {}),
        (SINGLE, {"observation": "ebsi"}),
        ("EHAoI/SingleSensor-Solar-v0", {}),
        (SMALL, {}),
    ],
)
def test_vector_wrappers_equal_the_scalar_ones(env_id, keywords, mode, same):
    keywords = {"max_episode_steps": 9, **keywords}
    native = gym.make_vec(env_id, 3, autoreset_mode=mode, **keywords)
    native = VectorFeatures(VectorEnergyPrice(native))
    makers = [lambda: Features(EnergyPrice(gym.make(env_id, **keywords)))] * 3
    sync = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)
    same(native.reset(seed=0), sync.reset(seed=0))
    for _ in range(40):
        actions = native.action_space.sample()
        result = native.step(actions)
        same(result, sync.step(actions))
        assert result[0] in native.observation_space


def test_the_energy_price_cancels_over_time():
    """Shaped and true returns differ only by the worth of the first and last battery."""
    env = EnergyPrice(gym.make(SINGLE), price=30)
    env.reset(seed=0)
    first = env.unwrapped.hidden_state()["battery"]
    shaped = sum(env.step(slot % 7 == 0)[1] for slot in range(5_000))
    hidden = env.unwrapped.hidden_state()
    worth = [30 * battery * (1.5 - battery / 30) for battery in (first, hidden["battery"])]
    typical = 0.7 * (1 / (0.12 * 0.7) + 1) / 2
    expected = (-hidden["cost"] + worth[1] - worth[0] + 5_000 * typical) / (10 * typical)
    assert shaped == pytest.approx(expected)


def test_wrappers_are_part_of_the_spec(same):
    env = Features(EnergyPrice(gym.make(SINGLE, observation="belief"), price=3))
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    same((env.reset(seed=0), env.step(1)), (twin.reset(seed=0), twin.step(1)))


def test_wrappers_refuse_what_they_cannot_read():
    with pytest.raises(ValueError, match="EHAoI"):
        EnergyPrice(gym.make("CartPole-v1"))
    with pytest.raises(ValueError, match="must come before"):
        Features(Features(gym.make(SINGLE)))


def test_features_take_their_scales_from_another_scenario(same):
    trained = Features(gym.make(SINGLE))
    told = Features(gym.make(SINGLE, energy_rate=0.5))
    tested = Features(gym.make(SINGLE, energy_rate=0.5), scales=trained.scales)
    seen = np.array([1, 4, 9, 0, 0], np.float32)
    same(tested.observation(seen), trained.observation(seen))
    assert not np.array_equal(told.observation(seen), trained.observation(seen))
    assert (told.reads_true_rates, told.privileged) == (True, "the true rates")
    assert (tested.reads_true_rates, tested.privileged) == (False, "")
    assert gym.make(EnvSpec.from_json(tested.spec.to_json())).scales == trained.scales


@pytest.mark.parametrize("observation", ["raw", "pbsi", "belief"])
def test_nothing_that_a_policy_gets_depends_on_the_drawn_rates(observation, same):
    """Episodes with other rates, in which the same things happen, look just the same."""
    env = Features(EnergyPrice(gym.make("EHAoI/SingleSensor-Unknown-v0", observation=observation)))
    assert not env.reads_true_rates
    stories, rates = {}, set()
    for seed in range(60):
        results, events = [env.reset(seed=seed, options={"battery": 0})], []
        for _ in range(3):
            events.append((results[-1][0][0], *env.unwrapped.hidden_state("battery").values()))
            results.append(env.step(1))
        hidden = env.unwrapped.hidden_state()
        story = (*events, results[-1][0][0], hidden["battery"], hidden["wasted"])
        if hidden["wasted"] == 3:
            same(stories.setdefault(story, results), results)
            rates.add(hidden["energy_rate"])
    assert len(rates) > len(stories) + 10


@pytest.mark.parametrize("odd", [None, (0, 2), (1, 16), (1, -1), (1, 2.5), (2, 7.5), (2, -3)])
def test_looked_up_features_are_the_computed_ones(odd):
    """Float64 skips the table, as does a value that the table lacks."""
    features = VectorFeatures(gym.make_vec(SINGLE, 1)).observations
    seen = np.random.default_rng(0).integers((2, 16, 99, 9, 9), size=(101, 5)).astype(np.float32)
    if odd:
        seen[50, odd[0]] = odd[1]
    np.testing.assert_allclose(features(seen), features(seen.astype(float)), atol=1e-6)
