"""The single-sensor Gymnasium environment. It runs in plain Python and starts without Numba."""

import struct
from collections import deque
from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import gymnasium as gym
import numpy as np
from numpy import empty
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Ints, Observations
from eh_aoi_env.dynamics import (
    DELIVERED,
    EMPTY,
    LOST,
    OUTCOME_NAMES,
    Constants,
    Slot,
    SlotValues,
    next_record,
    run_slot,
)
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.sample_path import NoiseStream
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.definition import Defined, Info, read_problem
from eh_aoi_env.envs.signatures import SENSOR, keyword_table, spelled_out
from eh_aoi_env.moved import renamed
from eh_aoi_env.observations import COLUMNS, Layout
from eh_aoi_env.rendering import HISTORY, Display, Moment
from eh_aoi_env.task import Task

_FLOAT32 = np.dtype(np.float32)
_pack_pbsi: Callable[..., None] = struct.Struct("5f").pack_into  # Quicker than `np.array`.
_COMMANDS = {0: 0, 1: 1}  # Any number equal to 0 or 1 finds its key.
_KNOWN = ("request", *Slot._fields, "reported", "failures")
_BATTERY = Slot._fields.index("battery")
_ONLY = np.zeros(1, np.int64)  # The numbers of its sub-environments.


class SingleSensorEnv(Defined, gym.Env[Observations, Any]):
    """An edge node keeps one energy-harvesting sensor's reading fresh.

    ## Description

    In each slot users may request the reading. The node may command the sensor to send a new one,
    which takes `update_energy` units and arrives with probability `success_prob`. Then the slot's
    harvest is added. The node learns the battery level only from packets that arrive.

    ## Action

    `Discrete(2)`: 0 waits and 1 commands an update, with or without a request.

    ## Observation

    A float32 `Box` in natural units. With `observation="pbsi"` (partial battery state information):

    | Index | Value |
    |---|---|
    | 0 | The number of requests in this slot |
    | 1 | Inferred battery: the last reported level, less an update's energy for each failed command since |
    | 2 | Age of the cached reading, in slots, not clipped |
    | 3 | AoFBL: 0 until a command fails with too little inferred, then the expected battery in slots of harvesting |
    | 4 | Slots since the last failed command, or 0 if none since the last delivery |

    | `observation` | Values |
    |---|---|
    | `"raw"` | Requests, last reported battery, age, failed commands since then, slots since the last of them |
    | `"belief"` | Requests, age, the posterior of the battery, and that of any hidden modes |
    | `"nbsi"` | Requests, age |
    | `"ebsi"` | Requests, true battery, age |
    | `"state"` | As `"ebsi"`, then the modes of energy, requests and channel, and the fraction of a unit harvested |

    The info holds `delivered`. `hidden_state()` gives what the node cannot see.

    ## Reward

    Minus the slot's cost: `weight * requests * age_cost(min(new age, max_age))`, plus
    `command_cost` if there was a command.

    ## Start

    Just after a delivery whose reported level is uniform on 0 … capacity − `update_energy`.
    `reset(options={"battery": 7})` fixes that level.

    ## End

    Never terminates. `gym.make` truncates after 10,000 slots.

    ## Arguments

    `observation` is described above, and `time_of_day` appends the hour. `budget` states the most
    that the long-run share of slots with a command may be: it is not enforced, but the info gains
    `cost`, which is 1 in such a slot. `render_mode` is `"rgb_array"`, `"ansi"` or `"human"`.
    """  # noqa: E501

    metadata = {"render_modes": accepted.RENDER_MODES, "render_fps": accepted.RENDER_FPS}  # noqa: RUF012

    task: Task

    @spelled_out(SENSOR)
    def __init__(
        self, render_mode: str | None = None, *, _task: Task | None = None, **keywords: object
    ) -> None:
        self.render_mode = accepted.render_mode(render_mode)
        if "system" in keywords:
            raise ValueError("system is a keyword of EHAoI/System-v0")
        self._define(_task or read_problem(keywords, False, also=("render_mode",)))
        self.observation_space = self.task.observation_space()
        self.action_space = self.task.action_space()

        layout = self.task.layout
        self._is_plain = layout == Layout() and render_mode != "human" and not self.task.budget
        self._pick = _picker(layout)
        self._display = Display()
        self._history: deque[tuple[int, SlotValues]] = deque(maxlen=HISTORY)
        self._beliefs = None
        if layout.levels:
            from eh_aoi_env.engine.belief import BeliefObserver

            self._beliefs = BeliefObserver(self.task.network, 1, layout)
        self._root = self._episode = 0
        self._stream: NoiseStream | None = None
        self._ahead: list[tuple[int, int, int, Sequence[float]]] = []  # Noise, the next slot last.

    def __setstate__(self, state: dict[str, Any]) -> None:
        renamed(_tape="_stream", _fates="_outcomes")(self, state)
        self._pick = _picker(self.task.layout)
        if self._stream is not None and len(state["_last"]) < len(Slot._fields):  # It had no cost.
            history = deque(((n, (*last, 0.0)) for n, last in state["_history"]), HISTORY)
            constants, last = Constants(*state["_constants"]), (*state["_last"], 0.0)
            vars(self).update(_last=last, _constants=constants, _history=history)

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[Observations, Info]:
        """Start an episode. The seed fixes every request, harvest and channel outcome."""
        levels, seed = accepted.starting_levels(options, self.task), accepted.seed_of(seed)
        super().reset(seed=seed)
        for listener in self._listeners:
            listener.ending(_ONLY)
        seed = self._seed_after_reset(seed)
        following = (self._root, self._episode + 1)
        self._root, self._episode = following if seed is None else noise.Episode.of(seed)
        (key,) = noise.Episode(self._root, self._episode).keys(1)

        self._stream = NoiseStream(self.scenario, key, key, self.task.layout.exogenous)
        # Under `ranges` the AoFBL keeps to the medians, or it would give the rates away.
        drawn, sensor = self._stream.scenario, self.scenario.constants
        self._constants = sensor._replace(weight=drawn.weight, command_cost=drawn.command_cost)
        self._refill()

        # The episode opens with a sure delivery, which reports the starting level.
        choices = sensor.capacity - sensor.update_energy + 1
        (level,) = noise.starting_levels([key], choices) if levels is None else levels
        battery = int(level) + sensor.update_energy
        harvest, _, self._request, exogenous = self._ahead.pop()
        self._last = run_slot(battery, 0, 0, 0.0, 0, 0, 1, harvest, True, self._constants)
        self._cost, self._overflow, self._outcomes = 0.0, 0, [0] * len(OUTCOME_NAMES)
        self._record = (0, 0)
        self._history.clear()
        self._history.append((0, self._last))
        for listener in self._listeners:
            listener.begun(_ONLY, levels)
        return self._observe(exogenous, is_opening=True), self._info(False, 0)

    def step(self, action: Any) -> tuple[Observations, float, bool, bool, Info]:
        """Play one slot, with the `action` 0 or 1.

        Returns:
            The observation, shaped (values,), minus the cost, False twice, and the info.
        """
        try:
            command = _COMMANDS[action]
        except (KeyError, TypeError):  # An array, or no valid action.
            command = int(self.task.bids(action, ())[0])
        if not self._ahead:
            self._refill()

        harvest, channel_up, next_request, exogenous = self._ahead.pop()
        request, self._request = self._request, next_request
        battery, inferred, age, aofbl, since_failure, _, _, _ = self._last
        self._last = run_slot(
            battery,
            inferred,
            age,
            aofbl,
            since_failure,
            request,
            command,
            harvest,
            channel_up,
            self._constants,
        )
        _, inferred, age, aofbl, since_failure, outcome, overflow, cost = self._last
        delivered = outcome == DELIVERED
        self._cost += cost
        self._overflow += overflow
        self._outcomes[outcome] += 1
        for listener in self._listeners:
            listener.stepped(delivered)
        if self.render_mode:
            self._history.append((request, self._last))

        if not self._is_plain:
            info = self._info(delivered, command)
            return self._observe(exogenous), 0.0 - cost, False, False, info
        seen = empty(5, _FLOAT32)
        _pack_pbsi(seen, 0, next_request, inferred, age, aofbl, since_failure)
        return seen, 0.0 - cost, False, False, {"delivered": delivered}

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """What the edge node cannot see. Reading it marks a score as privileged.

        Args:
            names: The values wanted. By default all of them.

        Returns:
            The true `battery`, the last command's outcome as `fate`, the keywords that `ranges`
            drew, and the episode's `slots`, `cost`, `commands`, `wasted`, `overflow` and `dropped`.
        """
        if names == ("battery",) and self._stream:  # Reward shaping asks for it in every step.
            hidden: dict[str, float] = {"battery": self._last[_BATTERY]}
        else:
            hidden = self._hidden()
            checks.keywords(names, hidden, "hidden value")
            hidden = {name: hidden[name] for name in names or hidden}
        self._disclose("hidden_state")
        return hidden

    def render(self) -> Any:
        """The last slots as a picture or as text, by `render_mode`."""
        self._running()
        if self.render_mode != "human":
            self._disclose("render")
        slots = ((request, Slot(*values)) for request, values in self._history)
        moments = [Moment(s.battery, s.inferred, s.age, request, s.outcome) for request, s in slots]
        return self._display.sensor(self.render_mode, self.scenario, moments)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._display.close()

    @property
    def is_started(self) -> bool:
        """Whether it has been reset."""
        return self._stream is not None

    def _hidden(self) -> dict[str, float]:
        drawn, last, outcomes = self._running().scenario, Slot(*self._last), self._outcomes
        hidden = {
            "battery": last.battery,
            "fate": last.outcome,
            "slots": sum(outcomes),
            "cost": self._cost,
            "commands": outcomes[DELIVERED] + outcomes[LOST] + outcomes[EMPTY],
            "wasted": outcomes[LOST] + outcomes[EMPTY],
            "overflow": self._overflow,
            "dropped": 0,
        }
        return hidden | {
            each.name: getattr(drawn, each.name) for each in self.scenario.ranges or ()
        }

    def _read(self, name: str) -> NDArray[Any]:
        return np.array([[(self._hidden() | {"age": Slot(*self._last).age})[name]]])

    def _episodes(self, copies: Ints) -> list[noise.Episode]:
        return [noise.Episode(self._root, self._episode)]

    def _running(self) -> NoiseStream:
        if self._stream is None:
            raise gym.error.ResetNeeded("call reset first")
        return self._stream

    def _refill(self) -> None:
        block = self._running().next_block()
        columns = [column[::-1].astype(np.int64).tolist() for column in block[:3]]
        shown = block.exogenous.T[::-1].tolist() if len(block.exogenous) else [()] * len(columns[0])
        self._ahead = list(zip(*columns, shown, strict=True))

    def _info(self, delivered: bool, command: int) -> Info:
        if self.task.budget:
            return {"delivered": delivered, "cost": float(command)}
        return {"delivered": delivered}

    def _observe(self, exogenous: Sequence[float], is_opening: bool = False) -> Observations:
        """Any layout's observation of the slot just played. Also draws the window."""
        slot = Slot(*self._last)
        self._record = next_record(*self._record, slot.outcome, slot.inferred)
        values = self._pick((self._request, *slot, *self._record))
        if self.render_mode == "human":
            self.render()
        if self._beliefs is not None:
            seen = np.array([values], _FLOAT32)
            return np.asarray(self._beliefs(seen, is_opening, exogenous or None)[0])
        return np.array((*values, *exogenous), _FLOAT32)


def _picker(layout: Layout) -> "itemgetter[Any]":
    """Takes a layout's columns from the `_KNOWN` values. A belief is worked out from the pBSI."""
    names = COLUMNS["pbsi" if layout.levels else layout.kind]
    return itemgetter(*(_KNOWN.index(name) for name in names if name not in layout.exogenous))


SingleSensorEnv.__doc__ = (SingleSensorEnv.__doc__ or "").rstrip() + "\n\n" + keyword_table("    ")
