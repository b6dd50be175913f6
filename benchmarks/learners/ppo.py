"""Stable-Baselines3's PPO through `learnable`. In a network, all the sensors share one policy."""

from stable_baselines3 import PPO

from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv
from eh_aoi_env.wrappers import learnable


def learner(make_env, steps, seed):
    copies = max(128 >> make_env.num_sensors.bit_length() - 1, 1)  # 128 sensors or so.
    envs = learnable(make_env(num_envs=copies, autoreset_mode="SameStep"))
    envs = SharedPolicyVecEnv(envs) if make_env.num_sensors > 1 else NativeVecEnv(envs)
    model = PPO(
        "MlpPolicy",
        envs,
        learning_rate=lambda _: 5e-3 * make_env.steps_left / steps,
        n_steps=32,
        batch_size=8 * envs.num_envs,
        n_epochs=2,
        gamma=0.997,
        gae_lambda=0.8,
        policy_kwargs={"net_arch": [32, 32]},
        seed=seed,
    )
    while make_env.steps_left:
        model.learn(steps * make_env.num_sensors // 8, reset_num_timesteps=False)
        make_env.checkpoint(model, learnable)
    return model, learnable
