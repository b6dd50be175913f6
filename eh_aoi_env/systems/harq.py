"""Hybrid ARQ: a packet that is sent again is older, but more likely to be decoded.

With age Δ, and r failed tries of the current packet:

    P(error) = error_prob · error_decay^r
    Δ′ = r + 1 after a delivery, and else min(Δ + 1, max_age)
    cost = Δ′

Waiting, or failing with r = max_tries, drops the packet. Each try takes one unit, and a unit is
harvested with probability λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    tries: int  # r
    battery: int


@dataclass(frozen=True)
class Harq(System):
    """Action 1 sends a new packet, and action 2 sends the last one again."""

    error_prob: float = 0.5
    error_decay: float = 0.5
    max_tries: int = 3  # With 0, nothing is sent again.
    energy_rate: float = 0.3  # λ. With 1, energy is ample.
    battery_capacity: int = 5
    max_age: int = 64
    num_actions = 3

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, rng: Rng) -> State:
        return State(age=1, tries=0, battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest = rng.bernoulli(self.energy_rate)
        sent = action != 0 and state.battery >= 1
        tries = state.tries if action == 2 else 0
        delivered = sent and not rng.bernoulli(self.error_prob * self.error_decay**tries)
        age = min((tries if delivered else state.age) + 1, self.max_age)
        tries = tries + 1 if sent and not delivered and tries < self.max_tries else 0
        return State(age, tries, min(state.battery - sent + harvest, self.battery_capacity)), age
