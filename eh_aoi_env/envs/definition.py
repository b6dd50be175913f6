"""What every form of environment has: its problem, its spec, and what scoring needs of it."""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Ints
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.files import plain
from eh_aoi_env.problem import Problem
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.task import Task

if TYPE_CHECKING:
    from eh_aoi_env.engine.ages import AgeTally

Info = dict[str, Any]  # Gymnasium's info, or its options of a reset.
Value = TypeVar("Value")
_CLOCK = ("trace_step_seconds", "trace_start_seconds")  # A pandas Series holds these as well.


def read_problem(
    keywords: Mapping[str, Any], network: bool | None = None, also: tuple[str, ...] = ()
) -> Problem:
    """The problem that an environment's keywords define, or that `to_dict` gave.

    Args:
        network: Whether it is a network. By default it is one if it has `num_sensors`.
        also: The keywords that the environment's class has taken out, for the error messages.
    """
    if "frameskip" in keywords:  # TorchRL's.
        raise checks.ProbedKeywordError("unexpected keyword argument 'frameskip'")
    if network is None:
        network = "num_sensors" in keywords or checks.is_sequence(keywords.get("system"))
    return (SystemProblem if "system" in keywords else Task).from_dict(
        keywords, network=network, also=also
    )


def problem_of(env: object, purpose: str) -> Problem:
    """The problem of the environment under any wrappers, for something named `purpose`."""
    problem = getattr(getattr(env, "unwrapped", None), "task", None)
    if not isinstance(problem, Problem):
        raise ValueError(f"{purpose} needs an EHAoI environment, got {checks.shown(env)}")
    return problem


class Listener:
    """Is told all that happens to an environment, whatever wrappers are around it."""

    def stepped(self, delivered: bool | Flags | None) -> None:
        """A slot was played. Each sensor `delivered` or not, if the problem has deliveries."""

    def ending(self, copies: Ints) -> None:
        """These sub-environments have played their episode's last slot."""

    def begun(self, copies: Ints, levels: Ints | None) -> None:
        """These sub-environments were reset, with the batteries at `levels` if that is set."""

    def disclosed(self, method: str) -> None:
        """Hidden state was read through `method`."""


class _Tallying(Listener):
    """Tells a tally of every slot until the next reset."""

    def __init__(self, env: "Defined", tally: "AgeTally") -> None:
        self._env, self._tally = env, tally

    def stepped(self, delivered: bool | Flags | None) -> None:
        self._tally.add(np.ravel(np.asarray(delivered, np.bool_))[: self._tally.rows])

    def begun(self, copies: Ints, levels: Ints | None) -> None:
        self._env._listeners = tuple(each for each in self._env._listeners if each is not self)


class _Fixed(Generic[Value]):
    """An attribute that refuses assignment. It is read from the instance, like any other."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __set__(self, env: object, value: object) -> None:
        raise AttributeError(
            f"an environment's {self._name} is fixed when it is made: make another with the "
            "keywords that you want, or let ranges draw them at each reset"
        )

    if TYPE_CHECKING:

        def __get__(self, env: object, owner: object = None) -> Value: ...


class Defined:
    """A mixin for every form of environment.

    Attributes:
        task: The `Problem`.
        scenario: A `Scenario`, a `Network` or a `System`.
    """

    task: _Fixed[Problem] = _Fixed()
    scenario: _Fixed[Any] = _Fixed()
    _listeners: tuple[Listener, ...] = ()
    _generator: np.random.Generator | None = None

    def tally_ages(self, copies: int | None = None) -> "AgeTally":
        """Count the ages of the slots from now until the next reset. `result()` gives them.

        A vector environment can count its first `copies` only.
        """
        from eh_aoi_env.engine.ages import AgeTally

        tally = AgeTally(self._read("age")[:copies])
        self._listeners += (_Tallying(self, tally),)
        return tally

    def _define(self, task: Problem) -> None:
        vars(self).update(task=task, scenario=task.scenario)

    def _disclose(self, method: str) -> None:
        """Note that `method` shows hidden state. This is the one detector of privileged reads."""
        for listener in self._listeners:
            listener.disclosed(method)

    def _apply(self, function: Callable[[Self], Value]) -> Value:
        """A vector environment can call this in its members, even in other processes."""
        return function(self)

    def _read(self, name: str) -> NDArray[Any]:
        """A field of the state or of the totals, shaped (copies, sensors), with nothing noted."""
        raise NotImplementedError

    def _episodes(self, copies: Ints) -> list[Episode]:
        """The episode that each of these sub-environments is playing."""
        raise NotImplementedError

    def _seed_after_reset(self: Any, seed: int | None) -> int | None:
        """The seed of a Gymnasium form's new episodes, or `None` to go on to the next ones.

        As in CartPole, a new `np_random` decides them, and `np_random_seed` repeats them.
        """
        if seed is None and self.np_random is not self._generator:
            is_assigned = self.np_random_seed in (-1, None)
            seed = int(self.np_random.integers(2**63)) if is_assigned else self.np_random_seed
        self._generator = self.np_random
        return seed

    @property
    def spec(self) -> EnvSpec | None:
        """How to make this environment again. Arrays and functions become plain JSON data."""
        spec: EnvSpec | None = vars(self).get("spec")
        return spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if isinstance(spec, EnvSpec):
            spec.kwargs = self._storable(spec.kwargs)
        vars(self)["spec"] = spec

    def _storable(self, keywords: Mapping[str, Any]) -> dict[str, Any]:
        stored: dict[str, Any] = plain(keywords)
        for name, value in list(stored.items()):
            try:
                json.dumps(value)
            except (TypeError, ValueError):
                with suppress(ValueError):  # A live process stays as it is.
                    read = self.task.to_dict()
                    names = (name, *_CLOCK) if name == "trace" else (name,)
                    stored |= {each: read[each] for each in names if each in read}
        return stored
