"""`Recorder` for Stable-Baselines3's vector environments. Importing this loads torch."""

from typing import Any

from stable_baselines3.common.vec_env import VecEnv as VecEnv
from stable_baselines3.common.vec_env import VecEnvWrapper

from eh_aoi_env.agents.scoring.recorder import Recorder


class VecRecorder(Recorder, VecEnvWrapper):
    """See `Recorder`."""

    def reset(self) -> Any:
        """Start episodes, as the wrapped environment does."""
        return self._through(self.venv.reset)

    def step_wait(self) -> Any:
        """Take a step, as the wrapped environment does."""
        return self._through(self.venv.step_wait)
