"""The paper's sensor, as a system. Copy this file to change its physics.

With battery B, age Δ, request R, command A, harvest E ~ Bernoulli(λ) and channel C ~ Bernoulli(ξ):

    sent = A · [B ≥ 1]
    Δ′ = 1 if sent · C, and else min(Δ + 1, max_age)
    cost = R · Δ′
    B′ = min(B − sent + E, battery_capacity)

The edge node sees R and Δ. It learns the battery only from a delivery, which reports B − 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    request: int
    age: int
    battery: int
    reported: int  # What the delivery in the last slot reported, or 0 if there was none.


class Observation(NamedTuple):
    request: int
    age: int
    reported: int


@dataclass(frozen=True)
class PartialBattery(System):
    """Action 1 commands an update."""

    energy_rate: float = 0.12  # λ
    request_prob: float = 0.7  # η
    success_prob: float = 0.7  # ξ
    battery_capacity: int = 15
    max_age: int = 48

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, rng: Rng) -> State:
        reported = rng.choice([1 / self.battery_capacity] * self.battery_capacity)
        battery = reported + rng.bernoulli(self.energy_rate)
        return State(int(rng.bernoulli(self.request_prob)), 1, battery, reported)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest, request = rng.bernoulli(self.energy_rate), int(rng.bernoulli(self.request_prob))
        sent = action == 1 and state.battery >= 1
        delivered = sent and rng.bernoulli(self.success_prob)
        left = state.battery - sent
        age = 1 if delivered else min(state.age + 1, self.max_age)
        battery = min(left + harvest, self.battery_capacity)
        return State(request, age, battery, left if delivered else 0), state.request * age

    def observe(self, state: State) -> Observation:
        return Observation(state.request, state.age, state.reported)
