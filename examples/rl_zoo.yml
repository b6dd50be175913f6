# PPO's settings for RL Baselines3 Zoo. docs/libraries.md has the commands to train and to score.
# The ID brings scaled observations, a shaped reward and short episodes, so nothing is normalised.
EHAoI/SingleSensor-Learnable-v0:
  policy: MlpPolicy
  policy_kwargs: dict(net_arch=[32, 32])
  n_timesteps: 1_000_000
  n_envs: 128
  n_steps: 32
  batch_size: 1024
  n_epochs: 2
  learning_rate: lin_5e-3
  gamma: 0.997
  gae_lambda: 0.8
