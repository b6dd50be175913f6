"""The noise buffer for sensors whose processes are all built in, which compiled code can draw."""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Singles, Words
from eh_aoi_env.engine import noise, noise_kernel, pcg
from eh_aoi_env.engine.noise_buffer import NoiseBuffer
from eh_aoi_env.engine.noise_kernel import CHAIN, ENERGY, GIVES, LANE, MODE, REQUESTS, Tables
from eh_aoi_env.engine.packing import joined, packed_tails
from eh_aoi_env.engine.sample_path import BLOCK, request_thresholds
from eh_aoi_env.engine.tiles import LANES, Tiles, by_row, new_tiles, put
from eh_aoi_env.network import Network
from eh_aoi_env.processes.markov import MarkovEnergy, MarkovModulated
from eh_aoi_env.processes.protocol import MAX_UNITS
from eh_aoi_env.processes.sunlight import SolarEnergy, TraceEnergy, chain_of
from eh_aoi_env.scenario import Scenario

MAX_ROWS = 2_000_000
MAX_TICKS = 10_000_000  # In all the traces of a network.
_ENTRIES = 2**17  # A buffer of about this size stays in the processor's cache.
_OPENING_MOVES = 2  # To the first mode, and from there to that of slot 0.
_ENERGIES = (MarkovModulated, MarkovEnergy, SolarEnergy, TraceEnergy)
Fields = dict[str, NDArray[Any]]  # Values for the fields of a tile, by name.


def is_compilable(network: Network) -> bool:
    """Whether a `CompiledBuffer` surely draws what each sensor's `NoiseStream` would."""
    ticks = 0.0
    for sensor in network.kinds:
        if {each.name for each in sensor.ranges or ()} - {"weight", "command_cost"}:
            return False
        for source, process in enumerate(sensor.processes):
            if process is None:
                continue
            if type(process) not in (_ENERGIES if source == ENERGY else (MarkovModulated,)):
                return False
            if any(map(callable, vars(process).values())):  # A method has been replaced.
                return False
            chain = chain_of(process)
            if chain and chain.values.max() > (MAX_UNITS - 1 if source == ENERGY else 1):
                return False  # A `NoiseStream` refuses it.
        if trace := _trace_of(sensor):
            ticks += _ticks(trace)[0]
    return ticks <= MAX_TICKS and pcg.matches_numpy()


