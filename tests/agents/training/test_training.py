import json
import shutil
import signal
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env
from eh_aoi_env.agents import evaluate, load_agent, resume, train
from eh_aoi_env.agents.training.runs import Run

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE, SMALL = "EHAoI/SingleSensor-v0", "EHAoI/Network-Small-v0"
QUICK = {"episodes": 2, "slots": 100, "warmup": 0}
TINY = {"steps": 512, "envs": 4}
GREEDY, CN = 7.91465, 4.566968


@pytest.mark.parametrize(
    ("recipe", "env_id", "keywords", "settings"),
    [
        ("ppo", SINGLE, {}, TINY),
        ("ppo", SINGLE, {"observation": "belief"}, TINY),
        ("ppo-twins", SINGLE, {"observation": "belief"}, TINY),
        ("ppo-twins", "EHAoI/SingleSensor-Unknown-v0", {}, TINY),
        ("ppo-twins", "EHAoI/SingleSensor-Solar-v0", {"observation": "state"}, TINY),
        ("ppo-twins", SMALL, {"action": "priority"}, TINY),
        ("dqn", "EHAoI/SingleSensor-Bursty-v0", {}, TINY | {"learning_starts": 64}),
        ("q-learning", "EHAoI/SingleSensor-Solar-v0", {}, TINY),
        ("q-learning", SINGLE, {"observation": "nbsi"}, TINY),
        ("ppo-warm", SINGLE, {}, TINY | {"cloning_updates": 5}),
        ("ppo-shared", SMALL, {}, {"steps": 640, "envs": 1}),
        ("ppo-shared", SMALL, {"action": "priority"}, {"steps": 640, "envs": 1, "reward": "own"}),
        ("ppo-default", SINGLE, {}, {"steps": 64}),
    ],
)
@pytest.mark.usefixtures("short_curves")
def test_every_recipe_saves_a_run_that_needs_nothing_else(
    recipe, env_id, keywords, settings, tmp_path
):
    pytest.importorskip("stable_baselines3")
    sizes = QUICK | {"bound": False}
    env = gym.make(env_id, max_age=30, **keywords)
    agent = train(recipe, env, tmp_path, seed=3, settings=settings, checkpoints=1)
    loaded = load_agent(tmp_path)
    assert loaded.task == env.unwrapped.task
    assert evaluate(loaded, loaded.task, **sizes) == evaluate(agent, env, **sizes)
    assert loaded.predict(env.reset(seed=0)[0])[0] in env.action_space
    run = json.loads((tmp_path / "run.json").read_text())
    assert (run["version"], run["seed"], run["versions"]["gymnasium"]) == (2, 3, gym.__version__)
    assert run["curve"][-1]["steps"] == run["steps"] >= settings["steps"]


@pytest.mark.parametrize(
    ("recipe", "settings"),
    [
        ("ppo", TINY),
        ("ppo-warm", TINY | {"cloning_updates": 5}),
        ("ppo-default", {"steps": 64}),
        ("dqn", TINY | {"learning_starts": 64}),
    ],
)
def test_a_seed_gives_the_same_weights_on_any_number_of_cores(recipe, settings, tmp_path, request):
    torch = pytest.importorskip("torch")
    request.addfinalizer(partial(torch.set_num_threads, torch.get_num_threads()))
    weights = []
    for threads in (1, 2):
        torch.set_num_threads(threads)
        policy = Run(recipe, settings, seed=0, environment={}).learner(None).model.policy
        weights.append(torch.nn.utils.parameters_to_vector(policy.parameters()))
        assert torch.get_num_threads() == threads
    assert torch.equal(*weights)


def test_ppo_learns_to_beat_greedy_and_logs_it(tmp_path):
    pytest.importorskip("stable_baselines3")
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    agent = train("ppo", SINGLE, tmp_path, settings={"steps": 250_000, "envs": 128}, checkpoints=2)
    cost = evaluate(agent, SINGLE).cost
    assert cost < 0.75 * GREEDY
    logs = EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    assert logs.Scalars("eh_aoi/cost")[-1].value == pytest.approx(cost)


def test_q_learning_beats_greedy_and_its_table_scores_like_the_agent(tmp_path):
    agent = train("q-learning", SINGLE, tmp_path, settings={"steps": 60_000_000}, checkpoints=1)
    exact, stepped = evaluate(agent, SINGLE), evaluate(agent, SINGLE, exact=False)
    assert exact.exact
    assert exact.cost < 0.75 * GREEDY
    assert abs(stepped.cost - exact.cost) < 2 * stepped.ci95


def test_a_clone_starts_at_its_teachers_cost(tmp_path):
    pytest.importorskip("stable_baselines3")
    train("ppo-warm", SINGLE, tmp_path, settings=TINY, checkpoints=1)
    start = json.loads((tmp_path / "run.json").read_text())["curve"][0]
    assert start == {"steps": 0, "cost": pytest.approx(CN, rel=0.005), "ci95": 0}


