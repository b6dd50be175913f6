"""Counting what one innermost environment plays. Every simulated score is made of this."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from eh_aoi_env.agents.scoring.episodes import default_warmup
from eh_aoi_env.arrays import Flags, Floats, Ints
from eh_aoi_env.baselines.interface import TOTALS, Span
from eh_aoi_env.engine.ages import Ages, AgeTally
from eh_aoi_env.envs.definition import Defined, Listener
from eh_aoi_env.problem import Problem

NEVER = 2**62
_LOGGED_SLOTS = 2**16


@dataclass
class Records:
    """The counted slots of some episodes.

    Attributes:
        spans: The slots that count in each episode.
        sums: Each episode's `TOTALS`, shaped (sensors, totals). There are none for an exact cost.
        ages: Their ages, in pieces. A piece is `None` if the problem has no ages, or a subclass has
            ages of its own.
        reads: The methods through which hidden state was read before some slot.
        subclass: The environment's class, unless it is ours and unmodified.
        findings: What else befell the environment, as `figures` names it.
    """

    problem: Problem
    spans: list[Span] = field(default_factory=list)
    sums: list[Floats] = field(default_factory=list)
    ages: list[Ages | None] = field(default_factory=list)
    reads: frozenset[str] = frozenset()
    subclass: str = ""
    findings: set[str] = field(default_factory=set)

    @property
    def slots(self) -> Ints:
        """The length of each span."""
        return np.array([span.slots for span in self.spans], np.int64)

    @property
    def rates(self) -> Floats:
        """The sums per slot, shaped (episodes, sensors, totals)."""
        return np.array(self.sums) / self.slots[:, None, None]

    @property
    def costs(self) -> Floats:
        """Each episode's cost per slot."""
        return np.asarray(self.rates.sum(axis=1)[:, 0])

    def add(self, other: "Records") -> None:
        """Take in the episodes of another environment."""
        self.spans += other.spans
        self.sums += other.sums
        self.ages += other.ages
        self.reads |= other.reads
        self.subclass = self.subclass or other.subclass


class _Record(NamedTuple):
    copy: int
    span: Span
    sums: Floats


