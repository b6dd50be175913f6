"""A system as tables: every state that it can reach, and every outcome of each action there.

`step` is called once for each outcome of its draws, depth first. States in which some field has a
new value are searched first, so a field that grows without end shows within seconds.
"""

import itertools
import pickle
import random
import reprlib
from array import array
from collections import defaultdict, deque
from collections.abc import Hashable, Iterator, Sized
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.arrays import Floats, Ints, Observations
from eh_aoi_env.caching import Fingerprint, cached, cached_few
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.systems.system import Branches, ModelError, Rng, System, fields_of, played, shown_of

MAX_STATES = 2_000_000
MAX_OUTCOMES = 40_000_000  # Of all states and actions together.
MAX_FIELD_VALUES = 100_000
MAX_BRANCHES = 4_096  # Outcomes of one call of `step`.
MAX_DRAWS = 256
MAX_HIDDEN = 1_024
MAX_PAIRS = 50_000_000
_MAX_FIELD_LENGTH = 1_000  # Of a field that is itself a tuple, or in bits of a whole number.
_CHECK_FIRST, _CHECK_EVERY = 32, 256  # The states that are tried twice.
_ELSEWHERE = "it takes randomness from elsewhere: draw with rng.bernoulli and rng.choice alone"
# A draw below `below` leads to the node `low`, and any other to `high`. Node ~i is outcome i.
NODE = np.dtype([("below", "f8"), ("draw", "u8"), ("low", "i4"), ("high", "i4")])
Outcome = tuple[Hashable, float, float]  # The next state, the cost and the probability.


class Outcomes(NamedTuple):
    """Row 0 lists the outcomes of `start`, and row 1 + s · actions + a those of action a at s.

    Attributes:
        firsts: Where each row's outcomes begin, and then where the last one's end.
        targets, costs, probabilities: By outcome.
        roots, nodes: Each row's first node in a tree of draws, whose leaves are its outcomes.
    """

    actions: int
    firsts: Ints
    targets: NDArray[np.int32]
    costs: Floats
    probabilities: Floats
    roots: NDArray[np.int32]
    nodes: NDArray[np.void]


class Split(NamedTuple):
    """A state as a pair: one of the distinct observations, and a value of the hidden fields.

    A belief is a distribution over those values, given the observation.

    Attributes:
        observations: The distinct ones, shaped (observations, values).
        observation_of, hidden_of: By state.
        state_at: By (observation, hidden value), or −1 where there is no such state.
    """

    observations: Observations
    observation_of: Ints
    hidden_of: Ints
    state_at: Ints


@dataclass(frozen=True, eq=False)
class Tables:
    """A system's states, and their outcomes. Arrays number the states in this order."""

    system: System
    states: list[Hashable]
    outcomes: Outcomes
    _seen: dict[bool, Observations] = field(default_factory=dict)

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def seen(self, whole: bool) -> Observations:
        """Each state's own numbers if `whole`, and else `observe`'s, shaped (states, values)."""
        if whole not in self._seen:
            width = len(shown_of(self.system, self.states[0], whole))
            rows = (shown_of(self.system, state, whole, width) for state in self.states)
            self._seen[whole] = np.fromiter(rows, np.dtype((np.float32, (width,))))
        return self._seen[whole]

    @cached_property
    def split(self) -> Split:
        """The hidden values are those of the fields that vary within an observation, in order."""
        observations, first, observation_of = np.unique(
            self.seen(False), return_index=True, return_inverse=True, axis=0
        )
        observation_of = observation_of.ravel().astype(np.int64)
        fields = (fields_of(state).values() for state in self.states)
        alike = first[observation_of].tolist()
        columns = itertools.zip_longest(*fields, fillvalue=object())
        hidden = [each for each in columns if each != tuple(each[state] for state in alike)]
        rows = list(zip(*hidden, strict=True)) or [()] * len(alike)
        values = list(dict.fromkeys(rows))
        with suppress(TypeError):  # Not all values have an order.
            values = sorted(values)
        count, remedy = len(values), "show more of the state in observe"
        checks.size("values of the hidden fields", count, MAX_HIDDEN, remedy)
        checks.size("pairs of observed and hidden values", len(first) * count, MAX_PAIRS, remedy)
        number = {value: index for index, value in enumerate(values)}
        hidden_of = np.array([number[row] for row in rows], np.int64)
        state_at = np.full((len(first), count), -1, np.int64)
        state_at[observation_of, hidden_of] = np.arange(len(rows))
        return Split(observations, observation_of, hidden_of, state_at)


