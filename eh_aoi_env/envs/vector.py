"""The native vector environments behind `gym.make_vec`.

Environment i equals the scalar one seeded with `seed + i`, step for step, and resets behave as in
Gymnasium's `SyncVectorEnv`.
"""

from collections import UserDict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats, Observations
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.batched import Engine
from eh_aoi_env.envs.definition import Info, read_problem
from eh_aoi_env.envs.signatures import NETWORK, SENSOR, spelled_out
from eh_aoi_env.moved import renamed
from eh_aoi_env.problem import EPISODE_SLOTS, Problem

Seeds = int | Sequence[int | None] | None
Step = tuple[Observations, Floats, Flags, Flags, Info]
_OWN_KEYWORDS = ("num_envs", "max_episode_steps", "autoreset_mode", "render_mode")
_UNLIMITED = 2**62


class NativeVectorEnv(Engine, VectorEnv[Any, Any, Any]):
    """Time limits and resets. Between two such events a step only counts down.

    Attributes:
        sensor_rewards: In a network, each sensor's share of the last rewards, shaped (num_envs,
            sensors). Observations reshape to (num_envs, sensors, values) in the same order.
        awaiting_reset: Which environments are truncated, and not yet reset.
    """

    metadata = {  # noqa: RUF012
        "render_modes": accepted.RENDER_MODES,
        "render_fps": accepted.RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        task: Problem,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
    ) -> None:
        accepted.refuse_dict(num_envs)
        self.num_envs = checks.whole("num_envs", num_envs)
        self.max_episode_steps = _UNLIMITED
        if max_episode_steps not in (None, -1):
            self.max_episode_steps = checks.whole("max_episode_steps", max_episode_steps)
        if not isinstance(autoreset_mode, AutoresetMode):
            modes = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(checks.choice("autoreset_mode", autoreset_mode, modes))
        self.autoreset_mode = autoreset_mode
        self.metadata = {**self.metadata, "autoreset_mode": autoreset_mode}
        self._build(task, self.num_envs, render_mode)

        self.single_observation_space = task.observation_space()
        self.single_action_space = task.action_space()
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._shape = (self.num_envs, task.num_sensors) if task.is_network else (self.num_envs,)
        self._none = np.zeros(self.num_envs, dtype=np.bool_)
        self._all = np.ones(self.num_envs, dtype=np.bool_)
        self.awaiting_reset = self._none.copy()
        self.sensor_rewards = np.zeros((self.num_envs, task.num_sensors))
        names: list[str] = [n for n in ("cost", "battery") if n in self._batch.hidden_names]
        self._finished = {name: np.zeros_like(self.sensor_rewards) for name in names}
        self._quiet_steps = 0  # Steps that surely bring no truncation, reset or drawing.

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed(finished="_finished")(self, {"_generator": state.get("_np_random")} | state)

    @property
    def finished(self) -> Mapping[str, Floats]:
        """The total "cost" and the last "battery" of each sensor's last truncated episode."""
        return _Finished(self)

    def reset(
        self, *, seed: Seeds = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Reset every environment, or those in the option "reset_mask"."""
        seeds, mask = self._seeds(seed), self._reset_mask(options)
        levels = accepted.starting_levels(options, self.task)
        super().reset(seed=seeds[0])
        first = self._seed_after_reset(seeds[0])
        if first is not None and first != seeds[0]:
            seeds = [first + copy if own is None else own for copy, own in enumerate(seeds)]
        copies = np.flatnonzero(mask)
        self._start(copies, [seeds[copy] for copy in copies], levels)
        self.awaiting_reset[mask] = False
        self._plan()
        info: Info = {}
        for key in (*self._batch.info_names, *["dropped"] * self.task.is_network):
            info |= {key: np.zeros(self._shape, dtype=np.bool_), f"_{key}": mask.copy()}
        if self.task.budget:
            info |= {"cost": np.zeros(self._shape), "_cost": mask.copy()}
        return self._observe(), info

    def step(self, actions: ArrayLike) -> Step:
        """Play one slot, with `actions` shaped (num_envs,), or in a network (num_envs, sensors).

        Returns:
            Observations shaped (num_envs, values), then rewards, terminations and truncations
            shaped (num_envs,), and the info.
        """
        if self._quiet_steps:
            result = self._play(actions)
            self._quiet_steps -= 1
            return result
        return self._eventful_step(actions)

    def limit_episodes(self, slots: int) -> None:
        """Truncate episodes after `slots`, unless they end sooner already."""
        self.max_episode_steps, self._quiet_steps = min(self.max_episode_steps, slots), 0

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """As in `SingleSensorEnv`, with an array shaped like the actions under each name."""
        return self._hidden(np.s_[:] if self.task.is_network else np.s_[:, 0], names)

    def render(self) -> tuple[Any, ...]:
        """One frame for each environment."""
        return tuple(self._frame(copy) for copy in range(self.num_envs))

    def close_extras(self, **kwargs: object) -> None:
        """Close the window, if one is open."""
        self._display.close()

    def _play(self, actions: ArrayLike) -> Step:
        raise NotImplementedError

    def _eventful_step(self, actions: ArrayLike) -> Step:
        self._require_reset()
        if self.autoreset_mode is AutoresetMode.DISABLED and self.awaiting_reset.any():
            raise ResetNeeded("autoreset is disabled: reset the truncated environments first")
        observations, rewards, terminated, _, info = self._play(actions)
        restart = self.awaiting_reset
        truncated = (self._batch.elapsed() >= self.max_episode_steps) & ~restart
        self.awaiting_reset = truncated.copy()
        for name, values in self._finished.items():
            values[truncated] = self._batch.field(name)[truncated]
        for listener in self._listeners:
            listener.ending(np.flatnonzero(truncated))
        outcomes = [key for key in info if not key.startswith("_")]

        if self.autoreset_mode is AutoresetMode.SAME_STEP and truncated.any():
            restart, self.awaiting_reset = truncated, self._none.copy()
            final_obs = np.full(self.num_envs, None, dtype=object)
            for copy in np.flatnonzero(truncated):
                final_obs[copy] = observations[copy]
            final_info = {key: values.copy() for key, values in info.items()}
            for values in final_info.values():
                values[~truncated] = False
            info |= {"final_obs": final_obs, "_final_obs": truncated.copy()}
            info |= {"final_info": final_info, "_final_info": truncated.copy()}
        else:
            rewards[restart] = 0.0
        if restart.any():
            self._start(np.flatnonzero(restart), [])
            observations = self._observe()
            for key in outcomes:
                info[key][restart] = False
        self._plan()
        return observations, rewards, terminated, truncated, info

    def _plan(self) -> None:
        left = self.max_episode_steps - int(self._batch.elapsed().max())
        self._quiet_steps = max(left - 1, 0)
        if self.render_mode == "human":
            self._quiet_steps = 0
            self._frame(0)

    def _observe(self) -> Observations:
        return self._batch.observe().reshape(self.num_envs, -1)

    def _seeds(self, seed: Any) -> list[int | None]:
        if np.ndim(seed) == 0:
            first = accepted.seed_of(seed)
            return [None if first is None else first + copy for copy in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed lists {len(seed)} values, but num_envs is {self.num_envs}")
        return [accepted.seed_of(each) for each in seed]

    def _reset_mask(self, options: Info | None) -> Flags:
        mask = np.asarray((options or {}).get("reset_mask", self._all))
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one true")
        if not (self.is_started or mask.all()):
            raise ResetNeeded("the first reset must cover every environment")
        return mask


class _Finished(UserDict[str, Floats]):
    """The costs are sums of rewards, but the batteries are hidden state."""

    def __init__(self, envs: NativeVectorEnv) -> None:
        self.data, self._envs = envs._finished, envs

    def __getitem__(self, name: str) -> Floats:
        if name != "cost":
            self._envs._disclose("finished")
        return self.data[name]


# Both forms name `VectorEnv` again, since skrl recognises an environment by its direct bases.
class SingleSensorVectorEnv(NativeVectorEnv, VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `SingleSensorEnv`, stepped by one compiled call.

    Environment i equals the scalar one seeded with `seed + i`.

    | Keyword | Meaning |
    |---|---|
    | `num_envs` | The number of copies |
    | `max_episode_steps` | The slots after which a copy is truncated, or `None` |
    | `autoreset_mode` | `"NextStep"`, `"SameStep"` or `"Disabled"`, as in `SyncVectorEnv` |

    The rest are those of `SingleSensorEnv`.
    """

    @spelled_out(SENSOR)
    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        _task: Problem | None = None,
        **keywords: object,
    ) -> None:
        task = _task or read_problem(keywords, False, also=_OWN_KEYWORDS)
        super().__init__(task, num_envs, max_episode_steps, autoreset_mode, render_mode)

    def _play(self, actions: ArrayLike) -> Step:
        if (
            type(actions) is np.ndarray
            and actions.shape == self._shape
            and actions.dtype.kind in "bi"
        ):
            commands = np.ascontiguousarray(actions, np.int64)  # The batch checks their values.
        else:
            commands = self.task.bids(actions, self._shape).astype(np.int64)
        observations, rewards, delivered = self._batch.step(commands)
        info = {} if delivered is None else {"delivered": delivered, "_delivered": self._all.copy()}
        for listener in self._listeners:
            listener.stepped(delivered)
        if self.task.budget:
            info |= {"cost": (commands > 0).astype(np.float64), "_cost": self._all.copy()}
        return observations, rewards, self._none.copy(), self._none.copy(), info


class NetworkVectorEnv(NativeVectorEnv, VectorEnv[Any, Any, Any]):
    """`num_envs` copies of `NetworkEnv`, stepped together.

    It takes the keywords of `NetworkEnv`, and the first three of `SingleSensorVectorEnv`.
    """

    @spelled_out(NETWORK)
    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        _task: Problem | None = None,
        **keywords: object,
    ) -> None:
        task = _task or read_problem(keywords, True, also=_OWN_KEYWORDS)
        super().__init__(task, num_envs, max_episode_steps, autoreset_mode, render_mode)

    def _play(self, actions: ArrayLike) -> Step:
        shape = self._shape
        bids = self.task.bids(actions, shape)
        observations, rewards, delivered, dropped = self._step_limited(bids)
        info = {"dropped": dropped.reshape(shape), "_dropped": self._all.copy()}
        if delivered is not None:
            info = {"delivered": delivered.reshape(shape), "_delivered": self._all.copy()} | info
        self.sensor_rewards = rewards.reshape(shape)
        totals = self.sensor_rewards.sum(axis=1)
        return (
            observations.reshape(shape[0], -1),
            totals,
            self._none.copy(),
            self._none.copy(),
            info,
        )


vector_env = Problem.make_vec  # Its name in released pickles.
