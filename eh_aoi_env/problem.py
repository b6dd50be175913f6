"""The one interface through which everything above the environments knows a problem.

A problem is frozen, validated, and round-trips through JSON. `Task` is the built-in sensor, and
`SystemProblem` is a user's own model. Its bound, reference policies and exact costs come from
`baselines.kinds.baselines_of(problem)`, which keeps the solvers out of `import eh_aoi_env`.
"""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Self

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Discrete, MultiBinary, MultiDiscrete, Space
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Observations
from eh_aoi_env.shaper import Shaper

if TYPE_CHECKING:
    from eh_aoi_env.engine.base_batch import BaseBatch

EPISODE_SLOTS = 10_000
ACTIONS = ("binary", "discrete", "priority")


class Problem(ABC):
    """The sensors, what the agent sees of them, and how it acts.

    Attributes:
        scenario: The sensors themselves, apart from how they are observed.
        action: One of `ACTIONS`: the form of a network's actions.
        budget: The most that the long-run share of slots with a command may be, if anything.
    """

    scenario: Any
    action: str
    budget: float | None
    measured: ClassVar[tuple[str, ...]]  # The totals, and the like, that its environments keep.
    scalar_form: ClassVar[str]  # The entry point of the environment for one sensor.

    @property
    @abstractmethod
    def is_network(self) -> bool:
        """Whether actions have one entry for each sensor."""

    @property
    @abstractmethod
    def sensors(self) -> tuple[Hashable, ...]:
        """Each sensor's `Scenario` or `System`."""

    @property
    def num_sensors(self) -> int:
        """1, or the size of the network."""
        return len(self.sensors)

    @cached_property
    def kind_of(self) -> Ints:
        """Each sensor's index among the distinct sensors, in order of first appearance."""
        index = {kind: position for position, kind in enumerate(dict.fromkeys(self.sensors))}
        return np.array([index[sensor] for sensor in self.sensors], np.int64)

    @property
    @abstractmethod
    def max_updates(self) -> int:
        """The commands that take effect in a slot."""

    @property
    @abstractmethod
    def observation(self) -> str:
        """The kind of observation, as its keyword names it."""

    @property
    def is_fully_observed(self) -> bool:
        """Whether the observation shows what is otherwise hidden."""
        return self.observation in ("ebsi", "state")

    @property
    def view(self) -> str:
        """The observation in words. Two problems that share it can share an agent."""
        return f"observation={self.observation!r} with the values {', '.join(self.columns)}"

    @property
    @abstractmethod
    def columns(self) -> tuple[str, ...]:
        """A name for each value of one sensor's observation."""

    @property
    def num_actions(self) -> int:
        """The actions of one sensor. Action 0 does nothing, and any other is a command."""
        return 2

    @property
    @abstractmethod
    def settling_slots(self) -> int:
        """The slots after which an episode has forgotten its start: the default warm-up."""

    @abstractmethod
    def sensor_observation_space(self) -> Box:
        """The space of one sensor's observation."""

    @abstractmethod
    def alone(self) -> Self:
        """The problem of the first sensor by itself, with the same observation."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The keywords, as JSON data from which `read_problem` makes the problem again."""

    def input_files(self) -> list[str]:
        """The trace files, and the sources of users' processes, of each distinct sensor in turn."""
        return []

    @abstractmethod
    def rebuilt(self) -> Self:
        """The problem derived afresh from users' code, in case that has been edited."""

    @abstractmethod
    def make_batch(self, copies: int) -> "BaseBatch":
        """The simulator under the vector, network and PettingZoo forms."""

    @abstractmethod
    def make_shaper(self, copies: int) -> Shaper:
        """What `learnable` does to the observations and rewards of `copies` environments."""

    @abstractmethod
    def hidden_state_space(self) -> Box:
        """The space of what a centralised critic sees besides the observations."""

    @cached_property
    def agents(self) -> tuple[str, ...]:
        """PettingZoo's name for each sensor."""
        return tuple(f"sensor_{index}" for index in range(self.num_sensors))

    def observation_space(self) -> Any:
        """The Gymnasium form's `Box`: the sensors' observations, one after the other."""
        own = self.sensor_observation_space()
        return Box(np.tile(own.low, self.num_sensors), np.tile(own.high, self.num_sensors))

    def sensor_action_space(self) -> Space[Any]:
        """The space of one sensor's action."""
        return Box(-1.0, 1.0, (1,)) if self.action == "priority" else Discrete(self.num_actions)

    def action_space(self) -> Space[Any]:
        """The space of the Gymnasium form's actions."""
        if not self.is_network:
            return Discrete(self.num_actions)
        if self.action == "priority":
            return Box(-1.0, 1.0, shape=(self.num_sensors,), dtype=np.float32)
        if self.action == "discrete":
            return MultiDiscrete([self.num_actions] * self.num_sensors)
        return MultiBinary(self.num_sensors)

    def split(self, observations: Observations) -> dict[str, Observations]:
        """A batch of observations by column name. Each view is shaped (batch, sensors)."""
        by_sensor = observations.reshape(-1, self.num_sensors, len(self.columns))
        return dict(zip(self.columns, by_sensor.transpose(2, 0, 1), strict=True))

    def bids(self, actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
        """Actions of this `shape`, checked, as a fresh flat array."""
        bids = _as_floats(actions, shape).ravel()
        if self.action == "priority":
            valid, wanted = np.isfinite(bids), "a finite bid"
        elif self.num_actions == 2:
            valid, wanted = (bids == 0) | (bids == 1), "0 or 1"
        else:
            valid, wanted = np.isin(bids, range(self.num_actions)), f"0 to {self.num_actions - 1}"
        if not valid.all():
            raise ValueError(f"an action must be {wanted}, got {bids[~valid][0]:g}")
        return bids

    def make_env(self, **options: object) -> gym.Env[Observations, Any]:
        """The Gymnasium form, with no wrapper and no time limit."""
        form = "eh_aoi_env.envs.central:NetworkEnv" if self.is_network else self.scalar_form
        env: gym.Env[Observations, Any] = resolve_name(form)(_task=self, **options)
        return env

    def make_vec(self, num_envs: int, **options: object) -> Any:
        """The native vector form, a `NativeVectorEnv`. It takes that class's options."""
        name = "NetworkVectorEnv" if self.is_network else "SingleSensorVectorEnv"
        return resolve_name(f"eh_aoi_env.envs.vector:{name}")(num_envs, _task=self, **options)


def _as_floats(actions: ArrayLike, shape: tuple[int, ...]) -> Floats:
    if hasattr(actions, "detach"):  # A tensor, perhaps with a gradient or on another device.
        actions = actions.detach().cpu()
    elif isinstance(actions, list) and any(hasattr(each, "detach") for each in actions):
        actions = [each.tolist() if hasattr(each, "detach") else each for each in actions]
    try:
        array = np.asarray(actions)
    except ValueError:
        raise ValueError(f"the action must have shape {shape}, got a ragged list") from None
    if array.shape != shape and not (shape and array.shape == (*shape, 1)):
        raise ValueError(f"the action must have shape {shape}, got {array.shape}")
    if array.dtype.kind not in "biuf":
        raise ValueError(f"an action must be a number, got {checks.shown(actions)}")
    return array.astype(np.float64, "C")
