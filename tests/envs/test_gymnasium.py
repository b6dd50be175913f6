"""What breaks custom environments for Gymnasium's users."""

import copy
import importlib
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import eh_aoi_env
from eh_aoi_env import registration

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
FORMS = [
    *[(env_id, {}) for env_id in registration.SINGLE_SENSORS | registration.NETWORKS],
    *[
        (env_id, {"observation": kind})
        for env_id in (SINGLE, SMALL)
        for kind in ("belief", "ebsi", "nbsi")
    ],
    (SINGLE, {"battery_capacity": 1, "max_age": 1}),
    (SMALL, {"action": "priority"}),
]
STATEFUL = [
    (SINGLE, {}),
    (SINGLE, {"observation": "belief", "render_mode": "rgb_array"}),
    ("EHAoI/SingleSensor-Bursty-v0", {}),
    (SMALL, {"energy": "solar", "time_of_day": True}),
]


@pytest.mark.parametrize(("env_id", "keywords"), FORMS)
def test_both_checkers_pass_without_warnings(env_id, keywords):
    sb3_checker = pytest.importorskip("stable_baselines3.common.env_checker")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(env_id, **keywords).unwrapped)
        sb3_checker.check_env(gym.make(env_id, **keywords))


def test_importing_and_stepping_load_nothing_heavy(python):
    python(
        "-W", "error", "-c",
        "import sys, gymnasium as gym\n"
        f"env = gym.make('eh_aoi_env:{SINGLE}', render_mode='rgb_array')\n"
        "env.reset(); env.step(1)\n"
        "assert not {'torch', 'matplotlib', 'numba', 'scipy', 'pandas'} & set(sys.modules)",
    )  # fmt: skip


def test_spawned_processes_find_the_environment(python, tmp_path):
    pytest.importorskip("stable_baselines3")
    (tmp_path / "script.py").write_text(
        "import gymnasium as gym\n"
        "def make():\n"
        f"    return gym.make('eh_aoi_env:{SINGLE}')\n"
        "if __name__ == '__main__':\n"
        "    from stable_baselines3.common.vec_env import SubprocVecEnv\n"
        "    ours = gym.vector.AsyncVectorEnv([make], context='spawn')\n"
        "    theirs = SubprocVecEnv([make], start_method='spawn')\n"
        "    theirs.seed(5)\n"
        "    assert (ours.reset(seed=5)[0] == theirs.reset()).all()\n"
        "    from eh_aoi_env.agents import reference_agent\n"
        "    assert reference_agent('cn', ours).task == reference_agent('cn', theirs).task\n"
        "    ours.close(); theirs.close()\n"
    )
    python("script.py")


@pytest.mark.filterwarnings("error")
def test_registering_twice_is_silent():
    importlib.reload(eh_aoi_env)
    for _ in range(2):
        eh_aoi_env.register("Tests/Mine-v0", success_prob=0.5, max_episode_steps=3)
    assert gym.make_vec("Tests/Mine-v0", 2).unwrapped.scenario.success_prob == 0.5
    assert gym.make("Tests/Mine-v0").spec.max_episode_steps == 3


@pytest.mark.parametrize(
    "one", [True, np.int64(1), np.array(1), 1.0, np.float32(1), np.uint8(1), np.True_]
)
def test_every_spelling_of_an_action_is_the_same(one, same):
    env, plain = gym.make(SINGLE), gym.make(SINGLE)
    env.reset(seed=0), plain.reset(seed=0)
    same(env.step(one), plain.step(1))


@pytest.mark.parametrize("bad", [2, -1, 0.5, np.nan, "1", None, 1j])
@pytest.mark.parametrize("env_id", [SINGLE, SMALL])
@pytest.mark.parametrize("make", [gym.make, lambda env_id: gym.make_vec(env_id, 3)])
def test_a_bad_action_is_refused_and_changes_nothing(make, env_id, bad, same):
    env, untouched = make(env_id), make(env_id)
    env.reset(seed=0), untouched.reset(seed=0)
    good = np.ones(env.action_space.shape, dtype=np.float32)
    same(env.step(good), untouched.step(good))
    spoiled = good.astype(object)
    spoiled.flat[-1] = bad
    for action in (spoiled.tolist(), np.stack([good, good], axis=-1), np.ones(77)):
        with pytest.raises(ValueError, match="action"):
            env.step(action)
    for _ in range(20):
        same(env.step(good), untouched.step(good))


@pytest.mark.parametrize("make", [gym.make, lambda env_id, **k: gym.make_vec(env_id, 3, **k)])
@pytest.mark.parametrize(("env_id", "keywords"), STATEFUL)
def test_kept_results_never_change_and_infos_keep_their_form(make, env_id, keywords, same):
    env = make(env_id, **keywords)
    kept, snapshots = [env.reset(seed=0)], []
    for _ in range(30):
        snapshots.append(copy.deepcopy(kept[-1]))
        kept.append(env.step(env.action_space.sample()))
    same(kept[:-1], snapshots)
    forms = {tuple((k, type(v), np.asarray(v).dtype) for k, v in each[-1].items()) for each in kept}
    assert len(forms) == 1
    assert "episode" not in kept[-1][-1]


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
@pytest.mark.parametrize("make", [gym.make, lambda env_id, **k: gym.make_vec(env_id, 2, **k)])
@pytest.mark.parametrize(("env_id", "keywords"), STATEFUL)
def test_a_copy_in_mid_episode_continues_identically(make, env_id, keywords, clone, same):
    env = make(env_id, **keywords)
    env.reset(seed=1)
    for _ in range(1_000):
        env.step(env.action_space.sample())
    if env.render_mode:
        env.render()
    twin = clone(env)
    for _ in range(60):  # Across the end of the first block of noise.
        action = env.action_space.sample()
        same(env.step(action), twin.step(action))
    same(env.reset(), twin.reset())


@pytest.mark.parametrize("env_id", registration.SINGLE_SENSORS | registration.NETWORKS)
def test_specs_round_trip_through_json(env_id, same):
    env = gym.make(env_id, max_age=20)
    twin = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert twin.spec == env.spec
    assert twin.spec.max_episode_steps == 10_000
    same(env.reset(seed=0), twin.reset(seed=0))


@pytest.mark.parametrize("env_id", [SINGLE, SMALL])
def test_reset_options_and_unseeded_episodes(env_id):
    env = gym.make(env_id)
    assert env.reset(seed=0, options={"battery": 7})[0][1] == 7
    assert len({env.reset()[0].tobytes() for _ in range(20)}) > 5
    with pytest.raises(ValueError, match="battery"):
        env.reset(options={"battery": 15})
    with pytest.warns(UserWarning, match="did you mean 'battery'"):
        env.reset(options={"batery": 1})


@pytest.mark.parametrize("env_id", [SINGLE, SMALL])
def test_stepping_before_reset_is_refused(env_id):
    for env in (gym.make(env_id).unwrapped, gym.make_vec(env_id, 2)):
        with pytest.raises(gym.error.ResetNeeded):
            env.step(env.action_space.sample())
