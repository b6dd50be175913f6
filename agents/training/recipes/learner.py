"""What a recipe gives the training loop."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Protocol

from numpy.typing import NDArray

from eh_aoi_env import extras
from eh_aoi_env.task import Task


class Learner(Protocol):
    """A model that can act, learn and be saved."""

    file_name: str
    wrappers: tuple[str, ...]  # For the record in a saved run.
    table_doubts: int | None  # If the policy is a `Table`, its number of rows after a failure.

    @property
    def steps(self) -> int:
        """The environment steps learned from so far."""

    def act(self, task: Task, observations: NDArray[Any], deterministic: bool) -> NDArray[Any]:
        """An action for every sensor, given a batch of `task`'s own observations."""

    def learn(self, logs: Path, keep_going: Callable[[], bool]) -> None:
        """Learn until the settings' `steps`, or until `keep_going`, called often, is false."""

    def save(self, path: Path) -> None:
        """Write the model atomically."""


def training_seed(seed: int, steps: int) -> int:
    """The environments' seed: new after every resumption, and far from any that scores an agent."""
    return 2**128 + seed * 2**80 + steps * 2**24


@contextmanager
def one_torch_thread() -> Iterator[None]:
    """Keep torch on one thread, as a decorator or in a `with`.

    Its sums round differently on more, so a seed would give each machine other starting weights.
    For networks this small, one thread is also the fastest.
    """
    extras.require("sb3", "Stable-Baselines3 support")
    import torch

    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
