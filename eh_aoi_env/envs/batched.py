"""What the environments that run on a batch have in common."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Observations
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.definition import Defined
from eh_aoi_env.problem import Problem
from eh_aoi_env.rendering import HISTORY, Display, Moment
from eh_aoi_env.rendering.display import Frame

if TYPE_CHECKING:
    from eh_aoi_env.engine.base_batch import LimitedStep


class Engine(Defined):
    """A mixin that owns the batch, its hidden state and its display."""

    def _build(self, task: Problem, copies: int, render_mode: str | None) -> None:
        self._define(task)
        self.render_mode = accepted.render_mode(render_mode)
        self._batch = task.make_batch(copies)
        self._display = Display()
        self.is_started = False
        self._histories: dict[int, tuple[int, deque[Moment]]] = {}

    def _require_reset(self) -> None:
        if not self.is_started:
            raise ResetNeeded("call reset first")

    def _start(self, copies: Ints, seeds: list[int | None], levels: Ints | None = None) -> None:
        """Reset these copies."""
        for listener in self._listeners:
            listener.ending(copies)
        self._batch.reset(copies, seeds, levels)
        self.is_started = True
        for listener in self._listeners:
            listener.begun(copies, levels)

    def _hidden(
        self, index: int | slice | tuple[slice, int], names: tuple[str, ...]
    ) -> dict[str, Any]:
        self._require_reset()
        checks.keywords(names, self._batch.hidden_names, "hidden value")
        self._disclose("hidden_state")
        return {name: self._batch.field(name)[index] for name in names or self._batch.hidden_names}

    def _read(self, name: str) -> NDArray[Any]:
        self._require_reset()
        return self._batch.field(name)

    def _episodes(self, copies: Ints) -> list[Episode]:
        return self._batch.episodes(copies)

    def _step_limited(self, bids: Floats) -> "LimitedStep":
        """Play one slot of the networks. See `BaseBatch.step_limited`."""
        result = self._batch.step_limited(bids, self.task.max_updates)
        for listener in self._listeners:
            listener.stepped(result[2])
        return result

    def _frame(self, copy: int) -> Frame:
        """Render one copy. A lone sensor's history grows only on the slots that are rendered."""
        self._require_reset()
        if self.render_mode != "human":
            self._disclose("render")
        if "state" in self._batch.hidden_names:
            return Display.states(self.render_mode, self._batch.field("state")[copy])
        fields = ("battery", "inferred", "age", "served", "fate")
        moments = list(map(Moment, *(self._batch.field(name)[copy].tolist() for name in fields)))
        if self.task.is_network:
            return self._display.network(self.render_mode, self.scenario, moments)
        slot = int(self._batch.elapsed()[copy])
        last, history = self._histories.get(copy, (-2, deque()))
        if slot != last:
            history = history if slot == last + 1 else deque(maxlen=HISTORY)
            history.append(moments[0])
            self._histories[copy] = (slot, history)
        return self._display.sensor(self.render_mode, self.scenario, list(history))


class OneNetwork(Engine):
    """The engine of the forms that hold a single network: the central one and PettingZoo's."""

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """As in `SingleSensorEnv`, with an array of one value per sensor under each name."""
        return self._hidden(0, names)

    def render(self) -> Any:
        """The last slot as a picture or as text, by `render_mode`."""
        return self._frame(0)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._display.close()

    def _restart(self, seed: int | None, levels: Ints | None) -> Observations:
        """Reset a batch of one network, and return a row of observations for each sensor."""
        self._start(np.zeros(1, dtype=np.int64), [seed], levels)
        if self.render_mode == "human":
            self._frame(0)
        return self._batch.observe()
