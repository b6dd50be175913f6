import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env
from eh_aoi_env.agents import ReferenceAgent, evaluate, load_agent, reference_agent

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
EVERY = [
    *[(name, SINGLE, {}) for name in ("cn", "no", "oft", "pbsi-opt", "greedy", "random")],
    *[(name, SMALL, {}) for name in ("wugc-cn", "random-cn", "maf", "index", "randomized")],
    ("ebsi-opt", SINGLE, {"observation": "ebsi"}),
    ("oft", SINGLE, {"observation": "belief"}),
    ("cn", "EHAoI/SingleSensor-Solar-v0", {}),
    ("maf", SMALL, {"observation": "nbsi", "action": "priority"}),
]


@pytest.mark.parametrize(("name", "env_id", "keywords"), EVERY)
def test_agents_take_one_observation_or_a_batch_and_survive_saving(
    name, env_id, keywords, tmp_path
):
    envs = gym.make_vec(env_id, 5, **keywords)
    agent = reference_agent(name, envs)
    agent.save(tmp_path / "agent")
    loaded = load_agent(tmp_path / "agent")
    assert (loaded.name, loaded.notes) == (name, agent.notes)
    observations, _ = envs.reset(seed=0)
    for _ in range(150):
        actions, state = agent.predict(observations)
        np.testing.assert_array_equal(loaded.predict(observations)[0], actions)
        assert state is None
        assert actions in envs.action_space
        previous, observations = observations, envs.step(actions)[0]
    alone = agent.predict(previous[3])[0]
    assert alone in envs.single_action_space
    if not name.startswith("random"):
        np.testing.assert_array_equal(alone, actions[3])


@pytest.mark.parametrize("action", ["binary", "priority"])
def test_network_agents_act_in_pettingzoo_as_in_the_central_form(action):
    keywords = {"num_sensors": 6, "max_updates": 1, "action": action}
    parallel, central = eh_aoi_env.parallel_env(**keywords), gym.make(SMALL, **keywords)
    agent = reference_agent("index", parallel)
    by_agent, joint = parallel.reset(seed=0)[0], central.reset(seed=0)[0]
    for _ in range(100):
        actions = agent.predict(by_agent)[0]
        assert actions["sensor_0"] in parallel.action_space("sensor_0")
        by_agent, joint = parallel.step(actions)[0], central.step(agent.predict(joint)[0])[0]
    np.testing.assert_array_equal(np.concatenate(list(by_agent.values())), joint)


def test_sb3s_evaluate_policy_finds_cns_cost():
    sb3 = pytest.importorskip("stable_baselines3")
    envs = sb3.common.env_util.make_vec_env(SINGLE, 10, seed=0)
    mean, _ = sb3.common.evaluation.evaluate_policy(reference_agent("cn", envs), envs, 10)
    assert -mean / 10_000 == pytest.approx(4.567, rel=0.05)


@pytest.mark.parametrize(
    ("name", "env_id", "options", "message"),
    [
        ("wugc", SMALL, {}, "did you mean 'wugc-cn'"),
        ("CN", SINGLE, {}, "did you mean 'cn'"),
        ("maf", SINGLE, {}, "is for networks"),
        ("cn", SMALL, {}, "is for one sensor"),
        ("ebsi-opt", SINGLE, {}, "observation='ebsi'"),
        ("cn", SINGLE, {"price": 1}, "takes no options"),
        ("index", SMALL, {"prize": 1}, "did you mean 'price'"),
        ("index", SMALL, {"price": float("nan")}, "price"),
        ("cn", "CartPole-v1", {}, "EHAoI"),
    ],
)
def test_what_does_not_apply_is_refused(name, env_id, options, message):
    with pytest.raises(ValueError, match=message):
        reference_agent(name, gym.make(env_id), **options)


def test_bad_observations_are_refused():
    agent = reference_agent("cn", SINGLE)
    with pytest.raises(ValueError, match=r"shape \(5,\)"):
        agent.predict(np.ones(3))
    with pytest.raises(ValueError, match="finite"):
        agent.predict(np.full(5, np.nan))


def rewritten(path, header=(), **arrays):
    with np.load(path) as content:
        arrays = dict(content) | arrays
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | dict(header))
    np.savez(path, **arrays)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(b""), "not an eh-aoi-policy"),
        (lambda path: path.write_bytes(path.read_bytes()[:300]), "damaged"),
        (lambda path: path.unlink(), "there is no file"),
        (lambda path: rewritten(path, {"version": 3}), "version 3"),
        (lambda path: rewritten(path, {"parts": {"rule": 3, "levels": 99}}), "levels must"),
        (lambda path: rewritten(path, kind_of=np.full(10, 3)), "do not fit"),
        (lambda path: rewritten(path, table=np.array([{}], dtype=object)), "damaged"),
        (lambda path: rewritten(path, {"scenario": {"energy": "os:getcwd"}}), "unknown energy"),
    ],
)
def test_damaged_files_are_refused(damage, message, tmp_path):
    path = tmp_path / "agent.npz"
    reference_agent("wugc-cn", SMALL).save(path)
    damage(path)
    with pytest.raises(ValueError, match=message):
        ReferenceAgent.load(path)


def test_files_of_format_version_1_still_open():
    stored = Path(__file__).parents[1] / "released/stored"
    assert evaluate(load_agent(stored / "cn-v1.npz"), SINGLE).cost == pytest.approx(4.566968)
    quick = {"episodes": 2, "slots": 500}
    loaded, solved = load_agent(stored / "wugc-cn-v1.npz"), reference_agent("wugc-cn", SMALL)
    assert evaluate(loaded, SMALL, **quick) == evaluate(solved, SMALL, **quick)


def test_thresholds_tuned_by_simulation_are_the_best_ones_where_those_are_known():
    env = gym.make(SINGLE, battery_capacity=3, max_age=12, energy_rate=0.2)
    tuned, best = (evaluate(reference_agent(name, env), env) for name in ("oft-tuned", "oft"))
    assert tuned.cost == pytest.approx(best.cost, rel=1e-3)


def test_cn_acts_on_the_raw_observation_as_on_the_pbsi():
    envs = [gym.make(SINGLE, success_prob=0.4, observation=kind) for kind in ("pbsi", "raw")]
    sizes = {"episodes": 4, "slots": 500, "warmup": 0, "exact": False, "bound": False}
    plain, raw = (evaluate(reference_agent("cn", env), env, **sizes) for env in envs)
    assert plain.cost == raw.cost
