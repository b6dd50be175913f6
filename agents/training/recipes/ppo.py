"""PPO from scratch, for one sensor or a network. It reads no hidden state and no true rate.

One small network gives each sensor a bid, and the highest positive bids are commanded. In training
the bids get logistic noise, and a winner pays the bid that it displaced, so each sensor can learn
from its own cost. A lone sensor displaces nobody. Three things make it learn in few steps:

- Luck does not depend on actions, so twin environments play the same luck, and an action is judged
  against what the twins did with it.
- A short probe measures the scales, and the critic starts from a guess at what energy is worth.
- Errors are centred on the average reward, so the discount can be nearly 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.agents.training.inputs import DOUBTS, Inputs, Singles
from eh_aoi_env.agents.training.recipes import ppo_sb3
from eh_aoi_env.agents.training.recipes.learner import (
    ArrayLearner,
    Learner,
    MakeEnvs,
    one_torch_thread,
    training_seed,
)
from eh_aoi_env.envs.vector import vector_env
from eh_aoi_env.task import Task

_CLIP = 0.2
_FEWEST_UPDATES = 100  # A short run takes fewer environments, so as to make this many.
_PROBE_SLOTS = 128
_LEAST_BID = 1e-6
_VALUE_SCALE = 3.0
X = {
    "keep": 10,
    "cs": 0.25,
    "clr": 1.0,
    "u": 1.0,
    "v": 0,
    "cw": 1,
    "doubts": 0,
    "own": 32,
    "priv": 0,
    "w": 0.35,
    "ad": 0.0,
}


@dataclass(frozen=True)
class Settings:
    """PPO's settings. A step is one sensor's slot."""

    steps: int = 2**24
    envs: int = 1_024  # Sensors, rounded up to whole sets of twins.
    episode_slots: int = 4_000
    rollout_slots: int = 32  # Steps of each environment between updates.
    batch_size: int = 2_048  # Before the steps that teach little are left out.
    epochs: int = 1
    learning_rate: float = 3e-3  # It falls linearly to 0.
    gamma: float = 0.997
    gae_lambda: float = 0.9
    entropy: float = 0.0
    width: int = 32  # Of both hidden layers.
    price: float | None = None  # The critic's first guess at a unit's worth. None: a rule of thumb.
    twins: int = 4  # Environments that share their luck.
    noise: float = 0.5  # The scale of the noise on bids. It falls to `final_noise`.
    final_noise: float = 0.25
    memory: str = "auto"  # Or "on" or "off". With "auto", it is off only for one i.i.d. sensor.


class _Rollout(NamedTuple):
    """Arrays by (slot, copy, sensor). The first two have one more slot."""

    inputs: Singles
    levels: Singles  # What each battery is known to hold.
    bids: Singles  # Without their noise.
    to_beat: Singles  # What the other sensors' bids demanded.
    commanded: Singles
    chosen: Singles  # 0 where being overdue, and not the policy, decided.
    rewards: Singles


class PpoLearner(ArrayLearner):
    """The policy and the critic, and how far they have learned."""

    file_name = "policy.npz"

    def __init__(self, task: Task, settings: Settings, seed: int, make_envs: MakeEnvs) -> None:
        self._task, self._settings, self._seed, self._make_envs = task, settings, seed, make_envs
        first = task.network.sensors[0]
        is_plain = first.is_iid and not task.is_network
        remembers = {"on": True, "off": False, "auto": not is_plain}[settings.memory]
        doubts = remembers or not is_plain or first.command_cost > 0 or bool(X["doubts"])
        self._inputs = self._acting = inputs = Inputs(task, remembers, doubts)
        if not remembers:
            self.table_doubts = DOUBTS if doubts and task.layout.kind == "pbsi" else 0
        self._rng = rng = np.random.default_rng(seed)
        self._actor = _layers(rng, inputs.width, settings.width)
        self._critic = _layers(rng, inputs.width, settings.width * X["cw"])
        # The slots between deliveries, and their cost. Ages, bids and values count in these.
        self._scales = np.array([inputs.max_age.mean() / 4, 1.0], np.float64)
        self._actor[-1][:] = -1.0
        self.arrays = {f"layer_{n}": array for n, array in enumerate(self._actor + self._critic)}
        self.arrays["scales"] = self._scales

    def act(self, task: Task, observations: NDArray[Any], deterministic: bool) -> NDArray[Any]:
        """The actions for observations that have no past."""
        starts = np.ones(len(observations), np.bool_)
        return self.recall(task, observations, None, starts, deterministic)[0]

    def recall(
        self,
        task: Task,
        observations: NDArray[Any],
        state: Any,
        starts: NDArray[np.bool_],
        deterministic: bool,
    ) -> tuple[NDArray[Any], Any]:
        """The actions, and the memory, which has a row for each observation."""
        if self._acting.task is not task:
            self._acting = Inputs(task, self._inputs.remembers, self._inputs.doubts)
        memory = self._acting.blank_memory(len(observations))
        if len(memory) and not starts.all():
            if np.shape(state) != memory.swapaxes(0, 1).shape:
                raise ValueError("state must be what predict last returned for these observations")
            memory[:] = state.swapaxes(0, 1)
            memory[:, starts] = 0
        inputs, overdue, _ = self._acting(observations, memory, float(self._scales[0]))
        bids = _bids(self._actor, inputs)
        if not deterministic:
            bids += self._noise() * self._rng.logistic(size=bids.shape)
        bids = _with_overdue(bids, overdue)
        if task.action == "priority":
            actions = bids / (1 + np.abs(bids))
        else:  # The agent sees every sensor, so it can keep to the limit by itself.
            actions = _auction(bids, task.network.max_updates)[0]
        return actions, memory.swapaxes(0, 1) if len(memory) else None

    @one_torch_thread()
    def learn(self, logs: Path | None, keep_going: Callable[[], bool]) -> None:
        """Play rollouts, and update on each."""
        import torch

        settings, sensors = self._settings, len(self._task.network)
        rows = min(settings.envs, settings.steps / (_FEWEST_UPDATES * settings.rollout_slots))
        luck = np.arange(np.ceil(rows / sensors / settings.twins), dtype=int).repeat(settings.twins)
        first_seed = training_seed(self._seed, self.steps)
        seeds, rng = (
            [first_seed + each for each in luck.tolist()],
            np.random.default_rng(first_seed),
        )
        self._envs = self._make_envs(self._task, len(luck), max_episode_steps=None)
        self._observations, _ = self._envs.reset(seed=seeds)
        if not self.steps:
            self._probe(min(_PROBE_SLOTS, settings.steps // (len(luck) * sensors * 8) + 1), rng)
        self._memory = self._inputs.blank_memory(len(luck))
        self._averages = np.zeros((len(luck) // settings.twins, 1, sensors), np.float32)
        # These share their memory with the arrays, which thus follow every update.
        actor, critic = (
            [torch.from_numpy(array).requires_grad_() for array in layers]
            for layers in (self._actor, self._critic)
        )
        optimizer = torch.optim.Adam(
            [{"params": actor}, {"params": critic}], betas=(0.9, 0.99), fused=True
        )
        # Episodes end in turn, so that every rollout holds young ones and old ones.
        turns = max(settings.episode_slots // settings.rollout_slots, 1)
        turn_of, turn = luck * turns // (luck[-1] + 1), 0
        while self.steps < settings.steps:
            left, noise = 1 - self.steps / settings.steps, self._noise()
            optimizer.param_groups[0]["lr"] = (
                settings.learning_rate * left * noise / settings.noise * X["clr"]
            )
            optimizer.param_groups[1]["lr"] = settings.learning_rate * left
            slots = -((self.steps - settings.steps) // (len(luck) * sensors))
            rollout = self._play(min(slots, settings.rollout_slots), noise, rng, keep_going)
            if rollout is None:
                return
            self._update(rollout, actor, critic, optimizer, noise, left, rng)
            turn += 1
            if (ended := turn_of == turn % turns).any():
                self._observations, _ = self._envs.reset(options={"reset_mask": ended})
                self._memory[:, ended], self._averages[ended[:: settings.twins]] = 0, 0

    def _noise(self) -> float:
        done, settings = min(self.steps / self._settings.steps, 1), self._settings
        return float(settings.noise ** (1 - done) * settings.final_noise**done)

    def _step(self, commanded: NDArray[np.bool_]) -> tuple[NDArray[Any], NDArray[np.bool_]]:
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
        self._scales[:] = period, -reward * period * X["u"] or 1.0
        # A policy that began by commanding half the time would only ever see empty batteries.
        self._actor[-1][:] = -self._settings.noise * np.log(period - 0.9)

    def _play(
        self, slots: int, noise: float, rng: np.random.Generator, keep_going: Callable[[], bool]
    ) -> _Rollout | None:
        shape, period = self._memory.shape[1:], float(self._scales[0])
        inputs = np.empty((slots + 1, *shape, self._inputs.width), np.float32)
        levels = np.empty((slots + 1, *shape), np.float32)
        rollout = _Rollout(inputs, levels, *np.empty((5, slots, *shape), np.float32))
        for slot, jitter in enumerate(noise * rng.logistic(size=(slots, *shape))):
            inputs[slot], overdue, levels[slot] = self._inputs(
                self._observations, self._memory, period
            )
            rollout.bids[slot] = _bids(self._actor, inputs[slot])
            bids = _with_overdue(rollout.bids[slot] + jitter, overdue)
            commanded, to_beat = _auction(bids, self._task.network.max_updates)
            rollout.commanded[slot], rollout.to_beat[slot] = commanded, to_beat
            rollout.chosen[slot] = ~overdue | (to_beat > 0)
            rollout.rewards[slot], _ = self._step(commanded)
            if not keep_going() and self.steps < self._settings.steps:
                return None
        inputs[-1], _, levels[-1] = self._inputs(self._observations, self._memory.copy(), period)
        return rollout

    def _advantages(self, rollout: _Rollout, values: Singles) -> tuple[Singles, Singles]:
        """Each step's advantage over the twins' steps, and the critic's target."""
        settings, sizes, unit = self._settings, self._inputs, float(self._scales[1])
        price = (
            X["w"] * sizes.stakes / sizes.unit if settings.price is None else settings.price / unit
        )
        worth = price * rollout.levels * (1.5 - rollout.levels / (2 * sizes.capacity))
        errors = rollout.rewards / unit - rollout.commanded * rollout.to_beat
        errors += np.diff(worth, axis=0) + settings.gamma * values[1:] - values[:-1]
        errors -= errors.mean()
        # Each sensor and each episode can have an average reward of its own.
        twins = errors.reshape(len(errors), -1, settings.twins, errors.shape[-1])
        twins -= self._averages
        if X["own"]:
            self._averages += twins.mean(axis=(0, 2))[:, None] / X["own"]
        for slot in reversed(range(len(errors) - 1)):
            errors[slot] += settings.gamma * settings.gae_lambda * errors[slot + 1]
        others = (twins.sum(axis=2, keepdims=True) - twins) / max(settings.twins - 1, 1)
        return (twins - others).ravel(), (errors + values[:-1]).ravel()

    def _update(
        self,
        rollout: _Rollout,
        actor: Any,
        critic: Any,
        optimizer: Any,
        noise: float,
        left: float,
        rng: np.random.Generator,
    ) -> None:
        import torch
        from torch.nn.functional import logsigmoid

        settings, inputs = self._settings, torch.from_numpy(rollout.inputs)
        values = np.stack([_bids(self._critic, slot) for slot in rollout.inputs])
        advantages, targets = self._advantages(rollout, _VALUE_SCALE * values)
        logits = (rollout.bids - rollout.to_beat).ravel() / noise
        signs = 2 * rollout.commanded.ravel() - 1
        surprises = (signs - np.tanh(logits / 2)) / 2
        advantages -= settings.entropy * left * surprises * logits
        # A step's gradient is in proportion to its surprise, so it is kept with such a chance.
        chances = np.minimum(X["keep"] * np.abs(surprises), 1) * rollout.chosen.ravel()
        weighted = advantages / np.maximum(chances, 1e-6)
        to_beat = rollout.to_beat.ravel()
        steps = torch.from_numpy(np.stack([signs, to_beat, signs * logits, weighted], 1))
        inputs, wanted = inputs.flatten(0, 2), torch.from_numpy(targets / _VALUE_SCALE)
        batches = -(-len(chances) // settings.batch_size)
        if X["v"] and self.steps // len(chances) % X["v"] == 0:
            print(
                self.steps,
                np.round(
                    [
                        -rollout.rewards.sum(2).mean(),
                        rollout.commanded.mean(),
                        chances.mean(),
                        advantages.std(),
                        values.std(),
                        to_beat.mean(),
                        rollout.levels.mean(),
                        np.abs(surprises).mean(),
                    ],
                    3,
                ),
            )
        for _ in range(settings.epochs):
            kept = rng.permutation(np.flatnonzero(rng.random(len(chances)) < chances))
            # Neighbouring slots tell the critic much the same, so it takes a share of them.
            sampled = rng.integers(
                len(chances), size=(batches, int(settings.batch_size * X["cs"]) or 1)
            )
            for taught, valued in zip(
                torch.from_numpy(kept).tensor_split(batches), torch.from_numpy(sampled), strict=True
            ):
                sign, level, before, advantage = steps[taught].T
                bids = _output(actor, inputs[taught])
                ratio = (logsigmoid(sign * (bids - level) / noise) - logsigmoid(before)).exp()
                gain = torch.min(ratio * advantage, ratio.clamp(1 - _CLIP, 1 + _CLIP) * advantage)
                error = _output(critic, inputs[valued]) - wanted[valued]
                optimizer.zero_grad()
                (error.square().mean() - gain.sum() / settings.batch_size).backward()
                optimizer.step()


def learner(
    task: Task, settings: Settings, seed: int, saved: Path | None, make_envs: MakeEnvs = vector_env
) -> Learner:
    """A new learner, or the saved one."""
    if saved is not None and saved.suffix == ".zip":  # From release 0.1.0.
        return ppo_sb3.learner(task, settings, seed, saved, make_envs)
    result = PpoLearner(task, settings, seed, make_envs)
    if saved is not None:
        result.load(saved)
    return result


def _layers(rng: np.random.Generator, inputs: int, width: int) -> list[Singles]:
    """The weights and biases of a network with two hidden layers, whose output starts near 0."""
    arrays = []
    for size, fan_in, gain in ((width, inputs, 1), (width, width, 1), (1, width, 0.01)):
        limit = gain / np.sqrt(fan_in)
        arrays += [rng.uniform(-limit, limit, shape) for shape in ((size, fan_in), size)]
    return [array.astype(np.float32) for array in arrays]


def _bids(layers: Any, inputs: Any) -> Any:
    hidden = inputs.reshape(-1, inputs.shape[-1]).T
    for weights, biases in (layers[:2], layers[2:4]):
        hidden = weights @ hidden
        hidden += biases[:, None]
        np.maximum(hidden, 0, out=hidden)
    return (layers[4][0] @ hidden + layers[5]).reshape(inputs.shape[:-1])


def _output(layers: Any, hidden: Any) -> Any:
    for weights, biases in (layers[:2], layers[2:4]):
        hidden = biases.addmm(hidden, weights.T).relu_()
    return layers[5].addmv(hidden, layers[4][0])


def _with_overdue(bids: NDArray[Any], overdue: NDArray[np.bool_]) -> NDArray[Any]:
    """An overdue sensor always bids. Without noise, it could otherwise wait for good."""
    return np.where(overdue, np.maximum(bids, _LEAST_BID), bids)


def _auction(bids: NDArray[Any], limit: int) -> tuple[NDArray[np.bool_], NDArray[Any]]:
    """Which bids of each row win, and what each had to beat."""
    if limit >= bids.shape[1]:
        return bids > 0, np.zeros_like(bids)
    order = np.argpartition(-bids, (limit - 1, limit), axis=1)
    rows = np.arange(len(bids))[:, None]
    is_top = np.zeros(bids.shape, np.bool_)
    is_top[rows, order[:, :limit]] = True
    last_in, first_out = (bids[rows, order[:, place, None]] for place in (limit - 1, limit))
    return is_top & (bids > 0), np.maximum(np.where(is_top, first_out, last_in), 0)
