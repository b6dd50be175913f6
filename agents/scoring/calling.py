"""Calling any kind of agent the same way: rows of observations in, rows of actions out."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring.compat.object_graph import loaded
from eh_aoi_env.agents.scoring.compat.snapshots import rolled_back
from eh_aoi_env.agents.scoring.forms import stacked
from eh_aoi_env.agents.scoring.setups import is_fixed

_OPTIONS = ("state", "episode_start", "deterministic")
BATCH, SINGLE, BATCH_OF_ONE = "batch", "single", "batch of one"


class Actor:
    """A function of one observation, anything with `predict`, or a bare torch module.

    It carries a recurrent agent's state from call to call, until `restart`.

    Args:
        choices: For a torch module, how many values it chooses from for each of `size` actions.

    Attributes:
        function: The agent, if it is called as a plain function.
        takes: Whether `predict` is given a `BATCH`, a `SINGLE` observation or a `BATCH_OF_ONE`.
    """

    def __init__(self, agent: Any, deterministic: bool, size: int = 1, choices: int = 2) -> None:
        self.agent, self._deterministic, self._size = agent, deterministic, size
        self.function: Callable[[Any], Any] | None = None
        self._predict: Any = getattr(agent, "predict", None)
        if self._predict is None and isinstance(agent, loaded("torch.nn", "Module")):
            self._predict = lambda observation: _forward(agent, observation, size, choices)
        elif self._predict is None:
            if not callable(agent):
                raise ValueError(
                    "an agent needs a predict method or must be a function, got "
                    + checks.shown(agent)
                )
            self.function = agent
        named, takes_any = _parameters(self._predict)
        self._named = [name for name in _OPTIONS if name in named]
        self._options = list(_OPTIONS) if takes_any else self._named
        self.takes = SINGLE if self.function else BATCH
        self.takes_masks = "action_masks" in named or takes_any
        self.resets = _resets_of(agent)
        self.is_recurrent = False
        self._states: dict[int, Any] = {}

    def restart(self) -> None:
        """Begin new episodes."""
        self._states = {}
        for reset in self.resets:
            reset()

    def find_convention(self, observations: Any, masks: Any = None) -> None:
        """Try how `predict` can be called, and undo whatever the trials did to the agent."""
        if self.function:
            return
        # An agent with a `reset` has one memory, which must follow one episode.
        orders = (SINGLE, BATCH_OF_ONE, BATCH) if self.resets else (BATCH, SINGLE, BATCH_OF_ONE)
        count = np.size(observations[0]) + 2  # Unlike the length of any axis of an observation.
        trials = [(takes, each) for takes in orders for each in (self._options, self._named)]
        for self.takes, self._options in (*trials, (SINGLE, trials[0][1])):
            with rolled_back([self.agent], is_fixed) as snapshot:
                if not snapshot.is_whole:
                    self.takes = BATCH_OF_ONE if "episode_start" in self._named else SINGLE
                    break
                try:
                    self.restart()
                    rows = count if self.takes == BATCH else 1
                    actions = self([observations[0]] * rows, masks and [masks[0]] * rows)
                    if not self._size or np.size(actions) == rows * self._size:
                        break
                except Exception:  # A fault that is not about the convention will come up again.
                    continue
        self._states = {}

    def __call__(self, observations: Any, masks: Any = None) -> Any:
        """An action for each row."""
        if self.function:
            return [plain(self.function(each)) for each in observations]
        if self.takes == BATCH:
            return self._call(stacked(observations), -1, len(observations), masks)
        if self.takes == SINGLE:
            rows = enumerate(observations)
            return [self._call(own, row, 1, masks and masks[row]) for row, own in rows]
        rows = enumerate(observations)
        return [self._call(stacked([own]), row, 1, masks and [masks[row]]) for row, own in rows]

    def _call(self, observation: Any, row: int, count: int, masks: Any) -> Any:
        offered = {
            "state": self._states.get(row),
            "episode_start": np.full(count, row not in self._states),
            "deterministic": self._deterministic,
        }
        options = {name: offered[name] for name in self._options}
        if masks is not None:
            options["action_masks"] = np.asarray(masks)
        result = self._predict(observation, **options)
        action, self._states[row] = result if isinstance(result, tuple) else (result, None)
        self.is_recurrent |= self._states[row] is not None
        return plain(action)


class Team(Actor):
    """An agent for each sensor of a network."""

    def __init__(self, members: Sequence[Actor]) -> None:
        super().__init__(self, deterministic=True)
        self._members, self.function, self.takes = members, None, SINGLE
        self.agent = [member.agent for member in members]
        self.resets = [reset for member in members for reset in member.resets]

    def restart(self) -> None:
        """Begin new episodes."""
        for member in self._members:
            member.restart()

    def find_convention(self, observations: Any, masks: Any = None) -> None:
        """Try how each member can be called."""
        for member, own in zip(self._members, observations, strict=False):
            member.find_convention([own])

    def __call__(self, observations: Any, masks: Any = None) -> Any:
        """An action for each row. The rows go through the sensors, network after network."""
        size = len(self._members)
        by_member = [each(list(observations[at::size])) for at, each in enumerate(self._members)]
        return [action for network in zip(*by_member, strict=True) for action in network]


class OnDicts(Actor):
    """A function from PettingZoo's dict of observations to its dict of actions."""

    def __init__(self, agent: Any, names: Sequence[str]) -> None:
        super().__init__(agent, deterministic=True)
        self._names, self.function = names, None

    def find_convention(self, observations: Any, masks: Any = None) -> None:
        """There is only one."""

    def __call__(self, observations: Any, masks: Any = None) -> Any:
        """An action for each row. The rows go through the sensors, network after network."""
        actions = []
        for first in range(0, len(observations), len(self._names)):
            chosen = plain(self.agent(dict(zip(self._names, observations[first:], strict=False))))
            actions += [plain(chosen[name]) for name in self._names]
        return actions


