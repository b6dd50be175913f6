"""The rule of one slot. Every environment and every simulation runs the parts of `run_slot`.

Numba compiles the parts as they stand, and the single-sensor environment calls them as plain
Python. In the paper's symbols: `battery` is B, `inferred` B̂, `age` Δ, `aofbl` D, `request` R,
`command` A, `harvest` E, and `channel_up` says whether a packet sent now would arrive.
"""

from typing import Any, NamedTuple

# What became of a slot's command. The edge node cannot tell LOST from EMPTY.
IDLE = 0  # There was no command.
DELIVERED = 1
LOST = 2  # The sensor sent, and the channel dropped the packet.
EMPTY = 3  # The battery held too little for an update.
DROPPED = 4  # The command exceeded the network's limit and never reached the sensor.
OUTCOME_NAMES = ("idle", "delivered", "lost", "empty battery", "dropped")


class Constants(NamedTuple):
    """What the slot's rule needs to know about a sensor."""

    capacity: int
    max_age: int
    weight: float  # α
    success_prob: float  # ξ
    slots_per_unit: float  # 1/λ, with λ the mean harvest after clipping at the capacity
    harvest_hazard: float  # −log(1 − p₁), with p₁ the chance of any harvest in a slot
    update_energy: int = 1
    command_cost: float = 0.0
    age_costs: Any = ()  # For ages 1 … `max_age`. Empty if an age costs itself.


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


def next_energy(
    battery: int,
    inferred: int,
    command: int,
    harvest: int,
    channel_up: int,
    capacity: int,
    update_energy: int,
) -> tuple[int, int, int, int, bool]:
    """The next battery and inferred battery, the command's outcome and the energy that overflowed.

    The last value says whether the command failed where the inferred battery was too low for it.
    """
    outcome, is_doubted = IDLE, False
    if command:
        outcome = EMPTY
        if battery >= update_energy:
            outcome = DELIVERED if channel_up else LOST
            battery -= update_energy
        if outcome == DELIVERED:
            inferred = battery
        else:
            is_doubted = inferred < update_energy
            inferred = 0 if is_doubted else inferred - update_energy
    battery += harvest
    kept = battery if battery < capacity else capacity
    return kept, inferred, outcome, battery - kept, is_doubted


def next_ages(age: int, aofbl: float, since_failure: int, outcome: int) -> tuple[int, float, int]:
    """The next age, AoFBL and slots since the last failure. `revised_aofbl` comes first."""
    if outcome == IDLE:
        return age + 1, aofbl + (1.0 if aofbl > 0.0 else 0.0), since_failure + (since_failure > 0)
    if outcome == DELIVERED:
        return 1, 0.0, 0
    return age + 1, aofbl, 1


def revised_aofbl(
    aofbl: float, age: int, success_prob: float, slots_per_unit: float, harvest_hazard: float
) -> float:
    """The AoFBL after a command fails at this `aofbl` and `age`, with too little inferred."""
    # D′ = (1 − ξ)(τ − θ/λ)/(1 − θξ) + 1, written with the odds of θ to need one division.
    waited = aofbl if aofbl > 0.0 else float(age)  # τ(Δ, D)
    odds = charged_odds(waited, harvest_hazard)
    loss = 1.0 - success_prob
    left = loss * (waited + odds * (waited - slots_per_unit))
    return left / (1.0 + odds * loss) + 1.0 if left > 0.0 else 1.0


def next_state(
    battery: int,
    inferred: int,
    age: int,
    aofbl: float,
    since_failure: int,
    command: int,
    harvest: int,
    channel_up: int,
    sensor: Any,
) -> tuple[int, int, int, float, int, int, int]:
    """What a slot does to a sensor with these `Constants`.

    Returns the next battery, inferred battery, age, AoFBL and slots since the last failure, then
    the command's outcome and the energy that overflowed.
    """
    capacity, _, _, success_prob, slots_per_unit, harvest_hazard, spent, _, _ = sensor
    battery, inferred, outcome, overflow, is_doubted = next_energy(
        battery, inferred, command, harvest, channel_up, capacity, spent
    )
    if is_doubted:
        aofbl = revised_aofbl(aofbl, age, success_prob, slots_per_unit, harvest_hazard)
    age, aofbl, since_failure = next_ages(age, aofbl, since_failure, outcome)
    return battery, inferred, age, aofbl, since_failure, outcome, overflow


def slot_cost(age: int, request: int, command: int, sensor: Any) -> float:
    """The cost of a slot that ends at `age` and had `request` requests."""
    _, max_age, weight, _, _, _, _, command_cost, age_costs = sensor
    clipped = age if age < max_age else max_age
    staleness = age_costs[clipped - 1] if len(age_costs) else float(clipped)
    cost: float = weight * request * staleness + command_cost * command
    return cost


def next_record(reported: int, failures: int, outcome: int, inferred: int) -> tuple[int, int]:
    """The last reported battery and the failed commands since, after a slot with this outcome."""
    if outcome == DELIVERED:
        return inferred, 0
    return reported, failures + ((outcome == LOST) | (outcome == EMPTY))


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
    sensor: tuple[Any, ...],
) -> tuple[int, int, int, float, int, int, int, float]:
    """Play one slot of a sensor with these `Constants`: `next_state`'s values, then the cost."""
    sensor = Constants(*sensor)
    state = next_state(
        battery, inferred, age, aofbl, since_failure, command, harvest, channel_up, sensor
    )
    return (*state, slot_cost(state[2], request, command, sensor))
