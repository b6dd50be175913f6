"""What defines an environment once it is made: its task, its scenario and its spec."""

import json
from collections.abc import Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from gymnasium.envs.registration import EnvSpec

from eh_aoi_env.files import plain
from eh_aoi_env.task import Task

Value = TypeVar("Value")
_CLOCK = ("trace_step_seconds", "trace_start_seconds")  # A pandas Series holds these as well.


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
        task: The scenario, the observation's layout and the kind of action.
        scenario: A `Scenario`, or in a network a `Network`.
    """

    task: _Fixed[Task] = _Fixed()
    scenario: _Fixed[Any] = _Fixed()

    def _define(self, task: Task) -> None:
        vars(self).update(task=task, scenario=task.scenario)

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
