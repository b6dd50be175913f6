"""The one description of a sensor's hidden states, and of what waiting and commanding do.

A hidden state is a mode and a cell of the battery, numbered `mode · cells + cell`. A mode is a pair
of the energy's mode and the channel's, those that govern the slot about to be played. A cell is
1/`grain` of a unit, so the grain is 1 unless harvests leave fractions to carry over. Requests have
a chain of their own, since nothing else depends on it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats, Ints
from eh_aoi_env.caching import cached
from eh_aoi_env.keywords import require_handled
from eh_aoi_env.pomdp.chains import (
    Chain,
    as_chain,
    count_pmf,
    has_clock,
    is_finite,
    memoryless,
    paired,
)
from eh_aoi_env.scenario import Scenario

GRAIN = 8  # For fractions that no grain up to `_EXACT_GRAINS` holds exactly.
MAX_ENTRIES = 5e7
_EXACT_GRAINS = 10
# The keywords, besides those of the processes, that a `Model` and so every solver accounts for.
HANDLED = (
    *("battery_capacity", "update_energy", "max_age", "age_cost", "weight", "command_cost"),
    *("num_users", "ranges"),
)


@dataclass(frozen=True, eq=False)
class Model:
    """A sensor's finite model.

    Attributes:
        age_costs: What one request costs at ages 1 … the maximum, with the weight.
        start, transitions: The stationary distribution of the modes, and their moves in one slot.
        success: For each mode, the probability that a packet arrives.
        lowest, harvest: In a phase of the day and a mode, the harvest is `lowest[phase, mode] + k`
            cells with the probability `harvest[phase, mode, k]`.
        request_pmf: Entry (request mode, n) is the probability of n requests.
        channel_modes: The channel's mode is a mode's remainder by this, and the energy's is the
            quotient.
        is_exact: Whether this is the true distribution, with nothing fitted or rounded.
        is_generous: Whether harvests are rounded up, and a full battery fills its last cell too.
    """

    capacity: int
    update_energy: int
    grain: int
    age_costs: Floats
    command_cost: float
    start: Floats
    transitions: Floats
    success: Floats
    lowest: Ints
    harvest: Floats
    request_start: Floats
    request_transitions: Floats
    request_pmf: Floats
    channel_modes: int
    is_exact: bool
    is_generous: bool = False

    @property
    def phases(self) -> int:
        """The slots in a day, or 1 without a clock."""
        return len(self.harvest)

    @property
    def modes(self) -> int:
        """The number of modes."""
        return len(self.start)

    @property
    def cells(self) -> int:
        """The number of cells."""
        return (self.capacity + 1) * self.grain

    @property
    def states(self) -> int:
        """The number of hidden states."""
        return self.modes * self.cells

    @cached_property
    def battery(self) -> Ints:
        """Each state's whole units."""
        return np.arange(self.states) % self.cells // self.grain

    @cached_property
    def sends(self) -> Flags:
        """Whether each state has the energy to answer a command."""
        return self.battery >= self.update_energy

    @cached_property
    def arrives(self) -> Floats:
        """The probability that a command in each state brings a delivery."""
        return np.repeat(self.success, self.cells) * self.sends

    @cached_property
    def spent(self) -> Ints:
        """The state that a command leaves, before the harvest."""
        return np.arange(self.states) - self.sends * self.update_energy * self.grain

    @cached_property
    def opening(self) -> Floats:
        """The pmf of the state that an episode's opening delivery leaves, before the harvest."""
        can_remain = self.battery <= self.capacity - self.update_energy
        pmf = np.repeat(self.start, self.cells) * can_remain
        return np.asarray(pmf / pmf.sum())

    @cached_property
    def mean_requests(self) -> Floats:
        """For each request mode, the mean number of requests."""
        return self.request_pmf @ np.arange(self.request_pmf.shape[1])

    @cached_property
    def stale(self) -> Floats:
        """`stale_costs` of the model's own."""
        return stale_costs(self.age_costs)

    def filled(self, cells: Ints) -> Ints:
        """What the battery holds of `cells`. Whole units overflow, and the fraction is kept."""
        top = self.cells - 1 if self.is_generous else self.cells - self.grain + cells % self.grain
        return np.minimum(cells, top)

    def charging(self, phase: int = 0) -> tuple[Ints, Floats]:
        """The states that a harvest can lead to and their probabilities, each (states, sizes)."""
        mode, cell = np.divmod(np.arange(self.states)[:, None], self.cells)
        gained = self.lowest[phase, mode] + np.arange(self.harvest.shape[2])
        return mode * self.cells + self.filled(cell + gained), self.harvest[phase, mode[:, 0]]

    @cached_property
    def waiting(self) -> Floats:
        """Without a clock: the matrix of a slot's harvest, followed by the move of the modes."""
        checks.size("transitions", self.states**2, MAX_ENTRIES, "lower battery_capacity")
        targets, probs = self.charging()
        entries = np.arange(self.states)[:, None] * self.cells + targets % self.cells
        charged = np.bincount(entries.ravel(), probs.ravel(), self.states * self.cells)
        moved = np.repeat(self.transitions, self.cells, axis=0)
        return (moved[:, :, None] * charged.reshape(self.states, 1, -1)).reshape(self.states, -1)

    def expected(self, values: NDArray[np.floating], phase: int = 0) -> NDArray[np.floating]:
        """The mean of `values[state, …]` after a slot of waiting, from each state."""
        by_mode = values.reshape(self.modes, -1)
        moved = (self.transitions.astype(values.dtype) @ by_mode).reshape(self.states, -1)
        targets, probs = self.charging(phase)
        total = np.zeros_like(moved)
        for size in np.flatnonzero(probs.any(axis=0)):
            total += probs[:, size, None].astype(values.dtype) * moved[targets[:, size]]
        return np.asarray(total.reshape(values.shape))


