"""One system as a Gymnasium environment, and the entry points of `EHAoI/System-v0`."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.definition import Defined, Ints, read_problem
from eh_aoi_env.envs.vector import Info, NativeVectorEnv
from eh_aoi_env.problem import Observations
from eh_aoi_env.rendering import Display
from eh_aoi_env.systems.hidden import split_of
from eh_aoi_env.systems.problem import SystemProblem
from eh_aoi_env.systems.system import shown_of
from eh_aoi_env.systems.trajectory import Trajectory

_ONLY = np.zeros(1, np.int64)  # The numbers of its sub-environments.


class SystemEnv(Defined, gym.Env[Observations, Any]):
    """A `System` of your own, or one of the shipped models. It calls the system's `step` itself.

    The action is `Discrete(num_actions)`, the observation a flat float32 `Box`, and the reward
    minus the cost. It never terminates.

    Args:
        system: An instance, a class, or its name as "module:Class".
        observation: "observed" is what `observe` returns, and "state" the whole state. "belief"
            appends to the first the posterior of the hidden fields' values, in rising order.
        budget: The most that the long-run share of slots with an action other than 0 may be. It is
            not enforced, but the info gains `cost`, which is 1 in such a slot.
        render_mode: "ansi", "human" or "rgb_array". Each shows the state as text.
        keywords: Values for the system's fields.
    """

    metadata = {"render_modes": accepted.RENDER_MODES, "render_fps": accepted.RENDER_FPS}  # noqa: RUF012
    task: SystemProblem

    def __init__(
        self,
        system: object = None,
        render_mode: str | None = None,
        *,
        _task: SystemProblem | None = None,
        **keywords: object,
    ) -> None:
        self.render_mode = accepted.render_mode(render_mode)
        self._define(_task or read_problem({"system": system, **keywords}, False, ("render_mode",)))
        self.observation_space = self.task.observation_space()
        self.action_space = self.task.action_space()
        self._split = split_of(self.scenario) if self.task.kind == "belief" else None
        self._width = self._split.observations.shape[1] if self._split else len(self.task.columns)
        self._actions = {action: action for action in range(self.task.num_actions)}
        self._episode = Episode(0, 0)
        self._trajectory: Trajectory | None = None

    @property
    def is_started(self) -> bool:
        """Whether it has been reset."""
        return self._trajectory is not None

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Start an episode. The seed fixes all that is drawn in it."""
        accepted.starting_levels(options, self.task)
        super().reset(seed=(seed := accepted.seed_of(seed)))
        for listener in self._listeners:
            listener.ending(_ONLY)
        seed, (root, number) = self._seed_after_reset(seed), self._episode
        self._episode = Episode(root, number + 1) if seed is None else Episode.of(seed)
        self._trajectory = Trajectory(self.scenario, self._episode.keys(1)[0])
        self._totals = {"cost": 0.0, "commands": 0, "dropped": 0, "slots": 0}
        self._seen, self._belief = np.full(1, -1, np.int64), np.zeros((1, 1))
        for listener in self._listeners:
            listener.begun(_ONLY, None)
        return self._observe(0)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, Info]:
        """Play one slot."""
        try:
            chosen = self._actions[action]
        except (KeyError, TypeError):  # An array, or no valid action.
            chosen = int(self.task.bids(action, ())[0])
        cost = self._running().step(chosen)
        self._totals["cost"] += cost
        self._totals["commands"] += chosen > 0
        self._totals["slots"] += 1
        for listener in self._listeners:
            listener.stepped(None)
        observation, info = self._observe(chosen)
        return observation, 0.0 - cost, False, False, info

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """The whole `state` and the episode's totals, or only `names`. It marks a score."""
        hidden = {"state": self._running().state, **self._totals}
        checks.keywords(names, hidden, "hidden value")
        self._disclose("hidden_state")
        return {name: hidden[name] for name in names or hidden}

    def render(self) -> Any:
        """The state as text, or as a picture of that text."""
        if self.render_mode != "human":
            self._disclose("render")
        return Display.states(self.render_mode, [self._running().state])

    def _running(self) -> Trajectory:
        if self._trajectory is None:
            raise gym.error.ResetNeeded("call reset first")
        return self._trajectory

    def _read(self, name: str) -> NDArray[Any]:
        self._running()
        return np.array([[self._totals[name]]])

    def _episodes(self, copies: Ints) -> list[Episode]:
        return [self._episode]

    def _observe(self, action: int) -> tuple[Observations, Info]:
        whole, split = self.task.kind == "state", self._split
        seen = np.array(shown_of(self.scenario, self._running().state, whole, self._width), "f4")
        if split:
            from eh_aoi_env.engine.system_kernel import follow  # Numba loads only for beliefs.

            now = np.flatnonzero((split.observations == seen).all(axis=1)).astype(np.int64)
            actions = np.full(1, action, np.int64)
            self._belief, self._seen = follow(split, self._belief, self._seen, actions, now), now
            seen = np.append(seen, self._belief.astype(np.float32))
        if self.render_mode == "human":
            self.render()
        return seen, {"cost": float(action > 0)} if self.task.budget else {}


def make(render_mode: str | None = None, **keywords: object) -> gym.Env[Observations, Any]:
    """One system, or with `num_sensors` or a list of systems a network."""
    problem = read_problem({"system": None} | keywords, also=("render_mode",))
    return problem.make_env(render_mode=render_mode)


def make_vec(num_envs: int = 1, **keywords: object) -> NativeVectorEnv:
    """The native vector form of the same."""
    names = {"max_episode_steps", "autoreset_mode", "render_mode"} & keywords.keys()
    options = {name: keywords.pop(name) for name in names}
    envs: NativeVectorEnv = read_problem({"system": None} | keywords).make_vec(num_envs, **options)
    return envs


make.metadata = SystemEnv.metadata  # type: ignore[attr-defined]
