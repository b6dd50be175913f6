"""The native vector environments behind `gym.make_vec`.

Environment i equals the scalar one seeded with `seed + i`, step for step, and resets behave as in
Gymnasium's `SyncVectorEnv`.
"""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.batched import Engine
from eh_aoi_env.envs.signatures import NetworkKeywords, SensorKeywords, spelled_out
from eh_aoi_env.task import EPISODE_SLOTS, Task

Info = dict[str, Any]
Step = tuple[NDArray[np.float32], NDArray[np.float64], NDArray[np.bool_], NDArray[np.bool_], Info]
_OWN_KEYWORDS = ("num_envs", "max_episode_steps", "autoreset_mode", "render_mode")
_UNLIMITED = 2**62


class NativeVectorEnv(Engine, VectorEnv[Any, Any, Any]):
    """Time limits and resets. Between two such events a step only counts down."""

    metadata = {  # noqa: RUF012
        "render_modes": accepted.RENDER_MODES,
        "render_fps": accepted.RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }

    def __init__(
        self,
        task: Task,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        render_mode: str | None,
    ) -> None:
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
        self._shape = (self.num_envs, len(task.network)) if task.is_network else (self.num_envs,)
        self._none = np.zeros(self.num_envs, dtype=np.bool_)
        self._all = np.ones(self.num_envs, dtype=np.bool_)
        self.awaiting_reset = self._none.copy()  # Truncated, and not yet reset.
        # By (environment, sensor): a network's last rewards, and how the last episode finished.
        self.sensor_rewards = np.zeros((self.num_envs, len(task.network)))
        self.finished = {name: np.zeros_like(self.sensor_rewards) for name in ("cost", "battery")}
        self._quiet_steps = 0  # Steps that surely bring no truncation, reset or drawing.

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[NDArray[np.float32], Info]:
        """Reset every environment, or those in the option "reset_mask"."""
        seeds = self._seeds(seed)
        mask = self._reset_mask(options)
        levels = accepted.starting_levels(options, self._batch.network)
        if seeds[0] is not None:
            super().reset(seed=seeds[0])
        copies = np.flatnonzero(mask)
        self._batch.reset(copies, [seeds[copy] for copy in copies], levels)
        self.is_started = True
        self.awaiting_reset[mask] = False
        self._plan()
        keys = ("delivered", "dropped") if self.task.is_network else ("delivered",)
        info: Info = {}
        for key in keys:
            info |= {key: np.zeros(self._shape, dtype=np.bool_), f"_{key}": mask.copy()}
        return self._observe(), info

    def step(self, actions: Any) -> Step:
        """Play one slot in every environment."""
        if self._quiet_steps:
            result = self._play(actions)
            self._quiet_steps -= 1
            return result
        return self._eventful_step(actions)

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """Batteries, fates, drawn keywords and totals, or only `names`, shaped like the actions."""
        return self._hidden(np.s_[:] if self.task.is_network else np.s_[:, 0], names)

    def render(self) -> tuple[Any, ...]:
        """One frame for each environment."""
        return tuple(self._frame(copy) for copy in range(self.num_envs))

    def close_extras(self, **kwargs: Any) -> None:
        """Close the window, if one is open."""
        self._display.close()

    def _play(self, actions: Any) -> Step:
        raise NotImplementedError

    def _eventful_step(self, actions: Any) -> Step:
        self._require_reset()
        if self.autoreset_mode is AutoresetMode.DISABLED and self.awaiting_reset.any():
            raise ResetNeeded("autoreset is disabled: reset the truncated environments first")
        observations, rewards, terminated, _, info = self._play(actions)
        restart = self.awaiting_reset
        truncated = (self._batch.elapsed() >= self.max_episode_steps) & ~restart
        self.awaiting_reset = truncated.copy()
        for name, values in self.finished.items():
            values[truncated] = self._batch.field(name)[truncated]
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
            self._batch.reset(np.flatnonzero(restart))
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

    def _observe(self) -> NDArray[np.float32]:
        return self._batch.observe().reshape(self.num_envs, -1)

    def _seeds(self, seed: Any) -> list[int | None]:
        if np.ndim(seed) == 0:
            first = accepted.seed_of(seed)
            return [None if first is None else first + copy for copy in range(self.num_envs)]
        if len(seed) != self.num_envs:
            raise ValueError(f"seed lists {len(seed)} values, but num_envs is {self.num_envs}")
        return [accepted.seed_of(each) for each in seed]

    def _reset_mask(self, options: Info | None) -> NDArray[np.bool_]:
        mask = np.asarray((options or {}).get("reset_mask", self._all))
        if mask.dtype != np.bool_ or mask.shape != (self.num_envs,) or not mask.any():
            raise ValueError(f"reset_mask must be {self.num_envs} booleans, at least one true")
        if not (self.is_started or mask.all()):
            raise ResetNeeded("the first reset must cover every environment")
        return mask


