"""The observations and rewards of `learnable`, for the built-in sensor.

Only observations, rewards and the keywords that a node's designer chooses are read. The features
have fixed scales, so a saved model needs no second file. The reward adds the change in what the
expected battery is worth, so a learner pays for a command at once and not hundreds of slots later.
Those changes cancel over time, and policies rank in the long run as before. The worth of a unit
follows from running estimates of the rates, which only the reward uses.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Floats, Ints, Observations
from eh_aoi_env.engine import shaping_kernel
from eh_aoi_env.engine.compiling import without_dispatch
from eh_aoi_env.engine.packing import joined
from eh_aoi_env.network import Network
from eh_aoi_env.observations import COLUMNS, Layout
from eh_aoi_env.problem import Problem
from eh_aoi_env.shaper import Shaper
from eh_aoi_env.worth import Rates, energy_worth

_BASIC = ("request", "level", "low_level", "age", "young_age", "age_cost", "failure")
_HOUR = ("hour_sine", "hour_cosine")
_MEMORY = (
    *("requests", "failures", "expected_level", "recent_harvest", "usual_harvest"),
    *("recent_success", "usual_success"),
)
_FORGOTTEN = 0.02  # The share of the counts that each new estimate drops.


class SensorShaper(Shaper):
    """See `Shaper`. Sensors in a network, or with hidden modes or rates, get a short memory."""

    def __init__(self, task: Problem, network: Network, layout: Layout, copies: int) -> None:
        rows = copies * task.num_sensors
        self.remembers = remembers = task.is_network or not network.is_iid
        self._task, self._network, self._layout = task, network, layout
        self._is_pbsi = layout.kind == "pbsi"
        self._shown = [name for name in task.columns if name not in (*_KNOWN, "hour")]
        highs = dict(zip(task.columns, task.sensor_observation_space().high, strict=True))
        self._highs = [highs[name] for name in self._shown]
        self._own = _BASIC + _HOUR * layout.time_of_day + _MEMORY * remembers
        traits = ("stake", "capacity") * task.is_network
        super().__init__((*self._own, *self._shown, *traits), copies, task.budget)
        self.episode_slots = 2_000 if remembers else 500

        self._sensors = np.zeros(task.num_sensors, shaping_kernel.SENSOR)
        costs = {kind: _next_costs(each.age_costs) for kind, each in enumerate(network.kinds)}
        self._age_costs, firsts = joined(costs, np.float32)
        design = [
            (k.battery_capacity, k.update_energy, k.max_age, k.num_users, firsts[kind])
            for kind, k in enumerate(network.kinds)
        ]
        names = ("capacity", "unit", "max_age", "users", "first_cost")
        for name, values in zip(names, np.array(design)[network.kind_of].T, strict=True):
            self._sensors[name] = values
        stakes = np.array([k.weight * k.num_users for k in network.kinds])[network.kind_of]
        sizes = [stakes / (stakes.mean() or 1) + 1e-3, self._sensors["capacity"] / 15]
        self._traits = np.tile(np.log(sizes).T, (copies, 1))[:, : len(traits)]
        savings = [k.weight * np.sum(k.age_costs[-1] - k.age_costs) for k in network.kinds]
        self._savings = np.array(savings)[network.kind_of]  # Of a delivery at the maximum age.
        self._fees = np.array([each.command_cost for each in network.sensors])

        self._lasts = np.zeros(rows, shaping_kernel.LAST)
        self._expected = np.zeros(rows, np.float32)
        self._memories = np.zeros(rows * remembers, shaping_kernel.MEMORY)
        self._rows = np.arange(rows, dtype=np.int64)
        self._kernel: Callable[..., None] | None = None
        self.estimate()

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_kernel": None}

    def start(self, observations: Observations, rows: Ints) -> Observations:
        self._lasts[rows] = 0
        self._memories[rows[: len(self._memories)]] = 0
        return self._shape(observations, rows)[0]

    def advance(
        self, observations: Observations, rewards: Floats | float, actions: ArrayLike
    ) -> tuple[Observations, Floats]:
        return self._shape(observations, self._rows)

    def estimate(self) -> None:
        counts, network = self._sensors, self._network
        success = (counts["arrived"] + 2) / (counts["tried"] + 3)
        # Each delivery stands for 1/ξ updates, since the lost ones took energy too.
        gained = counts["gained"] + counts["unit"] * (counts["reports"] + 1) / success
        harvest = np.maximum(gained, 0) / (counts["gaps"] + counts["max_age"] / 4)
        requests = (counts["asked"] + counts["users"]) / (counts["slots"] + 2)
        rates = map(Rates, harvest.tolist(), requests.tolist(), success.tolist())
        worths = [energy_worth(*pair) for pair in zip(network.sensors, rates, strict=True)]
        prices, counts["offset"], periods = np.array(worths).T
        kind = self._layout.kind
        # If a unit were worth more than an update can save, a learner would stop commanding.
        most = np.maximum(self._savings * requests * success - self._fees, 0) / counts["unit"]
        counts["price"] = np.minimum(prices, most / shaping_kernel.STEEPEST) * (kind != "nbsi")
        # A level that is not the last report has the harvests in it already.
        counts["rate"] = 0 if kind not in ("pbsi", "raw") else harvest if network.is_iid else -1
        self.scale = 10 * float(counts["offset"].mean()) or 1.0
        self.command_worth = float(np.mean(counts["offset"] * periods))
        for name in ("slots", "asked", "tried", "arrived", "reports", "gained", "gaps"):
            counts[name] *= 1 - _FORGOTTEN

    def _shape(self, observations: Observations, rows: Ints) -> tuple[Observations, Floats]:
        count = len(self._rows)
        seen = observations if self._is_pbsi else self._as_pbsi(observations)
        features, bonuses = np.empty(count * self.width, np.float32), np.empty(count)
        memory = (self._lasts, self._expected, self._memories)
        given = (seen.ravel(), rows, self._sensors, self._age_costs, *memory, features, bonuses)
        if self._kernel is None:
            self._kernel = without_dispatch(shaping_kernel.shape, *given)
        self._kernel(*given)
        if self.width > len(self._own):
            columns = self._task.split(observations)
            shown = [
                2 * columns[n].ravel() / h - 1
                for n, h in zip(self._shown, self._highs, strict=True)
            ]
            features.reshape(count, -1)[:, len(self._own) :] = np.column_stack(
                [*shown, self._traits]
            )
        return features, bonuses

    def _as_pbsi(self, observations: Observations) -> Observations:
        """Any other observation, with its best knowledge of the battery as the inferred level."""
        layout, seen = self._layout, self._task.split(observations)
        if "reported" in seen:
            left = seen["reported"] - seen["failures"] * self._sensors["unit"]
            seen |= {"inferred": np.maximum(left, 0), "aofbl": (left < 0) * seen["since_failure"]}
        elif layout.levels:
            seen["inferred"] = np.sum([n * seen[f"belief_{n}"] for n in range(layout.levels)], 0)
        elif "battery" in seen:
            seen["inferred"] = seen["battery"]
        return Layout("pbsi", layout.time_of_day).build(**seen)


_KNOWN = {*COLUMNS["pbsi"], *COLUMNS["raw"], "battery"}


def _next_costs(costs: Floats) -> Floats:
    """For each age, the cost of the next, from −1 to 1."""
    following = np.append(costs[1:], costs[-1])
    return np.asarray(2 * np.sqrt(following / (costs[-1] or 1)) - 1)
