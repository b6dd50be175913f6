"""Certainty equivalence: count the three rates, and hand them to our solver.

It is told the form of the model: i.i.d. processes, with one harvest rate and one request rate for
all the sensors. So it suits only the tasks where that is true.
"""

import numpy as np

from eh_aoi_env import Network, Scenario
from eh_aoi_env.baselines import solve

DRAINING_SLOTS = 64  # A battery that is always commanded is empty after these.


def learner(make_env, steps, seed):
    copies, sensors = max(steps // 2048, 1), make_env.num_sensors
    places, slots = make_env.task.max_updates, steps // copies // 2
    envs = make_env(num_envs=copies)

    def step(commands):
        actions = commands.reshape(envs.action_space.shape).astype(envs.action_space.dtype)
        seen, _, _, _, info = envs.step(actions)
        return seen.reshape(copies, sensors, -1), info["delivered"].reshape(copies, sensors)

    # The sensors take turns. Where the inferred battery is not empty, only the channel can fail.
    seen = envs.reset(seed=seed)[0].reshape(copies, sensors, -1)
    sent, arrived, request_prob = np.zeros(sensors), np.zeros(sensors), 0.0
    for slot in range(slots):
        request, has_energy, age = seen[..., 0], seen[..., 1] >= 1, seen[..., 2]
        has_turn = (np.arange(sensors) - slot * places) % sensors < places
        seen, delivered = step(has_turn & (has_energy | (age >= 20)))
        sent += (has_turn & has_energy).sum(axis=0)
        arrived += (delivered & has_energy).sum(axis=0)
        request_prob += float(request.mean()) / slots
    success_prob = (arrived + 1) / (sent + 2)

    # A sensor that is always commanded delivers at its harvest rate times its success probability.
    always = np.tile(np.arange(sensors) < places, (copies, 1))
    deliveries = [step(always)[1][:, :places].mean() for _ in range(slots)]
    energy_rate = float(np.mean(deliveries[DRAINING_SLOTS:]) / success_prob[:places].mean())

    rates = {"energy_rate": energy_rate, "request_prob": request_prob}
    if sensors == 1:
        costs = list(make_env.task.scenario.age_costs)
        return solve("pbsi-opt", Scenario(success_prob=success_prob[0], age_cost=costs, **rates))
    rates["success_prob"] = (np.round(50 * success_prob) / 50).tolist()  # Like ones share a solve.
    return solve(
        "index", Network.from_dict({"num_sensors": sensors, "max_updates": places} | rates)
    )
