"""A bound for a network with one command a slot, which feels that limit in every slot.

**Problem.** A *level* rises when the commanded sensor's channel is down, falls when it is up, and
decays. It stands for the backlog of retries. In each slot every sensor pays a fee that depends on
the level and on who is commanded: itself, another sensor with such a channel, or nobody. The fees
of a slot sum to 0 whoever is commanded, so the network's cost is at least the sum of what each
sensor must average with its fees, even if it alone chose who is commanded.

**Method.** Any fees give a bound. Good ones make the sensors agree, at each level, on how often
each channel is commanded. They are sought in the fully observed problem: each round takes the
values one slot back and the state's pmf one slot on, and moves the fees against the disagreement.

**Stopping rule.** A fixed number of rounds.

**Guarantee.** `solve_moving` certifies each sensor's share, whatever the search has found.
"""

import numpy as np

from eh_aoi_env.arrays import Floats, Singles
from eh_aoi_env.baselines.solvers.moving_price import Tariff, solve_moving
from eh_aoi_env.baselines.solvers.relaxation import Relaxed
from eh_aoi_env.baselines.solvers.sensor_arms import network_bound, sensor_arms
from eh_aoi_env.caching import cached
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import Model, model_of

MAX_SENSORS = 32
MAX_WORK = 40_000  # Battery levels times ages times (channels + counts of requests), in all kinds.
LEVELS = np.linspace(-3.6, 3.6, 33)  # In standard deviations.
ROUNDS = 500
_SOFT_COMMAND, _SOFT_CHANNEL = 0.004, 0.002  # How much choices are blurred, over their fees.
_PRICE_STEP, _FEE_STEP = 0.002, 0.3


def is_congested(network: Network) -> bool:
    """Whether `network` is i.i.d. and small, and its sensors want more than its one command."""
    if not (network.is_iid and network.max_updates == 1 < len(network) <= MAX_SENSORS):
        return False
    channels = len({kind.success_prob for kind in network.kinds})
    work = sum(
        (kind.battery_capacity + 1) * max(kind.max_age, 48) * (channels + kind.num_users + 1)
        for kind in network.kinds
    )
    return work <= MAX_WORK and network_bound(network).price > 0


@cached
def congestion_bound(network: Network, sees_battery: bool) -> float:
    """The bound, for a network that `is_congested`. It is 0 if no channel ever fails."""
    if not any(0 < kind.success_prob < 1 for kind in network.kinds):
        return 0.0
    price = network_bound(network).price
    arms = sensor_arms(network, sees_battery=sees_battery)
    lowers = [
        solve_moving(arm.solve(price), tariff, -price / len(network))[0]
        for arm, tariff in zip(arms, find_tariffs(network), strict=True)
    ]
    return float(np.bincount(network.kind_of) @ lowers)


@cached
def find_tariffs(network: Network) -> list[Tariff]:
    """A tariff for each kind of sensor. Its last way of waiting is that nobody is commanded."""
    price, counts = network_bound(network).price, np.bincount(network.kind_of)
    starts = [arm.solve(price) for arm in sensor_arms(network, sees_battery=True)]
    success = np.array([kind.success_prob for kind in network.kinds])
    channels, channel_of = np.unique(success, return_inverse=True)
    is_own = channel_of[:, None] == np.arange(len(channels))
    shares = counts * np.array([each.command_rate for each in starts]) + 1e-3
    shares = shares @ is_own / shares.sum()

    cycle = min(len(network) / (shares @ channels), max(k.max_age for k in network.kinds) + 1)
    tries = 1 / np.maximum(channels, 1 / cycle)  # That a failure adds to the backlog.
    variance, decay = shares @ (tries**2 * channels * (1 - channels)), np.exp(-1 / cycle)
    jumps = tries * np.sqrt((1 - decay**2) / variance)
    up, down = _moves(decay, -jumps * (1 - channels)), _moves(decay, jumps * channels)
    moves = channels[:, None, None] * up + (1 - channels[:, None, None]) * down
    moves = np.concatenate([moves, _moves(decay, np.zeros(1))])

    def tariffs(prices: Floats, extras: Floats) -> list[Tariff]:
        fees = extras - prices / len(network)
        others = np.tensordot(counts, fees, 1) - fees  # What the rest pay, for each kind.
        fees = np.pad(fees, ((0, 0), (0, 1), (0, 0)))
        return [
            Tariff(fees[kind], moves, -others[kind, own], moves[own], up[own])
            for kind, own in enumerate(channel_of)
        ]

    softness = (_SOFT_COMMAND * price, _SOFT_CHANNEL * price / len(network))
    sensors = [
        _Sensor(model_of(kind), start, int(cycle), *softness)
        for kind, start in zip(network.kinds, starts, strict=True)
    ]
    prices = price * np.maximum(1 + 0.75 * np.sqrt(variance / cycle) * LEVELS, 0.1)
    extras = np.zeros((len(counts), len(channels), len(LEVELS)))
    mean_prices, mean_extras = prices, extras
    for done in range(ROUNDS):
        pairs = zip(sensors, tariffs(prices, extras), strict=True)
        probs = np.array([sensor.play(tariff) for sensor, tariff in pairs])
        commanded = is_own[:, :, None] * probs[:, -1:]
        wanted = np.tensordot(counts, commanded, 1) + 1e-6
        load = wanted.sum(axis=0)
        excess = np.log((probs[:, :-1] + commanded + 0.01) / (wanted / load + 0.01)).clip(-1, 1)
        excess -= (excess * wanted / load).sum(axis=1, keepdims=True)
        extras = extras + _FEE_STEP * softness[1] * excess * (6 if done < ROUNDS / 4 else 1)
        prices = np.maximum(prices + _PRICE_STEP * price * np.clip(load - 1, -0.3, 0.3), 0.0)
        mean_prices = mean_prices + (prices - mean_prices) * 10 / ROUNDS
        mean_extras = mean_extras + (extras - mean_extras) * 10 / ROUNDS
    return tariffs(mean_prices, mean_extras)


