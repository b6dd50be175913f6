"""A single-sensor policy as a table over (request, what the controller remembers, age)."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.state_dict import StateDict
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario

MEMORIES = ("inferred", "noiseless", "true")
Columns = Mapping[str, NDArray[Any]]  # An observation's columns by name, of any numeric type.


@dataclass(frozen=True, eq=False)
class Table:
    """A policy without memory for one sensor: the probability of a command in every situation.

    `solve` returns one for most policies, and `exact_cost` scores it without simulation.

    Args:
        command: Probabilities shaped (requests, rows, ages), for 0 requests, 1 and any more. Column
            j is age j + 1. The last count of requests and the last column serve higher ones too.
        levels: The first `levels` rows are battery levels, the last of them serving higher ones.
            Any further rows are for 1, 2, … slots since a failure that suggests an empty battery.
        memory: What chooses the row. "inferred" is the inferred battery, and moves to the further
            rows after a failure with too little left for an update. "noiseless" moves there after
            any failure. "true" is the true battery.
        modes: With the true battery, how many modes of the requests, the energy and the channel
            the table tells apart. It then has `levels` rows for each combination, in that order.
    """

    command: Floats
    levels: int
    memory: str = "inferred"
    modes: tuple[int, int, int] = (1, 1, 1)

    def __post_init__(self) -> None:
        command = np.array(self.command, dtype=np.float64, order="C")
        if command.ndim != 3 or len(command) < 2 or not command.size:
            raise ValueError(
                f"command must have shape (2, rows, ages), or more requests, got {command.shape}"
            )
        if not (command.min() >= 0 and command.max() <= 1):
            raise ValueError("command must hold probabilities")
        checks.whole("levels", self.levels, high=command.shape[1])
        checks.choice("memory", self.memory, MEMORIES)
        modes = tuple(checks.whole("each of modes", count) for count in self.modes)
        object.__setattr__(self, "modes", modes)
        is_whole = self.memory == "true" and self.levels * math.prod(modes) == command.shape[1]
        if modes != (1, 1, 1) and not (len(modes) == 3 and is_whole):
            raise ValueError("modes needs memory='true', and `levels` rows for each combination")
        changes = np.flatnonzero((command != command[:, :, -1:]).any(axis=(0, 1)))
        command = command[:, :, : changes[-1] + 2 if len(changes) else 1].copy()
        command.flags.writeable = False
        object.__setattr__(self, "command", command)

    @property
    def doubts(self) -> int:
        """The number of rows that count slots since a failure."""
        return int(self.command.shape[1] - self.levels * math.prod(self.modes))

    @property
    def observation(self) -> str:
        """The least that the policy must see."""
        if self.command.shape[1] == 1:
            return "nbsi"
        if self.modes != (1, 1, 1):
            return "state"
        return "ebsi" if self.memory == "true" else "pbsi"

    def chances(self, seen: Columns) -> Floats:
        """The probability of a command in each of a batch of observations.

        Args:
            seen: The observation's columns by name, such as "request" and "age", all of one shape.

        Returns:
            The probabilities, in that shape.
        """
        row: int | NDArray[np.intp] = 0
        if self.observation != "nbsi":
            row = _index(seen["battery" if self.memory == "true" else "inferred"], self.levels)
            if self.observation == "state":
                modes = (seen[f"{name}_mode"] for name in ("request", "energy", "channel"))
                row = self.row_of(row, *modes)
        if self.doubts:
            has_failed = seen["since_failure" if self.memory == "noiseless" else "aofbl"] > 0
            waited = _index(seen["since_failure"] - 1, self.doubts)
            row = np.where(has_failed, self.levels + waited, row)
        age = _index(seen["age"] - 1, self.command.shape[2])
        return np.asarray(self.command[_index(seen["request"] + 0.5, len(self.command)), row, age])

    def row_of(self, battery: NDArray[Any], *modes: NDArray[Any]) -> NDArray[np.intp]:
        """The row for a true battery, and modes of the requests, the energy and the channel."""
        sizes = (*self.modes, self.levels)
        return np.asarray(np.ravel_multi_index(tuple(map(_index, (*modes, battery), sizes)), sizes))

    def in_units(self, units: int) -> "Table":
        """The same decisions for a battery that counts `units` where this table counts one."""
        if units == 1 or self.observation == "nbsi":
            return self
        repeats = np.where(np.arange(self.command.shape[1]) < self.levels, units, 1)
        return Table(np.repeat(self.command, repeats, axis=1), self.levels * units, self.memory)

    def padded(self, levels: int, ages: int) -> Floats:
        """`command` with exactly `levels` level rows and `ages` columns."""
        trusted = np.minimum(np.arange(levels), self.levels - 1)
        rows = np.append(trusted, self.levels + np.arange(self.doubts))
        return extended(self.command[:, rows], ages=ages)

    def thresholds(self, request: int = 1) -> list[int | None]:
        """The age thresholds of the policy.

        Args:
            request: The number of requests in the slot.

        Returns:
            For each battery level, the first age at which it may command, or `None` for never.
        """
        rows = self.command[request, : self.levels] > 0
        return [int(row.argmax()) + 1 if row.any() else None for row in rows]

    def state_dict(self) -> dict[str, Any]:
        """What a file stores."""
        stored = {"command": self.command, "levels": self.levels, "memory": self.memory}
        return stored | ({"modes": self.modes} if self.observation == "state" else {})

    @classmethod
    def from_state_dict(cls, parts: StateDict, scenario: Scenario | Network) -> Self:
        """The table that a file stored."""
        if isinstance(scenario, Network):
            raise ValueError("a table is for one sensor")
        command, modes = parts.floats("command", None, None, None), parts.get("modes", (1, 1, 1))
        return cls(command, parts["levels"], parts["memory"], modes)

    to_parts, from_parts = state_dict, from_state_dict  # Their released names.


def age_thresholds(with_request: float, without_request: float) -> Table:
    """Command from these ages on, whatever the battery. Infinity means never."""
    limits = np.array([without_request, with_request])
    ages = np.arange(1, max(limits[np.isfinite(limits)], default=1) + 1)
    return Table((ages >= limits[:, None, None]).astype(np.float64), levels=1)


def extended(table: Floats, requests: int = 0, rows: int = 0, ages: int = 0) -> Floats:
    """`table` with these sizes, where given. Its last entries serve any further ones."""
    for axis, size in enumerate((requests, rows, ages)):
        table = table.take(np.arange(size), axis, mode="clip") if size else table
    return table


def _index(values: NDArray[Any], length: int) -> NDArray[np.intp]:
    return np.asarray(np.minimum(np.maximum(values, 0), length - 1), dtype=np.intp)
