"""The solved half of the one interface: a `Problem`'s bound, reference policies and exact costs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env.arrays import Flags, Floats, Observations
from eh_aoi_env.baselines.solvers.exact import ExactCost
from eh_aoi_env.engine.ages import Ages
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.problem import Problem

Advance = Callable[[float], object]  # Is told each further share of the work that is done.
Decide = Callable[[Observations], Floats]  # A memoryless rule's action for each of a batch.
# What a score adds up for each sensor. A problem that lacks one of them reports NaN.
TOTALS = ("cost", "commands", "wasted", "overflow", "dropped")


class Span(NamedTuple):
    """The slots of one episode that a score counts.

    Attributes:
        warmup: The slots before the first that counts.
        levels: The starting batteries, if a reset option fixed them.
    """

    episode: Episode
    warmup: int
    slots: int
    levels: tuple[int, ...] | None = None


@dataclass(frozen=True)
class Bound:
    """A cost that no policy can beat.

    Attributes:
        value: `None` where no valid bound is known.
        ci95: Half the width of its 95% interval. It is 0 unless the bound is a mean over draws.
        note: What a reader should know of it, or why there is none. Empty for a proven bound.
        by_episode: For a mean over draws, the bound of each scored episode.
        is_hindsight: Whether it holds only for the very slots that were named.
    """

    value: float | None
    ci95: float = 0.0
    note: str = ""
    by_episode: tuple[float, ...] = ()
    is_hindsight: bool = False


class Policy(Protocol):
    """What `Baselines.solve` returns. It acts through `Baselines.act`."""

    @property
    def observation(self) -> str:
        """The least that the policy must see."""


class Lottery(NamedTuple):
    """A policy's own randomness in one call: a generator, or a key and a count for hashing."""

    rng: np.random.Generator
    key: int
    call: int


class Grid(NamedTuple):
    """The cells of a decision map. A cell's decision has the action in each case as a digit.

    Attributes:
        observations: Shaped (cases, …cells, values).
        fields: Where each cell lies, in flat order.
        labels: A name for each decision.
        references: The policies that are always drawn.
        caption: What else holds in every cell.
    """

    observations: Observations
    fields: dict[str, Observations]
    labels: tuple[str, ...]
    references: tuple[str, ...]
    caption: str = ""


class Baselines(ABC):
    """What the solvers know of one problem. `baselines_of(problem)` gives it."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def references(self) -> list[str]:
        """The policies that a comparison shows. Differences are taken from the first: CN."""

    @abstractmethod
    def strongest(self) -> str:
        """The best reference policy that sees no more than the problem's observation."""

    @abstractmethod
    def view_for(self, name: str) -> Problem:
        """The problem with the observation that the named policy reads. It checks the name."""

    @abstractmethod
    def information(self, name: str | None = None) -> int:
        """How much the named policy, or else the observation, can tell. More is higher."""

    @abstractmethod
    def solve(self, name: str, **options: object) -> tuple[Policy, tuple[str, ...]]:
        """The named policy, and notes on how the problem that it was solved for differs."""

    @abstractmethod
    def check(self, name: str, policy: Policy) -> None:
        """Refuse a policy that cannot act on this problem's observation."""

    @abstractmethod
    def adopt(
        self, name: str, policy: Policy, notes: tuple[str, ...], solved_for: Problem | None
    ) -> tuple[Policy, Problem, tuple[str, ...]]:
        """A policy made fit for this problem, the part of the problem that it reads, and notes."""

    @abstractmethod
    def act(
        self,
        policy: Policy,
        observations: Observations,
        state: object,
        starts: Flags,
        lottery: Lottery,
    ) -> tuple[NDArray[Any], object]:
        """Each sensor's action for a batch of observations, and the policy's next memory."""

    @abstractmethod
    def bound(self, spans: Sequence[Span], fully_observed: bool, advance_by: Advance) -> Bound:
        """The strongest lower bound for the scored `spans`, or the reason why there is none."""

    @abstractmethod
    def exact(self, policy: Policy) -> ExactCost | None:
        """The policy's averages, if they can be computed.

        Raises:
            TooLargeError: If only their size prevents it.
        """

    @abstractmethod
    def idle_cost(self) -> float:
        """The long-run cost of never commanding."""

    @abstractmethod
    def tabulate(self, decide: Decide, ages: int | None) -> Policy:
        """A memoryless rule as a policy that `exact` takes."""

    @abstractmethod
    def grid(self, hour: float) -> Grid:
        """The observations of one sensor at which a decision map asks an agent."""

    @abstractmethod
    def describe(self) -> str:
        """The problem in a sentence, for the foot of a table."""

    def simulate(
        self, policy: Policy, spans: Sequence[Span], seed: int, advance_by: Advance
    ) -> tuple[Floats, Ages] | None:
        """`TOTALS` per slot by (episode, sensor), and the ages, if a compiled loop can play."""
        return None

    def theta(self) -> float | None:
        """The paper's bound Θ, where its model holds."""
        return None

    def stall_probes(self) -> dict[str, Observations]:
        """Named sets of observations. A rule that commands at none of a set has stalled."""
        return {}

    def updates_per_slot(self) -> float:
        """About how often a sensible policy commands. 0 if it need never do so."""
        return 0.0