class _Walker(Rng):
    """Takes each way through a call's draws in turn."""

    def __init__(self, system: System) -> None:
        self._system, self._generators = system, Fingerprint(system).generators

    def outcomes(self, state: Hashable, action: int | None) -> tuple[list[Outcome], Hashable]:
        """Every outcome, and the tree of draws: each draw that is met, depth first, or `None`."""
        self._path: list[list[Any]] = []  # For each draw so far, the branch taken and the branches.
        self._tree: list[tuple[int, Branches] | None] = []
        found: list[Outcome] = []
        while len(found) < MAX_BRANCHES:
            self._depth, self._count, self._probability = 0, 0, 1.0
            found.append((*played(self._system, state, action, self), self._probability))
            self._tree.append(None)
            if self._depth != len(path := self._path):
                raise ModelError.at(self._system, state, action, _ELSEWHERE)
            while path and path[-1][0] == len(path[-1][1]) - 1:
                path.pop()
            if not path:
                return found, tuple(self._tree)
            path[-1][0] += 1
        cause = f"it has over {MAX_BRANCHES:,} outcomes: draw less in a slot"
        raise TooLargeError(str(ModelError.at(self._system, state, action, cause)))

    def _draw(self, branches: Branches) -> int:
        self._count += 1
        if len(branches) == 1:
            return branches[0][0]
        if self._depth == len(self._path):
            if self._depth == MAX_DRAWS:
                raise TooLargeError(f"a slot makes over {MAX_DRAWS} draws: bound their number")
            self._path.append([0, branches])
            self._tree.append((self._count - 1, branches))
        taken, expected = self._path[self._depth]
        if expected is not branches and expected != branches:
            raise ModelError(_ELSEWHERE)
        value, probability, _ = branches[int(taken)]
        self._depth, self._probability = self._depth + 1, self._probability * probability
        return value

    def generator_states(self) -> bytes:
        """Changes whenever a global generator is used, or one that the system's code names."""
        return pickle.dumps((random.getstate(), np.random.get_state(), self._generators))  # noqa: NPY002

    def check_repeats(self, state: Hashable, action: int | None, is_suspect: bool = True) -> None:
        """Refuse a call that differs when repeated or, if it `is_suspect`, uses a generator."""
        before, first = is_suspect and self.generator_states(), self.outcomes(state, action)
        if self.outcomes(state, action) != first or (before and self.generator_states() != before):
            raise ModelError.at(self._system, state, action, _ELSEWHERE)


