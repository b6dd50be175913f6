"""What a recipe gives the training loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import extras, files, moved
from eh_aoi_env.agents.policy_file import read_arrays
from eh_aoi_env.arrays import Flags, Singles
from eh_aoi_env.envs.vector import NativeVectorEnv
from eh_aoi_env.task import Task

MakeEnvs = Callable[..., NativeVectorEnv]  # Called as `Problem.make_vec` is.


class Learner(ABC):
    """A model that can act, learn and be saved.

    Attributes:
        file_name: The name of the model's file in a run's folder.
        wrappers: The names of the wrappers that it trains under, which a saved run records.
        privileged: What its training reads that the observation does not show, or "".
        table_failures: If the policy can be written as a `Table`, how many values of "slots since a
            failed command" it tells apart. None if it cannot.
    """

    file_name: str
    wrappers: tuple[str, ...] = ()
    privileged = ""
    table_failures: int | None = None
    __setstate__ = moved.renamed(table_doubts="table_failures")

    @property
    @abstractmethod
    def steps(self) -> int:
        """The environment steps learned from so far."""

    @abstractmethod
    def act(
        self,
        task: Task,
        observations: Singles,
        state: Singles | None,
        starts: Flags,
        deterministic: bool,
    ) -> tuple[NDArray[Any], Singles | None]:
        """Choose actions.

        Args:
            task: The task that the observations come from. It may not be the one trained on.
            observations: The environment's own, shaped (episodes, sensors × columns).
            state: The memory that the last call returned.
            starts: Which of the episodes begin now.
            deterministic: Whether to take the best action, and not sample one.

        Returns:
            An action for each sensor of each episode, in that order and in any shape. Then the
            next `state`, which is None for a policy with no memory.
        """

    @abstractmethod
    def learn(self, logs: Path | None, keep_going: Callable[[], bool]) -> None:
        """Learn until the settings' `steps` are reached.

        Args:
            logs: A folder for TensorBoard's logs, if any are wanted.
            keep_going: Called after every slot. Learning stops early once it returns False.
        """

    @abstractmethod
    def save(self, path: Path) -> None:
        """Write the model atomically."""


class ArrayLearner(Learner):
    """A learner whose whole model is plain arrays, so that its file holds no pickle."""

    arrays: dict[str, NDArray[np.floating]]
    _steps = 0

    @property
    def steps(self) -> int:
        """The environment steps learned from so far."""
        return self._steps

    def save(self, path: Path) -> None:
        """Write the arrays atomically."""
        content: dict[str, Any] = self.arrays | {"steps": np.array(self._steps)}
        with files.atomic(path) as scratch, scratch.open("wb") as file:
            np.savez_compressed(file, **content)

    def load(self, path: Path | None) -> Self:
        """This learner, with its arrays filled from what `save` wrote, if there is a `path`."""
        if path is None:
            return self
        stored, steps = read_arrays(path, "eh-aoi model"), np.array(0)
        for name, own in (self.arrays | {"steps": steps}).items():
            found = np.asarray(stored.get(name))
            if (found.shape, found.dtype.kind) != (own.shape, own.dtype.kind):
                raise ValueError(f"{path} does not hold the model that its run describes")
            if not np.isfinite(found).all() or (own is steps and found < 0):
                raise ValueError(f"{path} is damaged: its {name} holds impossible values")
            own[...] = found
        self._steps = int(steps)
        return self


def training_seed(seed: int, steps: int) -> int:
    """The environments' seed: new after every resumption, and far from any that scores an agent."""
    return 2**128 + seed * 2**80 + steps * 2**24


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Check that the sb3 extra is installed, and keep torch on one thread. It is a decorator too.

    Sums round differently on more, so a seed would give each machine other starting weights.
    For networks this small, one thread is also the fastest.
    """
    extras.require("sb3", "This recipe")
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
