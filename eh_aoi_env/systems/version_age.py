"""The version age: how many versions of the source the monitor has missed.

With count Δ, and V ~ Bernoulli(version_prob) for a new version:

    Δ′ = V after a delivery, and else min(Δ + V, max_age)
    cost = Δ′

Sending takes one unit, and delivers with probability ξ. A unit is harvested with probability λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    battery: int


@dataclass(frozen=True)
class VersionAge(System):
    """Action 1 sends the newest version."""

    version_prob: float = 0.3
    success_prob: float = 0.8  # ξ
    energy_rate: float = 0.2  # λ. With 1, energy is ample.
    battery_capacity: int = 5
    max_age: int = 32

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, rng: Rng) -> State:
        return State(age=0, battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest, version = rng.bernoulli(self.energy_rate), rng.bernoulli(self.version_prob)
        sent = action == 1 and state.battery >= 1
        delivered = sent and rng.bernoulli(self.success_prob)
        age = min((0 if delivered else state.age) + version, self.max_age)
        return State(age, min(state.battery - sent + harvest, self.battery_capacity)), age
