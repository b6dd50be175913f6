"""Calling any kind of agent the same way: rows of observations in, rows of actions out."""

import inspect
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring.forms import Rows, stacked

_OPTIONS = ("state", "episode_start", "deterministic")
BATCH, SINGLE, BATCH_OF_ONE = "batch", "single", "batch of one"


@dataclass(eq=False)
class Actor:
    """A function of one observation, anything with `predict`, or a bare torch module.

    It carries a recurrent agent's state from call to call, until `restart`.

    Attributes:
        size: The values in one row's action, or 0 if that is not an array.
        choices: For a torch module, how many outputs it has for each of those values.
        takes: Whether the agent is given a `BATCH`, a `SINGLE` observation or a `BATCH_OF_ONE`.
        fills_keywords: Whether a `predict` with `**keywords` gets options that it does not name.
        is_function: Whether the agent is called as a plain function.
        resets: What is called before each episode.
        members: The actors that do the calling: only this one, unless it is a `Team`.
    """

    agent: Any
    deterministic: bool = True
    size: int = 1
    choices: int = 2
    takes: str = SINGLE
    fills_keywords: bool = True
    width = 1  # The rows that one call is for, unless it takes a batch.

    def __post_init__(self) -> None:
        self._predict: Any = getattr(self.agent, "predict", None)
        if self._predict is None and is_module(self.agent):
            self._predict = self._forward
        elif self._predict is None and not callable(self.agent):
            shown = checks.shown(self.agent)
            raise ValueError(f"an agent needs a predict method or must be a function, got {shown}")
        self.is_function = self._predict is None
        self.parameters, takes_any = _parameters(self._predict or self.agent)
        fills = takes_any and self.fills_keywords
        self._options = [name for name in _OPTIONS if fills or name in self.parameters]
        self.takes_masks = not self.is_function and ("action_masks" in self.parameters or takes_any)
        self.resets, self.members = _resets_of(self.agent), [self]
        self.is_recurrent = False
        self._states: dict[int, object] = {}

    def restart(self) -> None:
        """Begin new episodes."""
        self.forget()
        for reset in self.resets:
            reset()

    def forget(self) -> None:
        """Drop the states that `predict` returned."""
        self._states = {}

    def __call__(self, observations: Rows, masks: Rows = None) -> Rows:
        """An action for each row."""
        if self.takes == BATCH:
            return self._call(stacked(observations), -1, len(observations), masks)
        rows = enumerate(observations)
        if self.takes == SINGLE:
            return [self._call(own, row, 1, masks and masks[row]) for row, own in rows]
        return [self._call(stacked([own]), row, 1, masks and [masks[row]]) for row, own in rows]

    def _call(self, observation: object, row: int, count: int, masks: Rows) -> Any:
        if self.is_function:
            return plain(self.agent(observation))
        offered = {
            "state": self._states.get(row),
            "episode_start": np.full(count, row not in self._states),
            "deterministic": self.deterministic,
        }
        options = {name: offered[name] for name in self._options}
        if masks is not None:
            options["action_masks"] = np.asarray(masks)
        result = self._predict(observation, **options)
        is_pair = isinstance(result, tuple) and (self.size or result[-1] is None)
        action, self._states[row] = result if is_pair else (result, None)
        self.is_recurrent |= self._states[row] is not None
        return plain(action)

    def _forward(self, observation: Any) -> Any:
        """A module's outputs, or where it has one for every choice, the best or a sample."""
        torch, module = sys.modules["torch"], self.agent
        weight = next((p for p in module.parameters() if not p.is_meta), torch.zeros(()))
        training = [each for each in module.modules() if each.training]
        try:
            for each in training:
                each.training = False
            with torch.no_grad():
                given = torch.as_tensor(observation, dtype=weight.dtype, device=weight.device)
                outputs = module(given)
        finally:
            for each in training:
                each.training = True
        if not isinstance(outputs, torch.Tensor):
            raise ValueError(
                f"{type(module).__name__} must return one tensor: pass the part of it that gives "
                "the actions or their scores"
            )
        rows, choices = 1 if self.takes == SINGLE else len(observation), self.choices
        is_scored = choices and outputs.shape[-1:] in ((choices,), (self.size * choices,))
        if not is_scored or outputs.numel() != rows * self.size * choices:
            return outputs
        scores = outputs.reshape(rows, self.size, choices)
        if self.deterministic:
            return scores.argmax(-1)
        are_probabilities = (scores >= 0).all() and (scores.sum(-1) - 1).abs().max() < 1e-5
        weights = scores if are_probabilities else scores.softmax(-1)
        return torch.multinomial(weights.reshape(-1, choices), 1).reshape(rows, self.size)


class Team(Actor):
    """An agent for each row, or for each sensor of the networks that the rows go through."""

    def __init__(self, members: Sequence[Actor]) -> None:
        super().__init__(self)
        self.members, self.is_function = list(members), False
        self.agent = [member.agent for member in members]
        self.resets = [reset for member in members for reset in member.resets]

    def restart(self) -> None:
        for member in self.members:
            member.restart()

    def __call__(self, observations: Rows, masks: Rows = None) -> Rows:
        size = len(self.members)
        by_member = [
            member(list(observations[at::size]), masks and masks[at::size])
            for at, member in enumerate(self.members)
        ]
        return [np.squeeze(action) for turn in zip(*by_member, strict=True) for action in turn]


class OnDicts(Actor):
    """A function from PettingZoo's dict of observations to its dict of actions."""

    def __init__(self, agent: object, names: Sequence[str]) -> None:
        super().__init__(agent)
        self.names, self.width, self.is_function = names, len(names), False

    def __call__(self, observations: Rows, masks: Rows = None) -> Rows:
        actions = []
        for first in range(0, len(observations), self.width):
            chosen = plain(self.agent(dict(zip(self.names, observations[first:], strict=False))))
            actions += [plain(chosen[name]) for name in self.names]
        return actions


def is_module(agent: object) -> bool:
    """Whether `agent` is a torch module. This imports nothing."""
    return isinstance(agent, getattr(sys.modules.get("torch.nn"), "Module", ()))


def plain(action: object) -> Any:
    """An action without the empty state that `predict` pairs it with, and not as a tensor."""
    if type(action) is tuple and len(action) == 2 and action[1] is None:
        action = action[0]
    return action.detach().cpu().numpy() if hasattr(action, "detach") else action


def _parameters(function: Callable[..., object]) -> tuple[Mapping[str, inspect.Parameter], bool]:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):  # There is none, or it is compiled.
        return {}, False
    return parameters, any(each.kind is each.VAR_KEYWORD for each in parameters.values())


def _resets_of(agent: object) -> list[Callable[[], object]]:
    """The `reset` of the agent, or of the object whose method it is."""
    while isinstance(agent, partial):
        agent = agent.func
    reset = getattr(getattr(agent, "__self__", agent), "reset", None)
    if not callable(reset):
        return []
    for name, each in _parameters(reset)[0].items():
        if each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            raise ValueError(
                f"the agent's reset is called before each episode, but needs {name!r}: give that a "
                "default"
            )
    return [reset]