def plain(action: Any) -> Any:
    """An action without the empty state that `predict` pairs it with, and not as a tensor."""
    if type(action) is tuple and len(action) == 2 and action[1] is None:
        action = action[0]
    return action.detach().cpu().numpy() if hasattr(action, "detach") else action


def _parameters(predict: Any) -> tuple[Mapping[str, Any], bool]:
    try:
        parameters = inspect.signature(predict).parameters
    except (TypeError, ValueError):  # There is none, or it is compiled.
        return {}, False
    return parameters, any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _resets_of(agent: Any) -> list[Callable[[], Any]]:
    """The `reset` of the agent, or of the object whose method it is."""
    reset = getattr(getattr(agent, "__self__", agent), "reset", None)
    if not callable(reset):
        return []
    needed = [
        name
        for name, each in _parameters(reset)[0].items()
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
    ]
    if needed:
        raise ValueError(
            f"the agent's reset is called before each episode, but needs {needed[0]!r}: give "
            "that a default"
        )
    return [reset]


def _forward(module: Any, observation: Any, size: int, choices: int) -> Any:
    """A module's actions: its outputs, or their arg max where it has one for every choice."""
    torch = sys.modules["torch"]
    weight = next(module.parameters(), torch.zeros(()))
    training = [each for each in module.modules() if each.training]
    try:
        for each in training:
            each.training = False
        with torch.no_grad():
            outputs = module(torch.as_tensor(observation, dtype=weight.dtype, device=weight.device))
    finally:
        for each in training:
            each.training = True
    if not isinstance(outputs, torch.Tensor):
        raise ValueError(
            f"{type(module).__name__} must return one tensor: pass the part of it that gives the "
            "actions or their scores"
        )
    if choices and outputs.shape[-1:] in ((choices,), (size * choices,)):
        rows = len(observation) if np.ndim(observation) > 1 else 1
        if outputs.numel() == rows * size * choices:
            return outputs.reshape(rows, size, choices).argmax(-1)
    return outputs
