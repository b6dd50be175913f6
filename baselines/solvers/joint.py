"""A network's joint optimum, fully observed.

**Problem.** The state is every sensor's battery and age, and an action is a set of at most
`max_updates` sensors, chosen once the requests are seen. A sensor that always harvests an update's
worth has no battery to track, and identical sensors are interchangeable.

**Method.** Damped relative value iteration, with the ages cut at a cap. It is solved twice: an age
at the cap costs first as little as it can, and then as much. The cap rises until the two agree.

**Stopping rule.** The optimality gap is within `TOLERANCE`, or the work allowed is spent.

**Guarantee.** The first problem never charges more than the network does, and the second never
less. So the optimum and the policy's cost both lie between the first's certified `lower` and the
second's `upper`, however far the iteration got.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Flags, Floats, Ints
from eh_aoi_env.baselines.solvers.joint_states import JointStates
from eh_aoi_env.baselines.solvers.value_iteration import AverageCost, relative_value_iteration
from eh_aoi_env.caching import cached_few
from eh_aoi_env.network import Network
from eh_aoi_env.pomdp.sensor import Model, model_of
from eh_aoi_env.scenario import Scenario

if TYPE_CHECKING:
    from scipy.sparse import csr_array

TOLERANCE = 2e-5
QUICK_WORK = 3e9  # Values looked up or compared. This much is spent without being asked for.
MAX_WORK = 4e10
MAX_ENTRIES = 5e7
MAX_SENSORS = 12
_DAMPING = 0.2
_CHUNK = 60_000  # Entries handled at once, so that they stay in the processor's cache.
_IDLE, _UP, _DOWN = range(3)


class Joint(NamedTuple):
    """A solution. Sensors stand in order of kind, and within a kind in order of their codes."""

    lower: float
    upper: float
    states: JointStates
    actions: NDArray[np.int8]  # (actions, sensors)
    requests: Ints  # (kinds, 2): the fewest and the most that can come in a slot.
    choice: NDArray[np.int16]  # (patterns of requests, states): the row of `actions`.

    @property
    def is_closed(self) -> bool:
        """Whether the optimality gap is within the tolerance."""
        return self.upper - self.lower <= TOLERANCE * self.upper + 1e-9


def is_powered(sensor: Scenario) -> bool:
    """Whether every slot's harvest pays for an update, so that the battery never matters."""
    return not sensor.harvest_pmf[: sensor.update_energy].any()


def is_quick(network: Network) -> bool:
    """Whether this i.i.d. network is small enough to solve within `QUICK_WORK`."""
    return len(network) <= MAX_SENSORS and _work(network, _first_cap(network)) <= QUICK_WORK


@cached_few
def solve_joint(network: Network, budget: float) -> Joint:
    """Solve an i.i.d. network with about this much work at the most."""
    remedy = "use fewer sensors, or a lower battery_capacity or max_age"
    checks.size("sensors in the joint problem", len(network), MAX_SENSORS, remedy)
    cap = _first_cap(network)
    checks.size("operations for the joint optimum", _work(network, cap), budget, remedy)
    problem, values = None, np.empty(0)
    while True:
        smaller, problem = problem, _Problem(network, _states(network, cap))
        values = problem.extended(smaller, values)
        allowed = max(2 * _sweeps(network), int(budget / 2 / problem.work))
        at_best = at_worst = problem.iterate(values, allowed, at_worst=False)
        values, sweeps = at_best.values, at_best.iterations
        if cap < _full_cap(network):
            at_worst = problem.iterate(values, allowed, at_worst=True)
            sweeps += at_worst.iterations
        budget -= sweeps * problem.work
        solution = problem.solution(at_best.lower, at_worst)
        wanted = min(math.ceil(cap * 3 ** (1 / len(network))), _full_cap(network))
        while wanted > cap and _work(network, wanted) > budget:
            wanted -= 1 + (wanted - cap) // 8
        if solution.is_closed or wanted <= cap:
            return solution
        cap = wanted


def _ages(sensor: Scenario) -> int:
    """The age from which a slot without a delivery costs no more."""
    costs = sensor.weight * sensor.age_costs
    return max(int(np.argmax(costs == costs[-1])), 1)


def _full_cap(network: Network) -> int:
    return max(map(_ages, network.kinds))


def _cycle(network: Network) -> float:
    """About how many slots pass between a sensor's deliveries."""
    tries = sum(1 / max(sensor.success_prob, 1e-9) for sensor in network.sensors)
    charging = (
        kind.update_energy / max(kind.mean_harvest * kind.success_prob, 1e-9)
        for kind in network.kinds
    )
    return min(max(tries / network.max_updates, *charging), _full_cap(network))


def _first_cap(network: Network) -> int:
    return min(math.ceil(1.8 * _cycle(network)), _full_cap(network))


