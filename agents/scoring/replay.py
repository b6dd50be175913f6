"""Running a reference policy on the sample paths that a score met: common random numbers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eh_aoi_env.agents.scoring.episodes import ROWS_AT_ONCE
from eh_aoi_env.agents.scoring.recording import Records
from eh_aoi_env.agents.scoring.report import Report
from eh_aoi_env.arrays import Floats
from eh_aoi_env.baselines.interface import Lottery, Span
from eh_aoi_env.baselines.intervals import weighted_mean
from eh_aoi_env.baselines.kinds import baselines_of
from eh_aoi_env.baselines.solvers.common import ConvergenceError
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.engine import noise
from eh_aoi_env.problem import Problem
from eh_aoi_env.processes.protocol import generator


def paired_with_baseline(report: Report, records: Records) -> Report:
    """`report` with its difference from the problem's first reference policy, or a note."""
    name = baselines_of(records.problem).references()[0]
    if records.subclass:
        return report.noting(f"no difference from {name}, which is for the built-in environment")
    try:
        costs = replayed(name, records.problem, records.spans)
    except (TooLargeError, ConvergenceError) as error:
        return report.noting(f"no difference from {name}: {error}")
    difference, ci95 = weighted_mean(records.costs - costs, records.slots)
    return replace(report, difference=difference, difference_ci95=ci95)


def replayed(name: str, problem: Problem, spans: Sequence[Span]) -> Floats:
    """The named reference policy's cost per slot in each of `spans`."""
    view = baselines_of(problem).view_for(name)
    baselines = baselines_of(view)
    policy, _ = baselines.solve(name)
    key = noise.root_key(0)
    rng, at_once = generator(key, 1), max(ROWS_AT_ONCE // view.num_sensors, 1)
    costs = np.zeros(len(spans))
    for first in range(0, len(spans), at_once):
        some, own = spans[first : first + at_once], costs[first : first + at_once]
        batch = view.make_batch(len(some))
        batch.reset(np.arange(len(some), dtype=np.int64))  # The first reset must cover them all.
        for levels in dict.fromkeys(span.levels for span in some):
            copies = np.flatnonzero([span.levels == levels for span in some])
            episodes = [some[copy].episode for copy in copies.tolist()]
            batch.reset(copies, episodes, None if levels is None else np.array(levels, np.int64))
        warmups, slots = np.array([(span.warmup, span.slots) for span in some]).T
        observations, state = batch.observe(), None
        for slot in range((warmups + slots).max()):
            starts, lottery = np.full(len(some), slot == 0), Lottery(rng, key, slot)
            seen = observations.reshape(len(some), -1)
            actions, state = baselines.act(policy, seen, state, starts, lottery)
            bids = np.asarray(actions, np.float64).ravel()
            observations, rewards, *_ = batch.step_limited(bids, view.max_updates)
            is_counted = (warmups <= slot) & (slot < warmups + slots)
            own -= is_counted * rewards.reshape(len(some), -1).sum(axis=1)
        own /= slots
    return costs
