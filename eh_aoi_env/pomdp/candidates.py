"""What an observer must weigh: one model, or with `ranges` a grid of equally likely ones."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from eh_aoi_env.arrays import Floats, Ints
from eh_aoi_env.pomdp.sensor import Model, model_of
from eh_aoi_env.scenario import Scenario

_CANDIDATES, _STATES = 128, 2_048  # In all, unless two for each range make more.
_UNOBSERVABLE = ("weight", "command_cost", "request_burst")  # These stay at their medians.


class Hypotheses(NamedTuple):
    """The candidates side by side, as a Bayes filter reads them. Each keeps its own modes."""

    capacity: int
    update_energy: int
    grain: int
    start: Floats
    transitions: Floats
    success: Floats
    lowest: Ints
    harvest: Floats
    evidence: Floats  # Entry (mode, n) is proportional to the probability of n requests.
    summary: Floats  # (modes, values): the belief ends with the posterior mean of these rows.


def candidates(scenario: Scenario, clock: bool) -> tuple[list[Model], Floats]:
    """The models, and the quantile that each gives to each of `ranges`."""
    nominal, spans = model_of(scenario, clock), scenario.ranges or ()
    # A rate matters in proportion to its size, so a range earns points by the ratio of its ends.
    widths = np.array(
        [math.log(max(each.high / (each.low or each.high / 20 or 1), 1)) for each in spans]
    )
    widths *= [each.name not in _UNOBSERVABLE for each in spans]
    counts = np.where(widths > 0, 2, 1)
    while widths.any():
        finer = counts + np.eye(len(spans), dtype=int)[np.argmax(widths / counts)]
        is_fine = (widths / counts).max() < 0.05
        if is_fine or finer.prod() > min(_CANDIDATES, _STATES / nominal.states):
            break
        counts = finer
    shares = np.array(list(itertools.product(*((np.arange(n) + 0.5) / n for n in counts))))
    return [model_of(scenario.at(*row), clock) for row in shares], shares


def hypotheses(scenario: Scenario, clock: bool) -> Hypotheses:
    """The filter's model of `scenario`. It reads the time of day if `clock`."""
    models, shares = candidates(scenario, clock)
    first, count = models[0], len(models)
    if len({(model.modes, model.grain) for model in models}) > 1:
        raise ValueError("the scenarios in ranges have models of different shapes: narrow them")
    sizes = max(model.harvest.shape[2] for model in models)
    transitions = np.zeros((count, first.modes, count, first.modes))
    harvest = np.zeros((first.phases, count, first.modes, sizes))
    for index, model in enumerate(models):
        transitions[index, :, index] = model.transitions
        harvest[:, index, :, : model.harvest.shape[2]] = model.harvest
    evidence = np.array([model.request_pmf[0] for model in models])
    if len(first.request_start) > 1 or (evidence == evidence[0]).all():
        evidence = np.ones((count, 1))

    energy_mode, channel_mode = np.divmod(np.arange(first.modes), first.channel_modes)
    flags = [np.eye(mode.max() + 1)[mode] for mode in (energy_mode, channel_mode) if mode.any()]
    summary = [*(np.tile(each, (count, 1)) for each in flags), shares.repeat(first.modes, axis=0)]
    return Hypotheses(
        capacity=first.capacity,
        update_energy=first.update_energy,
        grain=first.grain,
        start=np.concatenate([model.start for model in models]) / count,
        transitions=transitions.reshape(count * first.modes, -1),
        success=np.concatenate([model.success for model in models]),
        lowest=np.concatenate([model.lowest for model in models], axis=1),
        harvest=harvest.reshape(first.phases, -1, sizes),
        evidence=evidence.repeat(first.modes, axis=0),
        summary=np.hstack(summary),
    )
