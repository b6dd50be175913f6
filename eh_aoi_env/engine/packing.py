"""A network's constants, laid out for the compiled kernels."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Words
from eh_aoi_env.dynamics import Constants
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.sample_path import request_thresholds
from eh_aoi_env.engine.tiles import LANES, Tiles, new_tiles, tile_type
from eh_aoi_env.keywords import require_handled
from eh_aoi_env.moved import renamed
from eh_aoi_env.network import Network
from eh_aoi_env.scenario import Scenario

# The keywords, besides those of the processes, that the kernels account for.
HANDLED = (
    *("battery_capacity", "update_energy", "max_age", "age_cost", "weight", "command_cost"),
    *("num_users", "ranges"),
)
GUIDE_BITS = 8
MAX_TABLE_ENTRIES = 50_000_000
CONSTANTS = tile_type(
    weight="f8",
    success_prob="f8",
    slots_per_unit="f8",
    harvest_hazard="f8",
    command_cost="f8",
    harvest_below="i8",  # These three bound the draws that bring at least one.
    request_below="i8",
    success_below="i8",
    max_age="i4",
    capacity="i2",
    update_energy="i2",
    harvest_tail="u4",  # These two say where in `tails` to find what a draw brings beyond one.
    request_tail="u4",
    first_cost="u4",  # Where in `age_costs` the sensor's own begin.
)
# The field that takes each keyword which `ranges` can draw without a noise buffer.
DRAWN_FIELDS = {
    "energy_rate": "harvest_below",
    "request_prob": "request_below",
    "success_prob": "success_below",
    "weight": "weight",
    "command_cost": "command_cost",
}


class Packed:
    """The constants of each kind of sensor in a network, and the tables that they point into.

    Attributes:
        tails: See `packed_tails`.
        age_costs: One table after another, or nothing if every sensor's cost is its age.
    """

    _by_kind: dict[str, NDArray[Any]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed(laws="tails")(self, state)
        self._by_kind = {key.replace("_law", "_tail"): each for key, each in self._by_kind.items()}

    def __init__(self, network: Network) -> None:
        self._network, kinds = network, network.kinds
        for kind in kinds:
            require_handled(kind, HANDLED, "the compiled kernel")
        harvests = [kind.harvest_thresholds for kind in kinds]
        requests = [request_thresholds(kind.num_users, kind.request_prob) for kind in kinds]
        self.tails, belows, starts = packed_tails(harvests + requests)

        is_linear = all(kind.age_cost is None for kind in kinds)
        names = [(kind.age_cost, kind.max_age) for kind in kinds]
        tables = {
            name: np.empty(0) if is_linear else kind.age_costs
            for name, kind in zip(names, kinds, strict=True)
        }
        self.age_costs, first_costs = joined(tables, np.float64)

        columns = zip(*(kind.constants[:-1] for kind in kinds), strict=True)
        by_kind: dict[str, Any] = dict(zip(Constants._fields[:-1], columns, strict=True)) | {
            "harvest_below": belows[: len(kinds)],
            "request_below": belows[len(kinds) :],
            "success_below": noise.threshold([kind.success_prob for kind in kinds]),
            "harvest_tail": starts[: len(kinds)],
            "request_tail": starts[len(kinds) :],
            "first_cost": [first_costs[name] for name in names],
        }
        self._by_kind = {name: np.array(by_kind[name], CONSTANTS[name].base) for name in by_kind}
        self.ranges = [(at, each) for at, kind in enumerate(kinds) for each in kind.ranges or ()]

    def by_sensor(self, field: str) -> NDArray[Any]:
        """One field of `CONSTANTS` for each sensor of the network."""
        return self._by_kind[field][self._network.kind_of]

    def tiles(self, rows: int) -> Tiles:
        """Constants for `rows` sensors of copies of the network, up to the tile where they repeat.

        With `ranges` they never do.
        """
        period = math.lcm(len(self._network), LANES) if len(self._network.kinds) > 1 else LANES
        tiles = new_tiles(rows if self.ranges else min(rows, period), CONSTANTS)
        kind_of = np.resize(self._network.kind_of, (len(tiles), LANES))  # Spare lanes play along.
        for name, values in self._by_kind.items():
            tiles[name] = values[kind_of]
        return tiles

    def drawn(self, keys: Words) -> dict[str, Floats]:
        """Each keyword of `ranges` in the episodes that have these (copies, sensors) keys."""
        network, values = self._network, {}
        for name in dict.fromkeys(each.name for _, each in self.ranges):
            fixed = np.array([getattr(kind, name) for kind in network.kinds], np.float64)
            values[name] = np.tile(fixed[network.kind_of], (len(keys), 1))
        for kind, each in self.ranges:
            sensors = network.kind_of == kind
            values[each.name][:, sensors] = each.draw(keys[:, sensors])
        return values

    def drawn_fields(self, drawn: dict[str, Floats]) -> dict[str, Any]:
        """The fields of `CONSTANTS`, by row, that follow from the values of `drawn`."""
        fields = {}
        for name in drawn.keys() & DRAWN_FIELDS.keys():
            field, values = DRAWN_FIELDS[name], drawn[name]
            if field.endswith("_below"):
                kinds = [kind for kind, each in self.ranges if each.name == name]
                is_drawn = np.isin(self._network.kind_of, kinds)
                values = np.where(is_drawn, noise.threshold(values), self.by_sensor(field))
            fields[field] = values.ravel()
        return fields


def needs_buffer(sensor: Scenario) -> bool:
    """Whether a sensor's noise takes more than its constants and a hash of the slot."""
    drawn = {each.name for each in sensor.ranges or ()}
    return (
        any(process is not None for process in sensor.processes)
        or ("energy_rate" in drawn and sensor.energy != "bernoulli")
        or ("request_prob" in drawn and sensor.num_users > 1)
    )


def packed_tails(
    thresholds: list[Words],
) -> tuple[Ints, list[int], list[int]]:
    """For distributions of counts: their tails, the draws that bring one, and where each tail is.

    A tail is a guide from a draw's top `GUIDE_BITS` to the least that it counts beyond one, then
    the falling bounds on the draws that count more, then 0. It begins at 0 if there is none, and
    the array is empty if none has one.
    """
    further = [tuple(np.trim_zeros(each[1:], "b").tolist()) for each in thresholds]
    tails, starts = joined({each: _tail(each) for each in dict.fromkeys([(), *further])}, np.int64)
    belows = [int(each[0]) for each in thresholds]
    return tails if len(starts) > 1 else tails[:0], belows, [starts[each] for each in further]


def _tail(bounds: tuple[int, ...]) -> Ints:
    highest = (np.arange(1, 2**GUIDE_BITS + 1, dtype=np.int64) << 32 - GUIDE_BITS) - 1
    guide = len(bounds) - np.searchsorted(np.array(bounds[::-1], np.int64), highest, "right")
    return np.concatenate([guide, np.array([*bounds, 0], np.int64)])


def joined(tables: dict[Any, NDArray[Any]], dtype: type) -> tuple[NDArray[Any], dict[Any, int]]:
    """The tables end to end, and where each begins."""
    starts = np.cumsum([0, *map(len, tables.values())]).tolist()
    checks.size("table entries", starts[-1], MAX_TABLE_ENTRIES, "use fewer distinct sensors")
    whole: NDArray[Any] = np.concatenate(list(tables.values()), dtype=dtype)
    return whole, dict(zip(tables, starts, strict=False))
