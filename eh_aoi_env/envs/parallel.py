"""The network as PettingZoo environments, with one agent per sensor."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Space
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Observations
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.batched import OneNetwork
from eh_aoi_env.envs.definition import Info, read_problem
from eh_aoi_env.envs.signatures import NETWORK, spelled_out
from eh_aoi_env.moved import renamed
from eh_aoi_env.problem import EPISODE_SLOTS, Problem

ByAgent = dict[str, Any]
# The infos, numbered by their flags: without `delivered` for systems, and with it.
_INFOS = (
    [{"dropped": code == 1} for code in range(2)],
    [{"delivered": code == 2, "dropped": code == 1} for code in range(3)],
)
_KEYWORDS = {"reward": "own", "max_cycles": EPISODE_SLOTS, "render_mode": None} | NETWORK


class NetworkParallelEnv(OneNetwork, ParallelEnv):  # type: ignore[misc]
    """The agents `sensor_0`, `sensor_1`, … each decide whether their own sensor is commanded.

    ## Action

    `Discrete(2)`, or with `action="priority"` a `Box` of one bid. The limit on commands works as
    in `NetworkEnv`.

    ## Observation

    The agent's own sensor, as in `SingleSensorEnv`. Its info holds `delivered` and `dropped`.
    `state()` gives a centralised critic every observation and every true battery.

    ## Arguments

    | Keyword | Meaning |
    |---|---|
    | `reward` | `"own"` is minus the sensor's cost, and `"team"` is minus the network's |
    | `max_cycles` | The slots after which every agent is truncated |

    The rest are those of `NetworkEnv`.
    """

    metadata = {  # noqa: RUF012
        "name": "eh_aoi_network_v0",
        "render_modes": accepted.RENDER_MODES,
        "render_fps": accepted.RENDER_FPS,
        "is_parallelizable": True,
    }

    __setstate__ = renamed(_shares_reward="shares_reward")

    @spelled_out(NETWORK)
    def __init__(
        self,
        reward: str = "own",
        max_cycles: int = EPISODE_SLOTS,
        render_mode: str | None = None,
        *,
        _task: Problem | None = None,
        **keywords: object,
    ) -> None:
        accepted.refuse_dict(reward)
        task = _task or read_problem(keywords, True, also=("reward", "max_cycles", "render_mode"))
        self.shares_reward = checks.choice("reward", reward, ("own", "team")) == "team"
        self.max_cycles = checks.whole("max_cycles", max_cycles)
        self._build(task, 1, render_mode)

        self.possible_agents = list(task.agents)
        self.agents: list[str] = []
        own, seen = task.sensor_observation_space(), task.observation_space()
        hidden = task.hidden_state_space()
        self.observation_spaces = {agent: Box(own.low, own.high) for agent in task.agents}
        self.action_spaces = {agent: task.sensor_action_space() for agent in task.agents}
        self.state_space = Box(np.append(seen.low, hidden.low), np.append(seen.high, hidden.high))
        self._all_false: ByAgent = dict.fromkeys(self.possible_agents, False)

    def observation_space(self, agent: str) -> Space[Any]:
        """The agent's observation space: the same object on every call."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        """The agent's action space: the same object on every call."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: Info | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start an episode. The seed fixes every request, harvest and channel outcome."""
        levels = accepted.starting_levels(options, self.task)
        observations = self._restart(accepted.seed_of(seed), levels)
        self.agents = list(self.possible_agents)
        self._cycles = 0
        infos = {agent: _INFOS[len(self._batch.info_names)][0].copy() for agent in self.agents}
        return dict(zip(self.agents, observations, strict=True)), infos

    def step(
        self, actions: Mapping[str, ArrayLike]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Play one slot, given `actions` by agent. Each of the five results is by agent too."""
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset")
        agents = self.possible_agents
        observations, rewards, delivered, dropped = self._step_limited(self.bids_of(actions))
        self._cycles += 1
        truncations = self._all_false.copy()
        if self._cycles >= self.max_cycles:
            truncations, self.agents = dict.fromkeys(agents, True), []
        if self.shares_reward:
            rewards[:] = rewards.sum()
        if self.render_mode == "human":
            self.render()
        by_agent, reward_of, infos = (
            self._all_false.copy(),
            self._all_false.copy(),
            self._all_false.copy(),
        )
        by_agent.update(zip(agents, observations, strict=True))  # Faster than growing new dicts.
        reward_of.update(zip(agents, rewards.tolist(), strict=True))
        codes = dropped if delivered is None else dropped + 2 * delivered
        outcomes = map(_INFOS[delivered is not None].__getitem__, codes.tolist())
        infos.update(zip(agents, map(dict.copy, outcomes), strict=True))
        return by_agent, reward_of, self._all_false.copy(), truncations, infos

    def state(self) -> Observations:
        """For a centralised critic: every agent's observation, then every true battery."""
        self._require_reset()
        self._disclose("state")
        return np.append(self._batch.observe(), self._batch.critic_values()).astype(np.float32)

    def bids_of(self, actions: Mapping[str, ArrayLike]) -> Floats:
        """The agents' actions, checked, in the order of the sensors."""
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict by agent, got {checks.shown(actions)}")
        if len(actions) > len(self.possible_agents):
            checks.keywords(actions, self.possible_agents, "agent")
        try:
            listed: list[Any] = list(map(actions.__getitem__, self.possible_agents))
        except KeyError as missing:
            raise ValueError(f"no action for {missing}") from None
        if self.task.action == "priority":  # A bid is a number, or an array of one.
            listed = [bid[0] if np.shape(bid) == (1,) else bid for bid in listed]
        else:
            with suppress(TypeError, ValueError):  # Integers, the usual case, convert far faster.
                packed = bytes(listed)
                if not packed.strip(b"\0\1"):
                    return np.frombuffer(packed, np.uint8).astype(np.float64)
        return self.task.bids(listed, (len(listed),))


class NetworkAECEnv(parallel_to_aec_wrapper):  # type: ignore[misc]
    """The agent-by-agent form. The slot is played when the last sensor has acted."""

    @property
    def max_cycles(self) -> int:
        """The slots after which every agent is truncated."""
        return int(self.env.max_cycles)

    @max_cycles.setter
    def max_cycles(self, slots: int) -> None:
        self.env.max_cycles = slots

    def step(self, action: ArrayLike) -> None:
        """Take the selected agent's action. A bad one is refused now, not at the slot's end."""
        if not self.env.unwrapped.is_started:
            raise ResetNeeded("call reset first")
        if not self.truncations[self.agent_selection]:
            is_boxed = self.env.unwrapped.task.action == "priority" and np.shape(action) == (1,)
            action = self.env.unwrapped.task.bids(action, (1,) if is_boxed else ())[0]
        super().step(action)


@spelled_out(_KEYWORDS)
def parallel_env(**keywords: Any) -> NetworkParallelEnv:
    """The network as a PettingZoo parallel environment, with one agent for each sensor.

    It takes the keywords of `NetworkParallelEnv`.
    """
    return NetworkParallelEnv(**keywords)


@spelled_out(_KEYWORDS)
def env(**keywords: Any) -> NetworkAECEnv:
    """The network as a PettingZoo AEC environment, whose agents act in turn.

    It takes the keywords of `NetworkParallelEnv`.
    """
    return NetworkAECEnv(NetworkParallelEnv(**keywords))
