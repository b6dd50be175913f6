"""The benchmark's tasks. They are frozen: a change to more than references needs a new version."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from eh_aoi_env.agents.scoring.compat.layers import bare_problem
from eh_aoi_env.experiments.terminal import make_env
from eh_aoi_env.task import Task

SUITE_VERSION = 1
MAX_SEEDS = 100
QUICK_SHARE = 32  # The quick suite has this many times fewer steps.
_FIRST_SCORING_SEED = 1_000


@dataclass(frozen=True)
class SuiteTask:
    """An environment, the ability that it tests, and how it is trained on and scored."""

    name: str
    ability: str
    env_id: str
    steps: int  # A power of two, which the usual rollout sizes divide.
    episodes: int
    references: tuple[str, ...]  # The strongest that are not privileged, and the paper's.
    keywords: dict[str, Any] = field(default_factory=dict)
    slots: int = 10_000
    warmup: int = 2_000

    @cached_property
    def task(self) -> Task:
        """The environment's definition."""
        return bare_problem(make_env(self.env_id, self.keywords), "The benchmark")

    @property
    def silent_cost(self) -> float:
        """The cost of never commanding, which no policy exceeds. A failed run is given it."""
        return sum(
            each.weight * each.num_users * each.iid.request_prob * float(each.age_costs[-1])
            for each in self.task.network.sensors
        )

    def run_number(self, seed: int) -> int:
        """A number from 1 up that no other run of the suite has."""
        return list(TASKS).index(self.name) * MAX_SEEDS + seed + 1

    def scoring(self, seed: int) -> dict[str, Any]:
        """`evaluate`'s arguments: the same for every learner and reference, and new in each run."""
        sizes = {"episodes": self.episodes, "slots": self.slots, "warmup": self.warmup}
        return {"seed": _FIRST_SCORING_SEED + self.run_number(seed) - 1} | sizes

    def quick(self) -> "SuiteTask":
        """The task with a small budget and a rough score."""
        episodes = min(self.episodes // 2, 64)
        return replace(self, steps=self.steps // QUICK_SHARE, episodes=episodes, slots=2_000)


def _sensor(
    name: str, ability: str, variant: str, *references: str, episodes: int = 256
) -> SuiteTask:
    return SuiteTask(name, ability, f"EHAoI/SingleSensor{variant}-v0", 2**22, episodes, references)


TASKS = {
    each.name: each
    for each in (
        _sensor("saving", "Saving energy for when it is worth most", "", "pbsi-opt", "cn"),
        _sensor("anticipation", "Acting without a request", "-SparseRequests", "pbsi-opt", "cn"),
        _sensor(
            "deadline",
            "Following a cost that is not linear",
            "-Deadline",
            "pbsi-opt",
            "cn",
            episodes=1024,
        ),
        _sensor(
            "bursts", "Inferring hidden bursts and fades", "-Bursty", "planner", "cn", episodes=1024
        ),
        _sensor("daylight", "Storing energy for the night", "-Solar", "planner", "cn"),
        _sensor("memory", "Inferring unknown rates", "-Unknown", "planner", episodes=64),
        SuiteTask(
            "sharing",
            "Sharing one place among 10 sensors",
            "EHAoI/Network-Small-v0",
            steps=2**20,
            episodes=32,
            references=("planner", "wugc-cn"),
        ),
        SuiteTask(
            "scale",
            "Ranking 100 sensors for 8 places, by bids",
            "EHAoI/Network-v0",
            steps=2**17,
            episodes=8,
            references=("index", "wugc-cn"),
            keywords={"max_updates": 8, "action": "priority"},
        ),
    )
}
