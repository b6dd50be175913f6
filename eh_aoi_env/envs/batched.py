"""What the environments that run on a `Batch` have in common."""

from collections import deque
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.envs import options as accepted
from eh_aoi_env.envs.definition import Defined
from eh_aoi_env.rendering import HISTORY, Display, Moment
from eh_aoi_env.task import Task

if TYPE_CHECKING:
    from eh_aoi_env.engine.ages import AgeTally

_HIDDEN = ("battery", "fate", "cost", "commands", "wasted", "overflow", "dropped", "slots")


class Engine(Defined):
    """A mixin that owns the batch, its hidden state and its display."""

    def _build(self, task: Task, copies: int, render_mode: str | None) -> None:
        from eh_aoi_env.engine.batch import Batch  # Numba loads only when it is needed.

        self._define(task)
        self.render_mode = accepted.render_mode(render_mode)
        self._batch = Batch(task.network, copies, task.layout)
        self._display = Display()
        self.is_started = False
        self._histories: dict[int, tuple[int, deque[Moment]]] = {}

    def tally_ages(self, copies: int | None = None) -> "AgeTally":
        """Count the ages of the slots from now until the next reset. `result()` gives them.

        A vector environment can count its first `copies` only.
        """
        from eh_aoi_env.engine.ages import AgeTally

        self._require_reset()
        self._batch.tally = AgeTally(self._batch.field("age")[:copies])
        return self._batch.tally

    def _require_reset(self) -> None:
        if not self.is_started:
            raise ResetNeeded("call reset first")

    def _hidden(self, index: Any, names: tuple[str, ...]) -> dict[str, Any]:
        self._require_reset()
        batch, hidden = self._batch, {}
        values: NDArray[Any]
        for name in names or (*_HIDDEN, *batch.drawn):
            if name in batch.drawn:
                values = batch.drawn[name].copy()
            elif name == "slots":
                values = batch.elapsed()[:, None].repeat(batch.size, axis=1)
            else:
                values = batch.field(
                    checks.choice("hidden value", name, _HIDDEN).replace("fate", "outcome")
                )
            hidden[name] = values[index]
        return hidden

    def _frame(self, copy: int) -> Any:
        """Render one copy. A lone sensor's history grows only on the slots that are rendered."""
        self._require_reset()
        fields = ("battery", "inferred", "age", "served", "outcome")
        moments = list(map(Moment, *(self._batch.field(name)[copy].tolist() for name in fields)))
        if self.task.is_network:
            return self._display.network(self.render_mode, self._batch.network, moments)
        slot = int(self._batch.elapsed()[copy])
        last, history = self._histories.get(copy, (-2, deque()))
        if slot != last:
            history = history if slot == last + 1 else deque(maxlen=HISTORY)
            history.append(moments[0])
            self._histories[copy] = (slot, history)
        return self._display.sensor(self.render_mode, self._batch.network.sensors[0], list(history))


class OneNetwork(Engine):
    """The engine of the forms that hold a single network: the central one and PettingZoo's."""

    def hidden_state(self, *names: str) -> dict[str, Any]:
        """Each sensor's true battery, last outcome, drawn keywords and totals, or only `names`."""
        return self._hidden(0, names)

    def render(self) -> Any:
        """The last slot as a picture or as text, by `render_mode`."""
        return self._frame(0)

    def close(self) -> None:
        """Close the window, if one is open."""
        self._display.close()

    def _restart(self, seed: Any, options: dict[str, Any] | None) -> NDArray[np.float32]:
        """Reset a batch of one network, and return a row of observations for each sensor."""
        levels = accepted.starting_levels(options, self._batch.network)
        self._batch.reset(np.zeros(1, dtype=np.int64), [accepted.seed_of(seed)], levels)
        self.is_started = True
        if self.render_mode == "human":
            self._frame(0)
        return self._batch.observe()
