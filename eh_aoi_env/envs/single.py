"""The single-sensor Gymnasium environment. It runs in plain Python and starts without Numba."""

import struct
from collections import deque
from operator import itemgetter
from typing import TYPE_CHECKING, Any, Unpack

import gymnasium as gym
import numpy as np
from numpy import empty
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.dynamics import (
    DELIVERED,
    EMPTY,
    LOST,
    OUTCOME_NAMES,
    next_ages,
    next_energy,
    next_record,
    next_state,
    revised_aofbl,
    slot_cost,
)
from eh_aoi_env.engine import noise
from eh_aoi_env.engine.sample_path import NoiseStream, opening_level
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.definition import Defined
from eh_aoi_env.envs.signatures import SensorKeywords, spelled_out
from eh_aoi_env.observations import COLUMNS, Layout
from eh_aoi_env.rendering import HISTORY, Display, Moment
from eh_aoi_env.task import Task

if TYPE_CHECKING:
    from eh_aoi_env.engine.ages import AgeTally

_FLOAT32 = np.dtype(np.float32)
_pack_pbsi: Any = struct.Struct("5f").pack_into  # Twice as fast as `np.array` of a tuple.
_COMMANDS = {0: 0, 1: 1}  # Any number equal to 0 or 1 finds its key.
_KNOWN = ("request", "battery", "inferred", "age", "aofbl", "since_failure", "reported", "failures")


