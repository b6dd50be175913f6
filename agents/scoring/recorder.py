"""`Recorder`: a score from the user's own loop."""

import math
import operator
import sys
import uuid
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import gymnasium as gym
import numpy as np
from gymnasium.utils import RecordConstructorArgs
from gymnasium.vector import VectorEnv, VectorWrapper
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper

from eh_aoi_env import checks
from eh_aoi_env.agents.scoring import figures
from eh_aoi_env.agents.scoring.episodes import MAX_SLOTS, default_warmup
from eh_aoi_env.agents.scoring.recording import Recording, Records
from eh_aoi_env.agents.scoring.replay import paired_with_baseline
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.envs.definition import Defined

Result = TypeVar("Result")


class Recorder:
    """Scores whatever is played through it, in your own loop or in your library's.

    It counts at the innermost environment, so the cost is the true one, whatever wrappers are under
    or over it. It never calls, inspects or copies an agent, and never changes what is played.

    Args:
        env: Any form of an EHAoI environment: Gymnasium, vector, PettingZoo, or an SB3 `VecEnv`.
            The recorder is a wrapper of the same form.
        warmup: The slots to leave out at the start of each episode. By default enough for the
            episode to forget its start, as in `evaluate`: 1,875 for the default sensor.
    """

    def __new__(cls, env: Any = None, warmup: int | None = None) -> "Recorder":
        if cls is not Recorder:
            return object.__new__(cls)
        forms = {gym.Env: GymRecorder, VectorEnv: VectorRecorder}
        forms |= {ParallelEnv: ParallelRecorder, AECEnv: AECRecorder}
        if "stable_baselines3" in sys.modules:
            from eh_aoi_env.agents.scoring.sb3_recorder import VecEnv, VecRecorder

            forms[VecEnv] = VecRecorder  # type: ignore[assignment]
        for form, recorder in forms.items():
            if isinstance(env, form):
                return object.__new__(recorder)
        raise ValueError(f"Recorder needs an EHAoI environment, got {checks.shown(env)}")

    def __init__(self, env: Any, warmup: int | None = None) -> None:
        warmup = None if warmup is None else checks.whole("warmup", warmup, 0, MAX_SLOTS)
        self._cores, self._name = _cores_of(env), uuid.uuid4().hex
        self._elsewhere = None if self._cores else env
        self._recordings = [_attach(self._name, warmup, False, core) for core in self._cores]
        if not self._cores:
            _in_members(env, partial(_attach, self._name, warmup, True, reply=False))
        self._wrap(env, warmup)

    def report(self, *, bound: bool = True, difference: bool = True) -> Report:
        """The long-run averages of all that was counted so far, unfinished episodes included.

        Args:
            bound: False leaves out the lower bound, and saves the time that it takes.
            difference: False leaves out the difference from CN, or WUGC-CN in a network. It is
                paired: that policy is run on the very sample paths that were recorded.

        Returns:
            What `evaluate` gives. Its intervals are over episodes, so they need at least two.
        """
        held = [recording.records() for recording in self._recordings]
        held = held or _in_members(self._elsewhere, partial(_records, self._name))
        problem, episodes = held[0].problem, [each for one in held for each in one.episodes]
        if any(one.problem != problem for one in held):
            raise ValueError("the environments have different keywords: record one kind at a time")
        if not episodes:
            raise ValueError(
                "no slot was counted: play episodes that are longer than the warm-up, by default "
                f"{default_warmup(problem):,} slots, or give Recorder a shorter warmup"
            )
        ages = [one.ages for one in held if one.episodes]
        score = figures.simulated(
            problem,
            np.array([each.sums for each in episodes]),
            [each.span for each in episodes],
            reduce(operator.add, ages) if all(ages) else None,
            frozenset().union(*(one.reads for one in held)),
            next((one.subclass for one in held if one.subclass), ""),
        )
        report = figures.with_bound(score, problem, figures.bounds_for(problem) if bound else None)
        report = paired_with_baseline(report, score, problem) if difference else report
        if math.isnan(report.ci95):
            return report.noting("one episode gives no interval: record at least two")
        if len({span.episode for span in score.spans}) < len(score.spans):
            return report.noting("some episodes repeat a seed, so the intervals are too narrow")
        return report

    def _wrap(self, env: Any, warmup: int | None) -> None:
        super().__init__(env)  # type: ignore[call-arg]

    def _through(self, method: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        """Call a method of the wrapped environment. Only what is played this way counts."""
        for recording in self._recordings:
            recording.open()
        try:
            return method(*arguments, **keywords)
        finally:
            for recording in self._recordings:
                recording.is_open = False


class _Stepped(Recorder):
    def reset(self, *arguments: Any, **keywords: Any) -> Any:
        """Start episodes, as the wrapped environment does."""
        return self._through(super().reset, *arguments, **keywords)  # type: ignore[misc]

    def step(self, action: Any) -> Any:
        """Take a step, as the wrapped environment does."""
        return self._through(super().step, action)  # type: ignore[misc]


class GymRecorder(_Stepped, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """`Recorder` for a Gymnasium environment."""

    def _wrap(self, env: Any, warmup: int | None) -> None:
        RecordConstructorArgs.__init__(self, warmup=warmup)
        gym.Wrapper.__init__(self, env)


class VectorRecorder(_Stepped, VectorWrapper):
    """`Recorder` for a Gymnasium vector environment."""


class ParallelRecorder(_Stepped, BaseParallelWrapper):  # type: ignore[misc]
    """`Recorder` for a PettingZoo parallel environment."""


class AECRecorder(_Stepped, BaseWrapper):  # type: ignore[misc]
    """`Recorder` for a PettingZoo AEC environment."""


def _cores_of(env: Any) -> list[Defined]:
    """The innermost environments, or none if they are in other processes."""
    inner = env.unwrapped
    if isinstance(inner, Defined):
        return [inner]
    members = getattr(inner, "envs", None)
    if members is not None:
        members = [members] if isinstance(members, VectorEnv) else members
        return [core for member in members for core in _cores_of(member)]
    if hasattr(inner, "processes"):
        return []
    raise ValueError(
        f"Recorder needs an EHAoI environment, got {checks.shown(inner)}: if that holds one, put "
        "the Recorder inside it"
    )


def _in_members(envs: Any, function: Callable[[Defined], Result]) -> list[Result]:
    call = envs.env_method if hasattr(envs, "env_method") else envs.unwrapped.call
    return list(call("_apply", function))


def _attach(name: str, warmup: int | None, is_open: bool, core: Any, reply: bool = True) -> Any:
    recording = Recording(core, default_warmup(core.task) if warmup is None else warmup, is_open)
    vars(recording)["name"] = name
    return recording if reply else None


def _records(name: str, core: Any) -> Records:
    (records,) = (each.records() for each in core._listeners if vars(each).get("name") == name)
    return records  # type: ignore[no-any-return]
