"""The eBSI problem written out state by state, for the third-party solver mdpsolver."""

import itertools
import time
from collections import Counter

import mdpsolver
import numpy as np

from eh_aoi_env import Scenario


class EbsiModel:
    """The MDP over (request, true battery, age)."""

    def __init__(self, scenario: Scenario) -> None:
        capacity, max_age, eta = scenario.battery_capacity, scenario.max_age, scenario.request_prob
        self.shape = (2, capacity + 1, max_age)
        states = list(itertools.product(range(2), range(capacity + 1), range(1, max_age + 1)))
        index = {state: number for number, state in enumerate(states)}
        self.rewards, self.columns, self.chances = [], [], []
        for request, battery, age in states:
            rewards, laws = [], []
            for sent in (0, int(battery > 0)):
                arrives = sent * scenario.success_prob
                ages = [(1, arrives), (min(age + 1, max_age), 1 - arrives)]
                law: Counter[int] = Counter()
                for (new_age, p), (units, q), (asked, r) in itertools.product(
                    ages, enumerate(scenario.harvest_pmf.tolist()), enumerate((1 - eta, eta))
                ):
                    law[index[asked, min(battery - sent + units, capacity), new_age]] += p * q * r
                rewards.append(-request * sum(float(new_age * p) for new_age, p in ages))
                laws.append(+law)
            self.rewards.append(rewards)
            self.columns.append([list(law) for law in laws])
            self.chances.append([list(law.values()) for law in laws])
        self.seconds = 0.0

    def solve(self, tolerance: float) -> list[int]:
        """mdpsolver's policy. `seconds` is the time of its solve alone, without the set-up."""
        model = mdpsolver.model()
        model.mdp(rewards=self.rewards, tranMatProbs=self.chances, tranMatColumns=self.columns)
        started = time.perf_counter()
        model.solve(criterion="average", tolerance=tolerance)
        self.seconds = time.perf_counter() - started
        return model.getPolicy()

    def decisions(self, policy: list[int]) -> np.ndarray:
        """The policy at [request, battery, age − 1]."""
        return np.reshape(policy, self.shape)
