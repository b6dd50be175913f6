"""The rule of one slot: `run_slot`.

The single-sensor environment calls it in every step. The compiled kernel and the solvers' matrices
restate it for speed, and tests/test_one_rule.py holds them to it.
"""

from typing import NamedTuple

# The outcome of a slot's command. The edge node cannot tell LOST from EMPTY.
IDLE = 0  # There was no command.
DELIVERED = 1
LOST = 2  # The sensor sent, and the channel dropped the packet.
EMPTY = 3  # The battery held too little for an update.
DROPPED = 4  # The command exceeded the network's limit and never reached the sensor.
OUTCOME_NAMES = ("idle", "delivered", "lost", "empty battery", "dropped")


class Constants(NamedTuple):
    """What the slot's rule needs to know about a sensor."""

    capacity: int  # B̄
    max_age: int  # Δ̄
    weight: float  # α
    success_prob: float  # ξ
    slots_per_unit: float  # 1/λ, with λ the mean harvest after clipping at the capacity
    harvest_hazard: float  # −log(1 − p₁), with p₁ the probability of any harvest in a slot
    update_energy: int = 1
    command_cost: float = 0.0
    age_costs: tuple[float, ...] = ()  # For ages 1 … `max_age`. Empty if an age costs itself.


class Slot(NamedTuple):
    """A sensor's state after a slot, and what happened in that slot."""

    battery: int
    inferred: int
    age: int
    aofbl: float
    since_failure: int
    outcome: int
    overflow: int  # The harvest that a full battery lost.
    cost: float


# A `Slot`'s fields in a plain tuple, since making a named one takes longer than the rule itself.
SlotValues = tuple[int, int, int, float, int, int, int, float]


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
    sensor: Constants,
) -> SlotValues:
    """Play one slot: the command, the delivery, the cost of the new age, and then the harvest.

    Args:
        battery: B, the true level, which the edge node does not see.
        inferred: B̂, the last reported level less what failed commands may have spent since.
        age: Δ, the age of the cached reading.
        aofbl: D, the age of the failure-inferred battery level. It is 0 until a command fails
            with too little inferred, and then estimates the battery in slots of harvesting.
        since_failure: The slots since the last failed command, or 0 if none since a delivery.
        request: R, the number of requests in this slot.
        command: A, 1 to command an update.
        harvest: E, the units that arrive at the end of this slot.
        channel_up: Whether a packet that is sent in this slot arrives.
        sensor: The sensor's constants.

    Returns:
        The fields of `Slot`, in order. `Slot(*run_slot(…))` gives them their names.
    """
    if not hasattr(sensor, "capacity"):  # A plain tuple.
        sensor = Constants(*sensor)

    if not command:
        outcome = IDLE
    elif battery < sensor.update_energy:
        outcome = EMPTY
    else:
        outcome = DELIVERED if channel_up else LOST
        battery -= sensor.update_energy

    if outcome == IDLE:
        age += 1
        if aofbl:
            aofbl += 1.0
        if since_failure:
            since_failure += 1
    elif outcome == DELIVERED:
        inferred, age, aofbl, since_failure = battery, 1, 0.0, 0
    else:
        if inferred >= sensor.update_energy:
            inferred -= sensor.update_energy
        else:
            inferred = 0
            aofbl = revised_aofbl(
                aofbl, age, sensor.success_prob, sensor.slots_per_unit, sensor.harvest_hazard
            )
        age, since_failure = age + 1, 1

    clipped = age if age < sensor.max_age else sensor.max_age
    age_cost = sensor.age_costs[clipped - 1] if len(sensor.age_costs) else clipped
    cost = sensor.weight * request * age_cost + sensor.command_cost * command

    battery, overflow = battery + harvest, 0
    if battery > sensor.capacity:
        battery, overflow = sensor.capacity, battery - sensor.capacity
    return battery, inferred, age, aofbl, since_failure, outcome, overflow, cost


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


def charged_odds(waited: float, harvest_hazard: float) -> float:
    """θ/(1 − θ), where θ = 1 − (1 − p₁)^τ is the paper's probability of some charge, to 1e-9.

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


def next_record(reported: int, failures: int, outcome: int, inferred: int) -> tuple[int, int]:
    """For the raw observation: the last reported battery, and the failed commands since."""
    if outcome == DELIVERED:
        return inferred, 0
    return reported, failures + ((outcome == LOST) | (outcome == EMPTY))
