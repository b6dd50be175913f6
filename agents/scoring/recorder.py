"""`Recorder`: a score from the user's own loop."""

import math
import sys
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import gymnasium as gym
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

    def __new__(cls, env: object = None, warmup: int | None = None) -> "Recorder":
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

    def __init__(self, env: object, warmup: int | None = None) -> None:
        warmup = None if warmup is None else checks.whole("warmup", warmup, 0, MAX_SLOTS)
        self._name, cores = uuid.uuid4().hex, _cores_of(env)
        self._recordings = [Recording(core, warmup, False) for core in cores]
        self._elsewhere = None if cores else env
        if not cores:
            _in_members(env, partial(_attach, self._name, warmup))
        super().__init__(env)  # type: ignore[call-arg]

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
        problem = held[0].problem
        records = Records(problem)
        for one in held:
            if one.problem != problem:
                raise ValueError(
                    "the environments have different keywords: record one kind at a time"
                )
            records.add(one)
        if not records.spans:
            raise ValueError(
                "no slot was counted: play episodes that are longer than the warm-up, by default "
                f"{default_warmup(problem):,} slots, or give Recorder a shorter warmup"
            )
        find = figures.bound_finder() if bound else None
        report = figures.with_bound(figures.simulated(records), records, problem, find)
        report = paired_with_baseline(report, records) if difference else report
        if math.isnan(report.ci95):
            return report.noting("one episode gives no interval: record at least two")
        if len({span.episode for span in records.spans}) < len(records.spans):
            return report.noting("some episodes repeat a seed, so the intervals are too narrow")
        return report

    def _through(
        self, method: Callable[..., Result], *arguments: object, **keywords: object
    ) -> Result:
        """Call a method of the wrapped environment. Only what is played this way counts."""
        for recording in self._recordings:
            recording.open()
        try:
            return method(*arguments, **keywords)
        finally:
            for recording in self._recordings:
                recording.is_open = False


class _Stepped(Recorder):
    def reset(self, *arguments: object, **keywords: object) -> Any:
        """Start episodes, as the wrapped environment does."""
        return self._through(super().reset, *arguments, **keywords)  # type: ignore[misc]

    def step(self, action: object) -> Any:
        """Take a step, as the wrapped environment does."""
        return self._through(super().step, action)  # type: ignore[misc]


class GymRecorder(_Stepped, gym.Wrapper[Any, Any, Any, Any], RecordConstructorArgs):
    """`Recorder` for a Gymnasium environment."""

    def __init__(self, env: object, warmup: int | None = None) -> None:
        RecordConstructorArgs.__init__(self, warmup=warmup)
        super().__init__(env, warmup)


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


def _attach(name: str, warmup: int | None, core: Defined) -> None:
    Recording(core, warmup, name=name)  # The core keeps it, as a listener.


def _records(name: str, core: Defined) -> Records:
    recordings = (each for each in core._listeners if isinstance(each, Recording))
    return next(each for each in recordings if each.name == name).records()
