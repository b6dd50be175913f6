"""The benchmark's suites. They are frozen: a change to more than references needs a new one."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from eh_aoi_env.agents.scoring.compat.layers import bare_problem
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.experiments.jobs.job import digest_of
from eh_aoi_env.experiments.terminal import make_env
from eh_aoi_env.problem import Problem

MAX_SEEDS = 100
_FIRST_SCORING_SEED = 1_000
_LONG_RUN_SEED, _LONG_RUN_EPISODES = 999, 8  # The latter is a multiple of a score's.


class Sizes(NamedTuple):
    """What one score simulates, as `evaluate` names it."""

    seed: int
    episodes: int
    slots: int
    warmup: int


@dataclass(frozen=True)
class SuiteTask:
    """An environment, the ability that it tests, and how it is trained on and scored.

    Attributes:
        steps: The budget: a power of two, which the usual rollout sizes divide.
        references: The strongest policy that is not privileged, and then the paper's, if any.
        warmup: The slots before those that count. From suite 2 on it is their mean.
        overuse_price: Under a `budget`, what each command beyond it adds to the cost. It is above
            the budget's Lagrange multiplier, so going over never pays.
    """

    name: str
    ability: str
    env_id: str
    steps: int
    episodes: int
    references: tuple[str, ...]
    keywords: dict[str, Any] = field(default_factory=dict)
    slots: int = 10_000
    warmup: int = 2_000
    suite: int = 1
    overuse_price: float = 0.0

    @cached_property
    def task(self) -> Problem:
        """The environment's definition."""
        return bare_problem(make_env(self.env_id, self.keywords), "The benchmark")

    @property
    def environment(self) -> str:
        """The ID and its keywords, for a reader."""
        return ", ".join([self.env_id, *(f"{k}={value!r}" for k, value in self.keywords.items())])

    @property
    def is_paired(self) -> bool:
        """Whether every agent is simulated, with the best reference as a control variate."""
        return self.suite > 1

    @cached_property
    def silent_cost(self) -> float:
        """The cost of never commanding. A failed run is given it."""
        return baselines_of(self.task).idle_cost()

    def run_number(self, seed: int) -> int:
        """A number from 1 up that no other run of any suite has."""
        every = [(suite, name) for suite, tasks in SUITES.items() for name in tasks]
        return every.index((self.suite, self.name)) * MAX_SEEDS + seed + 1

    def scoring(self, seed: int) -> Sizes:
        """A run's score: the same for every learner and reference, and new in each run.

        From suite 2 on the warm-up is drawn with the sample paths, so a slot counter cannot tell
        when to save energy or to spend it all. It is a sum of two uniform draws, since an agent
        could aim at the edges of one.
        """
        number, warmup = _FIRST_SCORING_SEED + self.run_number(seed) - 1, self.warmup
        if self.is_paired:
            half = warmup // 2
            warmup = half + sum(int(digest_of(number, draw), 16) % (half + 1) for draw in (0, 1))
        return Sizes(number, self.episodes, self.slots, warmup)

    def checkpoint_scoring(self, seed: int) -> Sizes:
        """The short score of a point on a learning curve."""
        most, sensors, slots = (256, 800, 500) if self.is_paired else (64, 200, 2_000)
        episodes = min(self.episodes, most, max(sensors // self.task.num_sensors, 2))
        return Sizes(self.scoring(seed).seed, episodes, slots, 500)

    def long_run_scoring(self) -> Sizes:
        """The score that gives the best reference's long-run cost, unless that is exact."""
        return Sizes(_LONG_RUN_SEED, _LONG_RUN_EPISODES * self.episodes, self.slots, self.warmup)

    def quick(self) -> "SuiteTask":
        """The task with a small budget and a rough score."""
        episodes = min(self.episodes // 2, 64)
        share = 16 if self.is_paired else 32
        return replace(self, steps=self.steps // share, episodes=episodes, slots=2_000)


def _sensor(name: str, ability: str, variant: str, episodes: int, *references: str) -> SuiteTask:
    return SuiteTask(name, ability, f"EHAoI/SingleSensor{variant}-v0", 2**22, episodes, references)


_FIRST = (
    _sensor("saving", "Saving energy for when it is worth most", "", 256, "pbsi-opt", "cn"),
    _sensor("anticipation", "Acting without a request", "-SparseRequests", 256, "pbsi-opt", "cn"),
    _sensor("deadline", "Following a cost that is not linear", "-Deadline", 1024, "pbsi-opt", "cn"),
    _sensor("bursts", "Inferring hidden bursts and fades", "-Bursty", 1024, "planner", "cn"),
    _sensor("daylight", "Storing energy for the night", "-Solar", 256, "planner", "cn"),
    _sensor("memory", "Inferring unknown rates", "-Unknown", 64, "planner"),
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
_CHANGES: dict[str, dict[str, Any]] = {  # From suite 1 to suite 2.
    "bursts": {"episodes": 512},
    "memory": {"references": ("planner", "cn")},
    "sharing": {"steps": 2**16},
    "scale": {"steps": 2**13},
}
_SECOND = (
    *(replace(replace(each, steps=2**19), **_CHANGES.get(each.name, {})) for each in _FIRST),
    SuiteTask(
        "resending",
        "Choosing among waiting, sending and resending",
        "EHAoI/Harq-v0",
        steps=2**18,
        episodes=256,
        references=("oracle",),
    ),
    SuiteTask(
        "rationing",
        "Keeping to a budget of commands",
        "EHAoI/IncorrectAge-v0",
        steps=2**18,
        episodes=256,
        references=("oracle",),
        keywords={"energy_rate": 1, "budget": 0.1},
        overuse_price=60.0,
    ),
)
SUITES = {
    1: {each.name: each for each in _FIRST},
    2: {each.name: replace(each, suite=2, slots=4_000) for each in _SECOND},
}
NEWEST_SUITE = max(SUITES)
