"""The sections of docs/libraries.md whose libraries only `make test-libraries` installs."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from eh_aoi_env.agents import evaluate, load_agent

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

PAGE = (Path(__file__).parents[2] / "docs/libraries.md").read_text(encoding="utf-8")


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


def by_hand(act, env, episodes, slots, warmup):
    costs = []
    for seed in range(2**32, 2**32 + episodes):
        observation, _ = env.reset(seed=seed)
        for slot in range(warmup + slots):
            observation, reward, *_ = env.step(np.asarray(act(observation)))
            costs += [-reward] * (slot >= warmup)
    return np.mean(costs)


@pytest.mark.parametrize("library", ["Tianshou", "RLlib", "Minari"])
def test_the_printed_score_is_that_of_stepping_by_hand(library):
    reports = []
    names = {"print": reports.append}
    exec(code_under("Other libraries") + code_under(library), names)
    cost = by_hand(names["agent"], names["env"], **names["QUICK"])
    assert [report.cost for report in reports] == pytest.approx([cost])


def test_rl_zoos_model_is_scored_with_its_statistics():
    import gymnasium as gym
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        ["sh", "-ec", code_under("RL Zoo")],
        env=os.environ | {"PATH": path},
        capture_output=True,
        text=True,
    )
    assert (done.returncode, "vs cn" in done.stdout) == (0, True), done.stdout + done.stderr

    (saved,), (statistics,) = (Path().rglob(name) for name in ("EHAoI*.zip", "vecnormalize.pkl"))
    model, env = load_agent(saved), gym.make("EHAoI/SingleSensor-v0")
    normalize = VecNormalize.load(statistics, make_vec_env(env.spec.id)).normalize_obs
    sizes = {"episodes": 2, "slots": 200, "warmup": 0}
    cost = by_hand(lambda seen: model.predict(normalize(seen), deterministic=True)[0], env, **sizes)
    assert evaluate(model, env, **sizes).cost == pytest.approx(cost)
