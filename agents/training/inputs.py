"""What `ppo-twins` reads: each sensor's observation, scaled, and a memory of earlier ones.

Nothing here reads a rate of the scenario. It uses only what a node's designer chooses: the sizes of
the battery and of an update, the number of users, and the costs.
"""

from collections.abc import Callable

import numpy as np

from eh_aoi_env.arrays import Flags, Singles
from eh_aoi_env.scenario import Scenario
from eh_aoi_env.task import Task

MAX_SINCE_FAILURE = 32  # The slots since a failed command that the policy tells apart.
SLOW = slice(-3, None)  # With a memory, the inputs that average over thousands of slots.
_LIMIT = 10.0
# The spans of the running averages, in slots.
_HARVEST_SPANS = np.array([10, 50, 250, 2_000], np.float32)[:, None, None]
_CHANNEL_SPANS = np.array([20, 2_000], np.float32)[:, None, None]
_REQUEST_SPANS = np.array([4, 50], np.float32)[:, None, None]
# The rows of a memory. A slice has one row for each span.
_LEVEL = 0  # The battery level known in the last slot.
_AGE, _FAILURES = 1, 2  # Slots and failed commands since the last delivery.
_LIGHT, _UNSEEN = 3, 4  # Daylight and estimated harvest since the battery was last reported.
_GAINED, _WAITED = slice(5, 9), slice(9, 13)  # Their ratio estimates the harvest rate.
_ARRIVED, _SENT = slice(13, 15), slice(15, 17)  # Their ratio estimates the channel's success rate.
_ASKED = slice(17, 19)  # The request rate.
_DELIVERIES, _SLOTS = 19, 20  # Their ratio estimates the delivery rate.
_MEMORY_ROWS = 21


