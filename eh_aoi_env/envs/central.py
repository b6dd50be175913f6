"""The network as one Gymnasium agent."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.arrays import Observations
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.batched import OneNetwork
from eh_aoi_env.envs.definition import Info, read_problem
from eh_aoi_env.envs.signatures import NETWORK, spelled_out
from eh_aoi_env.problem import Problem


class NetworkEnv(OneNetwork, gym.Env[Observations, Any]):
    """An edge node keeps many sensors fresh, with at most `max_updates` commands in a slot.

    ## Action

    | `action` | Space | Beyond the limit |
    |---|---|---|
    | `"binary"` | `MultiBinary(num_sensors)` | Commands are dropped uniformly at random |
    | `"discrete"` | `MultiDiscrete`, which RLlib takes | The same |
    | `"priority"` | A `Box` of bids | The highest positive bids win, and a lottery settles ties |

    A dropped command costs nothing, and is no failure in the observation.

    ## Observation

    The single-sensor observations (see `SingleSensorEnv`), one after the other in a flat `Box`.
    The info holds the boolean arrays `delivered` and `dropped`.

    ## Reward

    Minus the sum of the sensors' costs.

    ## Start and end

    As for a single sensor. The reset option "battery" takes one level or a list.

    ## Arguments

    | Keyword | Meaning |
    |---|---|
    | `num_sensors` | The size of the network |
    | `max_updates` | The commands that take effect in a slot |
    | `action` | See above |
    | `success_prob` | By default 1 for a third of the sensors, 0.7 for a third, and then 0.4 |

    The rest are those of `SingleSensorEnv`. All but `observation`, `time_of_day` and `render_mode`
    take one value, or a list of `num_sensors`.
    """

    metadata = {"render_modes": accepted.RENDER_MODES, "render_fps": accepted.RENDER_FPS}  # noqa: RUF012

    @spelled_out(NETWORK)
    def __init__(
        self, render_mode: str | None = None, *, _task: Problem | None = None, **keywords: object
    ) -> None:
        task = _task or read_problem(keywords, True, also=("render_mode",))
        self._build(task, 1, render_mode)
        self.observation_space = self.task.observation_space()
        self.action_space = self.task.action_space()

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Start an episode. The seed fixes every request, harvest and channel outcome."""
        levels, seed = accepted.starting_levels(options, self.task), accepted.seed_of(seed)
        super().reset(seed=seed)
        observations = self._restart(self._seed_after_reset(seed), levels)
        names = (*self._batch.info_names, "dropped")
        return observations.ravel(), {name: np.zeros(self._batch.size, np.bool_) for name in names}

    def step(self, action: ArrayLike) -> tuple[Observations, float, bool, bool, Info]:
        """Play one slot, with an `action` shaped (sensors,).

        Returns:
            The observation, shaped (sensors × values,), minus the cost, False twice, and the info.
        """
        self._require_reset()
        bids = self.task.bids(action, (self._batch.size,))
        observations, rewards, delivered, dropped = self._step_limited(bids)
        if self.render_mode == "human":
            self.render()
        info = ({} if delivered is None else {"delivered": delivered}) | {"dropped": dropped}
        return observations.ravel(), float(rewards.sum()), False, False, info