def _enumerate(system: System, most: int) -> Tables:
    """Search the states that `start` reaches, but at `most` so many."""
    walker, states, waiting = _Walker(system), list[Hashable](), deque[Hashable]()
    numbers: dict[Hashable, int] = {}  # In the order in which states are met, not searched.
    met = defaultdict[int, set[Hashable]](set)
    firsts, targets, roots = array("q", [0]), array("i"), array("i")
    costs, probabilities = array("d"), array("d")
    root_of: dict[Any, int] = {}
    nodes: list[tuple[float, int, int, int]] = []

    def add_row(state: Hashable, action: int | None) -> None:
        outcomes, tree = walker.outcomes(state, action)
        for following, cost, probability in outcomes:
            if (number := numbers.get(following)) is None:
                numbers[following] = number = len(numbers)
                waiting.insert(0 if _is_novel(following, met) else len(waiting), following)
            targets.append(number)
            costs.append(cost)
            probabilities.append(probability)
        if (root := root_of.get(tree)) is None:
            root = root_of[tree] = _planted(iter(tree), nodes, itertools.count())  # type: ignore[call-overload]
        roots.append(root)
        firsts.append(len(targets))

    walker.check_repeats(None, None)
    add_row(None, None)
    actions, untouched = range(system.num_actions), walker.generator_states()
    while waiting:
        states.append(waiting.popleft())
        for action in actions:
            add_row(states[-1], action)
        if len(states) <= _CHECK_FIRST or len(states) % _CHECK_EVERY == 0 or not waiting:
            is_suspect = walker.generator_states() != untouched
            recent = states[-_CHECK_EVERY:] if is_suspect else states[-1:]
            for state, action in itertools.product(recent, actions):
                walker.check_repeats(state, action, is_suspect)
            name, remedy = type(system).__name__, "cap its fields lower"
            checks.size(f"states of {name}", len(states), most, remedy)
            checks.size(f"outcomes of {name}", len(targets), MAX_OUTCOMES, remedy)
    places = np.argsort([numbers[state] for state in states]).astype(np.int32)
    columns: Any = map(np.asarray, (firsts, places[targets], costs, probabilities, roots))
    return Tables(system, states, Outcomes(len(actions), *columns, np.array(nodes, NODE)))  # type: ignore[call-arg]


def _is_novel(state: Hashable, met: defaultdict[int, set[Hashable]]) -> bool:
    """Whether a field of `state` has a value that it has not `met`, which is then added."""
    values = state if isinstance(state, tuple) else fields_of(state).values()
    new = [(at, value) for at, value in enumerate(values) if value not in met[at]]
    for at, value in new:
        met[at].add(value)
        length = len(value) if isinstance(value, Sized) else getattr(value, "bit_length", int)()
        if len(met[at]) > MAX_FIELD_VALUES or length > _MAX_FIELD_LENGTH:
            raise TooLargeError(
                f"the field {list(fields_of(state))[at]} of the state seems to grow without end, "
                f"as it reached {reprlib.repr(value)}: cap it"
            )
    return bool(new)


def _planted(
    tree: Iterator[Any], nodes: list[tuple[float, int, int, int]], leaves: Iterator[int]
) -> int:
    """Add the next subtree to `nodes` as two-way splits, and return its root."""
    draw = next(tree)
    if draw is None:
        return ~next(leaves)
    index, branches = draw
    *children, root = (_planted(tree, nodes, leaves) for _ in branches)
    for child, (_, _, cut) in reversed(list(zip(children, branches, strict=False))):
        nodes.append((cut, index, child, root))
        root = len(nodes) - 1
    return root


@cached
def first_state(system: System) -> Hashable:
    """A state in which `system` can start. The first few are searched too, for any mistake."""
    with suppress(TooLargeError):
        _enumerate(system, _CHECK_FIRST - 1)
    return played(system, None, None, Rng(iter(random.Random(0).random, 1.0)))[0]


# A network can have more kinds than the cache holds.
_IN_USE = WeakValueDictionary[Hashable, Tables]()


def tables_of(system: System) -> Tables:
    """The tables of `system`.

    Raises:
        TooLargeError: If it is beyond the limits above. It can still be stepped.
    """
    tables = _IN_USE.get((system, system.cache_key())) or _tables_or_reason(system)
    if isinstance(tables, str):
        raise TooLargeError(tables)
    return _IN_USE.setdefault((system, system.cache_key()), tables)


@cached_few
def _tables_or_reason(system: System) -> Tables | str:
    try:
        return _enumerate(system, MAX_STATES)
    except TooLargeError as error:
        return str(error)
