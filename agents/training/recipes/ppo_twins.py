"""PPO on twin environments, for one sensor or a network. It reads no hidden state and no true rate.

One small network gives each sensor a bid, and the highest positive bids are commanded. In training
the bids get logistic noise, and a winner pays part of the bid that it displaced, so each sensor can
learn from its own cost. A lone sensor displaces nobody. Four things make it learn in few steps:

- Common random numbers. Twins are environments with the same seed, so they meet the same requests,
  harvests and channel whatever they do. The baseline of an action's advantage is the twins' mean.
- Where the harvest has hidden modes, a full battery suggests a good mode, and a plain critic takes
  it for the cause. So there the critic reads and learns how a sensor differs from its twins.
- A short run of random commands measures the scales of ages and costs, and the rewards are shaped
  by a guess at what stored energy is worth.
- Errors are centred on the average reward, so the discount can be nearly 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from eh_aoi_env.agents.training.inputs import MAX_SINCE_FAILURE, SLOW, Inputs
from eh_aoi_env.agents.training.perceptron import Perceptron
from eh_aoi_env.agents.training.recipes.learner import ArrayLearner, MakeEnvs, training_seed
from eh_aoi_env.arrays import Flags, Floats, Singles
from eh_aoi_env.problem import Problem
from eh_aoi_env.task import Task

_CLIP = 0.2
_FEWEST_UPDATES = 100  # A short run takes fewer environments, so as to make this many.
_PROBE_SLOTS = 128
_LEAST_BID = 1e-6
_VALUE_SCALE = 3.0
_WORTH = 0.35  # The first guess at a unit's worth, over the cost between two deliveries.
_PAYMENT = 0.2  # The share of the displaced bid that a winner pays.
_PACE_POWER = 1.7  # How a sensor's values grow with its time between deliveries.


@dataclass(frozen=True)
class Settings:
    """PPO's settings. A step is one sensor's slot."""

    steps: int = 2**25
    envs: int = 256  # Sensors, rounded up to whole sets of twins.
    episode_slots: int = 4_000
    rollout_slots: int = 128  # Steps of each environment between updates.
    batch_size: int = 2_048  # Before the steps that teach little are left out.
    epochs: int = 1
    learning_rate: float = 3e-3  # It falls linearly to 0.
    gamma: float = 0.999
    gae_lambda: float = 0.98
    entropy: float = 0.01  # It falls linearly to 0.
    width: int = 32  # Of both hidden layers.
    price: float | None = None  # The critic's first guess at a unit's worth. None: a rule of thumb.
    twins: int = 8  # Environments that share a sample path.
    noise: float = 0.5  # The scale of the noise on bids. It falls to `final_noise`.
    final_noise: float = 0.25
    memory: str = "auto"  # Or "on" or "off". With "auto", it is off only for one i.i.d. sensor.


class _Rollout(NamedTuple):
    """Arrays by (slot, copy, sensor). The first two have one more slot."""

    inputs: Singles
    levels: Singles  # What each battery is thought to hold.
    bids: Singles  # Without their noise.
    to_beat: Singles  # What the other sensors' bids demanded.
    commanded: Singles
    chosen: Singles  # 0 where being overdue, and not the policy, decided.
    rewards: Singles


class TwinLearner(ArrayLearner):
    """The actor, which gives each sensor's bid, and the critic. Both are `Perceptron`s."""

    file_name = "policy.npz"

    def __init__(self, task: Task, settings: Settings, seed: int, make_envs: MakeEnvs) -> None:
        self._task, self._settings, self._seed, self._make_envs = task, settings, seed, make_envs
        is_plain = task.scenario.is_iid and not task.is_network
        remembers = {"on": True, "off": False, "auto": not is_plain}[settings.memory]
        self._inputs = self._acting = inputs = Inputs(task, remembers)
        if not remembers:
            self.table_failures = MAX_SINCE_FAILURE if task.layout.kind == "pbsi" else 0
        self._rng = rng = np.random.default_rng(seed)
        self._actor = Perceptron(inputs.width, settings.width, rng)
        self._critic = Perceptron(inputs.width * (1 + remembers), settings.width, rng)
        # The slots between deliveries, and their cost. Ages, bids and values count in these.
        self._scales = np.array([inputs.max_age.mean() / 4, 1.0], np.float64)
        self._actor.parameters[-1] = -1.0
        self.arrays = {"actor": self._actor.parameters, "critic": self._critic.parameters}
        self.arrays["scales"] = self._scales

    def act(
        self,
        task: Task,
        observations: Singles,
        state: Singles | None,
        starts: Flags,
        deterministic: bool,
    ) -> tuple[NDArray[Any], Singles | None]:
        """The actions, and the memory, shaped (episodes, values, sensors), if there is one."""
        if self._acting.task is not task:
            self._acting = Inputs(task, self._inputs.remembers)
        memory = self._acting.blank_memory(len(observations))
        if len(memory) and not starts.all():
            if state is None or np.shape(state) != memory.swapaxes(0, 1).shape:
                raise ValueError("state must be what predict last returned for these observations")
            memory[:] = state.swapaxes(0, 1)
            memory[:, starts] = 0
        inputs, overdue, _ = self._acting(observations, memory, float(self._scales[0]))
        bids = self._actor(inputs)
        if not deterministic:
            bids += self._noise() * self._rng.logistic(size=bids.shape)
        bids = _with_overdue(bids, overdue)
        if task.action == "priority":
            actions = bids / (1 + np.abs(bids))
        else:  # The agent sees every sensor, so it can keep to the limit by itself.
            actions = _auction(bids, task.network.max_updates)[0]
        return actions, memory.swapaxes(0, 1) if len(memory) else None

    @threadpool_limits.wrap(limits=1)  # type: ignore[untyped-decorator]
    def learn(self, logs: Path | None, keep_going: Callable[[], bool]) -> None:
        """Play rollouts, and update on each."""
        settings, sensors = self._settings, len(self._task.network)
        rows = min(settings.envs, settings.steps / (_FEWEST_UPDATES * settings.rollout_slots))
        num_paths = math.ceil(rows / sensors / settings.twins)
        paths = np.arange(num_paths).repeat(settings.twins)  # The sample path of each environment.
        first_seed = training_seed(self._seed, self.steps)
        rng = np.random.default_rng(first_seed)
        self._envs = self._make_envs(self._task, len(paths), max_episode_steps=None)
        seeds = [first_seed + each for each in paths.tolist()]
        self._observations, _ = self._envs.reset(seed=seeds)
        if not self.steps:
            self._probe(min(_PROBE_SLOTS, settings.steps // (len(paths) * sensors * 8) + 1), rng)
        self._memory = self._inputs.blank_memory(len(paths))
        # Episodes end in turn, so that every rollout holds young ones and old ones.
        turns = max(settings.episode_slots // settings.rollout_slots, 1)
        turn_of, turn = paths * turns // num_paths, 0
        while self.steps < settings.steps:
            noise = self._noise()
            slots = -((self.steps - settings.steps) // (len(paths) * sensors))
            sizes = self._inputs.pace(self._memory, float(self._scales[0])) ** _PACE_POWER
            rollout = self._play(min(slots, settings.rollout_slots), noise, rng, keep_going)
            if rollout is None:
                return
            self._update(rollout, sizes, noise, rng)
            turn += 1
            if (ended := turn_of == turn % turns).any():
                self._observations, _ = self._envs.reset(options={"reset_mask": ended})
                self._memory[:, ended] = 0

    def _noise(self) -> float:
        """The scale of the noise on bids, which falls geometrically over the run."""
        done, settings = min(self.steps / self._settings.steps, 1), self._settings
        return float(settings.noise ** (1 - done) * settings.final_noise**done)

    def _step(self, commanded: Flags) -> tuple[Floats, Flags]:
        """Play one slot, and return each sensor's reward and whether it delivered."""
        envs = self._envs
        self._observations, rewards, _, _, info = envs.step(
            commanded.reshape(envs.action_space.shape)
        )
        self._steps += commanded.size
        return envs.sensor_rewards if self._task.is_network else rewards[:, None], info["delivered"]

    def _probe(self, slots: int, rng: np.random.Generator) -> None:
        """Measure the scales by commanding at random, once that has emptied the batteries."""
        shape = (self._envs.num_envs, len(self._task.network))
        limit = self._task.network.max_updates
        played = [self._step(_auction(rng.random(shape) - 0.3, limit)[0]) for _ in range(slots)]
        reward, delivered = (np.mean(each) for each in zip(*played[slots // 2 :], strict=True))
        period = 1 / max(delivered, 1 / self._inputs.max_age.mean())
        self._scales[:] = period, -reward * period or 1.0
        # A policy that began by commanding half the time would only ever see empty batteries.
        self._actor.parameters[-1] = -self._settings.noise * np.log(period - 0.9)

    def _play(
        self, slots: int, noise: float, rng: np.random.Generator, keep_going: Callable[[], bool]
    ) -> _Rollout | None:
        """Collect a rollout, or return None if `keep_going` cuts it short."""
        shape, period = self._memory.shape[1:], float(self._scales[0])
        inputs = np.empty((slots + 1, *shape, self._inputs.width), np.float32)
        levels = np.empty((slots + 1, *shape), np.float32)
        rollout = _Rollout(inputs, levels, *np.empty((5, slots, *shape), np.float32))
        # The slowest averages stand still, or the critic would credit actions with moving them.
        slow = SLOW if self._inputs.remembers else slice(0)
        for slot, jitter in enumerate(noise * rng.logistic(size=(slots, *shape))):
            inputs[slot], overdue, levels[slot] = self._inputs(
                self._observations, self._memory, period
            )
            inputs[slot, ..., slow] = inputs[0, ..., slow]
            rollout.bids[slot] = self._actor(inputs[slot])
            bids = _with_overdue(rollout.bids[slot] + jitter, overdue)
            commanded, to_beat = _auction(bids, self._task.network.max_updates)
            rollout.commanded[slot], rollout.to_beat[slot] = commanded, to_beat
            rollout.chosen[slot] = ~overdue | (to_beat > 0)
            rollout.rewards[slot], _ = self._step(commanded)
            if not keep_going() and self.steps < self._settings.steps:
                return None
        inputs[-1], _, levels[-1] = self._inputs(self._observations, self._memory.copy(), period)
        inputs[-1, ..., slow] = inputs[0, ..., slow]
        return rollout

    def _twins(self, values: NDArray[Any]) -> NDArray[Any]:
        """A view of `values` by (slot, sample path, twin, …)."""
        return values.reshape(len(values), -1, self._settings.twins, *values.shape[2:])

    def _others(self, values: Singles) -> Singles:
        """For each of `values`, the mean of its twins'."""
        twins = self._twins(values)
        others = (twins.sum(axis=2, keepdims=True) - twins) / (self._settings.twins - 1)
        return np.asarray(others.reshape(values.shape))

    def _advantages(self, rollout: _Rollout, sizes: Singles, values: Singles) -> Singles:
        """Each step's generalised advantage estimate, over its sensor's `sizes`."""
        settings, sensors, unit = self._settings, self._inputs, float(self._scales[1])
        guess = _WORTH * sensors.stakes / sensors.unit
        price = guess if settings.price is None else settings.price / unit
        worth = price * rollout.levels * (1.5 - rollout.levels / (2 * sensors.capacity))
        errors = (rollout.rewards / unit - _PAYMENT * rollout.commanded * rollout.to_beat) / sizes
        errors += np.diff(worth, axis=0) + settings.gamma * values[1:] - values[:-1]
        errors -= errors.mean()
        for slot in reversed(range(len(errors) - 1)):
            errors[slot] += settings.gamma * settings.gae_lambda * errors[slot + 1]
        return np.asarray(errors)

    def _update(
        self, rollout: _Rollout, sizes: Singles, noise: float, rng: np.random.Generator
    ) -> None:
        """One PPO update of the actor and the critic.

        Args:
            rollout: What `_play` collected.
            sizes: How large each sensor's values are expected to be, shaped (copies, sensors).
            noise: The scale of the noise that the bids had.
            rng: Picks the minibatches.
        """
        settings, left = self._settings, 1 - (self.steps - rollout.bids.size) / self._settings.steps
        inputs = critic_inputs = rollout.inputs
        if self._inputs.remembers:
            others = self._others(inputs)
            critic_inputs = np.concatenate([inputs - others, others], axis=-1)
        values = _VALUE_SCALE * np.stack([self._critic(slot) for slot in critic_inputs])
        estimates = self._advantages(rollout, sizes, values)
        targets = (estimates + values[:-1]).ravel() / _VALUE_SCALE
        inputs = inputs.reshape(values.size, -1)
        critic_inputs = critic_inputs.reshape(values.size, -1)

        directions, to_beat = 2 * rollout.commanded.ravel() - 1, rollout.to_beat.ravel()
        # The probability of what was done.
        before = _logistic(directions * (rollout.bids.ravel() - to_beat) / noise)
        advantages = (estimates - self._others(estimates)).ravel()
        advantages -= settings.entropy * left * np.log(before)
        # A step's gradient is in proportion to its surprise, so it is kept with such a
        # probability, and weighted by the inverse.
        keep_probs = np.minimum(10 * (1 - before), 1) * rollout.chosen.ravel()
        advantages /= np.maximum(keep_probs, 1e-6)

        def policy_slopes(steps: NDArray[np.intp], bids: Singles) -> Singles:
            """The slopes of PPO's clipped loss."""
            now = _logistic(directions[steps] * (bids - to_beat[steps]) / noise)
            ratio, advantage = now / before[steps], advantages[steps]
            is_free = np.sign(advantage) * (ratio - 1) < _CLIP
            return np.asarray(is_free * advantage * ratio * (now - 1) * directions[steps])

        def value_slopes(steps: NDArray[np.intp], outputs: Singles) -> Singles:
            """The slopes of the squared error. A row of `steps` is a set of twins."""
            errors = outputs.reshape(steps.shape) - targets[steps]
            return np.ravel(errors - self._inputs.remembers * errors.mean(axis=1, keepdims=True))

        numbers = self._twins(np.arange(len(keep_probs)).reshape(estimates.shape))
        twins = numbers.swapaxes(2, 3).reshape(-1, settings.twins)
        batches = math.ceil(len(keep_probs) / settings.batch_size)
        rate = settings.learning_rate * left
        for _ in range(settings.epochs):
            kept = rng.permutation(np.flatnonzero(rng.random(len(keep_probs)) < keep_probs))
            for steps in np.array_split(kept, batches):
                slopes = partial(policy_slopes, steps)
                self._actor.descend(inputs.take(steps, 0), slopes, rate * noise / settings.noise)
            # Neighbouring slots tell the critic much the same, so it takes half of them.
            half = twins[rng.permutation(len(twins))[: len(twins) // 2 + 1]]
            for steps in np.array_split(half, batches):
                slopes = partial(value_slopes, steps)
                self._critic.descend(critic_inputs.take(steps.ravel(), 0), slopes, rate)


def learner(
    task: Task,
    settings: Settings,
    seed: int,
    saved: Path | None,
    make_envs: MakeEnvs = Problem.make_vec,
) -> TwinLearner:
    """A new learner, or the saved one."""
    return TwinLearner(task, settings, seed, make_envs).load(saved)


def _with_overdue(bids: NDArray[np.floating], overdue: Flags) -> NDArray[np.floating]:
    """An overdue sensor always bids. Without noise, it could otherwise wait for good."""
    return np.where(overdue, np.maximum(bids, _LEAST_BID), bids)


def _auction(bids: NDArray[np.floating], limit: int) -> tuple[Flags, NDArray[np.floating]]:
    """Which bids win (the `limit` highest positive ones in a row), and what each had to beat."""
    if limit >= bids.shape[1]:
        return bids > 0, np.zeros_like(bids)
    order = np.argpartition(-bids, (limit - 1, limit), axis=1)
    rows = np.arange(len(bids))[:, None]
    is_top = np.zeros(bids.shape, np.bool_)
    is_top[rows, order[:, :limit]] = True
    last_in, first_out = (bids[rows, order[:, place, None]] for place in (limit - 1, limit))
    return is_top & (bids > 0), np.maximum(np.where(is_top, first_out, last_in), 0)


def _logistic(logits: NDArray[np.floating]) -> Singles:
    return np.asarray(1 / (1 + np.exp(-logits.clip(-30, 30))))
