"""What the Stable-Baselines3 recipes share: the environments, and a model as a `Learner`."""

import math
import zipfile
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import files
from eh_aoi_env.agents.sb3 import NativeVecEnv, SharedPolicyVecEnv
from eh_aoi_env.agents.training.perceptron import Singles
from eh_aoi_env.agents.training.recipes.learner import (
    Learner,
    MakeEnvs,
    one_torch_thread,
    training_seed,
)
from eh_aoi_env.envs.vector import vector_env
from eh_aoi_env.features import FeatureMap
from eh_aoi_env.task import Task
from eh_aoi_env.wrappers import VectorEnergyPrice, VectorFeatures

if TYPE_CHECKING:
    from stable_baselines3.common.base_class import BaseAlgorithm

Model = TypeVar("Model", bound="BaseAlgorithm")


def shaped_envs(task: Task, settings: Any, make_envs: MakeEnvs = vector_env) -> NativeVecEnv:
    """Environments with short episodes, scaled features and priced energy.

    `settings` gives `envs`, `episode_slots`, `price` and, in a network, `reward`. There each sensor
    is one of SB3's environments, and `envs` is rounded up to whole networks.
    """
    options = {"max_episode_steps": settings.episode_slots, "autoreset_mode": "SameStep"}
    native = make_envs(task, math.ceil(settings.envs / len(task.network)), **options)
    wrapped = VectorFeatures(VectorEnergyPrice(native, settings.price))
    return (
        SharedPolicyVecEnv(wrapped, settings.reward) if task.is_network else NativeVecEnv(wrapped)
    )


def reopened(algorithm: type[Model], path: Path, envs: NativeVecEnv, **options: Any) -> Model:
    """The model saved at `path`, with `options` in place of those that it was saved with."""
    try:
        with zipfile.ZipFile(path) as archive:  # SB3 would leave a file open if it were no zip.
            archive.getinfo("data")
        return algorithm.load(path, envs, device="cpu", **options)
    except Exception as error:  # Unpickling can raise anything.
        cause = str(error).partition("\n")[0]
        raise ValueError(
            f"{path} is damaged, or is not the model that its run describes: {cause}"
        ) from error


class Sb3Learner(Learner):
    """An SB3 model as a `Learner`.

    Args:
        model: Attached to the environments that it learns in.
        task: What those environments simulate.
        total_steps: The steps to reach, counting any that the model has already taken.
        seed: The run's seed.
        shaped: Whether the environments come from `shaped_envs`.
    """

    file_name = "model.zip"

    def __init__(
        self,
        model: "BaseAlgorithm",
        task: Task,
        total_steps: int,
        seed: int,
        *,
        shaped: bool = True,
    ) -> None:
        self.model, self._total_steps, self._seed = model, total_steps, seed
        self._features = {task.scenario: FeatureMap(task)} if shaped else {}
        self.wrappers = ("EnergyPrice", "Features") if shaped else ()
        self.privileged = "the true battery and the true rates" if shaped else ""
        self.table_failures = 0 if shaped and not FeatureMap(task).failures else None

    @property
    def steps(self) -> int:
        """The environment steps learned from so far."""
        return self.model.num_timesteps

    def act(self, task: Task, observations: Singles, deterministic: bool) -> NDArray[Any]:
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
        return np.asarray(self.model.predict(by_sensor, deterministic=deterministic)[0])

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