class SingleSensorEnv(Defined, gym.Env[NDArray[np.float32], Any]):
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

    | Keyword | Meaning |
    |---|---|
    | `energy` | `"bernoulli"`, `"poisson"`, `"markov"`, `"solar"`, `"trace"`, or your own process |
    | `energy_rate` | The mean harvest in a slot, before clipping at the capacity |
    | `energy_pmf` | Or any i.i.d. law: the chances of 0, 1, 2, … units |
    | `requests`, `request_prob` | `"iid"`, `"bursty"` or your own process; the chance that a user asks |
    | `channel`, `success_prob` | `"iid"`, `"gilbert-elliott"` or your own; the chance that a packet arrives |
    | `battery_capacity` | In units |
    | `max_age` | The age at which the cost stops growing |
    | `weight` | Multiplies the cost of the age |
    | `age_cost` | A list for ages 1 … `max_age`, a function, or `"power:2"`, `"exponential:0.1"`, `"logarithmic:1"`, `"deadline:15"` |
    | `command_cost` | The price of a command, whatever comes of it |
    | `update_energy` | The units that an update takes |
    | `num_users` | How many may ask in a slot |
    | `ranges` | Keywords that each reset draws and hides, as in `{"success_prob": [0.4, 0.9]}` |
    | `observation`, `time_of_day` | See above; whether to append the hour |
    | `render_mode` | `"rgb_array"`, `"ansi"` or `"human"` |
    | `energy_burst`, `energy_duty` | For `"markov"`: the mean length of an on spell, and their share of the slots |
    | `request_burst` | For `"bursty"`: the mean length of a run of requests |
    | `fade_length`, `fade_success_prob`, `clear_success_prob` | For `"gilbert-elliott"`: a fade's mean length, and the chances in and out of one |
    | `slot_seconds` | For `"solar"` and `"trace"`: the length of a slot |
    | `trace`, `trace_file` | Measured readings, or a file of them |
    | `trace_column`, `trace_unit`, `trace_gaps` | Which column to read, its unit, and how to fill gaps |
    | `trace_step_seconds`, `trace_start_seconds`, `trace_stamp`, `trace_utc_offset`, `trace_date_order` | The trace's clock, where it leaves that open |
    | `trace_span`, `trace_days` | The part of the trace to use, in fractions or in days |
    | `panel_area`, `panel_efficiency`, `joules_per_update` | Scale the trace physically, and not to `energy_rate` |
    """

    metadata = {"render_modes": accepted.RENDER_MODES, "render_fps": accepted.RENDER_FPS}  # noqa: RUF012

    @spelled_out()
    def __init__(
        self,
        render_mode: str | None = None,
        *,
        _task: Task | None = None,
        **keywords: Unpack[SensorKeywords],
    ) -> None:
        self._define(_task or Task.from_dict(keywords, network=False, also=("render_mode",)))
        self.render_mode = accepted.render_mode(render_mode)
        self.observation_space = self.task.observation_space()
        self.action_space = self.task.action_space()

        self._is_plain = self.task.layout == Layout() and render_mode != "human"
        known = [name for name in COLUMNS[self.task.layout.kind] if name in _KNOWN]
        self._pick = itemgetter(*map(_KNOWN.index, known))
        self._tally: AgeTally | None = None
        self._display = Display()
        self._history: deque[tuple[int, tuple[Any, ...]]] = deque(maxlen=HISTORY)
        self._beliefs = None
        if self.task.layout.levels:
            from eh_aoi_env.engine.belief import BeliefObserver

            self._beliefs = BeliefObserver(self.task.network, 1, self.task.layout)
        self._generator: np.random.Generator | None = None
        self._root = self._episode = 0
        self._tape: NoiseStream | None = None
        self._ahead: list[tuple[int, int, int, Any]] = []  # The coming slots' luck, last first.

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[NDArray[np.float32], dict[str, Any]]:
        """Start an episode. The seed fixes every request, harvest and channel outcome."""
        levels = accepted.starting_levels(options, self.task.network)
        seed = accepted.seed_of(seed)
        super().reset(seed=seed)
        if self.np_random is self._generator:
            self._episode += 1
        else:
            self._generator, self._episode = self.np_random, 0
            self._root = noise.root_key(
                int(self.np_random.integers(2**63)) if seed is None else seed
            )
        key = int(noise.sensor_keys([self._root], [self._episode], 1)[0, 0])
        level = opening_level(self.scenario, key) if levels is None else int(levels[0])

        self._tape = NoiseStream(self.scenario, key, key, self.task.layout.exogenous)
        drawn = self._tape.scenario  # The AoFBL keeps to the medians, or it would give rates away.
        own = self.scenario.constants._replace(weight=drawn.weight, command_cost=drawn.command_cost)
        self._constants = tuple(own)  # A plain tuple unpacks faster.
        self._tally = None
        self._refill()
        harvest, _, self._request, exogenous = self._ahead.pop()
        opening = level + own.update_energy
        self._last = next_state(opening, 0, 0, 0.0, 0, 1, harvest, 1, own)
        self._cost, self._overflow, self._outcomes = 0.0, 0, [0] * len(OUTCOME_NAMES)
        self._record = (0, 0)
        self._history.clear()
        self._history.append((0, self._last))
        return self._observe(exogenous, is_opening=True), {"delivered": False}

    def step(self, action: Any) -> tuple[NDArray[np.float32], float, bool, bool, dict[str, Any]]:
        """Play one slot."""
        try:
            command = _COMMANDS[action]
        except (KeyError, TypeError):  # An array, or no valid action.
            command = int(self.task.bids(action, ())[0])
        if not self._ahead:
            self._refill()

        harvest, channel_up, next_request, exogenous = self._ahead.pop()
        battery, inferred, age, aofbl, since_failure, _, _ = self._last
        sensor = self._constants
        # These are the lines of `next_state`, whose call would add a tenth to the step.
        battery, inferred, outcome, overflow, is_doubted = next_energy(
            battery, inferred, command, harvest, channel_up, sensor[0], sensor[6]
        )
        if is_doubted:
            aofbl = revised_aofbl(aofbl, age, sensor[3], sensor[4], sensor[5])
        age, aofbl, since_failure = next_ages(age, aofbl, since_failure, outcome)
        self._last = (battery, inferred, age, aofbl, since_failure, outcome, overflow)
        cost = slot_cost(age, self._request, command, sensor)
        if self.render_mode:
            self._history.append((self._request, self._last))
        self._request = next_request
        self._cost += cost
        self._outcomes[outcome] += 1
        if overflow:
            self._overflow += overflow
        if self._tally is not None:
            self._tally.log.append(outcome == DELIVERED)

        if self._is_plain:
            observation = empty(5, _FLOAT32)
            _pack_pbsi(observation, 0, next_request, inferred, age, aofbl, since_failure)
        else:
            observation = self._observe(exogenous)
        return observation, 0.0 - cost, False, False, {"delivered": outcome == DELIVERED}

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """The true battery, last outcome, drawn keywords and totals so far, or only `names`."""
        drawn = self._running().scenario
        wasted = self._outcomes[LOST] + self._outcomes[EMPTY]
        hidden = {
            "battery": self._last[0],
            "fate": self._last[5],
            "slots": sum(self._outcomes),
            "cost": self._cost,
            "commands": self._outcomes[DELIVERED] + wasted,
            "wasted": wasted,
            "overflow": self._overflow,
            "dropped": 0,
        }
        hidden |= {each.name: getattr(drawn, each.name) for each in self.scenario.ranges or ()}
        checks.keywords(dict.fromkeys(names), hidden, "hidden value")
        return {name: hidden[name] for name in names or hidden}

    def tally_ages(self) -> "AgeTally":
        """Count the ages of the slots from now until the next reset. `result()` gives them."""
        from eh_aoi_env.engine.ages import AgeTally

        self._running()
        self._tally = AgeTally(np.array([[self._last[2]]]))
        return self._tally

    def render(self) -> Any:
        """The last slots as a picture or as text, by `render_mode`."""
        self._running()
        moments = [
            Moment(battery, inferred, age, request, outcome)
            for request, (battery, inferred, age, _, _, outcome, _) in self._history
        ]
        return self._display.sensor(self.render_mode, self.scenario, moments)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._display.close()

    def _running(self) -> NoiseStream:
        if self._tape is None:
            raise gym.error.ResetNeeded("call reset first")
        return self._tape

    def _refill(self) -> None:
        block = self._running().next_block()
        if self._tally is not None:
            self._tally.count_log()
        columns = [column[::-1].astype(int).tolist() for column in block[:3]]
        exogenous = (
            block.exogenous.T[::-1].tolist() if len(block.exogenous) else [()] * len(columns[0])
        )
        self._ahead = list(zip(*columns, exogenous, strict=True))

    def _observe(self, exogenous: Any, is_opening: bool = False) -> NDArray[np.float32]:
        """Any layout's observation of the slot just played. Also draws the window."""
        battery, inferred, age, aofbl, since_failure, outcome, _ = self._last
        self._record = next_record(*self._record, outcome, inferred)
        values = self._pick(
            (self._request, battery, inferred, age, aofbl, since_failure, *self._record)
        )
        if self.render_mode == "human":
            self.render()
        if self._beliefs is not None:
            seen = np.array([(self._request, inferred, age, aofbl, since_failure)], _FLOAT32)
            return np.asarray(self._beliefs(seen, is_opening, exogenous or None)[0])
        return np.array((*values, *exogenous), _FLOAT32)