def stale_costs(age_costs: Floats) -> Floats:
    """What a request costs if its slot begins at age 1, 2, … and does not deliver.

    The last entry, which is at least the second, serves all higher ages.
    """
    return age_costs.take(np.arange(max(len(age_costs), 2)) + 1, mode="clip")


def hardly_mixes(model: Model, rate: float = 1e-5) -> bool:
    """Whether the modes, seen once a day, forget their start at less than this rate.

    Periodic chains stay in step with each other, or with the day, for good. Each alignment then has
    an average cost of its own, and no relative values exist.
    """
    if model.modes == len(model.request_start) == 1:
        return False
    chains = (model.transitions, model.request_transitions)
    eigenvalues = np.outer(*map(np.linalg.eigvals, chains))
    return bool((np.abs(eigenvalues**model.phases - 1) < rate).sum() > 1)


def mixing(model: Model, rate: float = 1e-3) -> Model:
    """`model`, with its modes drawn afresh at this `rate` if they hardly mix. Never for a bound."""
    if not hardly_mixes(model, rate / 100):
        return model
    return replace(
        model,
        transitions=(1 - rate) * model.transitions + rate * model.start,
        request_transitions=(1 - rate) * model.request_transitions + rate * model.request_start,
    )


def has_finite_model(scenario: Scenario) -> bool:
    """Whether every process is i.i.d., one of our Markov chains, or the solar model."""
    energy, *others = scenario.processes
    return not scenario.ranges and is_finite(energy) and all(is_finite(p, False) for p in others)


def model_of(
    scenario: Scenario, clock: bool = True, grain: int = GRAIN, generous: bool = False
) -> Model:
    """The model of `scenario`, with its `ranges` at their medians.

    Args:
        clock: Whether the model may know the time of day.
        grain: The cells in a unit, unless fewer than eleven hold every harvest exactly.
        generous: Round harvests up to whole cells, for a bound, and not at random.
    """
    return _model(scenario, clock and has_clock(scenario.processes.energy), grain, generous)