class Inputs:
    """Turns observations into one row of values near −1 … 1 for each sensor.

    Args:
        task: What the observations come from.
        remembers: Whether to keep running averages of the requests, of the harvests that
            deliveries reported, and of the channel's losses.

    Attributes:
        width: The number of values for each sensor.
        capacity: Each sensor's battery capacity, shaped (sensors,) like the next three.
        unit: The energy of one update.
        max_age: The age at which the cost stops growing.
        stakes: How much the sensor's age costs, relative to the average sensor's.
    """

    def __init__(self, task: Task, remembers: bool) -> None:
        self.task, self.remembers, network = task, remembers, task.network

        def by_sensor(read: Callable[[Scenario], float]) -> Singles:
            return np.array([read(each) for each in network.kinds], np.float32)[network.kind_of]

        self.capacity = by_sensor(lambda each: each.battery_capacity)
        self.unit = by_sensor(lambda each: each.update_energy)
        self.max_age = by_sensor(lambda each: each.max_age)
        self._users = by_sensor(lambda each: each.num_users)
        self._is_free = by_sensor(lambda each: each.command_cost) == 0
        costs = [each.age_costs / (each.age_costs[-1] or 1) for each in network.kinds]
        self._age_costs = 4 * np.sqrt(np.concatenate(costs)).astype(np.float32) - 2
        self._first_cost = np.cumsum([0, *map(len, costs)])[network.kind_of]
        stakes = by_sensor(lambda each: each.weight * each.num_users * each.age_costs.mean())
        self.stakes = stakes / (stakes.mean() or 1)
        sizes = [self.stakes + 1e-3, self.capacity / self.unit / 15]
        self._traits = list(np.log(sizes)) if task.is_network else []
        blank = np.zeros((1, len(network) * task.layout.width), np.float32)
        self.width = self(blank, self.blank_memory(1), 1.0)[0].shape[-1]

    def blank_memory(self, copies: int) -> Singles:
        """The memory at the start of an episode, shaped (values, copies, sensors)."""
        rows = _MEMORY_ROWS if self.remembers else 0
        return np.zeros((rows, copies, len(self.capacity)), np.float32)

    def pace(self, memory: Singles, period: float) -> Singles:
        """Each sensor's recent time between deliveries over `period`, shaped (copies, sensors)."""
        if not self.remembers:
            return np.ones(memory.shape[1:], np.float32)
        pace = (memory[_SLOTS] / period + 4) / (memory[_DELIVERIES] + 4)
        return np.asarray(np.minimum(pace, self.max_age / period))

    def __call__(
        self, observations: Singles, memory: Singles, period: float
    ) -> tuple[Singles, Flags, Singles]:
        """Compute the inputs for one slot.

        Args:
            observations: Shaped (copies, sensors × columns).
            memory: From `blank_memory`. It is updated in place.
            period: The typical number of slots between deliveries, which is the unit of ages.

        Returns:
            The inputs, shaped (copies, sensors, width), then which sensors are overdue and their
            estimated battery levels, both shaped (copies, sensors). A sensor is overdue if it is
            requested at the maximum age, commands are free, and none has failed lately.
        """
        layout = self.task.layout
        by_sensor = observations.reshape(len(observations), -1, layout.width)
        columns = np.maximum(by_sensor.transpose(2, 0, 1), 0, order="C")
        seen = dict(zip(layout.columns, columns, strict=True))
        age = np.minimum(np.maximum(seen["age"], 1), self.max_age)
        next_age = np.minimum(age, self.max_age - 1).astype(np.intp)
        asked, periods = 2 * seen["request"] / self._users - 1, age / period
        cost = self._age_costs[self._first_cost + next_age]
        values = [asked, periods - 1, np.log(periods), cost, asked * (cost + 2), *self._traits]
        overdue = (seen["request"] > 0) & (age == self.max_age) & self._is_free

        level = seen.get("inferred", seen.get("battery", 0 * age))
        if "reported" in seen:
            level = np.maximum(seen["reported"] - self.unit * seen["failures"], 0)
            values.append(np.log1p(seen["failures"]))
        if layout.levels:
            belief = columns[layout.belief]
            level = np.tensordot(np.arange(layout.levels, dtype=np.float32), belief, 1)
            values.append(belief[0])
        if layout.kind != "nbsi":  # The second value tells the lowest levels apart.
            values += [4 * level / self.capacity - 2, 2 / (1 + level / self.unit) - 1]
        if "since_failure" in seen:
            longest = np.minimum(self.max_age, MAX_SINCE_FAILURE)
            since = np.minimum(seen["since_failure"], longest)
            if not self.remembers and "aofbl" in seen:  # Then the policy stays a table.
                since *= seen["aofbl"] > 0
            failed = since > 0
            values += [failed, failed / np.sqrt(np.maximum(since, 1)), np.log1p(since) / 2]
            overdue &= ~failed | (since == longest)
        values += [seen[name] for name in layout.exogenous if name != "hour"]
        light: Singles | float = 1.0
        if "hour" in seen:
            angle = seen["hour"] * np.float32(np.pi / 12)
            values += [wave(turns * angle) for turns in (1, 2) for wave in (np.sin, np.cos)]
            light = 3 * np.maximum(-np.cos(angle), 0) + 0.05  # A guess at daylight, with mean 1.
            values.append(light - 1)
        if self.remembers:
            averages, level = self._update_memory(seen, asked, level, light, memory, period)
            values += averages

        result = np.empty((len(values), *age.shape), np.float32)
        for row, value in zip(result, values, strict=True):
            row[:] = value
        return result.clip(-_LIMIT, _LIMIT, out=result).transpose(1, 2, 0), overdue, level

    def _update_memory(
        self,
        seen: dict[str, Singles],
        asked: Singles,
        level: Singles,
        light: Singles | float,
        memory: Singles,
        period: float,
    ) -> tuple[list[Singles], Singles]:
        """Add a slot to `memory`, and return the inputs that it gives and the estimated battery."""
        delivered = (memory[_AGE] > 0) & (seen["age"] == 1)
        failed = seen.get("since_failure", 0) == 1
        memory[_ASKED] += (asked - memory[_ASKED]) / _REQUEST_SPANS

        reported = memory[_AGE] > 0 if "battery" in seen else delivered
        slots = reported * (np.float32(1) if "battery" in seen else memory[_AGE])
        gained = reported * ((level - memory[_LEVEL]) / self.unit + delivered)
        kept = np.exp(slots / -_HARVEST_SPANS)
        memory[_GAINED] = kept * memory[_GAINED] + gained
        memory[_WAITED] = kept * memory[_WAITED] + reported * memory[_LIGHT]
        rates = (np.maximum(memory[_GAINED], 0) + 1) / (memory[_WAITED] / period + 1)

        # A command to a battery that may be empty says little about the channel.
        sent = (delivered | failed) & (memory[_LEVEL] >= self.unit)
        memory[_ARRIVED] = (1 - 1 / _CHANNEL_SPANS) * memory[_ARRIVED] + (sent & delivered)
        memory[_SENT] = (1 - 1 / _CHANNEL_SPANS) * memory[_SENT] + sent
        successes = (memory[_ARRIVED] + 2) / (memory[_SENT] + 3)

        # What has come in since the last report, if the recent rate went on, less what was spent.
        unseen = memory[_UNSEEN] + light * rates[1] / period * self.unit
        unseen -= failed * (memory[_LEVEL] < self.unit) * np.minimum(unseen, self.unit)
        memory[_UNSEEN] = np.minimum(unseen * ~reported, self.capacity - level)
        guess = level + memory[_UNSEEN]

        memory[_DELIVERIES] = 0.9995 * memory[_DELIVERIES] + delivered
        memory[_SLOTS] = 0.9995 * memory[_SLOTS] + 1
        pace = self.pace(memory, period)

        memory[_LEVEL] = level
        memory[_LIGHT] = memory[_LIGHT] * ~reported + light
        memory[_AGE] = memory[_AGE] * ~delivered + 1
        memory[_FAILURES] = memory[_FAILURES] * ~delivered + failed
        return [
            4 * guess / self.capacity - 2,
            np.log1p(memory[_UNSEEN] / self.unit) - 0.5,
            np.minimum(memory[_AGE], self.max_age) / (period * pace) - 1,
            *memory[_ASKED],
            np.log1p(memory[_AGE] / period) - 1,
            np.log1p(memory[_FAILURES]),
            6 * successes[0] - 4,
            *2 * np.log(rates) - 0.7,
            6 * successes[1] - 4,
            2 * np.log(pace),
        ], guess
