"""The bound in which a command gives only a noisy signal of the energy's mode."""

import numpy as np
import pytest

from eh_aoi_env import Scenario
from eh_aoi_env.baselines.solvers import relaxation
from eh_aoi_env.baselines.solvers.genie import command_outcomes, state_pmfs
from eh_aoi_env.baselines.solvers.mode_signals import signalled_problem
from eh_aoi_env.pomdp.sensor import model_of
from eh_aoi_env.processes import MarkovEnergy

THREE_MODES = MarkovEnergy([[0.9, 0.1, 0], [0.2, 0.7, 0.1], [0.1, 0.1, 0.8]], [0, 0.3, 1.2])
CASES = [
    {"energy": "markov", "requests": "bursty", "channel": "gilbert-elliott"},
    {"energy": THREE_MODES, "command_cost": 3, "update_energy": 2},
    {"energy": "markov", "age_cost": "exponential:0.9", "num_users": 2},
]


@pytest.fixture(params=CASES, ids=["bursty", "three modes", "steep"])
def model(request):
    return model_of(Scenario(**request.param, battery_capacity=3, max_age=8))


def test_the_signals_average_to_the_posterior(model):
    problem = signalled_problem(model, steps=3)
    pmfs = state_pmfs(model, problem.beliefs, len(problem.arrives))
    signals = (problem.delivered, problem.failed)
    for outcome, (starts, targets, probs) in zip(
        command_outcomes(model, pmfs), signals, strict=True
    ):
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts).astype(int))
        mean = np.zeros((len(starts) - 1, model.states))
        np.add.at(mean, rows, probs[:, None] * pmfs[0][targets])
        np.testing.assert_allclose(mean, outcome.reshape(mean.shape), rtol=0, atol=1e-14)


@pytest.mark.parametrize("sweeps", [2, 120], ids=["fallback", "accelerated"])
def test_the_quick_bound_is_just_under_the_optimum_of_policy_iteration(model, sweeps, monkeypatch):
    monkeypatch.setattr(relaxation, "_QUICK_SWEEPS", sweeps)
    problem = signalled_problem(model, steps=3)
    optimum = relaxation.solve_relaxation(problem).cost
    bound = relaxation.quick_bound(problem, relaxation.relaxed(model))
    assert optimum * (1 - 1e-4) <= bound <= optimum
