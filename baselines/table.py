"""A single-sensor policy as a table over (request, what the node remembers, age)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.baselines.parts import Parts
from eh_aoi_env.baselines.solvers.common import Floats
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario

MEMORIES = ("inferred", "noiseless", "true")


@dataclass(frozen=True, eq=False)
class Table:
    """The probability of a command in every situation.

    Attributes:
        command: Shaped (2, rows, ages). Column j is age j + 1, and the last serves older ages too.
        levels: The first `levels` rows are battery levels, the last of them serving higher ones.
            Any further rows count the slots since a failure that left the battery in doubt.
        memory: "inferred" reads the inferred battery, and doubts it after a failure at level 0.
            "noiseless" doubts it after any failure. "true" reads the true battery.
    """

    command: Floats
    levels: int
    memory: str = "inferred"

    def __post_init__(self) -> None:
        command = np.array(self.command, dtype=np.float64, order="C")
        if command.ndim != 3 or len(command) != 2 or not command.size:
            raise ValueError(f"command must have shape (2, rows, ages), got {command.shape}")
        if not (command.min() >= 0 and command.max() <= 1):
            raise ValueError("command must hold probabilities")
        checks.whole("levels", self.levels, high=command.shape[1])
        checks.choice("memory", self.memory, MEMORIES)
        changes = np.flatnonzero((command != command[:, :, -1:]).any(axis=(0, 1)))
        command = command[:, :, : changes[-1] + 2 if len(changes) else 1].copy()
        command.flags.writeable = False
        object.__setattr__(self, "command", command)

    @property
    def doubts(self) -> int:
        """The number of rows that count slots since a failure."""
        return int(self.command.shape[1] - self.levels)

    @property
    def observation(self) -> str:
        """The least that the policy must see."""
        if self.command.shape[1] == 1:
            return "nbsi"
        return "ebsi" if self.memory == "true" else "pbsi"

    def chances(self, seen: Mapping[str, NDArray[Any]]) -> Floats:
        """The probability of a command, given the observation's columns by name."""
        row: Any = 0
        if self.observation != "nbsi":
            row = _index(seen["battery" if self.memory == "true" else "inferred"], self.levels)
        if self.doubts:
            in_doubt = seen["since_failure" if self.memory == "noiseless" else "aofbl"] > 0
            waited = _index(seen["since_failure"] - 1, self.doubts)
            row = np.where(in_doubt, self.levels + waited, row)
        age = _index(seen["age"] - 1, self.command.shape[2])
        return np.asarray(self.command[(seen["request"] > 0.5).astype(np.intp), row, age])

    def padded(self, levels: int, ages: int) -> Floats:
        """`command` with exactly `levels` level rows and `ages` columns."""
        rows = np.minimum(np.arange(levels), self.levels - 1)
        rows = np.append(rows, self.levels + np.arange(self.doubts))
        columns = np.minimum(np.arange(ages), self.command.shape[2] - 1)
        return np.ascontiguousarray(self.command[:, rows][:, :, columns])

    def thresholds(self, request: int = 1) -> list[int | None]:
        """For each battery level, the first age at which the policy commands."""
        rows = self.command[request, : self.levels] > 0
        return [int(row.argmax()) + 1 if row.any() else None for row in rows]

    def to_parts(self) -> dict[str, Any]:
        """What a file stores."""
        return {"command": self.command, "levels": self.levels, "memory": self.memory}

    @classmethod
    def from_parts(cls, parts: Parts, scenario: Scenario | Network) -> Self:
        """The table that a file stored."""
        if isinstance(scenario, Network):
            raise ValueError("a table is for one sensor")
        return cls(parts.floats("command", None, None, None), parts["levels"], parts["memory"])


def age_thresholds(with_request: float, without_request: float) -> Table:
    """Command from these ages on, whatever the battery. Infinity means never."""
    limits = np.array([without_request, with_request])
    ages = np.arange(1, max(limits[np.isfinite(limits)], default=1) + 1)
    return Table((ages >= limits[:, None, None]).astype(np.float64), levels=1)


def _index(values: NDArray[Any], length: int) -> NDArray[np.intp]:
    return np.asarray(np.minimum(np.maximum(values, 0), length - 1), dtype=np.intp)