@pytest.mark.parametrize(
    ("recipe", "steps"),
    [("q-learning", 4_000), ("ppo", 2_048), ("ppo-twins", 4_096), ("dqn", 2_048)],
)
@pytest.mark.usefixtures("short_curves")
def test_ctrl_c_leaves_a_checkpoint_that_resumes(recipe, steps, tmp_path):
    pytest.importorskip("stable_baselines3")

    def interrupt_once(run, done):
        if done >= 200 and not interrupted:
            interrupted.append(signal.raise_signal(signal.SIGINT))

    interrupted, handler = [], signal.getsignal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        train(
            recipe,
            SINGLE,
            tmp_path,
            settings={"steps": steps, "envs": 4},
            checkpoints=4,
            progress=interrupt_once,
        )
    assert signal.getsignal(signal.SIGINT) is handler
    stopped = load_agent(tmp_path).learner.steps
    assert 200 <= stopped < steps
    assert resume(tmp_path).learner.steps >= steps
    curve = [point["steps"] for point in json.loads((tmp_path / "run.json").read_text())["curve"]]
    assert stopped in curve
    assert (np.diff(curve) > 0).all()


@pytest.mark.usefixtures("short_curves")
def test_a_shared_policy_counts_its_environments_in_sensors(tmp_path):
    pytest.importorskip("stable_baselines3")
    settings = {"steps": 1, "envs": 25, "rollout_slots": 4}
    agent = train("ppo-shared", SMALL, tmp_path, settings=settings, checkpoints=1)
    assert agent.learner.steps == 3 * 10 * 4  # Three networks of ten, for one rollout.


@pytest.mark.usefixtures("short_curves")
def test_a_shared_policy_acts_in_pettingzoo_and_in_a_larger_network(tmp_path):
    pytest.importorskip("stable_baselines3")
    agent = train("ppo-shared", SMALL, tmp_path, settings={"steps": 640, "envs": 1}, checkpoints=1)
    parallel = eh_aoi_env.parallel_env(num_sensors=10, max_updates=1)
    assert list(agent.predict(parallel.reset(seed=0)[0])[0]) == parallel.agents
    assert evaluate(agent, parallel, **QUICK) == evaluate(agent, SMALL, **QUICK)
    assert evaluate(agent, "EHAoI/Network-v0", **QUICK, bound=False).cost > 100


@pytest.mark.usefixtures("short_curves")
def test_a_run_records_the_gentler_defaults_of_hidden_modes_under_your_own_settings(tmp_path):
    train("ppo", "EHAoI/SingleSensor-Bursty-v0", tmp_path, settings=TINY, checkpoints=1)
    settings = json.loads((tmp_path / "run.json").read_text())["settings"]
    assert (settings["steps"], settings["entropy"], settings["width"]) == (512, 0, 64)


@pytest.mark.parametrize(
    ("recipe", "env_id", "settings", "message"),
    [
        ("qlearning", SINGLE, {}, "did you mean 'q-learning'"),
        ("dqn", SMALL, {}, "use ppo-shared"),
        ("ppo", SMALL, {}, "use ppo-shared"),
        ("ppo", SINGLE, {"gama": 0.9}, "did you mean 'gamma'"),
        ("ppo", SINGLE, {"gamma": 2}, "gamma"),
        ("ppo", SINGLE, {"batch_size": 1}, "batch_size"),
        ("ppo", SINGLE, {"envs": 65_536, "rollout_slots": 10_000}, "lower envs or rollout_slots"),
        ("dqn", SINGLE, {"steps": 0}, "steps"),
    ],
)
def test_mistakes_are_refused_before_anything_is_written(
    recipe, env_id, settings, message, tmp_path
):
    with pytest.raises(ValueError, match=message):
        train(recipe, env_id, tmp_path / "run", settings=settings)
    assert not (tmp_path / "run").exists()


@pytest.fixture
def stored_run(tmp_path):
    return Path(
        shutil.copytree(Path(__file__).parents[2] / "released/stored/run-v1", tmp_path / "run")
    )


def test_a_run_of_format_version_1_still_opens_and_is_never_overwritten(stored_run):
    with pytest.raises(ValueError, match="not empty"):
        train("q-learning", SINGLE, stored_run)
    agent = load_agent(stored_run)
    recorded = json.loads((stored_run / "run.json").read_text())["curve"][-1]["cost"]
    assert evaluate(agent, agent.task).cost == pytest.approx(recorded)
    with pytest.raises(ValueError, match="trained with observation='pbsi'"):
        evaluate(agent, gym.make(SINGLE, observation="ebsi"))


@pytest.mark.parametrize("keywords", [{"battery_capacity": 40, "energy_rate": 0.2}, {"max_age": 6}])
def test_an_exact_score_in_another_scenario_is_the_agents_own(keywords):
    pytest.importorskip("stable_baselines3")
    agent = load_agent(Path(__file__).parents[2] / "released/stored/ppo-run-v1")
    env = gym.make(SINGLE, **keywords)
    sizes = {"episodes": 300, "slots": 1_500, "warmup": 1_500}
    exact, stepped = evaluate(agent, env), evaluate(agent, env, exact=False, **sizes)
    assert exact.exact
    assert abs(stepped.cost - exact.cost) < 2 * stepped.ci95
    assert stepped.overflow_rate == pytest.approx(exact.overflow_rate, abs=0.003)


def test_an_sb3_run_of_format_version_1_still_opens():
    pytest.importorskip("stable_baselines3")
    folder = Path(__file__).parents[2] / "released/stored/ppo-run-v1"
    recorded = json.loads((folder / "run.json").read_text())["curve"][-1]["cost"]
    assert evaluate(load_agent(folder), SINGLE).cost == pytest.approx(recorded)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 7', "version 7"),
        ('"recipe"', '"x"', "lacks 'recipe'"),
        ("{", "", "not valid JSON"),
        ("table.npz", "../x.npz", "model_file"),
    ],
)
def test_a_damaged_run_is_refused(old, new, message, stored_run):
    path = stored_run / "run.json"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        load_agent(stored_run)
