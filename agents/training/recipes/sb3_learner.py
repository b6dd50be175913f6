"""A Stable-Baselines3 model as a `Learner`. SB3 is imported only when one is made."""

import math
import zipfile
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import files
from eh_aoi_env.agents.importing import unpickling
from eh_aoi_env.agents.training.recipes.learner import (
    Learner,
    MakeEnvs,
    one_torch_thread,
    training_seed,
)
from eh_aoi_env.arrays import Singles
from eh_aoi_env.features import FeatureMap
from eh_aoi_env.task import Task
from eh_aoi_env.wrappers import VectorEnergyPrice, VectorFeatures

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm


class Sb3Learner(Learner):
    """A new model or a saved one, with the environments that it learns in.

    Args:
        algorithm: SB3's name for it.
        settings: The recipe's. They give `steps`, and if `shaped` also `envs`, `episode_slots`,
            `price`, `learning_rate`, `gamma`, `width` and, in a network, `reward`.
        saved: A zip to continue from. Its own options give way to these.
        shaped: Whether to learn in many short episodes, with scaled features and priced energy.
            In a network each sensor is then one of SB3's environments, and `envs` is rounded up to
            whole networks. Otherwise there is one bare environment.
        options: Further keywords for the algorithm.
    """

    file_name = "model.zip"

    @one_torch_thread()
    def __init__(
        self,
        algorithm: str,
        task: Task,
        settings: Any,
        seed: int,
        saved: Path | None,
        make_envs: MakeEnvs,
        shaped: bool = True,
        **options: Any,
    ) -> None:
        from stable_baselines3.common.utils import LinearSchedule

        from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv

        self._total_steps, self._seed = settings.steps, seed
        self._features = {task.scenario: FeatureMap(task)} if shaped else {}
        envs: Any
        if shaped:
            self.wrappers = ("EnergyPrice", "Features")
            self.privileged = "the true battery and the true rates"
            self.table_failures = None if self._features[task.scenario].failures else 0
            copies, slots = math.ceil(settings.envs / task.num_sensors), settings.episode_slots
            envs = make_envs(task, copies, max_episode_steps=slots, autoreset_mode="SameStep")
            envs = VectorFeatures(VectorEnergyPrice(envs, settings.price))
            options["learning_rate"] = LinearSchedule(settings.learning_rate, 0.0, 1.0)
            options["gamma"] = settings.gamma
            options["policy_kwargs"] = {"net_arch": [settings.width] * 2}
        else:
            envs = make_envs(task, 1, autoreset_mode="SameStep")
        envs = SharedPolicyVecEnv(envs, settings.reward) if task.is_network else NativeVecEnv(envs)
        kind = getattr(import_module("stable_baselines3"), algorithm)
        if saved is None:
            self.model: BaseAlgorithm = kind("MlpPolicy", envs, seed=seed, device="cpu", **options)
            return
        with unpickling(saved, "is damaged, or is not the model that its run describes"):
            zipfile.ZipFile(saved).close()  # SB3 would leave a file open if it were no zip.
            self.model = kind.load(saved, envs, device="cpu", **options)

    @property
    def steps(self) -> int:
        """The environment steps learned from so far."""
        return self.model.num_timesteps

    def act(
        self, task: Task, observations: Singles, state: object, starts: object, deterministic: bool
    ) -> tuple[NDArray[Any], None]:
        """An action for every sensor, given a batch of `task`'s own observations."""
        if self._features:
            # A shared policy's features describe the sensors that it meets now. A single sensor's
            # keep the scales that it was trained with.
            features = next(iter(self._features.values()))
            if task.is_network:
                features = self._features.get(task.scenario) or FeatureMap(task)
                self._features[task.scenario] = features
            observations = features(observations)
        by_sensor = observations.reshape(-1, *self.model.observation_space.shape or ())
        return np.asarray(self.model.predict(by_sensor, deterministic=deterministic)[0]), None

    @one_torch_thread()
    def learn(self, logs: Path | None, keep_going: Callable[[], bool]) -> None:
        """Learn up to the planned steps, or until `keep_going` says no."""
        from stable_baselines3.common.logger import Logger, configure

        is_logged = logs is not None and find_spec("tensorboard") is not None
        self.model.set_logger(
            configure(str(logs), ["tensorboard"]) if is_logged else Logger(None, [])
        )
        self.model.set_random_seed((self._seed + 7919 * self.steps) % 2**32)
        if envs := self.model.get_env():
            envs.seed(training_seed(self._seed, self.steps))
        try:
            self.model.learn(
                self._total_steps - self.steps,
                callback=lambda *_: keep_going(),
                reset_num_timesteps=False,
                log_interval=1 if hasattr(self.model, "rollout_buffer") else 100,
            )
        finally:
            self.model.logger.close()

    def save(self, path: Path) -> None:
        """Write an ordinary SB3 zip, atomically."""
        with files.atomic(path) as scratch, scratch.open("wb") as file:
            self.model.save(file)