class SingleSensorVectorEnv(NativeVectorEnv):
    """`num_envs` copies of `SingleSensorEnv`, stepped by one compiled call.

    Environment i equals the scalar one seeded with `seed + i`.

    | Keyword | Meaning |
    |---|---|
    | `num_envs` | The number of copies |
    | `max_episode_steps` | The slots after which a copy is truncated, or `None` |
    | `autoreset_mode` | `"NextStep"`, `"SameStep"` or `"Disabled"`, as in `SyncVectorEnv` |

    The rest are those of `SingleSensorEnv`.
    """

    @spelled_out()
    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        _task: Task | None = None,
        **keywords: Unpack[SensorKeywords],
    ) -> None:
        task = _task or Task.from_dict(keywords, network=False, also=_OWN_KEYWORDS)
        super().__init__(task, num_envs, max_episode_steps, autoreset_mode, render_mode)

    def _play(self, actions: Any) -> Step:
        if (
            type(actions) is np.ndarray
            and actions.shape == self._shape
            and actions.dtype.kind in "bi"
        ):
            commands = np.ascontiguousarray(actions, np.int64)  # The batch checks their values.
        else:
            commands = self.task.bids(actions, self._shape).astype(np.int64)
        observations, rewards, delivered = self._batch.step(commands)
        info = {"delivered": delivered, "_delivered": self._all.copy()}
        return observations, rewards, self._none.copy(), self._none.copy(), info


class NetworkVectorEnv(NativeVectorEnv):
    """`num_envs` copies of `NetworkEnv`, stepped together.

    It takes the keywords of `NetworkEnv`, and the first three of `SingleSensorVectorEnv`.
    """

    @spelled_out()
    def __init__(
        self,
        num_envs: int = 1,
        max_episode_steps: int | None = EPISODE_SLOTS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        *,
        _task: Task | None = None,
        **keywords: Unpack[NetworkKeywords],
    ) -> None:
        task = _task or Task.from_dict(keywords, network=True, also=_OWN_KEYWORDS)
        super().__init__(task, num_envs, max_episode_steps, autoreset_mode, render_mode)

    def _play(self, actions: Any) -> Step:
        shape = self._shape
        bids = self.task.bids(actions, shape)
        observations, rewards, delivered, dropped = self._batch.step_limited(bids)
        info = {"delivered": delivered.reshape(shape), "_delivered": self._all.copy()}
        info |= {"dropped": dropped.reshape(shape), "_dropped": self._all.copy()}
        self.sensor_rewards = rewards.reshape(shape)
        totals = self.sensor_rewards.sum(axis=1)
        return (
            observations.reshape(shape[0], -1),
            totals,
            self._none.copy(),
            self._none.copy(),
            info,
        )


def vector_env(task: Task, num_envs: int, **options: Any) -> NativeVectorEnv:
    """The native vector form of `task`."""
    form = NetworkVectorEnv if task.is_network else SingleSensorVectorEnv
    return form(num_envs, _task=task, **options)
