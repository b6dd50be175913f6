"""The channel is up with probability ξ in each slot, and can be seen before sending.

    Δ′ = 1 if a packet is sent while the channel is up, and else min(Δ + 1, max_age)
    cost = Δ′

With probe_energy = 0 the channel is always in view. Otherwise it is seen only by a probe, which
takes that energy and is followed by a packet if the channel is up. A packet takes update_energy,
and a unit is harvested with probability λ.
"""

from dataclasses import dataclass
from typing import NamedTuple

from eh_aoi_env.systems import Rng, System, check_fields


class State(NamedTuple):
    age: int
    battery: int
    channel_up: int  # For the coming slot, if it is in view, and else 0.


@dataclass(frozen=True)
class ChannelProbe(System):
    """Action 1 sends. Where a probe takes energy, action 2 probes first."""

    probe_energy: int = 0
    update_energy: int = 1
    success_prob: float = 0.4  # ξ
    energy_rate: float = 0.2  # λ. With 1, energy is ample.
    battery_capacity: int = 5
    max_age: int = 48

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def num_actions(self) -> int:
        return 3 if self.probe_energy else 2

    def start(self, rng: Rng) -> State:
        return State(1, 1, int(not self.probe_energy and rng.bernoulli(self.success_prob)))

    def step(self, state: State, action: int, rng: Rng) -> tuple[State, float]:
        harvest, drawn = rng.bernoulli(self.energy_rate), rng.bernoulli(self.success_prob)
        is_up, shown = (drawn, 0) if self.probe_energy else (state.channel_up, int(drawn))
        probed = action == 2 and state.battery >= self.probe_energy + self.update_energy
        sent = is_up if probed else action == 1 and state.battery >= self.update_energy
        age = 1 if sent and is_up else min(state.age + 1, self.max_age)
        left = state.battery - probed * self.probe_energy - sent * self.update_energy
        return State(age, min(left + harvest, self.battery_capacity), shown), age
