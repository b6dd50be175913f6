"""Sampling and sending take energy separately, and an old sample can be sent again.

With age Δ, and z the age of the stored sample, which sampling first sets to 0:

    Δ′ = z + 1 after a delivery, and else min(Δ + 1, max_age)
    cost = Δ′
    z′ = z + 1

An action that the battery cannot pay for in full does nothing. A packet arrives with probability ξ,
and a unit is harvested with probability λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    sample: int  # z
    battery: int


@dataclass(frozen=True)
class SampleAndSend(System):
    """Action 1 samples and sends, 2 sends the stored sample, and 3 only samples."""

    sample_energy: int = 1
    send_energy: int = 1
    success_prob: float = 0.7  # ξ
    energy_rate: float = 0.4  # λ
    battery_capacity: int = 6
    max_age: int = 32
    num_actions = 4

    def __post_init__(self) -> None:
        check_fields(self)

    def start(self, rng: Rng) -> State:
        return State(age=1, sample=min(1, self.max_age - 1), battery=1)

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest = rng.bernoulli(self.energy_rate)
        samples, sends = action in (1, 3), action in (1, 2)
        energy = samples * self.sample_energy + sends * self.send_energy
        if energy > state.battery:
            samples, sends, energy = False, False, 0
        sample = 0 if samples else state.sample
        delivered = sends and rng.bernoulli(self.success_prob)
        age = min((sample if delivered else state.age) + 1, self.max_age)
        battery = min(state.battery - energy + harvest, self.battery_capacity)
        return State(age, min(sample + 1, self.max_age - 1), battery), age
