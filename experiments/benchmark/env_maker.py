"""The `make_env` that a learner is given."""

from collections.abc import Callable
from typing import Any

from gymnasium.wrappers import TimeLimit

from eh_aoi_env import checks
from eh_aoi_env.envs.parallel import NetworkParallelEnv
from eh_aoi_env.experiments.benchmark import metered
from eh_aoi_env.experiments.benchmark.meter import HIDDEN_STATE, RATES, Meter
from eh_aoi_env.experiments.benchmark.watching import watched
from eh_aoi_env.task import EPISODE_SLOTS, Task

CHECKPOINTS = 8
Wrap = Callable[[Any], Any]  # Puts an agent's wrappers around an environment.
_OPTIONS = ("observation", "action", "render_mode")
_REVEALED = {"ebsi": HIDDEN_STATE, "state": HIDDEN_STATE, "belief": RATES, "pbsi": RATES}


class EnvMaker:
    """Makes a task's environments. All of them, and all their copies, draw on one budget.

    It can be pickled, so subprocesses on the same machine can call it.

    Attributes:
        task: The definition. Reading a rate from its scenario marks the run as privileged.
        num_sensors: 1, or the size of the network.
    """

    def __init__(
        self, task: Task, meter: Meter, run_number: int, score: Callable[[Any, Wrap | None], Any]
    ) -> None:
        self._task, self._meter, self._run_number = task, meter, run_number
        self._score: Callable[[Any, Wrap | None], Any] | None = score
        self._checkpoint = 0
        self.task, self.num_sensors = watched(task, meter), len(task.network)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_score": None}

    def __call__(
        self,
        *,
        num_envs: int | None = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        **options: Any,
    ) -> Any:
        """A Gymnasium environment, or with `num_envs` the native vector form.

        The options are `render_mode`, `autoreset_mode` for vectors, `action="discrete"` in place
        of binary actions, and another `observation` to train on.
        """
        is_network = self._task.is_network
        if num_envs is not None:
            vector = metered.MeteredNetworks if is_network else metered.MeteredSensors
            sizes = {"num_envs": num_envs, "max_episode_steps": max_episode_steps}
            return self._make(vector, options, ("autoreset_mode",), **sizes)
        env = self._make(metered.MeteredNetwork if is_network else metered.MeteredSensor, options)
        if max_episode_steps in (None, -1):
            return env
        return TimeLimit(env, checks.whole("max_episode_steps", max_episode_steps))

    def parallel(self, **options: Any) -> NetworkParallelEnv:
        """A network's PettingZoo form, which also takes `reward` and `max_cycles`."""
        if not self._task.is_network:
            raise ValueError("this task has one sensor, so it has no PettingZoo form")
        env: NetworkParallelEnv = self._make(
            metered.MeteredParallel, options, ("reward", "max_cycles")
        )
        return env

    @property
    def steps_left(self) -> int:
        """What remains of the budget."""
        return self._meter.budget - self._meter.spent

    def spend(self, steps: int) -> None:
        """Count steps that the learner plays in a simulator of its own."""
        self._meter.spend(checks.whole("steps", steps, 0))

    def checkpoint(self, agent: Any, wrap: Wrap | None = None) -> None:
        """Offer the agent so far for the learning curve.

        The first offer after each eighth of the budget is scored. That costs no steps, and the
        learner is not told the score.
        """
        if self._score is None:
            raise RuntimeError("call checkpoint on the make_env that the learner was given")
        reached = self._meter.spent * CHECKPOINTS // self._meter.budget
        if self._checkpoint < reached < CHECKPOINTS:  # The last point is the final score.
            self._checkpoint = reached
            self._score(agent, wrap)

    def _make(
        self, form: Any, options: dict[str, Any], also: tuple[str, ...] = (), **sizes: Any
    ) -> Any:
        if unknown := options.keys() - {*_OPTIONS, *also}:
            raise ValueError(
                f"make_env does not take {min(unknown)}: the task is fixed, and the options are "
                + ", ".join((*_OPTIONS, *also))
            )
        task = self._task
        if changes := {
            key: options.pop(key) for key in ("observation", "action") if key in options
        }:
            task = Task.from_dict(task.to_dict() | changes, network=task.is_network)
        if (task.action == "priority") != (self._task.action == "priority"):
            raise ValueError(f"this task's action is {self._task.action!r}, not {task.action!r}")
        if task.layout.kind != self._task.layout.kind and task.layout.kind in _REVEALED:
            self._meter.mark(_REVEALED[task.layout.kind])
        return form(task, self._meter, self._run_number, **options, **sizes)
