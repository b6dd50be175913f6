"""One sensor's world, as a frozen and validated dataclass."""

import itertools
import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from eh_aoi_env import age_costs, checks, ranges
from eh_aoi_env.arrays import Floats, Words
from eh_aoi_env.caching import Fingerprint
from eh_aoi_env.checks import MIN_RATE
from eh_aoi_env.dynamics import Constants
from eh_aoi_env.engine import noise
from eh_aoi_env.keywords import DEFAULTS as DEFAULTS
from eh_aoi_env.keywords import MAX_AGE as MAX_AGE
from eh_aoi_env.keywords import MAX_CAPACITY as MAX_CAPACITY
from eh_aoi_env.keywords import MAX_USERS as MAX_USERS
from eh_aoi_env.keywords import TABLE, Keywords, unhandled
from eh_aoi_env.processes import distributions
from eh_aoi_env.processes.catalog import Processes, build_processes, is_built_in
from eh_aoi_env.processes.protocol import resolve
from eh_aoi_env.ranges import Range

_PAPER_KEYWORDS = ("battery_capacity", "max_age", "weight", "age_cost")


@dataclass(frozen=True, kw_only=True, repr=False)
class Scenario(Keywords):
    """Everything that defines one sensor: its keywords, checked, and what follows from them.

    The manual's page of keywords describes each argument. In the paper's symbols, `energy_rate` is
    λ (before clipping at the capacity), `request_prob` η, `success_prob` ξ, `battery_capacity` B̄,
    `max_age` Δ̄ and `weight` α. A keyword that `ranges` draws holds its median.
    """

    def __post_init__(self) -> None:
        if self.trace is not None:
            from eh_aoi_env.processes.measured import unpacked  # The readers load on demand.

            for name, value in unpacked(self).items():
                object.__setattr__(self, name, value)
        for name, row in TABLE.items():
            value = getattr(self, name)
            if row.check and (value is not None or DEFAULTS[name] is not None):
                object.__setattr__(self, name, row.check(name, value))
        if self.ranges is not None:
            object.__setattr__(self, "ranges", ranges.stored_form(self.ranges))
        if self.age_cost is not None:
            object.__setattr__(self, "age_cost", age_costs.stored_form(self.age_cost, self.max_age))
        if self.update_energy > self.battery_capacity:
            raise ValueError(
                f"update_energy is {self.update_energy}, which a battery_capacity of "
                f"{self.battery_capacity} can never hold"
            )
        if self.ranges:
            self._centre_ranges()
        if isinstance(self.energy, str) and self.energy == "bernoulli":
            if self.energy_pmf is not None:
                object.__setattr__(self, "energy", "pmf")
            elif self.trace is not None or self.trace_file is not None:
                object.__setattr__(self, "energy", "trace")
        _ = self.processes  # Building them checks the keywords against one another.

    def _centre_ranges(self) -> None:
        for each in self.ranges:
            median = float(each.quantile(0.5))
            if getattr(self, each.name) not in (DEFAULTS[each.name], median):
                raise ValueError(f"{each.name} is drawn from ranges, so it cannot also be set")
            object.__setattr__(self, each.name, median)
        for corner in itertools.product((0, 1), repeat=len(self.ranges)):
            try:
                self.at(*corner)
            except ValueError as error:
                raise ValueError(f"at an end of ranges, {error}") from None

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        names = (each.name for each in fields(self))
        return all(_equal(getattr(self, name), getattr(other, name)) for name in names)

    def cache_key(self) -> Hashable:
        """What a cache must compare besides the keywords: a trace file, and users' processes."""
        named = zip(Processes._fields, self.processes, strict=True)
        own = [
            Fingerprint(each).key for name, each in named if not is_built_in(getattr(self, name))
        ]
        return (self.trace_file and self._trace_content, *own)

    @cached_property
    def _trace_content(self) -> Hashable:
        return Fingerprint(self.processes.energy).key

    def afresh(self) -> "Scenario":
        """The scenario with nothing derived yet, if it holds an object that may have changed."""
        is_live = any(hasattr(getattr(self, name), "draw") for name in Processes._fields)
        return replace(self) if is_live else self

    def rebuilt(self) -> "Scenario":
        """The scenario with the processes that it names built again, and its trace as read."""
        given = {name: getattr(self, name) for name in Processes._fields}
        built = {name: resolve(name, each) for name, each in given.items() if not is_built_in(each)}
        if not built:
            return self
        fresh = object.__new__(Scenario)  # The constructor would look for the trace's file.
        vars(fresh).update({name: getattr(self, name) for name in DEFAULTS})
        vars(fresh)["processes"] = self.processes._replace(**built)
        return fresh

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.__dict__.pop("constants", None)  # A stored pickle may hold fewer of them.

    @classmethod
    def from_dict(cls, keywords: Mapping[str, Any]) -> Self:
        """Build a scenario from keywords. A misspelt one is answered with the nearest."""
        checks.keywords(keywords, DEFAULTS)
        return cls(**keywords)

    def to_dict(self) -> dict[str, Any]:
        """The keywords that are set, as plain JSON data."""
        values = {name: getattr(self, name) for name in DEFAULTS}
        for name in Processes._fields:
            if not isinstance(values[name], str | dict):
                raise ValueError(
                    f"{name} is a live object, which cannot be stored: name it as "
                    '"module:attribute" or {"entry_point": ..., "kwargs": ...}'
                )
        for name in ("command_cost", "update_energy", "num_users"):
            if values[name] == DEFAULTS[name]:  # Stored sweep cells are keyed without them.
                values[name] = None
        if self.ranges:
            values |= dict.fromkeys(each.name for each in self.ranges)
            values["ranges"] = {each.name: each.plain() for each in self.ranges}
        return {name: _plain(value) for name, value in values.items() if value is not None}

    def __repr__(self) -> str:
        drawn = {each.name: each.plain() for each in self.ranges or ()}
        values = {name: getattr(self, name) for name in DEFAULTS if name not in drawn}
        changed = {name: each for name, each in values.items() if not _equal(each, DEFAULTS[name])}
        changed |= {"ranges": drawn} if drawn else {}
        shown = (f"{name}={checks.shown(value)}" for name, value in changed.items())
        return f"Scenario({', '.join(shown)})"

    @cached_property
    def processes(self) -> Processes:
        """The energy, request and channel processes. Each is `None` where it is i.i.d."""
        return build_processes(self)

    @property
    def is_iid(self) -> bool:
        """Whether all three processes are i.i.d., at rates that every episode shares."""
        return not self.ranges and all(process is None for process in self.processes)

    @cached_property
    def is_paper(self) -> bool:
        """Whether this is the paper's model, the only one of which its formulas are true."""
        return (
            self.is_iid
            and not unhandled(self, _PAPER_KEYWORDS)
            and np.array_equal(self.age_costs, np.arange(1, self.max_age + 1))
        )

    def at(self, *shares: float) -> "Scenario":
        """The scenario with each of `ranges` fixed at its quantile in `shares`, from 0 to 1."""
        spans: tuple[Range, ...] = self.ranges or ()
        pairs = zip(spans, shares, strict=True)
        return self._fixed({each.name: float(each.quantile(share)) for each, share in pairs})

    def drawn(self, key: int) -> "Scenario":
        """The scenario of the episode in which this sensor has `key`."""
        return self._fixed({each.name: float(each.draw([key])[0]) for each in self.ranges or ()})

    def _fixed(self, values: dict[str, Any]) -> "Scenario":
        return replace(self, ranges=None, **values) if values else self

    @cached_property
    def iid(self) -> "Scenario":
        """The i.i.d. scenario with the same distribution of one slot's noise."""
        if self.is_iid:
            return self
        if self.ranges:
            return replace(self, ranges=None).iid
        _, requests, channel = self.processes
        request_prob = self.request_prob if requests is None else distributions.mean_of(requests)
        success_prob = self.success_prob if channel is None else distributions.mean_of(channel)
        pmf = np.round(self.harvest_pmf, 14)
        rate = float(pmf @ np.arange(len(pmf)))
        changes: dict[str, Any] = {
            name: DEFAULTS[name] for name, row in TABLE.items() if row.process
        } | {
            "energy_pmf": tuple(pmf),
            "energy_rate": rate if rate >= MIN_RATE else DEFAULTS["energy_rate"],
            "request_prob": round(request_prob, 12),
            "success_prob": round(success_prob, 12),
        }
        return replace(self, **changes)

    @cached_property
    def paper(self) -> "Scenario":
        """The nearest scenario of the paper's model.

        It is i.i.d., with free commands and a cost linear in the age. One request stands for any
        number of them, and one unit for `update_energy` units.
        """
        if self.is_paper:
            return self
        plain = self.iid
        asked = 1 - (1 - plain.request_prob) ** self.num_users
        changes: dict[str, Any] = {"battery_capacity": self.battery_capacity // self.update_energy}
        if self.num_users > 1 and asked:
            requests = self.num_users * plain.request_prob / asked
            changes |= {"request_prob": asked, "weight": min(self.weight * requests, 1e12)}
        if self.update_energy > 1:
            updates = np.arange(len(plain.harvest_pmf)) / self.update_energy
            pmf = distributions.rounded(updates, plain.harvest_pmf, changes["battery_capacity"])
            changes |= {"energy": "pmf", "energy_pmf": pmf, "energy_rate": DEFAULTS["energy_rate"]}
        return replace(
            plain, age_cost=None, command_cost=0, update_energy=1, num_users=1, **changes
        )

    @cached_property
    def age_costs(self) -> Floats:
        """What one request costs at ages 1 … `max_age`, before the weight."""
        costs = age_costs.tabulated(self.age_cost, self.max_age)
        costs.flags.writeable = False
        return costs

    @cached_property
    def harvest_pmf(self) -> Floats:
        """The pmf of one slot's harvest, clipped at the capacity, with no trailing zeros."""
        if self.processes.energy is not None:
            pmf = distributions.units_of(self.processes.energy, self.battery_capacity)
        elif self.energy_pmf is not None:
            pmf = np.array(self.energy_pmf)
        elif self.energy == "poisson":
            pmf = distributions.poisson(self.energy_rate)
        else:
            pmf = np.array([1 - self.energy_rate, self.energy_rate])
        return distributions.clipped(pmf, self.battery_capacity)

    @cached_property
    def harvest_thresholds(self) -> Words:
        """Entry j bounds the draws that harvest more than j units. The last entry is 0."""
        return noise.threshold(np.append(np.cumsum(self.harvest_pmf[:0:-1])[::-1], 0.0))

    @cached_property
    def mean_harvest(self) -> float:
        """The paper's λ: the mean harvest after clipping at the capacity."""
        return float(self.harvest_pmf @ np.arange(len(self.harvest_pmf)))

    @cached_property
    def constants(self) -> Constants:
        """The numbers that the slot's rule uses."""
        any_harvest = float(self.harvest_pmf[1:].sum())
        # With no harvest at all, θ/λ tends to τ. A tiny rate takes that limit.
        rate = self.mean_harvest
        return Constants(
            capacity=self.battery_capacity,
            max_age=self.max_age,
            weight=self.weight,
            success_prob=self.iid.success_prob,
            slots_per_unit=1 / (rate or MIN_RATE),
            harvest_hazard=-math.log1p(-min(any_harvest or MIN_RATE, 1 - 1e-16)),
            update_energy=self.update_energy,
            command_cost=self.command_cost,
            age_costs=() if self.age_cost is None else tuple(self.age_costs.tolist()),
        )


def _equal(left: object, right: object) -> bool:
    try:
        return left is right or bool(left == right)
    except ValueError:  # Users' processes that hold arrays are equal only to themselves.
        return False


def _plain(value: object) -> object:
    if not isinstance(value, tuple):
        return value
    # JSON has no NaN.
    return [entry if isinstance(entry, str) or math.isfinite(entry) else -9999.0 for entry in value]
