"""A Lagrangian bound for sensors under one sky, whose price depends on the hour and the sky.

**Problem.** The limit on commands holds in every slot, so it also holds on average at each hour
under each sky. That gives `pricing`'s L a price for each such pair. Every sensor's model has both
in its state, so the sensors still come apart, and `periodic` solves each one.

**Method.** Projected gradient ascent on a coarse model. Each step plays one day, and moves each
price by the commands wanted there beyond the limit.

**Guarantee.** Any prices of at least 0 give a bound, so the search affects only how tight it is.
"""

import numpy as np

from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.solvers.periodic import Slots, backward, slots_of, solve_periodic, work_of
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound
from eh_aoi_env.caching import cached
from eh_aoi_env.engine.compiling import compiled
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import Model, has_finite_model, model_of
from eh_aoi_env.processes.sunlight import SolarEnergy

MAX_WORK = 2e7  # States in a day, for all the kinds. A larger network keeps a single price.
_GRAIN = 2
_DAYS = 40
_FIRST_STEP = 0.4  # As a share of the network's cost for each command allowed.
_SMOOTHING = 1 / 72  # Of a day.


@cached
def sky_prices(network: Network, request_only: bool) -> Floats | None:
    """The prices at [phase of the day, sky], or `None` where a single price must or will do."""
    is_solar = (
        isinstance(kind.processes.energy, SolarEnergy) and has_finite_model(kind)
        for kind in network.kinds
    )
    if network.max_updates >= len(network) or not all(is_solar):
        return None
    models = [model_of(kind, grain=_GRAIN) for kind in network.kinds]
    phases = models[0].phases
    has_one_clock = phases > 1 and all(model.phases == phases for model in models)
    if not has_one_clock or sum(map(work_of, models)) > MAX_WORK:
        return None
    single = network_bound(network, request_only=request_only)
    counts, limit = np.bincount(network.kind_of), network.max_updates

    def value(prices: Floats) -> float:
        costs = [
            solve_periodic(model, price=by_mode(prices, model), request_only=request_only).lower
            for model in models
        ]
        return float(counts @ costs - limit * prices.mean())  # The skies are equally common.

    flat = np.full((phases, models[0].modes // models[0].channel_modes), single.price)
    step = _FIRST_STEP * single.bound / limit
    prices = _ascended(flat, step, models, counts / limit, request_only)
    return prices if value(prices) > value(flat) else None


def by_mode(prices: Floats, model: Model) -> Floats:
    """`sky_prices` at [phase, mode of `model`]."""
    return prices.repeat(model.channel_modes, axis=1)


def _ascended(
    prices: Floats, step: float, models: list[Model], shares: Floats, request_only: bool
) -> Floats:
    """Better prices. `shares` holds each model's sensors, over the limit."""
    from scipy.ndimage import gaussian_filter1d

    phases, skies = prices.shape
    values = [np.zeros((len(m.request_start) * m.modes, m.cells, len(m.stale))) for m in models]
    masses = [np.full(each.shape, 1 / each.size) for each in values]
    for day in range(_DAYS):
        excess = np.full(prices.shape, -1.0)
        for model, share, value, mass in zip(models, shares, values, masses, strict=True):
            commands = play_day(slots_of(model, by_mode(prices, model), request_only), value, mass)
            by_sky = commands.reshape(phases, -1, skies, model.channel_modes).sum(axis=(1, 3))
            excess += share * skies * by_sky
        slope = gaussian_filter1d(excess.clip(max=1), _SMOOTHING * phases, axis=0, mode="wrap")
        prices = np.maximum(prices + step * (1 - day / _DAYS) * slope, 0.0)
    return prices


@compiled
def play_day(slots: Slots, values: Floats, mass: Floats) -> Floats:
    """Take `values` back over a day, and then the distribution `mass` forward, acting greedily.

    Both are at [mode, cell, age − 1]. Returns, at [phase, mode], the probability of being in that
    mode and commanding.
    """
    phases, (modes, cells, ages) = len(slots.fee), values.shape
    after = np.empty((phases, modes, cells, ages))
    for phase in range(phases - 1, -1, -1):
        backward(slots, phase + 1, 1, values, after[phase])
    commands, sent = np.zeros((phases, modes)), np.empty(ages)
    decided, charged = np.empty((cells, ages + 1)), np.empty_like(mass)
    for phase in range(phases):
        charged[:] = 0.0
        for mode in range(modes):
            ahead, arrives = after[phase, mode], slots.success[phase, mode]
            decided[:] = 0.0
            for cell in range(cells):
                left = cell - slots.update_cells
                sent[:] = 0.0
                for requests in range(slots.min_requests, slots.request_pmf.shape[2] * (left >= 0)):
                    prob = slots.request_pmf[phase, mode, requests]
                    fixed = slots.fee[phase, mode] + arrives * ahead[left, 0]
                    for age in range(ages):
                        older = np.uint64(min(age + 1, ages - 1))
                        saving = requests * arrives * (slots.stale[age] - slots.fresh)
                        command = fixed + (1 - arrives) * ahead[left, older] - saving
                        sent[age] += prob * mass[mode, cell, age] * (command < ahead[cell, older])
                for age in range(ages):
                    decided[cell, age + 1] += mass[mode, cell, age] - sent[age]
                if left >= 0:
                    for age in range(ages):
                        decided[left, age + 1] += (1 - arrives) * sent[age]
                    total = sent.sum()
                    decided[left, 0] += arrives * total
                    commands[phase, mode] += total
            for cell in range(cells):
                decided[cell, ages - 1] += decided[cell, ages]
                for extra in range(slots.harvest.shape[2]):
                    prob = slots.harvest[phase, mode, extra]
                    reached = slots.filled[cell + slots.lowest[phase, mode] + extra]
                    for age in range(ages):
                        charged[mode, reached, age] += prob * decided[cell, age]
        mass[:] = 1e-30  # Far smaller numbers would be subnormal, which is slow.
        for mode in range(modes):
            for following in range(modes):
                prob = slots.transitions[mode, following]
                for cell in range(cells):
                    for age in range(ages):
                        mass[following, cell, age] += prob * charged[mode, cell, age]
    return commands
