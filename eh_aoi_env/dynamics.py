"""The rule of one slot. Every environment and every simulation runs `run_slot`.

Numba compiles the function as it stands, and the single-sensor environment calls it as plain
Python. In the paper's symbols: `battery` is B, `inferred` B̂, `age` Δ, `aofbl` D, `request` R,
`command` A, `harvest` E, and `channel_up` says whether a packet sent now would arrive.
"""

from typing import NamedTuple

# What became of a slot's command. The edge node cannot tell LOST from EMPTY.
IDLE = 0  # There was no command.
DELIVERED = 1
LOST = 2  # The sensor sent, and the channel dropped the packet.
EMPTY = 3  # The battery was empty.
DROPPED = 4  # The command exceeded the network's limit and never reached the sensor.
FATE_NAMES = ("idle", "delivered", "lost", "empty battery", "dropped")


class Constants(NamedTuple):
    """What the slot's rule needs to know about a sensor."""

    capacity: int
    max_age: int
    weight: float  # α
    success_prob: float  # ξ
    slots_per_unit: float  # 1/λ, with λ the mean harvest after clipping at the capacity
    harvest_hazard: float  # −log(1 − p₁), with p₁ the chance of any harvest in a slot


def charged_odds(waited: float, harvest_hazard: float) -> float:
    """θ/(1 − θ), where θ = 1 − (1 − p₁)^τ is the paper's chance of some charge. θ is good to 1e-9.

    A series and six doublings stand in for `expm1`. Plain arithmetic gives the same bits on every
    platform, and lets the compiler play many sensors per instruction.
    """
    x = waited * harvest_hazard
    x = x * (1 / 64) if x < 64.0 else 1.0
    x *= 1.0 + x * (1 / 2 + x * (1 / 6 + x * (1 / 24 + x * (1 / 120))))
    x *= x + 2.0
    x *= x + 2.0
    x *= x + 2.0
    x *= x + 2.0
    x *= x + 2.0
    return x * (x + 2.0)


def run_slot(
    battery: int,
    inferred: int,
    age: int,
    aofbl: float,
    since_failure: int,
    request: int,
    command: int,
    harvest: int,
    channel_up: int,
    sensor: tuple[int, int, float, float, float, float],
) -> tuple[int, int, int, float, int, int, int, float]:
    """Play one slot of a sensor with these `Constants`.

    Returns the next battery, inferred battery, age, AoFBL and slots since the last failure, then
    the command's fate, the energy that overflowed, and the cost.
    """
    capacity, max_age, weight, success_prob, slots_per_unit, harvest_hazard = sensor
    if not command:
        fate = IDLE
        age += 1
        if since_failure > 0:
            since_failure += 1
            if aofbl > 0.0:
                aofbl += 1.0
    elif battery > 0 and channel_up:
        fate = DELIVERED
        battery -= 1
        inferred, age, aofbl, since_failure = battery, 1, 0.0, 0
    else:
        fate = EMPTY
        if battery > 0:
            fate = LOST
            battery -= 1
        if inferred > 0:
            inferred -= 1
        else:
            # D′ = (1 − ξ)(τ − θ/λ)/(1 − θξ) + 1, written with the odds of θ to need one division.
            waited = aofbl if aofbl > 0.0 else float(age)  # τ(Δ, D)
            odds = charged_odds(waited, harvest_hazard)
            loss = 1.0 - success_prob
            left = loss * (waited + odds * (waited - slots_per_unit))
            aofbl = left / (1.0 + odds * loss) + 1.0 if left > 0.0 else 1.0
        age += 1
        since_failure = 1

    battery += harvest
    overflow = 0
    if battery > capacity:
        battery, overflow = capacity, battery - capacity
    cost = weight * (age if age < max_age else max_age) if request else 0.0
    return battery, inferred, age, aofbl, since_failure, fate, overflow, cost
