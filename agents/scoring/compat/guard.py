"""Stepping the user's own layers, and seeing what they do to the environments inside them."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.compat import copying
from eh_aoi_env.agents.scoring.compat.layers import Layer, layers_of
from eh_aoi_env.agents.scoring.compat.roles import Role
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.figures import CHANGED, RESEEDED, RESTARTED
from eh_aoi_env.agents.scoring.forms import Rows, joined
from eh_aoi_env.agents.scoring.recording import NEVER, Recording
from eh_aoi_env.agents.scoring.rollout import REPLACED, Played, Rollout
from eh_aoi_env.baselines.interface import Advance

SHAPING = "the cost is the innermost environment's, without the reward shaping of {}"
_PUBLIC = copying.HARMLESS | {"np_random", "np_random_seed", "agents", "num_agents", "close"}
_PUBLIC |= {"sensor_rewards", "awaiting_reset", "is_started", "shares_reward", "bids_of"}
_PUBLIC |= {"hidden_state", "state", "render", "finished"}  # The environment itself notes these.
_LIMITS = ("max_cycles", "max_episode_steps")


class Guard:
    """Answers for an innermost environment, lifts its time limit, and keeps it to the scored seeds.

    Attributes:
        env: The environment, reached in a way that the guard does not see.
        seen: For one of our agents, the last unwrapped observations of its view of the problem.
    """

    def __init__(self, core: Any, adapter: Adapter, findings: set[str]) -> None:
        self.env, self._findings = copying.alias(core), findings
        self.copies: int = getattr(core, "num_envs", 1)
        self.limits = {name: vars(core)[name] for name in _LIMITS if name in vars(core)}
        vars(core).update(dict.fromkeys(self.limits, NEVER), render_mode=None)
        self._is_shown = adapter.is_ours
        self._shadow = None  # The same sample paths and actions, under another observation.
        if adapter.is_ours and adapter.problem.view != core.task.view:
            self._shadow = adapter.bare_env(self.copies)
        self.seen: Any = None
        self.expected_seed: int | None = None

    def read(self, name: str) -> Any:
        """Any attribute of the environment."""
        if name == "step":
            return self._step_and_show if self._is_shown else self.env.step
        if name == "reset":
            return self._reset
        if name == "__deepcopy__":
            self._findings.add(CHANGED)
            return partial(copy.deepcopy, self.env)
        value = self.limits[name] if name in self.limits else getattr(self.env, name)
        if name not in _PUBLIC:
            self._findings.add(CHANGED)
        return value

    def write(self, name: str, value: object) -> None:
        """Set an attribute of the environment."""
        if name in ("step", "reset"):
            raise ValueError(f"cannot score while the environment's {name} is being replaced")
        self._findings.add(CHANGED)
        setattr(self.env, name, value)

    def _reset(self, seed: Any = None, options: object = None, **keywords: object) -> Any:
        first = np.ravel(seed)[0]
        if self.expected_seed is None:
            self._findings.add(RESTARTED)
        elif first is None:  # It was lost on the way.
            seed = self.expected_seed
        elif first != self.expected_seed or options:
            self._findings.add(RESEEDED)
        self.expected_seed = None
        result = self.env.reset(seed=seed, **({"options": options} if options else {}), **keywords)
        if self._is_shown:
            self._show(self._shadow.reset(seed=seed, options=options) if self._shadow else result)
        return result

    def _step_and_show(self, action: Any) -> Any:
        result = self.env.step(action)
        if self._shadow and isinstance(action, Mapping):
            action = self.env.bids_of(action)
        shape = self._shadow and self._shadow.action_space.shape
        self._show(self._shadow.step(np.reshape(action, shape or ())) if self._shadow else result)
        return result

    def _show(self, result: tuple[Any, ...]) -> None:
        seen = list(result[0].values()) if isinstance(result[0], dict) else result[0]
        self.seen = np.array(seen).reshape(self.copies, -1)


class GuardedRollout(Rollout):
    """The plain loop through the user's layers. `exits` takes the guards off again."""

    def __init__(self, adapter: Adapter, tops: Sequence[Layer], exits: ExitStack) -> None:
        self._tops, self._exits = tops, exits
        self._findings: set[str] = set()
        self._by_core: dict[int, Guard] = {}
        for top in tops:
            copying.prepare_for_long_run(top)
        super().__init__(adapter, [top.env for top in tops], self._guard(adapter))
        self._limit = self._time_limit()

    def _guard(self, adapter: Adapter) -> list[Any]:
        """Guard the innermost environments, and return them as the guards reach them."""
        self._layers = [layer for top in self._tops for layer in top]
        cores = [layer.env for layer in self._layers if layer.role is Role.CORE]
        for core in cores:
            if id(core) not in self._by_core:
                guard = self._by_core[id(core)] = Guard(core, adapter, self._findings)
                self._exits.enter_context(copying.intercepted(core, guard.read, guard.write))
        self._guards = [self._by_core[id(core)] for core in cores]
        return [guard.env for guard in self._guards]

    def reset(self, seed: int) -> None:
        following = seed
        for guard in self._guards:
            guard.expected_seed, following = following, following + guard.copies
        super().reset(seed)
        if self._has_new_cores():  # A wrapper builds its environment afresh for each episode.
            self._findings.add(CHANGED)
            self._tops = [layers_of(top.env) for top in self._tops]
            self.cores = self._guard(self.adapter)
            self.recordings = [Recording(core, NEVER) for core in self.cores]
        for guard in self._guards:
            if guard.expected_seed is not None:  # Its reset never came this far.
                self._findings.add(RESEEDED)
            guard.expected_seed = None
        # A wrapper that counts time stays in its space up to the limit, and no longer.
        self._steps, self._may_count_time = 0, self._limit > 0 and self._is_in_space()

    def observations(self) -> Rows:
        if not self.adapter.is_ours:
            return super().observations()
        if any(guard.seen is None for guard in self._guards):
            raise ValueError("a wrapper replaces the environment whose observation is read")
        return self.as_given(joined([guard.seen for guard in self._guards]))

    def step(self, steps: int) -> None:
        super().step(steps)
        self._steps += steps
        if self._may_count_time and self._steps != self._limit:
            self._may_count_time = self._is_in_space() == (self._steps < self._limit)

    def play(self, plan: Plan, played: Played, advance_by: Advance) -> None:
        is_first = not played.spans
        super().play(plan, played, advance_by)
        played.findings |= self._findings
        if self._has_new_cores():
            raise ValueError(REPLACED)
        if self._may_count_time and self._steps > self._limit:
            raise ValueError(
                f"past the time limit of {self._limit} steps the wrapped observation leaves its "
                "space, so a wrapper seems to count time: have it start over at the limit, or keep "
                "warmup + slots within that"
            )
        if is_first:
            played.notes += self._about_rewards(played)

    def _about_rewards(self, played: Played) -> list[str]:
        """A note, if the rewards that came out of a wrapper of the user's were not the cost."""
        by_copy = np.hstack([form.earned for form in self.forms]).reshape(self.copies, -1)
        earned, cost = by_copy[: len(played.sums)].sum(), np.sum(played.sums, axis=(0, 1))[0]
        shares = np.array([1, self.adapter.problem.num_sensors])  # Each agent may get all of it.
        wrappers = [each for each in self._layers if each.inner]
        is_cost = np.isclose(earned, -cost * shares, rtol=1e-4).any()
        if is_cost or all(each.is_known for each in wrappers):
            return []
        mean = f"averages {earned / played.slots.sum():.5g} a slot"
        if any(note.startswith(SHAPING.format("")) for note in self.adapter.notes):
            return [f"the shaped reward {mean}"]
        names = dict.fromkeys(e.name for e in wrappers if e.is_learnable or not e.is_known)
        return [f"{SHAPING.format(' or '.join(names))}, whose reward {mean}"]

    def _has_new_cores(self) -> bool:
        return any(
            layer.state.get("env", layer.inner[0].env) is not layer.inner[0].env
            for layer in self._layers
            if layer.role is Role.ANYTHING and len(layer.inner) == 1
        )

    def _time_limit(self) -> int:
        """The limit that scoring lifts, if code that is not known may be counting towards it."""
        if self.adapter.is_ours or all(layer.is_known for layer in self._layers):
            return 0
        limits = [layer.state.get("_max_episode_steps") for layer in self._layers]
        limits += [limit for guard in self._guards for limit in guard.limits.values()]
        return min((each for each in limits if isinstance(each, int) and each < 2**60), default=0)

    def _is_in_space(self) -> bool:
        """Whether the first row that the outermost layer shows is within that layer's space."""
        space, row = self._tops[0].space("observation"), self.outer[0]
        if not isinstance(space, Box):
            return bool(space.contains(row))
        if isinstance(row, Mapping | tuple) or np.shape(row) != space.shape:
            return False
        return bool(np.all((space.low <= np.asarray(row)) & (np.asarray(row) <= space.high)))


@contextmanager
def rollout_of(adapter: Adapter, tops: Sequence[Layer], copies: int = 1) -> Iterator[Rollout]:
    """A rollout through `tops`, or with none through a bare environment of `copies` episodes."""
    with ExitStack() as exits:
        if tops:
            yield GuardedRollout(adapter, tops, exits)
        else:
            env = adapter.bare_env(copies)
            yield Rollout(adapter, [env], [env.unwrapped])
