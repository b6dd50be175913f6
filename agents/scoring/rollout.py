"""The plain loop: an agent plays episodes, and a recording counts them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import cycle
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.adapter import Adapter
from eh_aoi_env.agents.scoring.calling import BATCH, plain
from eh_aoi_env.agents.scoring.episodes import Plan
from eh_aoi_env.agents.scoring.figures import STRETCHED
from eh_aoi_env.agents.scoring.forms import Form, Rows, form_of, joined
from eh_aoi_env.agents.scoring.recording import NEVER, Recording, Records
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.interface import TOTALS, Advance
from eh_aoi_env.envs.definition import Defined

REPLACED = "cannot score through a wrapper that stops or replaces the environment"
_STEPS_PER_REPORT = 250
_SCALARS = frozenset((int, bool, np.int64, np.bool_))


@dataclass
class Played(Records):
    """The records of an agent's episodes, and what else was seen of it.

    Attributes:
        fell_silent: Whether the second half of some episode had no command.
        samples: Some of the batches of observations that the agent was given, with their masks.
    """

    notes: list[str] = field(default_factory=list)
    fell_silent: bool = False
    samples: list[tuple[Rows, Rows]] = field(default_factory=list)


class Rollout:
    """Environments that are stepped together for one agent.

    Args:
        envs: The outermost environments, of any one form.
        cores: The innermost ones, in the order of the rows.
    """

    def __init__(self, adapter: Adapter, envs: Sequence[Any], cores: Sequence[Defined]) -> None:
        self.adapter, self.cores = adapter, list(cores)
        self.forms = [form_of(env) for env in envs]
        self.copies = sum(getattr(core, "num_envs", 1) for core in cores)
        self._shape = self.forms[0].action_shape
        self._form_rows = sum(form.rows for form in self.forms)
        self.rows = self.copies * (adapter.problem.num_sensors if adapter.per_sensor else 1)
        self.outer: Rows = None  # What the outermost environments show.

    def reset(self, seed: int) -> None:
        """Begin episodes with this seed and those after it, each core with a new recording."""
        for core in self.cores:
            vars(core)["_listeners"] = ()
        self.recordings = [Recording(core, NEVER) for core in self.cores]
        each = self.copies // len(self.forms)
        self.outer = joined([form.reset(seed + at * each) for at, form in enumerate(self.forms)])

    def play(self, plan: Plan, played: Played, advance_by: Advance) -> None:
        """Add to `played` the next episodes of `plan`, which `reset` has begun."""
        spans = plan.spans[len(played.spans) : len(played.spans) + self.copies]
        wanted, recordings = len(spans), self.recordings
        self.adapter.actor.restart()

        def advance(steps: int) -> Floats:
            """Take these steps, and return each episode's sums so far, with the slots last."""
            for done in range(0, steps, _STEPS_PER_REPORT):
                now = min(steps - done, _STEPS_PER_REPORT)
                self.step(now)
                advance_by(now * wanted / (plan.episodes * (plan.warmup + plan.slots)))
                if len(played.samples) < 64:
                    played.samples.append((self.observations(), self.masks()))
            return np.concatenate([recording.sums() for recording in recordings])[:wanted]

        advance(plan.warmup)
        left = wanted
        for core, recording in zip(self.cores, recordings, strict=True):
            recording.count_from_now(left)
            left -= getattr(core, "num_envs", 1)
        for form in self.forms:
            form.earned = 0.0
        half, whole = advance(plan.slots // 2), advance(plan.slots - plan.slots // 2)
        if not whole[..., -1].all():
            raise ValueError(REPLACED)

        for recording in recordings:  # An episode stays one here, even if it terminates on the way.
            played.add(replace(recording.records(), spans=[], sums=[]))
        for span, sums in zip(spans, whole, strict=True):
            played.spans.append(span._replace(slots=int(sums[0, -1])))
            played.sums.append(sums[:, :-1])
        if (whole[..., -1] != plan.slots).any():
            played.findings.add(STRETCHED)
        played.fell_silent |= not (whole - half)[..., TOTALS.index("commands")].sum(axis=1).all()

    def observations(self) -> Rows:
        """A row for each episode, or for each sensor of each."""
        return self.as_given(self.outer)

    def as_given(self, rows: Rows) -> Rows:
        """What the outermost environments show, as the agent takes it."""
        for apply in self.adapter.filters:
            rows = apply(rows)
        return rows if len(rows) == self.rows else np.reshape(rows, (self.rows, -1))

    def masks(self) -> Rows:
        """Each row's valid actions, if the agent takes them."""
        if not self.adapter.uses_masks:
            return None
        return list(np.reshape([form.masks() for form in self.forms], (self.rows, -1)))

    def step(self, steps: int) -> None:
        """Let the agent take this many steps."""
        actor, forms, rows = self.adapter.actor, self.forms, self.forms[0].rows
        is_one = self.rows == self._form_rows == 1 and type(forms[0]) is Form
        if actor.is_function and is_one and not self.adapter.filters and actor.takes != BATCH:
            return self._step_function(steps)
        for _ in range(steps):
            actions = self._shaped(actor(self.observations(), self.masks()))
            self.outer = joined([f.step(actions[at * rows :][:rows]) for at, f in enumerate(forms)])
        return None

    def _step_function(self, steps: int) -> None:
        """`step` as a user would write it, for the commonest case."""
        (form,), (observation,), earned = self.forms, self.outer, 0.0
        act, step = self.adapter.actor.agent, form.env.step
        scalars = _SCALARS if self._shape == () and not form.has_tensors else ()
        for _ in range(steps):
            action = act(observation)
            if type(action) not in scalars:
                action = form.native(self._shaped([plain(action)])[0])
            observation, reward, terminated, _, _ = step(action)
            earned += reward
            if terminated:
                (observation,) = form.reset(None)
        self.outer = [observation]
        form.earned += float(earned)

    def _shaped(self, actions: Rows) -> Rows:
        """The agent's actions, with a row for each of the environments' rows."""
        if self._shape is None:  # A wrapper takes dicts or tuples.
            return actions
        actions = np.asarray(actions)
        try:
            return actions.reshape(self._form_rows, *self._shape)
        except ValueError:
            size = self._form_rows * int(np.prod(self._shape)) // self.rows
            hint = "; a policy for one sensor needs shared=True, or its observation_space"
            hint *= size > 1
            raise ValueError(
                f"the agent must return {size} value(s) for each observation, got shape "
                f"{actions.shape[1:]}{hint}"
            ) from None


def play_in_turn(rollouts: Sequence[Rollout], plan: Plan, advance_by: Advance) -> Played:
    """Play all of `plan`'s episodes. The rollouts take turns."""
    played = Played(rollouts[0].adapter.problem)
    for rollout, first in zip(cycle(rollouts), range(0, plan.episodes, rollouts[0].copies)):
        rollout.reset(plan.first_seed + first)
        rollout.play(plan, played, advance_by)
    return played
