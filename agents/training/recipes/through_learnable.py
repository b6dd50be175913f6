"""Stable-Baselines3's PPO and DQN through `learnable`: for any problem, and with no privilege.

Each is a `learner(make_env, steps, seed)` like a user's own, and its keywords are its settings.
"""

import math
from typing import TYPE_CHECKING

from eh_aoi_env.agents.learned import Learned
from eh_aoi_env.agents.training.env_maker import EnvMaker
from eh_aoi_env.agents.training.recipes.learner import one_torch_thread
from eh_aoi_env.learnable import learnable

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

    from eh_aoi_env.agents.sb3 import NativeVecEnv

_UPDATES = 240  # PPO takes fewer environments rather than fewer updates than this.


@one_torch_thread()
def ppo(
    make_env: EnvMaker,
    steps: int = 4_000_000,
    seed: int = 0,
    resume: Learned | None = None,
    learning_rate: float = 5e-3,
    gamma: float = 0.997,
    gae_lambda: float = 0.8,
    epochs: int = 2,
    width: int = 32,
) -> Learned:
    """PPO, with one policy for all the sensors of a network."""
    from stable_baselines3 import PPO
    from stable_baselines3.common.utils import LinearSchedule

    slots = 64 if make_env.num_sensors > 1 else 32
    copies = min(steps // (_UPDATES * slots), math.ceil(512 / make_env.num_sensors))
    envs = _envs(make_env, resume, copies)
    model = PPO(
        "MlpPolicy",
        envs,
        LinearSchedule(learning_rate, 0.0, 1.0),
        n_steps=slots,
        batch_size=envs.num_envs * slots // 4,
        n_epochs=epochs,
        gamma=gamma,
        gae_lambda=gae_lambda,
        policy_kwargs={"net_arch": [width] * 2},
        seed=seed,
        device="cpu",
    )
    return _learn(model, make_env, resume)


@one_torch_thread()
def dqn(
    make_env: EnvMaker,
    steps: int = 2_000_000,
    seed: int = 0,
    resume: Learned | None = None,
    learning_rate: float = 1e-3,
    gamma: float = 0.98,
    return_slots: int = 8,
    width: int = 64,
) -> Learned:
    """DQN with n-step returns. It explores little, since random commands drain a battery."""
    from stable_baselines3 import DQN
    from stable_baselines3.common.utils import LinearSchedule

    if make_env.task.action == "priority":
        raise ValueError('DQN cannot bid: it needs action="binary" or "discrete"')
    model = DQN(
        "MlpPolicy",
        _envs(make_env, resume, min(steps // 8_000, math.ceil(256 / make_env.num_sensors))),
        LinearSchedule(learning_rate, 0.0, 1.0),
        learning_starts=5_000,
        batch_size=512,
        gamma=gamma,
        train_freq=1,
        n_steps=return_slots,
        target_update_interval=max(steps * make_env.num_sensors // 200, 1),
        exploration_fraction=0.3,
        exploration_initial_eps=0.2,
        exploration_final_eps=0.02,
        policy_kwargs={"net_arch": [width] * 2},
        seed=seed,
        device="cpu",
    )
    return _learn(model, make_env, resume)


def _envs(make_env: EnvMaker, resume: Learned | None, copies: int) -> "NativeVecEnv":
    """About this many environments, or as many as the model had before."""
    from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv

    copies = resume.agent.n_envs // make_env.num_sensors if resume else max(copies, 1)
    envs = learnable(make_env(num_envs=copies, autoreset_mode="SameStep"))
    return SharedPolicyVecEnv(envs) if make_env.task.is_network else NativeVecEnv(envs)


def _learn(model: "BaseAlgorithm", make_env: EnvMaker, resume: Learned | None) -> Learned:
    learned = Learned(model, learnable, shared=make_env.task.is_network or None)
    if resume:
        model.set_parameters(resume.agent.get_parameters())
        model.num_timesteps = resume.agent.num_timesteps
    copies = model.n_envs // make_env.num_sensors

    def keep_going(*_: object) -> bool:
        make_env.checkpoint(learned)
        return make_env.steps_left >= copies

    if keep_going():  # SB3 counts each sensor's slot as a step.
        total = make_env.steps_left * make_env.num_sensors
        model.learn(total, keep_going, reset_num_timesteps=False)
    return learned
