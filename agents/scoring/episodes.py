"""How much is simulated, and on which seeds."""

from dataclasses import dataclass
from functools import cached_property

from eh_aoi_env import checks
from eh_aoi_env.baselines.interface import Span
from eh_aoi_env.engine.noise import Episode
from eh_aoi_env.problem import EPISODE_SLOTS, Problem

MAX_EPISODES = 100_000
MAX_SLOTS = 10**9
ROWS_AT_ONCE = 16_384  # The sensors, over all the episodes, that are stepped together.
_LONGEST_DEFAULT_WARMUP = 50_000


@dataclass(frozen=True)
class Plan:
    """Independent episodes, each with a warm-up that is discarded."""

    first_seed: int  # Episode i is the environment seeded with `first_seed + i`.
    episodes: int
    slots: int
    warmup: int
    is_warmup_short: bool = False

    @classmethod
    def of(
        cls,
        problem: Problem,
        seed: int,
        episodes: int | None = None,
        slots: int | None = None,
        warmup: int | None = None,
    ) -> "Plan":
        """Fill in the defaults. Different seeds share no episode, and none with small seeds."""
        if episodes is None:
            episodes = min(max(320 // problem.num_sensors, 16), 64)
        is_short = warmup is None and problem.settling_slots > _LONGEST_DEFAULT_WARMUP
        warmup = default_warmup(problem) if warmup is None else warmup
        return cls(
            first_seed=(checks.whole("seed", seed, low=0) + 1) * 2**32,
            episodes=checks.whole("episodes", episodes, 2, MAX_EPISODES),
            slots=checks.whole("slots", EPISODE_SLOTS if slots is None else slots, 1, MAX_SLOTS),
            warmup=checks.whole("warmup", warmup, 0, MAX_SLOTS),
            is_warmup_short=is_short,
        )

    @cached_property
    def spans(self) -> tuple[Span, ...]:
        """The slots that count in each episode."""
        seeds = range(self.first_seed, self.first_seed + self.episodes)
        return tuple(Span(Episode.of(seed), self.warmup, self.slots) for seed in seeds)


def default_warmup(problem: Problem) -> int:
    """The slots that a score leaves out of each episode, unless it is told otherwise."""
    return min(problem.settling_slots, _LONGEST_DEFAULT_WARMUP)
