"""CN, the paper's current-next policy.

On a request it compares two strategies: command from now until a delivery (Γ₁), or begin at the
next request (Γ₂). It commands when ΔV, the estimated value of the first less that of the second,
is negative. An inferred battery of 0 borrows the decision of level 1.

The code follows the paper's theorem on the two values and the propositions after it. `rate` is λ,
`gain` g*, `values` h̃, `battery` b and `age` δ. The N g* common to both strategies is left out.
"""

import math
from typing import NamedTuple

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.policies.greedy import greedy
from eh_aoi_env.baselines.solvers.block_mdp import post_update_values
from eh_aoi_env.baselines.table import Table
from eh_aoi_env.caching import cached
from eh_aoi_env.engine.compiling import compiled, inlined
from eh_aoi_env.scenario import Scenario

MAX_WORK = 1e10
_MAX_EXTRA_AGES = 10_000
_WORK_PER_CALL = 3e7  # Ctrl-C gets its turn between calls.
_NEGLIGIBLE = 1e-20  # A probability that no longer changes a sum of floats.


class _Setting(NamedTuple):
    rate: float
    request_prob: float
    success_prob: float
    capacity: int
    max_age: int
    gain: float
    values: Floats


@cached
def cn(scenario: Scenario) -> Table:
    """CN's decisions. Where no decision changes the long-run cost, it commands on every request."""
    if not scenario.is_paper:
        return cn(scenario.paper).in_units(scenario.update_energy)
    if 0 in (scenario.mean_harvest, scenario.request_prob, scenario.success_prob):
        return greedy(scenario)
    on_request = value_differences(scenario) < 0
    return Table(np.array([np.zeros(on_request.shape), on_request]), scenario.battery_capacity)


def value_differences(scenario: Scenario) -> Floats:
    """ΔV at [inferred battery, age − 1], up to the age at which it stops changing."""
    capacity, rate = scenario.battery_capacity, scenario.mean_harvest
    # Past the maximum age only the expected battery still grows, until it is full.
    ages = max(scenario.max_age, min(math.ceil(capacity / rate), _MAX_EXTRA_AGES))
    remedy = "lower battery_capacity or max_age"
    checks.size("operations for CN's table", capacity**2 * ages, MAX_WORK, remedy)
    estimate = post_update_values(scenario)
    setting = _Setting(
        rate,
        scenario.request_prob,
        scenario.success_prob,
        capacity,
        scenario.max_age,
        estimate.gain,
        estimate.values,
    )
    differences = np.empty((capacity, ages))
    per_call = int(_WORK_PER_CALL / (capacity * ages)) + 1
    for first in range(0, capacity, per_call):
        _fill(setting, first, differences[first : first + per_call])
    return differences


@compiled
def _fill(s: _Setting, first: int, differences: Floats) -> None:
    """Work out the rows of ΔV from the inferred battery `first` on."""
    for row in range(len(differences)):
        difference, is_settled = 0.0, False
        for age in range(1, differences.shape[1] + 1):
            if not is_settled:
                battery = min(max(first + row, 1) + s.rate * age, s.capacity)  # b₀
                later = min(battery + s.rate / s.request_prob, s.capacity)  # b₀′
                tries = int(battery)  # n̄
                now = _strategy_value(s, battery, age, tries, 0)
                difference = now - _strategy_value(s, later, age, tries, 1)
                is_settled = battery == s.capacity and age >= s.max_age
            differences[row, age - 1] = difference


@inlined
def _strategy_value(s: _Setting, battery: float, age: int, tries: int, skipped: int) -> float:
    """The value of commanding after `skipped` requests, with `battery` expected at that time."""
    spacing = 1 / s.request_prob
    paid = skipped * min(age + 1.0, s.max_age)  # ψ₁: the cost of the requests before this try.
    total, all_failed, step = 0.0, 1.0, 1.0
    for attempt in range(tries):
        step = 1 + (attempt + skipped) * spacing  # φ₀
        level = battery - 1 - attempt + s.rate * attempt * spacing
        succeeded = 1 + paid - step * s.gain + _post_update(s, level)  # V̂
        total += all_failed * s.success_prob * succeeded
        all_failed *= 1 - s.success_prob
        if all_failed < _NEGLIGIBLE:
            return total
        paid += min(age + step, s.max_age)
    left = battery - tries + s.rate * (1 + (tries - 1) * spacing)  # b₁ or b₂
    return total + all_failed * (paid - step * s.gain + _value_when_spent(s, left, age + step))


@inlined
def _value_when_spent(s: _Setting, battery: float, age: float) -> float:
    """Ṽ: the value when the delivery comes after the expected φ₁ more slots."""
    slots = max(
        (1 / s.success_prob - battery) / s.rate, (1 / s.success_prob - 1) / s.request_prob + 1
    )
    whole = np.floor(slots - 1)
    rising = min(whole, max(np.floor(s.max_age - age), 0.0))
    ages = rising * (age + (rising + 1) / 2) + (whole - rising) * s.max_age  # ψ₂, as in its proof
    ages += (slots - 1 - whole) * min(age + whole + 1, s.max_age)
    level = battery - 1 + (s.rate - s.request_prob) * (slots - 1)
    return float(1 + s.request_prob * ages - slots * s.gain + _post_update(s, level))


@inlined
def _post_update(s: _Setting, level: float) -> float:
    """h̃, linear between the integers and constant beyond them."""
    level = min(max(level, 0.0), s.capacity - 1.0)
    below = int(level)
    above = min(below + 1, s.capacity - 1)
    return float(s.values[below] + (level - below) * (s.values[above] - s.values[below]))