class CompiledBuffer(NoiseBuffer):
    """Draws all the rows in one call of `noise_kernel.fill`, which explains the method."""

    def __init__(self, network: Network, rows: int, exogenous: tuple[str, ...]) -> None:
        what, remedy = "sensors that are not i.i.d.", "use fewer environments or sensors"
        checks.size(what, rows, MAX_ROWS, remedy)
        super().__init__(rows, min(max(_ENTRIES // rows, 16), 256), len(exogenous))
        self._rows, self._kind_of, kinds = rows, network.kind_of, network.kinds
        self._tiles, self._chains = _new_lanes(rows)

        modes, bounds, tails, self._chain_fields = _chains(kinds)
        totals, hours, self._lane_fields = _traces(kinds)
        energies = [kind.processes.energy for kind in kinds]
        self._lane_fields |= {
            "rounds": np.array([type(each) is MarkovEnergy for each in energies]),
            "capacity": np.array([k.battery_capacity * bool(k.processes.energy) for k in kinds]),
        }
        self._is_shared = np.array(
            [[bool(getattr(each, "shared", False)) for each in kind.processes] for kind in kinds]
        )
        needs = np.asarray(self._chain_fields["is_hashed"].any(axis=0))
        self._tables = Tables(
            *(modes, bounds, tails, totals, hours),
            moves=np.asarray((self._chain_fields["mode"] > 0).any(axis=0)),
            hashes_counts=bool(needs[ENERGY] or needs[REQUESTS]),
            hashes_channel=bool(needs[-1]),
            rounds=bool(self._lane_fields["rounds"].any()),
        )

    def start(self, rows: Ints, keys: Words, first: int) -> None:
        count, kind = len(rows), np.tile(self._kind_of, len(keys))
        own_keys, shared_keys = keys.ravel(), np.repeat(keys[:, 0], keys.shape[1])
        seeds = np.where(self._is_shared[kind], shared_keys[:, None], own_keys[:, None])
        high, low, *increment = pcg.seeded(seeds, np.arange(3, dtype=np.uint64))

        lanes = {name: values[kind] for name, values in self._lane_fields.items()}
        lanes |= {"key": own_keys, "carry": (own_keys & noise.LOW_HALF) / 2**32}
        energy = [each[:, ENERGY] for each in (high, low, *increment)]  # Views.
        if len(self._tables.totals):  # A trace takes the first draw, for its starting slot.
            *moved, draws = pcg.following(*energy)
            starts = lanes.pop("starts")
            energy[0][starts > 0], energy[1][starts > 0] = (each[starts > 0] for each in moved)
            lanes["tick"] = (draws / 2**pcg.BITS * starts).astype(np.int64) * lanes["stride"]
            lanes["light"] = self._tables.totals[lanes["first_tick"] + lanes["tick"]]
        if self._tables.rounds:
            begun = pcg.following(*energy)[:2]
            lanes["high"], lanes["low"] = noise_kernel.block_later(*begun, *energy[2:])

        fields = {
            name: self._chain_fields[name][kind] for name in (*GIVES, "first", "mode", "beyond")
        }
        fields |= {"high": high, "low": low, "add_high": increment[0], "add_low": increment[1]}
        _, slots, features, _ = self.exogenous.shape
        (tiles, chains), fresh = _new_lanes(count), NoiseBuffer(count, slots - first, features)
        put(tiles, np.arange(count), lanes)
        for source in range(3):
            put(chains[:, source], np.arange(count), {k: v[:, source] for k, v in fields.items()})
        drawn = (fresh.entries, fresh.exogenous)
        noise_kernel.fill(self._tables, tiles, chains, count, -_OPENING_MOVES, *drawn)
        self._take_over(rows, first, tiles, chains, fresh)

    def fill(self) -> None:
        lanes = (self._tiles, self._chains, self._rows)
        noise_kernel.fill(self._tables, *lanes, 0, self.entries, self.exogenous)

    def _take_over(
        self, rows: Ints, first: int, tiles: Tiles, chains: Tiles, fresh: NoiseBuffer
    ) -> None:
        """Put lanes that were begun on their own in the places of `rows`."""
        if len(rows) == self._rows:
            self._tiles, self._chains = tiles, chains
            self.entries[:, first:], self.exogenous[:, first:] = fresh.entries, fresh.exogenous
            return
        for target, source in zip((self._tiles, *self._chains.T), (tiles, *chains.T), strict=True):
            names = source.dtype.names or ()
            put(target, rows, {name: by_row(source, name, len(rows)) for name in names})
        (number, lane), (own, own_lane) = np.divmod(rows, LANES), np.divmod(range(len(rows)), LANES)
        self.entries[number, first:, lane] = fresh.entries[own, :, own_lane]
        self.exogenous[number, first:, :, lane] = fresh.exogenous[own, :, :, own_lane]


StockReel = CompiledBuffer  # Its name in released pickles.


def _new_lanes(rows: int) -> tuple[Tiles, Tiles]:
    """Zeroed `LANE`s shaped (tiles,), and `CHAIN`s shaped (tiles, sources)."""
    tiles = new_tiles(rows, LANE)
    return tiles, new_tiles(3 * len(tiles) * LANES, CHAIN).reshape(-1, 3)


def _chains(
    kinds: tuple[Scenario, ...],
) -> tuple[NDArray[np.void], Ints, Ints, Fields]:
    """The `modes`, `bounds` and `tails` of `Tables`, and first `CHAIN` fields by (kind, source).

    A chain begins in a mode after its last, which no draw keeps, and which leads to its first.
    """
    values: list[float] = []
    thresholds, rows, firsts = [], [], []
    for kind in kinds:
        for source, process in enumerate(kind.processes):
            firsts.append(len(values))
            chain = chain_of(process)
            levels = [1.0] if chain is None else [*chain.values, 0.0]
            values += levels if process else [0.0]
            thresholds += [_thresholds(kind, source, level) for level in levels]
            cuts = np.empty((1, 0)) if chain is None else chain.cuts
            from_0_to_1 = np.pad(cuts.clip(0, 1), [(0, 0), (1, 1)], constant_values=(0, 1))
            rows += list(np.ceil(from_0_to_1 * 2.0**pcg.BITS).astype(np.int64))
    modes = np.zeros(len(values), MODE)
    tails, modes["below"], modes["law"] = packed_tails(thresholds)
    bounds, starts = joined(dict(enumerate(rows)), np.int64)
    modes["value"], modes["row"] = values, list(starts.values())

    first = np.reshape(firsts, (-1, 3))
    mode = np.diff([*firsts, len(values)]).reshape(-1, 3) - 1
    is_random = [bool((each % 2**32).any()) for each in thresholds]
    fields = {name: modes[name][first] for name in GIVES} | {"first": first, "mode": mode}
    fields["beyond"] = (mode == 0).astype(np.int64) << pcg.BITS
    fields["is_hashed"] = np.logical_or.reduceat(is_random, firsts).reshape(-1, 3)
    return modes, bounds, tails, fields


def _thresholds(kind: Scenario, source: int, level: float) -> Words:
    """Entry j bounds the hashed draws that count more than j, in a mode of this level."""
    is_iid = kind.processes[source] is None
    if source == ENERGY:
        return kind.harvest_thresholds if is_iid else np.zeros(1, np.uint64)
    if source == REQUESTS:
        return request_thresholds(kind.num_users, kind.request_prob if is_iid else level)
    return noise.threshold([kind.success_prob if is_iid else level])


def _traces(kinds: tuple[Scenario, ...]) -> tuple[Floats, Singles, Fields]:
    """The `totals` and `hours` of `Tables`, and each kind's `LANE` fields for walking them.

    A kind without a trace gets one that gives 1 in every slot.
    """
    traces = list(map(_trace_of, kinds))
    if not any(traces):
        return np.empty(0), np.empty(0, np.float32), {}
    totals, hours, ways, first = [], [], [], 0
    for trace in traces:
        ticks, stride = map(int, _ticks(trace)) if trace else (1, 1)
        lap, clock = trace.lap(ticks) if trace else (np.array([0.0, 1.0]), np.zeros(1))
        ways.append((lap[-1], *divmod(stride, ticks), ticks, first, trace.slots if trace else 0))
        totals.append(lap[:-1])
        hours.append(clock)
        first += ticks
    names = ("lap_energy", "stride_laps", "stride", "ticks", "first_tick", "starts")
    fields = dict(zip(names, map(np.array, zip(*ways, strict=True)), strict=True))
    return np.concatenate(totals), np.concatenate(hours).astype(np.float32), fields


def _trace_of(sensor: Scenario) -> TraceEnergy | None:
    energy = sensor.processes.energy
    if isinstance(energy, SolarEnergy):
        return energy.sun
    return energy if isinstance(energy, TraceEnergy) else None


def _ticks(trace: TraceEnergy) -> tuple[float, float]:
    """The ticks in a lap and in a slot, for the longest tick that both are multiples of.

    They are infinite unless a float holds the time of every tick exactly.
    """
    lap, slot = Fraction(trace.duration), Fraction(trace.slot_seconds)
    ticks, stride = (lap / slot).as_integer_ratio()
    latest = ticks + (BLOCK + 1) * stride
    if latest * (slot / stride).numerator >= 2**53 or latest // ticks >= 2**31:
        return math.inf, math.inf
    return ticks, stride
