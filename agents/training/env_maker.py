"""The `make_env` that a learner is given."""

from collections.abc import Callable
from typing import Any

from gymnasium.wrappers import TimeLimit

from eh_aoi_env import checks
from eh_aoi_env.agents.learned import Learned, Wrap
from eh_aoi_env.agents.training import counted_envs as forms
from eh_aoi_env.agents.training.stand_ins import watched
from eh_aoi_env.agents.training.step_counter import HIDDEN_STATE, RATES, StepCounter
from eh_aoi_env.envs.definition import read_problem
from eh_aoi_env.envs.parallel import NetworkParallelEnv
from eh_aoi_env.problem import EPISODE_SLOTS, Problem

_OPTIONS = ("observation", "action", "render_mode")
_NEEDED = {"ebsi": HIDDEN_STATE, "state": HIDDEN_STATE, "belief": RATES, "pbsi": RATES}


class EnvMaker:
    """Makes a problem's environments. All of them, and all their copies, draw on one budget.

    It can be pickled, so subprocesses on the same machine can call it.

    Attributes:
        task: The problem. Reading a rate from its scenario marks the run as privileged.
        num_sensors: 1, or the size of the network.
    """

    def __init__(
        self,
        task: Problem,
        meter: StepCounter,
        run_number: int,
        score: Callable[[Learned], object],
        checkpoints: int = 8,
    ) -> None:
        self._problem, self._counter, self._run_number = task, meter, run_number
        self._at_checkpoint: Callable[[Learned], object] | None = score
        self._checkpoints, self._reached = checkpoints, meter.spent * checkpoints // meter.budget
        self.task, self.num_sensors = watched(task, meter), task.num_sensors

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_at_checkpoint": None}

    def __call__(
        self,
        *,
        num_envs: int | None = None,
        max_episode_steps: int | None = EPISODE_SLOTS,
        **options: object,
    ) -> Any:
        """A Gymnasium environment, or with `num_envs` the native vector form.

        The options are `render_mode`, `autoreset_mode` for vectors, `action="discrete"` in place
        of binary actions, and another `observation` to train on.
        """
        is_network = self._problem.is_network
        if num_envs is not None:
            vector = forms.CountedNetworks if is_network else forms.CountedSensors
            sizes = {"num_envs": num_envs, "max_episode_steps": max_episode_steps}
            return self._make(vector, options, ("autoreset_mode",), **sizes)
        form = forms.CountedNetwork if is_network else forms.SCALAR_FORMS[self._problem.scalar_form]
        env = self._make(form, options)
        if max_episode_steps in (None, -1):
            return env
        return TimeLimit(env, checks.whole("max_episode_steps", max_episode_steps))

    def parallel(self, **options: object) -> NetworkParallelEnv:
        """A network's PettingZoo form, which also takes `reward` and `max_cycles`."""
        if not self._problem.is_network:
            raise ValueError("this task has one sensor, so it has no PettingZoo form")
        env: NetworkParallelEnv = self._make(
            forms.CountedParallel, options, ("reward", "max_cycles")
        )
        return env

    @property
    def steps_left(self) -> int:
        """What remains of the budget."""
        return self._counter.budget - self._counter.spent

    def spend(self, steps: int) -> None:
        """Count steps that the learner plays in a simulator of its own."""
        self._counter.spend(checks.whole("steps", steps, 0))

    def checkpoint(self, agent: object, wrap: Wrap | None = None) -> None:
        """Offer the agent so far, for the learning curve and to be saved.

        Only the first offer in each part of the budget is taken, so it is cheap to call often.
        That costs no steps, and the learner is not told the score.
        """
        if self._at_checkpoint is None:
            raise RuntimeError("call checkpoint on the make_env that the learner was given")
        reached = self._counter.spent * self._checkpoints // self._counter.budget
        if self._reached < reached < self._checkpoints:  # The last point is the final score.
            self._reached = reached
            self._at_checkpoint(Learned(agent, wrap) if wrap else Learned.of(agent))

    def _make(
        self, form: Any, options: dict[str, Any], also: tuple[str, ...] = (), **sizes: Any
    ) -> Any:
        if unknown := options.keys() - {*_OPTIONS, *also}:
            raise ValueError(
                f"make_env does not take {min(unknown)}: the task is fixed, and the options are "
                + ", ".join((*_OPTIONS, *also))
            )
        own = problem = self._problem
        if changes := {
            key: options.pop(key) for key in ("observation", "action") if key in options
        }:
            problem = read_problem(own.to_dict() | changes, own.is_network)
        if (problem.action == "priority") != (own.action == "priority"):
            raise ValueError(f"this task's action is {own.action!r}, not {problem.action!r}")
        if problem.observation != own.observation and problem.observation in _NEEDED:
            self._counter.mark(_NEEDED[problem.observation])
        return form(problem, self._counter, self._run_number, **options, **sizes)
