"""Packets arrive at random, and a buffer keeps the newest.

With age Δ, and z the age of the buffered packet:

    Δ′ = z + 1 after a delivery, and else min(Δ + 1, max_age)
    cost = Δ′
    z′ = 0 with probability arrival_prob, and else z + 1

Sending takes one unit, and delivers with probability ξ. A unit is harvested with probability λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    buffered: int  # z
    battery: int


class Observation(NamedTuple):
    age: int
    battery: int


@dataclass(frozen=True)
class Arrivals(System):
    """Action 1 sends the buffered packet. With `hide_buffer`, the agent does not see z."""

    arrival_prob: float = 0.4
    success_prob: float = 0.7  # ξ
    energy_rate: float = 0.2  # λ. With 1, energy is ample.
    battery_capacity: int = 5
    max_age: int = 32
    hide_buffer: bool = False

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, rng: Rng) -> State:
        return State(age=1, buffered=0, battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest, arrival = rng.bernoulli(self.energy_rate), rng.bernoulli(self.arrival_prob)
        sent = action == 1 and state.battery >= 1
        delivered = sent and rng.bernoulli(self.success_prob)
        age = min((state.buffered if delivered else state.age) + 1, self.max_age)
        buffered = 0 if arrival else min(state.buffered + 1, self.max_age - 1)
        return State(age, buffered, min(state.battery - sent + harvest, self.battery_capacity)), age

    def observe(self, state: State) -> State | Observation:
        return Observation(state.age, state.battery) if self.hide_buffer else state
