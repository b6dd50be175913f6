"""One system as a Gymnasium environment."""

from typing import Any

import numpy as np

from eh_aoi_env.arrays import Observations
from eh_aoi_env.envs.central import NetworkEnv
from eh_aoi_env.envs.definition import Info, read_problem
from eh_aoi_env.problem import Problem


class SystemEnv(NetworkEnv):
    """A `System` of your own, or one of the shipped models.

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

    def __init__(
        self,
        system: object = None,
        render_mode: str | None = None,
        *,
        _task: Problem | None = None,
        **keywords: object,
    ) -> None:
        task = _task or read_problem({"system": system, **keywords}, False, ("render_mode",))
        super().__init__(render_mode, _task=task)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Start an episode. The seed fixes all that is drawn in it."""
        return super().reset(seed=seed, options=options)[0], self._info(0)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, Info]:
        """Play one slot, with an `action` below `num_actions`. The result is as for a sensor."""
        self._require_reset()
        is_plain = type(action) in (int, np.int64) and 0 <= action < self.task.num_actions
        actions = [action] if is_plain else self.task.bids(action, ())
        observations, rewards, _ = self._batch.step(np.array(actions, np.int64))
        for listener in self._listeners:
            listener.stepped(None)
        if self.render_mode == "human":
            self.render()
        return observations[0], float(rewards[0]), False, False, self._info(actions[0])

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """The whole `state` and the episode's totals, or only `names`. It marks a score."""
        return {name: values.item() for name, values in self._hidden(0, names).items()}

    def _info(self, action: float) -> Info:
        return {"cost": float(action > 0)} if self.task.budget else {}
