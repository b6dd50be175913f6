"""How one agent meets one environment."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from eh_aoi_env.agents.scoring.calling import Actor
from eh_aoi_env.agents.scoring.forms import Rows
from eh_aoi_env.learnable import Learnable, VectorLearnable
from eh_aoi_env.problem import Problem

if TYPE_CHECKING:
    from eh_aoi_env.agents.scoring.compat.copying import Ties
    from eh_aoi_env.agents.scoring.compat.layers import Layer


@dataclass
class Adapter:
    """An agent, and what stands between it and the rows of an environment.

    Attributes:
        per_sensor: Whether each sensor of a network is a row of its own.
        is_ours: Whether the agent reads the problem's own observation, under any wrappers.
        batched: Whether its rows are declared to be independent episodes. `None` leaves it open.
        is_learnable: Whether a bare environment is put through `learnable` for it.
        filters: Applied in turn to each batch of observations. They have no memory.
        uses_masks: Whether it is given each row's valid actions.
        tops, ties: The user's own layers to step, and how the agent is bound up with them. With
            no `tops`, a bare environment is proven to do all that the user's would.
    """

    actor: Actor
    problem: Problem
    per_sensor: bool
    tops: "list[Layer]"
    ties: "Ties"
    is_ours: bool = False
    batched: bool | None = None
    is_learnable: bool = False
    filters: list[Callable[[Rows], Rows]] = field(default_factory=list)
    uses_masks: bool = False
    notes: list[str] = field(default_factory=list)
    privileged_training: str = ""

    def bare_env(self, copies: int) -> Any:
        """A new environment of `copies` episodes at once, with no time limit."""
        if copies == 1:
            env = self.problem.make_env()
            return Learnable(env) if self.is_learnable else env
        envs = self.problem.make_vec(copies, max_episode_steps=None)
        return VectorLearnable(envs) if self.is_learnable else envs
