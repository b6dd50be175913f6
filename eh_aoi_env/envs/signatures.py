"""The environments' keywords, as editors, type checkers and `help` see them."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Generic, Never, TypeAlias, TypedDict, TypeVar, get_args

from numpy.typing import ArrayLike, NDArray

from eh_aoi_env.processes.protocol import Process
from eh_aoi_env.scenario import DEFAULTS

Function = TypeVar("Function", bound=Callable[..., Any])
Each = TypeVar("Each")  # What stands for one value per sensor, where that is allowed.
ProcessLike: TypeAlias = str | Process | Mapping[str, Any]
Span: TypeAlias = Sequence[float] | Sequence[str]


class _World(TypedDict, Generic[Each], total=False):
    energy: ProcessLike | Each
    energy_rate: float | Each
    energy_pmf: ArrayLike | Each | None
    request_prob: float | Each
    success_prob: float | Each
    battery_capacity: int | Each
    max_age: int | Each
    weight: float | Each
    age_cost: str | ArrayLike | Callable[[int], float] | Each | None
    command_cost: float | Each
    update_energy: int | Each
    num_users: int | Each
    ranges: Mapping[str, Sequence[float | str]] | Each | None
    observation: str
    time_of_day: bool
    requests: ProcessLike | Each
    channel: ProcessLike | Each
    energy_burst: float | Each | None
    energy_duty: float | Each | None
    request_burst: float | Each | None
    fade_length: float | Each | None
    fade_success_prob: float | Each | None
    clear_success_prob: float | Each | None
    trace: Any
    trace_file: str | os.PathLike[str] | Each | None
    trace_column: str | int | Each | None
    trace_step_seconds: float | Each | None
    trace_start_seconds: float | Each | None
    trace_date_order: str | Each | None
    trace_unit: str | Each | None
    trace_stamp: str | Each | None
    trace_utc_offset: float | Each | None
    trace_gaps: str | Each | None
    trace_span: Span | Each | None
    trace_days: Span | Each | None
    slot_seconds: float | Each | None
    panel_area: float | Each | None
    panel_efficiency: float | Each | None
    joules_per_update: float | Each | None


class SensorKeywords(_World[Never], total=False):
    """The keywords of a single sensor."""


class NetworkKeywords(_World[Sequence[Any] | NDArray[Any]], total=False):
    """The keywords of a network. Each of a sensor's can also be a list, with one for each."""

    num_sensors: int
    max_updates: int
    action: str


class AgentKeywords(NetworkKeywords, total=False):
    """The keywords of the PettingZoo forms."""

    reward: str
    max_cycles: int
    render_mode: str | None


class _Described(str):
    """A default that follows from other keywords."""

    def __repr__(self) -> str:
        return f"<{self}>"


_DEFAULTS = DEFAULTS | {"observation": "pbsi", "time_of_day": False}
_NETWORK_DEFAULTS = _DEFAULTS | {
    "num_sensors": 100,
    "max_updates": _Described("12, or all"),
    "success_prob": _Described("1, 0.7 and 0.4, by thirds"),
    "action": "binary",
}


def spelled_out(**defaults: Any) -> Callable[[Function], Function]:
    """Show each of a function's `**keywords: Unpack[...]` in its signature, with its default.

    The function still takes any name, so that it can answer a misspelt one with the nearest.
    """

    def decorate(function: Function) -> Function:
        signature = inspect.signature(function)
        *own, keywords = signature.parameters.values()
        names = list(get_args(keywords.annotation)[0].__annotations__)
        known = (_NETWORK_DEFAULTS if "num_sensors" in names else _DEFAULTS) | defaults
        names.sort(key=_World.__annotations__.__contains__)  # A form's own keywords come first.
        shown = [each for each in own if not each.name.startswith("_")]
        kind = inspect.Parameter.KEYWORD_ONLY
        shown += [inspect.Parameter(name, kind, default=known.get(name)) for name in names]
        function.__signature__ = signature.replace(parameters=shown)  # type: ignore[attr-defined]
        return function

    return decorate