def _moves(decay: float, jumps: Floats) -> Floats:
    """For each jump, the matrix that takes a level to the two around its new value."""
    reached = np.clip(decay * LEVELS + jumps[:, None], LEVELS[0], LEVELS[-1])
    moves = np.maximum(1 - np.abs(reached[..., None] - LEVELS) / (LEVELS[1] - LEVELS[0]), 0.0)
    return np.asarray(moves / moves.sum(axis=2, keepdims=True))


class _Sensor:
    """One kind's fully observed values and pmf, at [battery, age − 1, level]."""

    def __init__(self, model: Model, start: Relaxed, cycle: int, *softness: float) -> None:
        self._model, (self._soft_command, self._soft_channel) = model, softness
        values = start.values[:, 0, 0].T
        self._values = _singles(np.repeat(values[..., None] - values.mean(), len(LEVELS), axis=2))
        self._pmf = np.zeros_like(self._values)
        self._pmf[:, :cycle] = np.exp(-(LEVELS**2) / 2)
        self._harvest = _singles(model.waiting)
        self._older = np.minimum(np.arange(len(model.stale)) + 1, len(model.stale) - 1)

    def play(self, tariff: Tariff) -> Floats:
        """Do a round. By level: the probability of each other channel, and then of a command."""
        model, shape, success = self._model, self._values.shape, float(self._model.success[0])
        fees, moves, fee, either, up = map(_singles, tariff)
        fees, moves, up = fees[:-1], moves[:-1], success * up
        down, spent = either - up, model.update_energy

        after = (self._harvest @ self._values.reshape(shape[0], -1)).reshape(shape)
        older = after[:, self._older]
        ways = older.reshape(-1, shape[2]) @ moves.transpose(0, 2, 1) + fees[:, None]
        best = ways.min(axis=0)
        ways = np.exp(np.maximum((best - ways) / self._soft_channel, -30))
        values = best.reshape(shape)
        unasked = values[spent:] - older[:-spent] @ down.T
        unasked -= after[:-spent, :1] @ up.T + (fee + model.command_cost)
        saving = _singles(success * (model.stale - model.age_costs[0]))[:, None]
        commanded = np.zeros_like(unasked)
        for count, prob in enumerate(model.request_pmf[0].tolist()):
            if prob:
                gain = unasked + count * saving
                values[spent:] -= prob * np.maximum(gain, 0)
                commanded += prob / 2 * (1 + np.tanh(gain / self._soft_command))
        unserved = _singles(model.mean_requests * model.stale)[:, None]
        self._values = values + (unserved - values.mean())

        pmf, visits = self._pmf, self._pmf.sum(axis=(0, 1))
        commanded *= pmf[spent:]
        pmf[spent:] -= commanded
        ways *= pmf.reshape(best.shape) / ways.sum(axis=0)
        kept = (ways @ moves).sum(axis=0).reshape(shape)
        kept[:-spent] += commanded @ down
        pmf[:, 1:], pmf[:, 0] = kept[:, :-1], 0
        pmf[:, -1] += kept[:, -1]
        pmf[:-spent, 0] = commanded.sum(axis=1) @ up
        # The floor keeps clear of subnormal numbers, which are slow.
        self._pmf = np.maximum(self._harvest.T @ pmf.reshape(shape[0], -1), 1e-12).reshape(shape)
        return np.asarray(np.vstack([ways.sum(axis=1), commanded.sum(axis=(0, 1))]) / visits, float)


def _singles(values: Floats) -> Singles:
    return values.astype(np.float32)
