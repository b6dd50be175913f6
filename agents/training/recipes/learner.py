"""What a recipe gives the training loop."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import extras, files
from eh_aoi_env.agents.policy_file import read_arrays
from eh_aoi_env.envs.vector import NativeVectorEnv
from eh_aoi_env.task import Task

MakeEnvs = Callable[..., NativeVectorEnv]  # Called as `vector_env` is.


class Learner(ABC):
    """A model that can act, learn and be saved."""

    file_name: str
    wrappers: tuple[str, ...] = ()  # For the record in a saved run.
    privileged = ""  # What its training reads that the observation does not show.
    table_doubts: int | None = None  # If the policy is a `Table`, its rows after a failure.

    @property
    @abstractmethod
    def steps(self) -> int:
        """The environment steps learned from so far."""

    @abstractmethod
    def act(self, task: Task, observations: NDArray[Any], deterministic: bool) -> NDArray[Any]:
        """An action for every sensor, given a batch of observations, on the scales of `task`."""

    def recall(
        self,
        task: Task,
        observations: NDArray[Any],
        state: Any,
        starts: NDArray[np.bool_],
        deterministic: bool,
    ) -> tuple[NDArray[Any], Any]:
        """`act`, and the next state of the memory if there is one."""
        return self.act(task, observations, deterministic), None

    @abstractmethod
    def learn(self, logs: Path | None, keep_going: Callable[[], bool]) -> None:
        """Learn until the settings' `steps`, or until `keep_going`, called every slot, is false."""

    @abstractmethod
    def save(self, path: Path) -> None:
        """Write the model atomically."""


class ArrayLearner(Learner):
    """A learner whose whole model is plain arrays, so that its file holds no pickle."""

    arrays: dict[str, NDArray[Any]]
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

    def load(self, path: Path) -> None:
        """Fill the arrays from a file that `save` wrote."""
        stored, steps = read_arrays(path, "eh-aoi model"), np.array(0)
        for name, own in (self.arrays | {"steps": steps}).items():
            found = np.asarray(stored.get(name))
            if (found.shape, found.dtype.kind) != (own.shape, own.dtype.kind):
                raise ValueError(f"{path} does not hold the model that its run describes")
            if not np.isfinite(found).all() or (own is steps and found < 0):
                raise ValueError(f"{path} is damaged: its {name} holds impossible values")
            own[...] = found
        self._steps = int(steps)


def training_seed(seed: int, steps: int) -> int:
    """The environments' seed: new after every resumption, and far from any that scores an agent."""
    return 2**128 + seed * 2**80 + steps * 2**24


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Keep torch on one thread, as a decorator or in a `with`.

    Its sums round differently on more, so a seed would give each machine other starting weights.
    For networks this small, one thread is also the fastest.
    """
    extras.require("sb3", "This recipe", "torch")
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