class Recording(Listener):
    """Listens to `core`, and counts each episode's slots after its first `warmup`.

    Attributes:
        is_open: Whether what happens now comes through the recorder. Other episodes do not count.
        name: Tells it from the core's other listeners, even in another process.
    """

    def __init__(self, core: Any, warmup: int | None, is_open: bool = True, name: str = "") -> None:
        self._core, self.is_open, self.name = core, False, name
        self.warmup = default_warmup(core.task) if warmup is None else warmup
        self._copies = np.arange(getattr(core, "num_envs", 1), dtype=np.int64)
        self._problem: Problem = core.task
        self._subclass = "" if is_unmodified(core) else type(core).__name__
        count, sensors = len(self._copies), self._problem.num_sensors
        self._tally = None
        if "age" in self._problem.measured:
            self._tally = AgeTally(np.ones((count, sensors), np.int64), counting=False)
        self._episodes: list[_Record] = []
        self._reads: frozenset[str] = frozenset()
        self._recent_reads: frozenset[str] = frozenset()
        self._levels: list[tuple[int, ...] | None] = [None] * count
        self._is_counting = np.zeros(count, np.bool_)
        # The copies whose episodes were begun, but not through the recorder.
        self._unclaimed = set(range(count if core.is_started else 0))
        self._marks = np.zeros((count, sensors, len(TOTALS) + 1))
        self._clock, self._due, self._next_due = 0, np.full(count, NEVER), NEVER
        self._limit = count  # Only the copies below it count.
        self._paid = np.zeros((count, 2))  # By a subclass's rewards: the cost, and the steps.
        self._is_mid_step, self._just_ended = False, 0
        core._listeners += (self,)
        if self._subclass and not isinstance(vars(core).get("step"), _StepOfSubclass):
            vars(core)["step"] = _StepOfSubclass(core, core.step)
        if is_open:
            self.open()

    def open(self) -> None:
        """What follows comes through the recorder, so the episodes under way count too."""
        self.is_open = True
        if self._unclaimed:
            self._schedule(self._copies[sorted(self._unclaimed)])

    def count_from_now(self, copies: int) -> None:
        """End the warm-up of the first `copies` sub-environments, and of their later episodes."""
        self.warmup, self._limit = 0, copies
        self._schedule(self._copies)

    def stepped(self, delivered: bool | Flags | None) -> None:
        self._clock += 1
        self._is_mid_step = True  # Until a subclass has `paid`.
        if self._tally and type(delivered) is bool:
            self._tally.log.append(delivered)
            if not self._clock % _LOGGED_SLOTS:
                self._tally.count_log()
        elif self._tally:
            self._tally.add(np.asarray(delivered))
        if self._recent_reads:
            self._reads, self._recent_reads = self._reads | self._recent_reads, frozenset()
        if self._clock >= self._next_due and not self._subclass:
            self._start_due()

    def paid(self, observation: object, reward: ArrayLike | Mapping[str, float]) -> None:
        """A subclass ended a step with these. Its reward is the cost, whatever ours would be."""
        if isinstance(reward, Mapping):
            reward = sum(reward.values()) / (len(reward) if self._core.shares_reward else 1)
        costs = -np.array(reward, np.float64, ndmin=1)
        self._paid += np.column_stack([costs, np.ones(len(costs))])
        for copy, _, sums in self._episodes[len(self._episodes) - self._just_ended :]:
            sums[:, 0] += costs[copy] / len(sums)  # This step ended that episode.
            self._paid[copy] = 0
        self._is_mid_step, self._just_ended = False, 0
        if self._tally and not self._shows_our_ages(observation):
            self._tally = None
        self._start_due()

    def ending(self, copies: Ints) -> None:
        ended = copies[self._is_counting[copies]]
        self._episodes += self._so_far(ended)
        self._just_ended = len(ended) if self._subclass and self._is_mid_step else 0
        if self._tally and len(ended):
            self._tally.end(self._rows(ended))
        self._is_counting[copies], self._due[copies] = False, NEVER
        self._unclaimed -= set(copies.tolist())

    def begun(self, copies: Ints, levels: Ints | None) -> None:
        for copy in copies.tolist():
            self._levels[copy] = None if levels is None else tuple(levels.tolist())
        if len(copies) == len(self._copies):
            self._recent_reads = frozenset()
        if self.is_open:
            self._schedule(copies)
        else:
            self._unclaimed |= set(copies.tolist())

    def disclosed(self, method: str) -> None:
        self._recent_reads |= {method}

    def records(self) -> Records:
        """All that is counted, with the episodes that are still under way."""
        episodes = self._episodes + self._so_far(self._copies)
        spans, sums = [each.span for each in episodes], [each.sums for each in episodes]
        ages = []
        if episodes:
            is_whole = all(np.isfinite(own[0, 1]) for own in sums)
            ages = [self._tally.result() if self._tally and is_whole else None]
        return Records(self._problem, spans, sums, ages, self._reads, self._subclass)

    def sums(self) -> Floats:
        """By (copy, sensor), the `TOTALS` and then the slots, over all the copy's episodes."""
        sums = np.zeros(self._marks.shape)
        for copy, span, own in self._episodes + self._so_far(self._copies):
            sums[copy, :, :-1] += own
            sums[copy, :, -1] += span.slots
        return sums

    def _schedule(self, copies: Ints) -> None:
        self._unclaimed -= set(copies.tolist())
        copies = copies[(copies < self._limit) & ~self._is_counting[copies]]
        left = self.warmup - self._core._read("slots")[copies, 0]
        self._due[copies] = self._clock + np.maximum(left, 0)
        self._start_due()

    def _start_due(self) -> None:
        copies = np.flatnonzero(self._due <= self._clock)
        if len(copies):
            self._marks[copies], self._paid[copies] = self._totals()[copies], 0
            self._is_counting[copies], self._due[copies] = True, NEVER
            if self._tally:
                self._tally.begin(self._rows(copies), self._core._read("age")[copies].ravel())
        self._next_due = int(self._due.min())

    def _so_far(self, copies: Ints) -> list[_Record]:
        copies = copies[self._is_counting[copies]]
        if not len(copies):
            return []
        records, gained = [], self._totals() - self._marks
        for copy, episode in zip(copies.tolist(), self._core._episodes(copies), strict=True):
            sums, slots = gained[copy, :, :-1], int(gained[copy, 0, -1])
            if self._subclass:
                cost, steps = self._paid[copy]
                if slots < steps:  # It has a rule of its own, so only the cost is known.
                    sums[:], slots = np.nan, int(steps)
                sums[:, 0] = cost / len(sums)
            span = Span(episode, int(self._marks[copy, 0, -1]), slots, self._levels[copy])
            records += [_Record(copy, span, sums.copy())] * (slots > 0)
        return records

    def _totals(self) -> Floats:
        totals = np.full(self._marks.shape, np.nan)
        for column, name in enumerate((*TOTALS, "slots")):
            if name in self._problem.measured:
                totals[..., column] = self._core._read(name)
        return totals

    def _rows(self, copies: Ints) -> Ints:
        sensors = self._problem.num_sensors
        return (copies[:, None] * sensors + np.arange(sensors)).ravel()

    def _shows_our_ages(self, observation: object) -> bool:
        rows = list(observation.values()) if isinstance(observation, Mapping) else observation
        try:
            shown = self._problem.split(np.asarray(rows, np.float32))["age"]
        except (TypeError, ValueError):
            return False
        return np.array_equal(shown, self._core._read("age"))


class _StepOfSubclass:
    """Stands in for a subclass's `step`, and tells the recordings what it returned."""

    def __init__(self, core: Defined, step: Callable[[Any], Any]) -> None:
        self._core, self._step = core, step

    def __call__(self, action: object) -> Any:
        result = self._step(action)
        for listener in self._core._listeners:
            if isinstance(listener, Recording):
                listener.paid(*result[:2])
        return result


def is_unmodified(core: object) -> bool:
    """Whether an environment is of one of our classes, and steps by our code."""
    methods = [getattr(core, name) for name in ("step", "reset")]
    modules = [type(core).__module__, *(getattr(each, "__module__", "") for each in methods)]
    return not {"step", "reset"} & vars(core).keys() and all(
        module.startswith("eh_aoi_env.") for module in modules
    )
