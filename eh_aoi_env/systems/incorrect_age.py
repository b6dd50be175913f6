"""The age of incorrect information: how long the monitor's copy of a source has been wrong.

A delivery copies the source. Then the source stays with probability p, or moves to one of its other
n − 1 states at random. By symmetry only the age Δ matters, and Δ = 0 means that the copy is right:

    P(right) = p if the copy was right or was just delivered, and else (1 − p)/(n − 1)
    Δ′ = 0 if it is right, and else min(Δ + 1, max_age)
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
class IncorrectAge(System):
    """Action 1 sends the state of the source."""

    num_states: int = 8  # n
    stay_prob: float = 0.8  # p
    success_prob: float = 0.8  # ξ
    energy_rate: float = 0.2  # λ. With 1, energy is ample.
    battery_capacity: int = 5
    max_age: int = 200

    def __post_init__(self) -> None:
        check_fields(self)
        if self.num_states < 2:
            raise ValueError(f"num_states must be at least 2, got {self.num_states}")

    def start(self, rng: Rng) -> State:
        return State(age=0, battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest, channel_up = rng.bernoulli(self.energy_rate), rng.bernoulli(self.success_prob)
        sent = action == 1 and state.battery >= 1
        was_right = state.age == 0 or (sent and channel_up)
        returns = (1 - self.stay_prob) / (self.num_states - 1)
        is_right = rng.bernoulli(self.stay_prob if was_right else returns)
        age = 0 if is_right else min(state.age + 1, self.max_age)
        return State(age, min(state.battery - sent + harvest, self.battery_capacity)), age
