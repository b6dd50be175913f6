"""Each way of sending has its own energy, probability of success and delivered age.

For action a ≥ 1, if the battery holds energies[a − 1]:

    Δ′ = delivered_ages[a − 1] with probability success_probs[a − 1], unless waiting gives less
    Δ′ = min(Δ + 1, max_age) otherwise
    cost = Δ′

A delivered age above 1 stands for a cheaper source whose readings are older. A unit is harvested
with probability λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    battery: int


@dataclass(frozen=True)
class PowerLevels(System):
    """Action a sends at the a-th level."""

    energies: tuple[int, ...] = (1, 2, 3)
    success_probs: tuple[float, ...] = (0.4, 0.85, 0.99)
    delivered_ages: tuple[int, ...] = (1, 1, 1)
    energy_rate: float = 0.4  # λ
    battery_capacity: int = 10
    max_age: int = 48

    def __post_init__(self) -> None:
        check_fields(self)
        if not len(self.energies) == len(self.success_probs) == len(self.delivered_ages):
            raise ValueError("energies, success_probs and delivered_ages need one entry a level")

    @property
    def num_actions(self) -> int:
        return 1 + len(self.energies)

    def start(self, rng: Rng) -> State:
        return State(age=1, battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest = rng.bernoulli(self.energy_rate)
        age, left = min(state.age + 1, self.max_age), state.battery
        if action and left >= self.energies[action - 1]:
            left -= self.energies[action - 1]
            if rng.bernoulli(self.success_probs[action - 1]):
                age = min(age, self.delivered_ages[action - 1])
        return State(age, min(left + harvest, self.battery_capacity)), age
