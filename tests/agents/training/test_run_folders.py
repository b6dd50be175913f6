"""A run's folder, when processes collide or die and when files are damaged or edited."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from eh_aoi_env.agents import evaluate, load_agent, resume, train

pytestmark = pytest.mark.filterwarnings("ignore::eh_aoi_env.agents.StallWarning")

SINGLE = "EHAoI/SingleSensor-v0"
TINY = {"steps": 512, "envs": 4}
STUCK = """
import sys, time
from eh_aoi_env.agents import train
from eh_aoi_env.agents.training.runs import Run
Run.learner = lambda *_: print("started", flush=True) or time.sleep(60)
train("q-learning", "EHAoI/SingleSensor-v0", sys.argv[1], settings={"steps": 512, "envs": 4})
"""


def stored(name, tmp_path):
    return Path(
        shutil.copytree(Path(__file__).parents[2] / "released/stored" / name, tmp_path / "run")
    )


def edit(folder, **settings):
    run = json.loads((folder / "run.json").read_text())
    run["settings"] |= settings
    (folder / "run.json").write_text(json.dumps(run))


def test_a_folder_has_one_run_at_a_time_and_survives_a_kill_before_any_checkpoint(tmp_path):
    with subprocess.Popen([sys.executable, "-c", STUCK, tmp_path], stdout=subprocess.PIPE) as other:
        try:
            assert other.stdout.readline() == b"started\n"
            with pytest.raises(ValueError, match="another eh-aoi command is working"):
                train("q-learning", SINGLE, tmp_path, settings=TINY)
            with pytest.raises(ValueError, match="another eh-aoi command is working"):
                resume(tmp_path)
        finally:
            other.kill()
    with pytest.raises(ValueError, match="no model yet"):
        load_agent(tmp_path)
    assert resume(tmp_path).learner.steps >= 512


@pytest.mark.parametrize(
    ("name", "file"),
    [("ppo-run-v1", "model.zip"), ("run-v1", "table.npz"), ("run-v1", "run.json")],
)
@pytest.mark.parametrize("share", [0, 0.5])
def test_a_damaged_file_is_named_in_one_line(name, file, share, tmp_path):
    pytest.importorskip("stable_baselines3")
    path = stored(name, tmp_path) / file
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(ValueError, match=rf"\A.*{file}.*\Z"):
        load_agent(path.parent)


@pytest.mark.parametrize("name", ["curve.csv", "run.json", "table.npz"])
@pytest.mark.usefixtures("short_curves")
def test_training_goes_on_while_windows_holds_a_file_open(name, tmp_path, monkeypatch):
    replace, checkpoints = Path.replace, [0]

    def refuse(path, target):
        if target.name == name and checkpoints[-1] == 1 and len(refusals) < 2:
            refusals.append(target)
            raise PermissionError(13, "Access is denied", str(path))
        return replace(path, target)

    def count(run, steps):
        checkpoints.append(min(len(run.curve), 1))

    refusals = []
    monkeypatch.setattr(Path, "replace", refuse)
    with pytest.warns(UserWarning, match=f"not updated.*{name}"):
        train(
            "q-learning", SINGLE, tmp_path, settings={"steps": 10**5}, checkpoints=4, progress=count
        )
    assert load_agent(tmp_path).learner.steps >= 10**5
    assert int((tmp_path / "curve.csv").read_text().split()[-1].split(",")[0]) >= 10**5


def test_an_edited_setting_is_applied_or_refused(tmp_path):
    pytest.importorskip("stable_baselines3")
    folder = stored("ppo-run-v1", tmp_path)
    edit(folder, gamma=0.5)
    assert load_agent(folder).learner.model.gamma == 0.5
    edit(folder, width=7)
    with pytest.raises(ValueError, match="not the model that its run describes"):
        resume(folder, steps=10**6)


def test_a_score_on_another_scenario_names_the_training_one(tmp_path):
    agent = load_agent(stored("run-v1", tmp_path))
    keywords = agent.task.scenario.to_dict()
    assert not evaluate(agent, agent.task).notes
    report = evaluate(agent, gym.make(SINGLE, **keywords | {"success_prob": 0.25}))
    assert f"trained on success_prob={agent.task.scenario.success_prob}" in report.notes
