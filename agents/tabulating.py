"""Turning a rule with no memory into a table, which can be scored exactly."""

import warnings
from typing import Any

import numpy as np

from eh_aoi_env.agents.scoring.compat.adapting import adapt
from eh_aoi_env.agents.scoring.compat.layers import take_apart
from eh_aoi_env.agents.scoring.compat.probes import NotMemorylessError, decisions
from eh_aoi_env.agents.scoring.compat.snapshots import Snapshot
from eh_aoi_env.agents.scoring.evaluation import evaluate
from eh_aoi_env.arrays import Floats, Observations
from eh_aoi_env.baselines.interface import Policy
from eh_aoi_env.baselines.kinds import baselines_of

_RUN: dict[str, Any] = {"episodes": 4, "slots": 2_500, "warmup": 0, "exact": False, "bound": False}


def tabulate(rule: object, env: object, *, ages: int | None = None) -> Policy:
    """The table that acts as `rule` does. `evaluate` and `compare` score a table exactly.

    For the built-in sensor a table tells apart the requests, the battery, the age, and the slots
    since a failure that left the battery uncertain. For a system it lists every observation. It is
    checked against the rule along simulated episodes, and a rule that it cannot hold is refused.

    Args:
        rule: Any agent that `evaluate` takes, if it has no memory and is not random.
        env: One sensor or system, with any wrappers of observations. The built-in sensor's
            observation must be "pbsi", "ebsi" or "nbsi".
        ages: For the built-in sensor, the age beyond which the rule no longer changes: by default
            four times `max_age`.

    Returns:
        A `Table`, or for a system its like.
    """
    setup = take_apart(env)
    problem, adapter = setup.task, adapt(rule, setup)

    def decide(observations: Observations) -> Floats:
        try:
            actions = decisions(adapter, observations)
        except NotMemorylessError as error:
            raise ValueError(f"a table cannot hold the rule: {error}") from None
        if not np.isin(actions, range(problem.num_actions)).all():
            raise ValueError(
                f"the rule must return {' or '.join(map(str, range(problem.num_actions)))}"
            )
        return np.asarray(actions, np.float64)

    table = baselines_of(problem).tabulate(decide, ages)
    with Snapshot([rule]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        played, expected = evaluate(rule, setup, **_RUN), evaluate(table, problem, **_RUN)
    if (played.cost, played.command_rate) != (expected.cost, expected.command_rate):
        raise ValueError("a table cannot hold the rule: in simulated episodes the two act unalike")
    return table