def _states(network: Network, cap: int) -> JointStates:
    return JointStates(
        tuple(np.bincount(network.kind_of).tolist()),
        tuple(1 if is_powered(kind) else kind.battery_capacity + 1 for kind in network.kinds),
        tuple(min(_ages(kind), cap) for kind in network.kinds),
    )


def _requests(sensor: Scenario) -> range:
    most = sensor.num_users if sensor.request_prob else 0
    return range(most if sensor.request_prob == 1 else 0, most + 1)


def _sweeps(network: Network) -> int:
    """About how many sweeps one iteration takes: longer, the slower a battery forgets its level."""
    settling = (
        (kind.battery_capacity + 1) ** 2 / (kind.update_energy * max(kind.mean_harvest, 0.01))
        for kind in network.kinds
        if not is_powered(kind)
    )
    return int(20 + 4 * _cycle(network) + max(settling, default=0))


def _per_state(network: Network) -> int:
    """The values that a sweep looks up or compares for each state."""
    sizes = range(network.max_updates + 1)
    actions = sum(math.comb(len(network), size) for size in sizes)
    outcomes = sum(math.comb(len(network), size) * 2**size for size in sizes)
    harvests = sum(
        0 if is_powered(kind) else len(kind.harvest_pmf) ** count
        for kind, count in zip(network.kinds, np.bincount(network.kind_of).tolist(), strict=True)
    )
    if not harvests:
        outcomes = actions
    return outcomes + harvests + actions * math.prod(len(_requests(s)) for s in network.sensors)


def _work(network: Network, cap: int) -> float:
    """The work that this cap is expected to take. Memory beyond its limit counts as too much."""
    per_state = _per_state(network)
    entries = min(_states(network, cap).size * per_state, 10**100)
    work = float(entries * _sweeps(network) * (2 if cap < _full_cap(network) else 1))
    fits = entries <= MAX_ENTRIES and per_state <= _CHUNK / 4
    return work if fits else max(work, 2 * MAX_WORK)


