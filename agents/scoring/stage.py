"""Environments that are stepped together for one agent, with a meter at each innermost one."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker

from eh_aoi_env.agents.scoring.calling import plain
from eh_aoi_env.agents.scoring.compat.copying import prepare_for_long_run
from eh_aoi_env.agents.scoring.fitting import Fit
from eh_aoi_env.agents.scoring.forms import Form, form_of
from eh_aoi_env.agents.scoring.meter import Meter
from eh_aoi_env.agents.scoring.setups import Layer, layers_of
from eh_aoi_env.agents.scoring.wrapper_roles import Role

_CHECKERS = (OrderEnforcing, PassiveEnvChecker)
_ONE_SENSOR = (
    "; a policy for one sensor needs shared=True, or an attribute observation_space that holds one "
    "sensor's"
)
_SCALARS = frozenset((int, bool, np.int64, np.bool_))


class Stage:
    """Copies, or stock environments, as `fit`'s agent meets them. `exits` takes the meters off."""

    def __init__(self, fit: Fit, tops: Sequence[Layer], exits: ExitStack) -> None:
        self._fit, self._exits, self.tops = fit, exits, list(tops)
        for top in tops:
            prepare_for_long_run(top)
        self.forms = [form_of(top.env) for top in tops]
        self.lanes = sum(top.lanes for top in tops)
        self.findings: set[str] = set()
        self._meters: dict[int, Meter] = {}
        self.meters = self._metered()
        for layer in [layer for top in tops for layer in top][::-1]:
            if layer.is_known and type(layer.env) in _CHECKERS:  # Skipping them pays for the meter.
                layer.state["step"] = layer.inner[0].env.step

        self._shape = tops[0].space("action").shape
        self._form_rows = sum(form.rows for form in self.forms)
        self._rows = self.lanes * (len(fit.task.network) if fit.per_sensor else 1)
        self._outer: Any = None  # What the outermost layers show.

    def _metered(self) -> list[Meter]:
        cores = [core for top in self.tops for core in top.cores]
        shown = self._fit.shown if self._fit.tops else None
        for core in cores:
            if id(core.env) not in self._meters:
                meter = self._meters[id(core.env)] = Meter(core.env, core.is_known, shown)
                if self._fit.tops:  # Nobody else can reach a stock environment of our making.
                    meter.findings = self.findings
                    self._exits.enter_context(meter.watching())
        return [self._meters[id(core.env)] for core in cores]

    def reset(self, seed: int) -> None:
        """Begin episodes with this seed and those after it, one for each lane."""
        seeds = (seed + np.cumsum([0] + [m.lanes for m in self.meters], dtype=object)).tolist()
        for meter, own in zip(self.meters, seeds, strict=False):
            meter.expect(own)
        rows = []
        for form, top in zip(self.forms, self.tops, strict=True):
            rows.append(form.reset(seed))
            seed += top.lanes
        self._outer = _joined(rows)
        if self.has_new_cores():  # A wrapper builds its environment afresh for each episode.
            self.findings.add("changed")
            self.tops = [layers_of(top.env) for top in self.tops]
            self.meters = self._metered()
        for meter in self.meters:
            meter.begun()

    def has_new_cores(self) -> bool:
        """Whether a layer has put another environment in place of its own."""
        return any(
            layer.state.get("env", layer.inner[0].env) is not layer.inner[0].env
            for top in self.tops
            for layer in top
            if layer.role is Role.ANYTHING and len(layer.inner) == 1
        )

    def observations(self) -> Any:
        """A row for each lane, or for each sensor of each."""
        rows = self._outer
        if self._fit.shown and self._fit.tops:
            if any(meter.seen is None for meter in self.meters):
                raise ValueError("a wrapper replaces the environment whose observation is read")
            rows = _joined([meter.seen for meter in self.meters])
        for apply in self._fit.filters:
            rows = apply(rows)
        return rows if len(rows) == self._rows else np.reshape(rows, (self._rows, -1))

    def masks(self) -> Any:
        """Each row's valid actions, if the agent takes them."""
        if not self._fit.uses_masks:
            return None
        return list(np.reshape([form.masks() for form in self.forms], (self._rows, -1)))

    def is_in_space(self) -> bool:
        """Whether the first row that the outermost layer shows is within that layer's space."""
        space, row = self.tops[0].space("observation"), self._outer[0]
        if not isinstance(space, Box):
            return bool(space.contains(row))
        is_shaped = not isinstance(row, Mapping | tuple) and np.shape(row) == space.shape
        return is_shaped and bool(np.all((space.low <= row) & (row <= space.high)))

    def play(self, steps: int) -> None:
        """Let the agent take this many steps."""
        fit, forms = self._fit, self.forms
        is_one_to_one = self._rows == self._form_rows == 1 and type(forms[0]) is Form
        if fit.actor.function and is_one_to_one and not fit.filters:
            self._play_function(fit.actor.function, forms[0], steps)
            return
        for _ in range(steps):
            actions = self._shaped(fit.actor(self.observations(), self.masks()))
            if len(forms) == 1:
                self._outer = forms[0].step(actions)
            else:
                rows = forms[0].rows
                self._outer = _joined(
                    [form.step(actions[at * rows :][:rows]) for at, form in enumerate(forms)]
                )

    def _play_function(self, function: Any, form: Form, steps: int) -> None:
        """`play` as a user would write it, for the commonest case."""
        (observation,), step, earned = self._outer, form.env.step, 0.0
        scalars, shape = _SCALARS if self._shape == () else (), self._shape
        for _ in range(steps):
            action = function(observation)
            if type(action) not in scalars and getattr(action, "shape", None) != (shape or 0):
                (action,) = self._shaped([plain(action)])
            observation, reward, terminated, _, _ = step(action)
            earned += reward
            if terminated:
                (observation,) = form.reset(None)
        self._outer = [observation]
        form.earned += float(earned)

    def _shaped(self, actions: Any) -> Any:
        """The agent's actions, with a row for each of the environments' rows."""
        if self._shape is None:  # A wrapper takes dicts or tuples.
            return actions
        actions = np.asarray(actions)
        try:
            return actions.reshape(self._form_rows, *self._shape)
        except ValueError:
            size = self._form_rows * int(np.prod(self._shape)) // self._rows
            hint = _ONE_SENSOR * (size > 1)
            raise ValueError(
                f"the agent must return {size} value(s) for each observation, got shape "
                f"{actions.shape[1:]}{hint}"
            ) from None


def _joined(batches: list[Any]) -> Any:
    return batches[0] if len(batches) == 1 else [row for batch in batches for row in batch]
