"""Measuring at an innermost environment, and seeing what else is done to it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.agents.scoring.wrapper_roles import CORES
from eh_aoi_env.baselines.solvers.simulation import TOTALS
from eh_aoi_env.engine.ages import Ages
from eh_aoi_env.envs.central import NetworkEnv
from eh_aoi_env.envs.parallel import NetworkParallelEnv
from eh_aoi_env.envs.single import SingleSensorEnv
from eh_aoi_env.envs.vector import vector_env
from eh_aoi_env.task import Task

# What anyone may read of an environment without learning more than its observations tell.
HARMLESS = frozenset(
    (
        *("observation_space", "action_space", "observation_spaces", "action_spaces"),
        *("single_observation_space", "single_action_space", "state_space", "num_envs"),
        *("task", "scenario", "spec", "metadata", "render_mode", "autoreset_mode"),
        *("possible_agents", "max_num_agents", "max_cycles", "max_episode_steps"),
        *("env", "unwrapped", "get_wrapper_attr", "has_wrapper_attr", "set_wrapper_attr"),
        "__class__",
    )
)
_PUBLIC = HARMLESS | {"np_random", "np_random_seed", "agents", "num_agents", "close"}
_PUBLIC |= {"sensor_rewards", "awaiting_reset", "is_started"}
_HIDDEN = frozenset(("hidden_state", "state", "render", "finished"))
_LIMITS, _NO_LIMIT = ("max_cycles", "max_episode_steps"), 2**62


def is_route(name: str) -> bool:
    """Whether an attribute leads to the environment itself, so must not come from its `alias`."""
    return name == "unwrapped" or name.endswith("_wrapper_attr")


@contextmanager
def intercepted(
    thing: Any, read: Callable[[str], Any], write: Callable[[str, Any], None]
) -> Iterator[None]:
    """Answer every use of an attribute of `thing`, by whatever route it is reached."""
    kind: Any = type(thing)
    methods = {
        "__slots__": (),
        "__getattribute__": lambda _, name: read(name),
        "__setattr__": lambda _, name, value: write(name, value),
    }
    thing.__class__ = type(kind)(kind.__name__, (kind,), methods)
    try:
        yield
    finally:
        object.__setattr__(thing, "__class__", kind)


def alias(thing: Any) -> Any:
    """Another object with the very same attributes, which `intercepted` does not affect."""
    other = object.__new__(type(thing))
    other.__dict__ = vars(thing)
    return other


def bare_env(task: Task, lanes: int) -> Any:
    """A stock environment with no wrapper and no time limit."""
    if lanes > 1:
        return vector_env(task, lanes, max_episode_steps=None)
    return (NetworkEnv if task.is_network else SingleSensorEnv)(_task=task)


class Meter:
    """Steps an innermost environment for whatever is around it, and counts what happens.

    Args:
        shown: A task whose observations to keep in `seen`, for an agent that reads them unwrapped.

    Attributes:
        findings: What befell the environment: "peeked" at, "changed", "restarted" within an
            episode, or "reseeded" at its start.
        sums: By lane and sensor, `TOTALS` and then the slots, since `count`.
    """

    def __init__(self, core: Any, is_stock: bool, shown: Task | None = None) -> None:
        self.core, self._env, self._is_stock = core, alias(core), is_stock
        self._stock: Any = next(each for each in CORES if isinstance(core, each))
        self.lanes: int = getattr(core, "num_envs", 1)
        self._shape = (self.lanes, len(core.task.network))
        self._limits = {name: vars(core)[name] for name in _LIMITS if name in vars(core)}
        vars(core).update(dict.fromkeys(self._limits, _NO_LIMIT), render_mode=None)

        self._is_shown, self._shadow = shown is not None, None
        if shown is not None and shown.layout != core.task.layout:
            self._shadow = bare_env(shown, self.lanes)  # On the same luck, with the same actions.
        self.seen: Any = None
        self.findings: set[str] = set()
        self.sums = np.zeros((*self._shape, len(TOTALS) + 1))
        self._step = self._env.step if is_stock and not self._is_shown else self._step_and_note
        self._seed: int | None = None
        self._mark: NDArray[np.float64] | None = None
        self._steps, self._reward = 0, 0.0  # Of an environment that is not stock, since the mark.
        self._tally: Any = None
        self._ages: Ages | None = None
        self._counted_lanes = 0

    def watching(self) -> Any:
        """A context in which all that is done to the environment passes through the meter."""
        return intercepted(self.core, self._read, self._write)

    def _read(self, name: str) -> Any:
        if name == "step":
            return self._step
        if name == "reset":
            return self._reset
        if is_route(name):
            return object.__getattribute__(self.core, name)
        value = self._limits[name] if name in self._limits else getattr(self._env, name)
        if name not in _PUBLIC:
            self.findings.add("peeked" if name in _HIDDEN else "changed")
        return value

    def _write(self, name: str, value: Any) -> None:
        if name in ("step", "reset"):
            raise ValueError(f"cannot score while the environment's {name} is being replaced")
        self.findings.add("changed")
        setattr(self._env, name, value)

    def expect(self, seed: int) -> None:
        """A new episode is about to begin, which should have this seed."""
        self._seed, self._mark, self._counted_lanes = seed, None, 0

    def begun(self) -> None:
        """The outermost layer has been reset."""
        if self._seed is not None:  # Its reset never came this far.
            self.findings.add("reseeded")
        self._seed = None

    def _reset(self, seed: Any = None, options: Any = None, **keywords: Any) -> Any:
        first = np.ravel(seed)[0]
        if self._seed is None:
            self.findings.add("restarted")
        elif first is None:  # It was lost on the way.
            seed = self._seed
        elif first != self._seed or options:
            self.findings.add("reseeded")
        self._seed = None
        self.settle()
        result = self._env.reset(seed=seed, **({"options": options} if options else {}), **keywords)
        if self._counted_lanes:
            self._go_on_counting()
        if self._is_shown:
            self._show(self._shadow.reset(seed=seed, options=options) if self._shadow else result)
        return result

    def _step_and_note(self, action: Any) -> Any:
        result = self._env.step(action)
        reward, is_parallel = result[1], self._stock is NetworkParallelEnv
        if is_parallel:
            reward = sum(reward.values()) / (len(reward) if self._env.shares_reward else 1)
        self._steps, self._reward = self._steps + 1, self._reward + np.float64(reward)
        if self._shadow:
            if is_parallel:
                action = [np.ravel(action[agent])[0] for agent in self._env.possible_agents]
            self._show(self._shadow.step(np.reshape(action, self._shadow.action_space.shape)))
        elif self._is_shown:
            self._show(result)
        return result

    def _show(self, result: Any) -> None:
        seen = list(result[0].values()) if isinstance(result[0], dict) else result[0]
        self.seen = np.array(seen).reshape(self.lanes, -1)

    def count(self, lanes: int) -> None:
        """Count from now on. Only the first `lanes` lanes count towards the ages."""
        self.sums[:], self._tally, self._ages, self._counted_lanes = 0, None, None, lanes
        self._go_on_counting()

    def _go_on_counting(self) -> None:
        self._mark, self._steps, self._reward = self._totals(), 0, 0.0
        if self._counted_lanes:
            some = {"copies": self._counted_lanes} if self.lanes > 1 else {}
            self._ages, self._tally = self.ages(), self._stock.tally_ages(self._env, **some)

    def settle(self) -> None:
        """Bring `sums` up to date."""
        if self._mark is None:
            return
        before, self._mark = self._mark, self._totals()
        gained = self._mark - before
        if not self._is_stock:
            gained[..., 0] = -np.reshape(self._reward, (-1, 1)) / self._shape[1]
            is_lost = gained[..., -1] < self._steps  # It restarts itself, or has its own rule.
            gained[is_lost, 1:-1], gained[is_lost, -1] = np.nan, self._steps
        self.sums += gained
        self._steps, self._reward = 0, 0.0

    def ages(self) -> Ages | None:
        """The ages since `count`, if any lane counts."""
        latest: Ages | None = self._tally and self._tally.result()
        return self._ages + latest if self._ages and latest else latest or self._ages

    def _totals(self) -> NDArray[np.float64]:
        state = self._stock.hidden_state(self._env)
        columns = [np.reshape(state[name], self._shape) for name in (*TOTALS, "slots")]
        return np.stack(columns, axis=-1).astype(np.float64)