@cached
def _model(scenario: Scenario, clock: bool, grain: int, generous: bool) -> Model:
    require_handled(scenario, HANDLED, "the solvers' model")
    energy, requests, channel = _chains(scenario, clock)
    exact_grains = (
        count
        for count in range(1, _EXACT_GRAINS + 1)
        if np.abs(energy.amount * count - np.rint(energy.amount * count)).max() < 1e-12
    )
    exact_grain = next(exact_grains, None)
    grain, generous = exact_grain or grain, generous and not exact_grain
    modes = len(energy.start) * len(channel.start)
    checks.size("pairs of modes", modes**2, MAX_ENTRIES, "use chains with fewer states")
    lowest, harvest = _harvest_pmf(energy, scenario.battery_capacity, grain, generous)
    by_channel = len(channel.start)
    return Model(
        capacity=scenario.battery_capacity,
        update_energy=scenario.update_energy,
        grain=grain,
        age_costs=scenario.weight * scenario.age_costs,
        command_cost=scenario.command_cost,
        start=np.outer(energy.start, channel.start).ravel(),
        transitions=paired(energy.transitions, channel.transitions),
        success=np.tile(count_pmf(channel, 1)[:, 1], len(energy.start)),
        lowest=np.repeat(lowest, by_channel, axis=1),
        harvest=np.repeat(harvest, by_channel, axis=1),
        request_start=requests.start,
        request_transitions=requests.transitions,
        request_pmf=count_pmf(requests, scenario.num_users),
        channel_modes=by_channel,
        is_exact=bool(exact_grain) and energy.is_exact and requests.is_exact and channel.is_exact,
        is_generous=generous,
    )


def _chains(scenario: Scenario, clock: bool) -> tuple[Chain, Chain, Chain]:
    energy, requests, channel = scenario.processes
    return (
        memoryless(np.arange(len(scenario.harvest_pmf)), scenario.harvest_pmf)
        if energy is None
        else as_chain(energy, clock, modes=4),
        memoryless(scenario.request_prob, 1) if requests is None else as_chain(requests, False, 2),
        memoryless(scenario.success_prob, 1) if channel is None else as_chain(channel, False, 2),
    )


def _harvest_pmf(chain: Chain, capacity: int, grain: int, generous: bool) -> tuple[Ints, Floats]:
    """`Model.lowest` and `Model.harvest`, for the energy's own modes."""
    fraction, units = np.modf(chain.amount)
    cells = np.round((np.minimum(units, capacity) + fraction) * grain, 10)
    below = np.asarray(np.ceil(cells) if generous else np.floor(cells), np.int64)
    above = np.maximum(cells - below, 0.0)  # The probability of one cell more.

    periods = chain.periods
    shape = (periods, len(chain.start), int((below + (above > 0)).max()) + 2)
    entries = max(periods, chain.phases) * shape[1] * shape[2]
    checks.size("entries of the harvest's distribution", entries, MAX_ENTRIES, "use longer slots")
    pmf = np.zeros(shape)
    np.add.at(pmf, (chain.period, chain.mode, below), chain.weight * (1 - above))
    np.add.at(pmf, (chain.period, chain.mode, below + 1), chain.weight * above)
    for pooled in ((1,), (0, 1)):  # A fit may never have met a mode, or a period.
        pmf = np.where(pmf.any(axis=2, keepdims=True), pmf, pmf.sum(pooled, keepdims=True))
    pmf /= pmf.sum(axis=2, keepdims=True)

    lowest = (pmf > 0).argmax(axis=2)
    width = (shape[2] - (pmf[:, :, ::-1] > 0).argmax(axis=2) - lowest).max()
    sizes = np.minimum(lowest[:, :, None] + np.arange(width), shape[2] - 1)
    period = np.arange(chain.phases) * periods // chain.phases
    return lowest[period], np.take_along_axis(pmf, sizes, axis=2)[period]
