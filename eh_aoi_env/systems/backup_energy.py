"""An empty battery can still send, on reliable energy that has a price.

With command A and battery B:

    Δ′ = 1 with probability ξ if A, and else min(Δ + 1, max_age)
    cost = Δ′ + A · (packet_price + backup_price · [B = 0])

A packet takes one unit if there is one, and a unit is harvested with probability λ. With
has_backup = False an empty battery sends nothing, and pays nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    battery: int


@dataclass(frozen=True)
class BackupEnergy(System):
    """Action 1 sends."""

    backup_price: float = 20.0
    packet_price: float = 0.0
    has_backup: bool = True
    success_prob: float = 0.7  # ξ
    energy_rate: float = 0.2  # λ. With 1, energy is ample.
    battery_capacity: int = 5
    max_age: int = 48

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, rng: Rng) -> State:
        return State(age=1, battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest = rng.bernoulli(self.energy_rate)
        is_empty = state.battery == 0
        sent = action == 1 and (self.has_backup or not is_empty)
        delivered = sent and rng.bernoulli(self.success_prob)
        age = 1 if delivered else min(state.age + 1, self.max_age)
        battery = min(max(state.battery - sent, 0) + harvest, self.battery_capacity)
        return State(age, battery), age + sent * (self.packet_price + self.backup_price * is_empty)
