import io
from contextlib import redirect_stdout

import gymnasium as gym
import numpy as np
import pytest

import eh_aoi_env  # noqa: F401
from eh_aoi_env.rendering import display

SINGLE, NETWORK = "EHAoI/SingleSensor-v0", "EHAoI/Network-v0"
SURE = {"energy_rate": 0, "request_prob": 1, "success_prob": 1}


def test_text_tells_the_story_of_the_last_slots():
    env = gym.make(SINGLE, render_mode="ansi", **SURE)
    env.reset(seed=0, options={"battery": 1})
    for action in (0, 1, 0, 1):
        env.step(action)
    battery, _, age, request, command, _ = env.render().splitlines()
    assert battery.endswith("0/15")
    assert age.endswith("▃▆▃▆█  3")
    assert request.endswith("·RRRR  yes")
    assert command.endswith("D·D·e  empty battery")


@pytest.mark.parametrize(
    ("encoding", "ages", "commands"),
    [
        ("utf-8", "▃▆▃▆█", "D·D·e"),
        ("cp1252", ":+:+#", "D·D·e"),
        ("cp437", ":+:+#", "D·D·e"),
        ("ascii", ":+:+#", "D.D.e"),
    ],
)
def test_text_prints_in_any_encoding(encoding, ages, commands):
    env, network = (gym.make(each, render_mode="ansi", **SURE) for each in (SINGLE, NETWORK))
    env.reset(seed=0, options={"battery": 1}), network.reset(seed=0)
    for action in (0, 1, 0, 1):
        env.step(action)
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)) as stream:
        print(env.render(), network.render())
    printed = stream.buffer.getvalue().decode(encoding)
    assert f"{ages}  3" in printed
    assert f"{commands}  empty battery" in printed


def test_text_of_a_hundred_sensors_fits_a_terminal():
    env = gym.make(NETWORK, render_mode="ansi", **SURE)
    env.reset(seed=0, options={"battery": 3})
    env.step(np.ones(100))
    lines = env.render().splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 88
    assert ("".join(lines).count("RD"), "".join(lines).count("R-")) == (12, 88)


@pytest.mark.parametrize("env_id", [SINGLE, NETWORK])
def test_frames_change_with_the_state_and_are_kept(env_id):
    env = gym.make(env_id, render_mode="rgb_array")
    env.reset(seed=0)
    first = env.render()
    kept = first.copy()
    env.step(env.action_space.sample())
    assert (first.shape, first.dtype) == ((480, 800, 3), np.uint8)
    assert (env.render() != first).any()
    np.testing.assert_array_equal(first, kept)


def test_a_native_environment_shows_what_the_scalar_one_shows():
    env, envs = gym.make(SINGLE, render_mode="ansi"), gym.make_vec(SINGLE, 2, render_mode="ansi")
    env.reset(seed=1), envs.reset(seed=0)
    for slot in range(30):
        assert envs.render()[1] == env.render()
        env.step(slot % 4 == 0), envs.step([slot % 4 == 0] * 2)


def test_human_mode_prints_where_there_is_no_screen(capsys):
    env = gym.make(SINGLE, render_mode="human")
    env.reset(seed=0)
    env.step(0)
    assert capsys.readouterr().out.count("inferred") == 2


def test_human_mode_keeps_one_window_and_closes_it(monkeypatch):
    from matplotlib import pyplot

    monkeypatch.setattr(display, "_has_screen", lambda: True)
    monkeypatch.setattr(pyplot, "show", lambda block: None)
    env = gym.make(SINGLE, render_mode="human")
    env.reset(seed=0)
    env.step(0)
    assert len(pyplot.get_fignums()) == 1
    env.close()
    assert not pyplot.get_fignums()


def test_record_video_writes_the_frames(tmp_path):
    moviepy = pytest.importorskip("moviepy")
    env = gym.make(SINGLE, render_mode="rgb_array", max_episode_steps=9)
    env = gym.wrappers.RecordVideo(env, str(tmp_path / "videos"))
    env.reset(seed=0)
    for _ in range(9):
        env.step(1)
    frames = list(env.recorded_frames)
    env.close()
    with moviepy.VideoFileClip(next((tmp_path / "videos").glob("*.mp4"))) as clip:
        assert len(frames) == 10
        assert np.abs(clip.get_frame(0.5).astype(int) - frames[5]).mean() < 3  # Video is lossy.
