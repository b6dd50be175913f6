"""How much is simulated, on which seeds, and the interval that follows."""

import math
from dataclasses import dataclass, replace

from eh_aoi_env import checks
from eh_aoi_env.network import Network
from eh_aoi_env.task import EPISODE_SLOTS

MAX_EPISODES = 100_000
MAX_SLOTS = 10**9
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
    def for_network(
        cls,
        network: Network,
        seed: int,
        episodes: int | None = None,
        slots: int | None = None,
        warmup: int | None = None,
    ) -> "Plan":
        """Fill in the defaults. Different seeds share no episode, and none with small seeds."""
        needed = _settling_time(network)
        if episodes is None:
            episodes = min(max(320 // len(network), 16), 64)
        default_warmup = min(needed, _LONGEST_DEFAULT_WARMUP)
        return cls(
            first_seed=(checks.whole("seed", seed, low=0) + 1) * 2**32,
            episodes=checks.whole("episodes", episodes, 2, MAX_EPISODES),
            slots=checks.whole("slots", EPISODE_SLOTS if slots is None else slots, 1, MAX_SLOTS),
            warmup=checks.whole(
                "warmup", default_warmup if warmup is None else warmup, 0, MAX_SLOTS
            ),
            is_warmup_short=warmup is None and needed > default_warmup,
        )

    @property
    def seeds(self) -> range:
        """The environment's seed in each episode."""
        return range(self.first_seed, self.first_seed + self.episodes)

    def shared_among(self, members: int) -> "Plan":
        """With episodes enough that every one of `members` gets as many."""
        return replace(self, episodes=-(-self.episodes // members) * members)


def _settling_time(network: Network) -> int:
    """Slots until the start is forgotten.

    A battery that is spent as fast as it fills walks at random, and capacity²/λ slots are about
    four of its relaxation times.
    """
    slots = [1_000.0, 10 * len(network) / network.max_updates]
    for kind in network.kinds:
        slots.append(4 * kind.max_age)
        if kind.mean_harvest > 0:
            slots.append(kind.battery_capacity**2 / min(kind.mean_harvest, 1.0))
    return math.ceil(max(slots) - 1e-6)
