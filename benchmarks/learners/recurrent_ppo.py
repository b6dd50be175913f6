"""sb3-contrib's PPO with an LSTM, through `learnable`, for one sensor."""

from sb3_contrib import RecurrentPPO

from eh_aoi_env.agents.sb3 import NativeVecEnv
from eh_aoi_env.wrappers import learnable


def learner(make_env, steps, seed):
    # Episodes end with a rollout, which spares RecurrentPPO its slot-by-slot pass.
    envs = learnable(make_env(num_envs=128, autoreset_mode="SameStep"), episode_slots=2_048)
    model = RecurrentPPO(
        "MlpLstmPolicy",
        NativeVecEnv(envs),
        learning_rate=lambda _: 5e-3 * make_env.steps_left / steps,
        n_steps=32,
        batch_size=1024,
        n_epochs=2,
        gamma=0.997,
        gae_lambda=0.8,
        policy_kwargs={"net_arch": [32], "lstm_hidden_size": 32},
        seed=seed,
    )
    while make_env.steps_left:
        model.learn(steps // 4, reset_num_timesteps=False)
        make_env.checkpoint(model, learnable)
    return model, learnable