class _Problem:
    """The joint problem at one cap."""

    def __init__(self, network: Network, states: JointStates) -> None:
        self.states, self.work = states, states.size * _per_state(network)
        self._kinds = network.kinds
        self._models = [model_of(kind) for kind in network.kinds]
        self._multisets = [states.multisets(kind) for kind in range(len(network.kinds))]
        self._kind_of = np.sort(network.kind_of)
        sensors = [network.kinds[kind] for kind in self._kind_of]
        chosen = itertools.chain.from_iterable(
            itertools.combinations(range(len(sensors)), size)
            for size in range(network.max_updates + 1)
        )
        self._actions = np.array([np.isin(range(len(sensors)), each) for each in chosen], np.int8)
        probs, self._next = self._outcomes(sensors)
        self._harvests = [self._harvest(k) for k, levels in enumerate(states.levels) if levels > 1]

        patterns = np.array(list(itertools.product(*map(_requests, sensors))))
        pmfs = [self._models[kind].request_pmf[0] for kind in self._kind_of]
        self._pattern_probs = np.prod(list(map(np.take, pmfs, patterns.T)), axis=0)
        fees = self._actions @ [sensor.command_cost for sensor in sensors]
        # Under a pattern, what an action adds to the least cost of the slot is linear in these: the
        # values of the outcomes, what each sensor's request loses without a command, and 1.
        terms = [np.column_stack([probs, (1 - self._actions) * each, fees]) for each in patterns]
        self._terms = np.vstack(terms)

    def _outcomes(self, sensors: list[Scenario]) -> tuple[Floats, Ints]:
        """Each action's probability of each outcome, and the states that the outcomes lead to."""
        moved = cache(self._moved)
        probs: dict[tuple[int, ...], Floats] = {}
        for row, action in enumerate(self._actions):
            ways = [
                [(_UP, s.success_prob), (_IDLE if is_powered(s) else _DOWN, 1 - s.success_prob)]
                if is_commanded
                else [(_IDLE, 1.0)]
                for s, is_commanded in zip(sensors, action, strict=True)
            ]
            for way in itertools.product(*ways):
                outcome, factors = zip(*way, strict=True)
                column = probs.setdefault(outcome, np.zeros(len(self._actions)))
                column[row] += math.prod(factors)
        following = np.empty((len(probs), self.states.size), np.int64)
        for row, outcome in enumerate(probs):
            own = [tuple(np.array(outcome)[self._kind_of == k]) for k in range(len(self._kinds))]
            following[row] = self.states.crossed([moved(*each) for each in enumerate(own)])
        return np.column_stack(list(probs.values())), following

    def _local(self, kind: int) -> tuple[Model, Ints, Ints, Flags]:
        """A kind's model, and for each code its battery, its age − 1, and whether it can send."""
        model, levels, ages = self._models[kind], self.states.levels[kind], self.states.ages[kind]
        battery, column = np.divmod(np.arange(levels * ages), ages)
        return model, battery, column, model.sends[battery] | (levels == 1)

    def _moved(self, kind: int, outcome: tuple[int, ...]) -> Ints:
        """The rank that each of a kind's multisets has after this outcome, before the harvest."""
        model, battery, column, sends = self._local(kind)
        ages = self.states.ages[kind]
        older, spent = np.minimum(column + 1, ages - 1), model.spent[battery] * ages
        by_outcome = np.array([battery * ages + older, spent + older * ~sends, spent + older])
        return self.states.rank(kind, by_outcome[np.array(outcome)[:, None], self._multisets[kind]])

    def _harvest(self, kind: int) -> "csr_array":
        """The sparse matrix of one kind's harvests, on the joint states."""
        from scipy import sparse

        model, battery, column, _ = self._local(kind)
        targets, probs = model.charging()
        charged = targets[battery] * self.states.ages[kind] + column[:, None]
        codes, shape = self._multisets[kind], self.states.shape
        rows = np.arange(shape[kind])
        own = sparse.csr_array((shape[kind], shape[kind]))
        for sizes in itertools.product(range(probs.shape[1]), repeat=len(codes)):
            after = self.states.rank(kind, charged[codes, np.array(sizes)[:, None]])
            prob = np.full(len(rows), probs[0, sizes].prod())
            own = own + sparse.csr_array((prob, (rows, after)), own.shape)
        before, behind = (sparse.eye_array(math.prod(s)) for s in (shape[:kind], shape[kind + 1 :]))
        return sparse.kron(sparse.kron(before, own, "csr"), behind, "csr")

    def _costs(self, at_worst: bool) -> tuple[Floats, Floats]:
        """Each state's mean cost if all were commanded for free, and the last rows of `_terms`."""
        least, rows = np.zeros(self.states.size), []
        for kind, codes in enumerate(self._multisets):
            model, _, column, sends = self._local(kind)
            is_worst = at_worst & (column == self.states.ages[kind] - 1)
            stale, fresh = model.stale[np.where(is_worst, -1, column)], model.age_costs[0]
            arrives = self._kinds[kind].success_prob * sends
            served, saved = arrives * fresh + (1 - arrives) * stale, arrives * (stale - fresh)
            least += self.states.spread(kind, model.mean_requests[0] * served[codes].sum(axis=0))
            rows += [self.states.spread(kind, each) for each in saved[codes]]
        return least, np.array([*rows, np.ones(len(least))])

    def _action_values(self, values: Floats, rows: Floats) -> Iterator[Floats]:
        """Chunk by chunk, what each action adds and what follows: (patterns, actions, states)."""
        for matrix in self._harvests:
            values = matrix @ values
        step = max(_CHUNK // sum(self._terms.shape), 16)
        for first in range(0, len(values), step):
            part = slice(first, first + step)
            worth = self._terms @ np.concatenate([values.take(self._next[:, part]), rows[:, part]])
            yield worth.reshape(len(self._pattern_probs), len(self._actions), -1)

    def iterate(self, values: Floats, allowed: int, *, at_worst: bool) -> AverageCost:
        """Run at most `allowed` iterations from `values`."""
        least, rows = self._costs(at_worst)

        def backup(values: Floats) -> Floats:
            best = (each.min(axis=1) for each in self._action_values(values, rows))
            return np.asarray(least + np.hstack([self._pattern_probs @ each for each in best]))

        return relative_value_iteration(
            backup,
            values,
            tolerance=TOLERANCE / 4,
            absolute_tolerance=1e-10,
            max_iterations=allowed,
            damping=_DAMPING,
            must_converge=False,
        )

    def solution(self, lower: float, at_worst: AverageCost) -> Joint:
        """The policy that is greedy for the values at the worst costs, between its bounds."""
        by_chunk = self._action_values(at_worst.values, self._costs(at_worst=True)[1])
        choice = np.hstack([each.argmin(axis=1).astype(np.int16) for each in by_chunk])
        requests = np.array([(each[0], each[-1]) for each in map(_requests, self._kinds)])
        return Joint(lower, at_worst.upper, self.states, self._actions, requests, choice)

    def extended(self, smaller: "_Problem | None", values: Floats) -> Floats:
        """The values of a problem with a lower cap, as a start for this one."""
        if smaller is None:
            return np.zeros(self.states.size)
        ranks = []
        for kind, ages in enumerate(smaller.states.ages):
            _, battery, column, _ = self._local(kind)
            codes = battery * ages + np.minimum(column, ages - 1)
            ranks.append(smaller.states.rank(kind, codes[self._multisets[kind]]))
        return values[smaller.states.crossed(ranks)]
