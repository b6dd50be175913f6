"""Calling any kind of agent the same way: a batch of observations in, a batch of actions out."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring.setups import Setup, normalizer
from eh_aoi_env.observations import UNBOUNDED


class Actor:
    """An agent with SB3's `predict`, a function of one observation, or a dict of them by sensor.

    It carries a recurrent agent's state from call to call. `restart` forgets it.
    """

    def __init__(self, agent: Any, deterministic: bool) -> None:
        self._agent, self._deterministic = agent, deterministic
        self._members: list[Actor] = []
        self._accepts: set[str] = set()
        self.is_batched = hasattr(agent, "predict")
        self.is_recurrent = False
        if isinstance(agent, Mapping):
            self._members = [Actor(member, deterministic) for member in agent.values()]
        elif self.is_batched:
            parameters = inspect.signature(agent.predict).parameters
            takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
            options = ("state", "episode_start", "deterministic")
            self._accepts = {name for name in options if takes_any or name in parameters}
        elif not callable(agent):
            raise ValueError(
                f"an agent needs a predict method or must be a function, got {checks.shown(agent)}"
            )
        self._states: dict[int, Any] = {}

    def restart(self) -> None:
        """Begin new episodes."""
        self._states = {}
        for member in self._members:
            member.restart()

    def try_batching(self, observation: Any, action_size: int) -> None:
        """Fall back to one observation at a time if `predict` cannot take a batch."""
        if self.is_batched:
            count = np.size(observation) + 2  # Unlike the length of any axis of an observation.
            try:
                self.is_batched = np.size(self([observation] * count)) == count * action_size
            except (AssertionError, IndexError, RuntimeError, TypeError, ValueError):
                self.is_batched = False  # A fault that is not about batches will come up again.
            self.restart()
        for member in self._members:
            member.is_batched = False

    def __call__(self, observations: Any) -> Any:
        """An action for each observation. A batch is an array, or a list of observations."""
        if self._members:
            return [
                member([own])[0] for member, own in zip(self._members, observations, strict=True)
            ]
        if self.is_batched:
            return self._predict(stacked(observations), -1, len(observations))
        if hasattr(self._agent, "predict"):
            return [self._predict(own, seat, 1) for seat, own in enumerate(observations)]
        actions = map(self._agent, observations)  # A function may pass on `predict`'s pair.
        return [a[0] if type(a) is tuple and len(a) == 2 and a[1] is None else a for a in actions]

    def _predict(self, observation: Any, seat: int, count: int) -> Any:
        offered = {
            "state": self._states.get(seat),
            "episode_start": np.full(count, seat not in self._states),
            "deterministic": self._deterministic,
        }
        result = self._agent.predict(observation, **{name: offered[name] for name in self._accepts})
        action, self._states[seat] = result if isinstance(result, tuple) else (result, None)
        self.is_recurrent |= self._states[seat] is not None
        return action


def stacked(observations: Any) -> Any:
    """A list of observations as one batch."""
    if isinstance(observations, Sequence) and isinstance(observations[0], Mapping):
        return {key: stacked([own[key] for own in observations]) for key in observations[0]}
    return np.asarray(observations)


def seat(agent: Any, setup: Setup, shared: bool | None) -> Any:
    """Fit `setup` to the agent, or say why it cannot be. Returns the agent, ready for `Actor`."""
    size, names = len(setup.task.network), setup.task.agents
    if isinstance(agent, Mapping):
        if not setup.task.is_network or set(agent) != set(names):
            raise ValueError(
                f"a dict of agents needs a network, and the keys sensor_0 … {names[-1]}"
            )
        setup.per_sensor = True
        return {name: agent[name] for name in names}

    own_normalizer = getattr(agent, "get_vec_normalize_env", lambda: None)()
    if own_normalizer is not None and not setup.is_normalized:
        setup.outer_filters = [*setup.outer_filters, normalizer(own_normalizer)]
    elif not setup.is_normalized and was_normalized(agent):
        raise ValueError(
            "the model was trained under VecNormalize: pass an environment with its statistics, "
            "from VecNormalize.load"
        )
    if setup.per_sensor and not shared and not setup.is_wrapped and _wants_dicts(agent, setup):
        setup.per_sensor = False
        return lambda joint: _act_on_dicts(agent, names, joint.reshape(size, -1))

    offered = setup.observation_space or setup.task.observation_space()
    wanted = getattr(agent, "observation_space", None)
    if shared is not None:
        setup.per_sensor = shared and setup.task.is_network
    if isinstance(wanted, Box) and isinstance(offered, Box):
        if shared is None and size > 1 and not (setup.per_sensor and setup.is_wrapped):
            setup.per_sensor = wanted.low.size < offered.low.size
        _check_space(agent, wanted, offered, setup)
    return agent


def was_normalized(model: Any) -> bool:
    """Whether an SB3 model learned from observations that `VecNormalize` had changed."""
    if getattr(model, "_last_original_obs", None) is None:  # SB3 keeps it only under VecNormalize.
        return False
    # If only rewards were normalised, the last observations are still in their space.
    is_plain = isinstance(model._last_obs, np.ndarray)
    return is_plain and not all(map(model.observation_space.contains, model._last_obs))


def _wants_dicts(agent: Any, setup: Setup) -> bool:
    """Whether a function takes PettingZoo's dict of observations, and not one sensor's."""
    if hasattr(agent, "predict") or not callable(agent):
        return False
    ones = np.ones((len(setup.task.network), setup.task.layout.width), dtype=np.float32)
    try:
        _act_on_dicts(agent, setup.task.agents, ones)
    except Exception:  # Whatever else is wrong with it will come up again.
        return False
    return True


def _act_on_dicts(agent: Any, names: Sequence[str], rows: Any) -> list[Any]:
    actions = agent(dict(zip(names, rows, strict=True)))
    return [actions[name] for name in names]


def _check_space(agent: Any, wanted: Box, offered: Box, setup: Setup) -> None:
    size, layout = len(setup.task.network), setup.task.layout
    highs = offered.high
    if setup.per_sensor and highs.size == size * wanted.high.size:
        highs = highs.reshape(size, -1)[0]
    source = "wrapped observation" if setup.is_wrapped else f"{layout.kind!r} observation"
    if wanted.shape != highs.shape:
        raise ValueError(
            f"the agent expects observations of shape {wanted.shape}, but this environment's "
            f"{source} has shape {highs.shape}: use the observation, sensors and wrappers it was "
            "trained with"
        )
    unbounded = wanted.high >= np.float32(UNBOUNDED)
    is_alike = np.array_equal(unbounded, highs >= np.float32(UNBOUNDED)) and not wanted.low.any()
    # A space with no limits says nothing, unless SB3 copied it from a wrapper that normalises.
    is_vague = unbounded.all() and not hasattr(agent, "get_vec_normalize_env")
    if not (setup.is_wrapped or is_vague or is_alike):
        raise ValueError(
            f"the agent's observations have other ranges than this environment's {source}, so "
            "they mean something else: use the observation and wrappers it was trained with"
        )
