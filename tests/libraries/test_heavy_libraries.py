"""The sections of docs/libraries.md whose libraries only `make test-libraries` installs."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

from eh_aoi_env.agents import Recorder, evaluate, load_agent, reference_agent
from eh_aoi_env.wrappers import learnable

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/libraries.md").read_text(encoding="utf-8")
SINGLE = "EHAoI/SingleSensor-v0"


def code_under(heading):
    return re.search(rf"^#+ {heading}\n.*?^```\w+\n(.*?)^```", PAGE, re.M | re.S)[1]


@pytest.fixture(autouse=True)
def self_contained(tmp_path, monkeypatch):
    """A Ray cluster would open ports and look for cloud metadata, so none may start."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")  # Its address is the loopback.
    monkeypatch.setenv("RAY_USAGE_STATS_ENABLED", "0")
    import ray

    monkeypatch.setattr(ray, "init", lambda *_, **__: pytest.fail("Ray tried to start a cluster"))
    monkeypatch.setattr(ray, "put", lambda value: value)  # Only remote workers would fetch it.


def by_hand(act, wrap, episodes, slots, warmup):
    """The mean cost of `act` behind `wrap`, from the rewards of a bare twin."""
    env, twin, costs = wrap(gym.make(SINGLE)), gym.make(SINGLE), []
    for seed in range(2**32, 2**32 + episodes):
        observation, _ = env.reset(seed=seed)
        twin.reset(seed=seed)
        for slot in range(warmup + slots):
            action = int(act(observation))
            observation, reward = env.step(action)[0], twin.step(action)[1]
            costs += [-reward] * (slot >= warmup)
    return pytest.approx(np.mean(costs))


def run_section(library):
    """The names that the section's code leaves, after a short run. `reports` has what it prints."""
    names = {"reports": (reports := []), "print": reports.append}
    exec(code_under("Other libraries"), names)
    names |= {"STEPS": 4_096, "SLOTS": 60}
    exec(code_under(library), names)
    return names


def shell(commands):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    variables = os.environ | {"PATH": path}
    done = subprocess.run(["sh", "-ec", commands], env=variables, capture_output=True, text=True)
    assert (done.returncode, "vs cn" in done.stdout) == (0, True), done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("library", ["Tianshou", "RLlib"])
def test_the_printed_score_is_that_of_stepping_by_hand(library):
    names = run_section(library)
    (report,) = names["reports"]
    assert report.cost == by_hand(lambda seen: names["act"](seen[None]), learnable, 64, 45, 15)
    assert not report.privileged


def test_minari_stores_the_episode_that_cn_played():
    episode, cn = run_section("Minari")["episode"], reference_agent("cn", SINGLE)
    env = gym.make(SINGLE)
    env.reset(seed=0)
    assert episode.rewards.tolist() == [env.step(action)[1] for action in episode.actions]
    assert episode.actions.tolist() == cn.predict(episode.observations[:-1])[0].tolist()
    assert (len(episode), episode.truncations[-1]) == (500, True)


@pytest.mark.parametrize("env_id", [SINGLE, "EHAoI/Network-Small-v0"])
@pytest.mark.parametrize("wrap", [lambda envs: envs, learnable, Recorder])
def test_skrl_steps_the_native_vector_form(env_id, wrap):
    import torch

    skrl = pytest.importorskip("skrl.envs.wrappers.torch")
    options = {"action": "priority"} if "Network" in env_id else {}
    envs, twin = (wrap(gym.make_vec(env_id, 3, max_episode_steps=4, **options)) for _ in range(2))
    wrapped, commands = skrl.wrap_env(envs, verbose=False), np.ones(twin.action_space.shape)
    assert wrapped.reset()[0].tolist() == twin.reset(seed=envs.np_random_seed)[0].tolist()
    for _ in range(9):
        stepped = wrapped.step(torch.tensor(commands).reshape(3, -1))
        for theirs, ours in zip(stepped[:4], twin.step(commands), strict=False):
            assert theirs.flatten().tolist() == pytest.approx(ours.ravel().tolist())


def test_rl_zoo_trains_with_the_examples_settings():
    commands = code_under("RL Zoo").replace("examples/rl_zoo.yml", '"$ZOO" -n 4096')
    settings = shlex.quote(str(ROOT / "examples/rl_zoo.yml"))
    assert "privileged" not in shell(f"ZOO={settings}\n{commands.rstrip()} --slots 200")


def test_rl_zoos_model_is_scored_with_its_statistics():
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    Path("zoo.yml").write_text(SINGLE + ": {policy: MlpPolicy, n_timesteps: 2048, normalize: true}")
    shell(
        f"python -m rl_zoo3.train --algo ppo --env {SINGLE} --gym-packages eh_aoi_env -conf zoo.yml"
        "\neh-aoi compare --model logs/ppo/*_1/EHAoI*.zip --slots 200"
    )
    (saved,), (statistics,) = (Path().rglob(name) for name in ("EHAoI*.zip", "vecnormalize.pkl"))
    model = load_agent(saved)
    normalize = VecNormalize.load(statistics, make_vec_env(SINGLE)).normalize_obs
    sizes = {"episodes": 2, "slots": 200, "warmup": 0}
    assert evaluate(model, SINGLE, **sizes).cost == by_hand(
        lambda seen: model.predict(normalize(seen), deterministic=True)[0], lambda env: env, **sizes
    )
