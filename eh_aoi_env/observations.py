"""The observations: their columns, their spaces, and where each is valid."""

from dataclasses import dataclass

import numpy as np
from gymnasium.spaces import Box
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Observations
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.candidates import hypotheses
from eh_aoi_env.pomdp.chains import has_clock
from eh_aoi_env.processes.sunlight import chain_of

MODES = ("energy_mode", "request_mode", "channel_mode")
# The leading columns of each observation: with partial, exact or no battery state information
# (BSI). "belief" appends the posterior of the battery, and then of any hidden modes.
COLUMNS = {
    "pbsi": ("request", "inferred", "age", "aofbl", "since_failure"),
    "belief": ("request", "age"),
    "ebsi": ("request", "battery", "age"),
    "nbsi": ("request", "age"),
    "raw": ("request", "reported", "age", "failures", "since_failure"),
    "state": ("request", "battery", "age", *MODES, "fraction"),
}
UNBOUNDED = 1e12  # Stands for infinity, which the libraries' checkers warn about.


@dataclass(frozen=True)
class Layout:
    """What one sensor's observation holds. All the sensors of a network share it."""

    kind: str = "pbsi"
    time_of_day: bool = False
    levels: int = 0  # The length of the belief: the largest capacity + 1.
    modes: int = 0  # The values after it, on the hidden modes and on `ranges`.

    @classmethod
    def for_network(cls, network: Network, kind: object, time_of_day: object) -> "Layout":
        """The layout for these keywords, unless it would be untrue of `network`."""
        kind = checks.choice("observation", kind, COLUMNS)
        time_of_day = checks.flag("time_of_day", time_of_day)
        if time_of_day and not all(has_clock(each.processes.energy) for each in network.kinds):
            raise ValueError(
                "time_of_day needs energy with a clock: 'solar', or a trace with times or with "
                "trace_start_seconds"
            )
        if kind != "belief":
            return cls(kind, time_of_day)
        levels = max(sensor.battery_capacity for sensor in network.kinds) + 1
        modes = max(hypotheses(each, time_of_day).summary.shape[1] for each in network.kinds)
        return cls(kind, time_of_day, levels, modes)

    @property
    def columns(self) -> tuple[str, ...]:
        """A name for every value."""
        belief = [f"belief_{level}" for level in range(self.levels)]
        belief += [f"mode_{index}" for index in range(self.modes)]
        return (*COLUMNS[self.kind], *belief, *(["hour"] if self.time_of_day else []))

    @property
    def width(self) -> int:
        """The number of values per sensor."""
        return len(COLUMNS[self.kind]) + self.levels + self.modes + self.time_of_day

    @property
    def belief(self) -> slice:
        """Where the posterior of the battery lies among the columns."""
        return slice(len(COLUMNS["belief"]), len(COLUMNS["belief"]) + self.levels)

    @property
    def exogenous(self) -> tuple[str, ...]:
        """The last columns, which no action affects, so that they are drawn with the noise."""
        return tuple(name for name in self.columns if name in (*MODES, "fraction", "hour"))

    signs = exogenous  # Its released name.

    def __str__(self) -> str:
        text = f"observation={self.kind!r}" + " and time_of_day=True" * self.time_of_day
        return text + (f" up to battery {self.levels - 1}" if self.levels else "")

    def build(self, **values: ArrayLike) -> Observations:
        """Observations from columns by name. A missing column is 0, and a spare one is ignored."""
        shape = np.broadcast_shapes(*map(np.shape, values.values()))
        columns = [np.broadcast_to(values.get(name, 0), shape) for name in self.columns]
        return np.stack(columns, axis=-1).astype(np.float32)

    def highs(self, network: Network) -> Observations:
        """The upper limits of one sensor's values. The lower limits are 0."""
        capacity = max(sensor.battery_capacity for sensor in network.kinds)
        limits: dict[str, float] = {"request": max(each.num_users for each in network.kinds)}
        limits |= dict.fromkeys(("inferred", "reported", "battery"), capacity) | {"hour": 24}
        limits |= dict.fromkeys(("age", "aofbl", "since_failure", "failures"), UNBOUNDED)
        for sensor in network.kinds:
            for name, chain in zip(MODES, map(chain_of, sensor.processes), strict=True):
                limits[name] = max(limits.get(name, 1), len(chain.values) - 1 if chain else 0)
        return np.array([limits.get(name, 1) for name in self.columns], dtype=np.float32)

    def space(self, network: Network, sensors: int) -> Box:
        """The flat space of `sensors` observations, one after the other."""
        return box(np.tile(self.highs(network), sensors))


def box(highs: Observations) -> Box:
    """The float32 space from 0 to `highs`."""
    return Box(np.zeros_like(highs), highs, dtype=np.float32)
