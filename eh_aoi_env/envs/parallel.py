"""The network as PettingZoo environments, with one agent per sensor."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Unpack

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import NDArray
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from eh_aoi_env import checks
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.batched import OneNetwork
from eh_aoi_env.envs.signatures import AgentKeywords, NetworkKeywords, spelled_out
from eh_aoi_env.observations import box
from eh_aoi_env.task import EPISODE_SLOTS, Task

ByAgent = dict[str, Any]
_INFOS = [{"delivered": code == 1, "dropped": code == 2} for code in range(3)]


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

    @spelled_out()
    def __init__(
        self,
        reward: str = "own",
        max_cycles: int = EPISODE_SLOTS,
        render_mode: str | None = None,
        **keywords: Unpack[NetworkKeywords],
    ) -> None:
        task = Task.from_dict(keywords, network=True, also=("reward", "max_cycles", "render_mode"))
        self._shares_reward = checks.choice("reward", reward, ("own", "team")) == "team"
        self.max_cycles = checks.whole("max_cycles", max_cycles)
        self._build(task, 1, render_mode)

        network = task.network
        self.possible_agents = list(task.agents)
        self.agents: list[str] = []
        self.observation_spaces: dict[str, Space[Any]] = {}
        self.action_spaces: dict[str, Space[Any]] = {}
        highs = task.layout.highs(network)
        capacities = [sensor.battery_capacity for sensor in network.sensors]
        self.state_space = box(np.append(np.tile(highs, len(network)), capacities).astype("f4"))
        self._all_false: ByAgent = dict.fromkeys(self.possible_agents, False)
        for agent in self.possible_agents:
            self.observation_spaces[agent] = box(highs)
            bids = task.action == "priority"
            self.action_spaces[agent] = Box(-1.0, 1.0, shape=(1,)) if bids else Discrete(2)

    def observation_space(self, agent: str) -> Space[Any]:
        """The agent's observation space: the same object on every call."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        """The agent's action space: the same object on every call."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start an episode. The seed fixes every request, harvest and channel outcome."""
        observations = self._restart(seed, options)
        self.agents = list(self.possible_agents)
        self._cycles = 0
        infos = {agent: _INFOS[0].copy() for agent in self.agents}
        return dict(zip(self.agents, observations, strict=True)), infos

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Play one slot, given an action for every agent."""
        if not self.agents:
            raise ResetNeeded("no episode is running: call reset")
        agents = self.possible_agents
        observations, rewards, delivered, dropped = self._batch.step_limited(self._bids(actions))
        self._cycles += 1
        truncations = self._all_false.copy()
        if self._cycles >= self.max_cycles:
            truncations, self.agents = dict.fromkeys(agents, True), []
        if self._shares_reward:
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
        outcomes = map(_INFOS.__getitem__, (delivered + 2 * dropped).tolist())
        infos.update(zip(agents, map(dict.copy, outcomes), strict=True))
        return by_agent, reward_of, self._all_false.copy(), truncations, infos

    def state(self) -> NDArray[np.float32]:
        """For a centralised critic: every agent's observation, then every true battery."""
        self._require_reset()
        return np.append(self._batch.observe(), self._batch.field("battery")).astype(np.float32)

    def _bids(self, actions: Mapping[str, Any]) -> NDArray[np.float64]:
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict by agent, got {checks.shown(actions)}")
        if len(actions) > len(self.possible_agents):
            checks.keywords(actions, self.possible_agents, "agent")
        try:
            listed = list(map(actions.__getitem__, self.possible_agents))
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

    def step(self, action: Any) -> None:
        """Take the selected agent's action. A bad one is refused now, not at the slot's end."""
        if not self.truncations[self.agent_selection]:
            is_boxed = self.env.task.action == "priority" and np.shape(action) == (1,)
            action = self.env.task.bids(action, (1,) if is_boxed else ())[0]
        super().step(action)


@spelled_out(reward="own", max_cycles=EPISODE_SLOTS)
def parallel_env(**keywords: Unpack[AgentKeywords]) -> NetworkParallelEnv:
    """The network as a PettingZoo parallel environment. See `NetworkParallelEnv`."""
    return NetworkParallelEnv(**keywords)


@spelled_out(reward="own", max_cycles=EPISODE_SLOTS)
def env(**keywords: Unpack[AgentKeywords]) -> NetworkAECEnv:
    """The network as a PettingZoo AEC environment. See `NetworkParallelEnv`."""
    return NetworkAECEnv(NetworkParallelEnv(**keywords))
