"""A system as tables: every state that it can reach, and every outcome of each action there.

`step` is called once for each outcome of its draws, depth first. States in which some field has a
new value are searched first, so a field that grows without end shows within seconds.
"""

import itertools
import random
from array import array
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.caching import cached, cached_few
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.systems.system import (
    ModelError,
    System,
    cuts_of,
    fields_of,
    played,
    shown_of,
    where,
)

MAX_STATES = 2_000_000
MAX_OUTCOMES = 40_000_000  # Of all states and actions together.
MAX_FIELD_VALUES = 100_000
MAX_BRANCHES = 4_096  # Outcomes of one call of `step`.
MAX_DRAWS = 256
_CHECKED_STATES = 32
# A draw below `below` leads to the node `low`, and any other to `high`. Node ~i is outcome i.
NODE = np.dtype([("below", "f8"), ("draw", "u8"), ("low", "i4"), ("high", "i4")])
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
Branches = tuple[
    tuple[Any, float, float], ...
]  # Each value, its probability, and their running sum.
Outcome = tuple[Hashable, float, float]  # The next state, the cost and the probability.


@dataclass(frozen=True, eq=False)
class Tables:
    """Row s · `num_actions` + a lists the outcomes of action a in state s. The last is `start`'s.

    Attributes:
        firsts: Where each row's outcomes begin, and then where the last one's end.
        targets, costs, probabilities: By outcome.
        roots, nodes: Each row's first node in a tree of draws, whose leaves are its outcomes.
    """

    system: System
    states: list[Hashable]
    firsts: Ints
    targets: NDArray[np.int32]
    costs: Floats
    probabilities: Floats
    roots: NDArray[np.int32]
    nodes: NDArray[np.void]

    @property
    def num_actions(self) -> int:
        """The system's."""
        return int(self.system.num_actions)

    @cached_property
    def observed(self) -> NDArray[np.float32]:
        """What `observe` shows of each state, shaped (states, values)."""
        return self._shown(whole=False)

    @cached_property
    def whole(self) -> NDArray[np.float32]:
        """Each state's own numbers, shaped (states, values)."""
        return self._shown(whole=True)

    def _shown(self, whole: bool) -> NDArray[np.float32]:
        width, values = len(shown_of(self.system, self.states[0], whole)), array("f")
        for state in self.states:
            values.extend(shown_of(self.system, state, whole, width))
        return np.array(values, np.float32).reshape(-1, width)


class _Walker:
    """An `Rng` that takes each way through a call's draws in turn."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._known: dict[Hashable, Branches] = {}

    def outcomes(self, state: Hashable, action: int | None) -> tuple[list[Outcome], Hashable]:
        """Every outcome, and the tree of draws: each draw that is met, depth first, or `None`."""
        self._path: list[list[Any]] = []  # For each draw so far, the branch taken and the branches.
        self._tree: list[tuple[int, Branches] | None] = []
        found, path = [], self._path
        while True:
            self._depth, self._count, self._probability = 0, 0, 1.0
            found.append((*played(self._system, state, action, self), self._probability))
            self._tree.append(None)
            if self._depth != len(path):
                raise _elsewhere(self._system, state, action)
            while path and path[-1][0] == len(path[-1][1]) - 1:
                path.pop()
            if not path:
                return found, tuple(self._tree)
            path[-1][0] += 1
            if len(found) == MAX_BRANCHES:
                call = where(self._system, state, action)
                raise TooLargeError(
                    f"{call} has over {MAX_BRANCHES:,} outcomes: draw less in a slot"
                )

    def bernoulli(self, p: float) -> bool:
        if p not in self._known:
            if not 0 <= p <= 1:
                raise ModelError(f"rng.bernoulli needs a probability from 0 to 1, got {p:g}")
            self._known[p] = _branches((True, False), (float(p), 1.0))
        return self._take(self._known[p])  # type: ignore[no-any-return]

    def choice(self, pmf: Sequence[float]) -> int:
        if (key := tuple(pmf)) not in self._known:
            self._known[key] = _branches(range(len(key)), cuts_of(key))
        return self._take(self._known[key])  # type: ignore[no-any-return]

    def _take(self, branches: Branches) -> Any:
        self._count += 1
        if len(branches) == 1:
            return branches[0][0]
        if self._depth == len(self._path):
            if self._depth == MAX_DRAWS:
                raise TooLargeError(f"a slot makes over {MAX_DRAWS} draws: bound their number")
            self._path.append([0, branches])
            self._tree.append((self._count - 1, branches))
        taken, expected = self._path[self._depth]
        if expected is not branches:
            raise ModelError(_ELSEWHERE)
        value, probability, _ = branches[taken]
        self._depth, self._probability = self._depth + 1, self._probability * probability
        return value

    def check_repeats(self, state: Hashable, action: int | None) -> None:
        """Refuse a call that depends on anything but its arguments."""
        before = _global_generators()
        first, *others = (self.outcomes(state, action) for _ in range(3))
        if _global_generators() != before or any(each != first for each in others):
            raise _elsewhere(self._system, state, action)


_ELSEWHERE = "it takes randomness from elsewhere: draw with rng.bernoulli and rng.choice alone"


def _elsewhere(system: System, state: Hashable, action: int | None) -> ModelError:
    return ModelError(f"{where(system, state, action)}: {_ELSEWHERE}")


def _branches(values: Sequence[Any], cuts: Sequence[float]) -> Branches:
    spans = zip(values, itertools.pairwise((0.0, *cuts)), strict=True)
    return tuple((value, high - low, high) for value, (low, high) in spans if high > low)


def _global_generators() -> Hashable:
    _, words, position, *_ = np.random.get_state()  # noqa: NPY002
    return random.getstate(), bytes(words), position  # type: ignore[arg-type]


def _search(system: System, states: list[Hashable]) -> Iterator[tuple[int, int, Any, Hashable]]:
    """Yield (state's number, action, outcomes with numbered states, tree), and fill `states`."""
    walker, numbers, waiting = _Walker(system), dict[Hashable, int](), deque[int]()
    met: list[set[Hashable]] = []  # The values that each field has taken.

    def number_of(state: Hashable) -> int:
        numbers[state] = number = len(states)
        states.append(state)
        values = state if isinstance(state, tuple) else tuple(fields_of(state).values())
        met.extend(set() for _ in range(len(values) - len(met)))
        is_new = False
        for field, (value, known) in enumerate(zip(values, met, strict=False)):
            if value not in known:
                known.add(value)
                is_new = True
                if len(known) > MAX_FIELD_VALUES or (type(value) is tuple and len(value) > 1_000):
                    raise TooLargeError(
                        f"the field {list(fields_of(state))[field]} of {type(system).__name__}'s "
                        f"state seems to grow without end, as it reached {checks.shown(value)}: cap "
                        f"it, within {MAX_FIELD_VALUES:,} values"
                    )
        (waiting.appendleft if is_new else waiting.append)(number)
        return number

    def expanded(state: Hashable, action: int | None) -> tuple[Any, Hashable]:
        found, tree = walker.outcomes(state, action)
        return [(numbers[s] if s in numbers else number_of(s), c, p) for s, c, p in found], tree

    walker.check_repeats(None, None)
    yield -1, 0, *expanded(None, None)
    recent, generators, actions = list[int](), _global_generators(), range(system.num_actions)
    for done in itertools.count():
        if not waiting or len(recent) == 256:
            suspects = recent if _global_generators() != generators else recent[-1:]
            for number, action in itertools.product(suspects, actions):
                walker.check_repeats(states[number], action)
            recent, generators = [], _global_generators()
            checks.size(f"states of {type(system).__name__}", len(states), MAX_STATES, _REMEDY)
        if not waiting:
            return
        recent.append(number := waiting.popleft())
        for action in actions:
            if done < _CHECKED_STATES:
                walker.check_repeats(states[number], action)
            yield number, action, *expanded(states[number], action)


_REMEDY = "cap its fields lower"


@cached
def first_state(system: System) -> Hashable:
    """A state in which `system` can start. The first few are searched too, for any mistake."""
    states: list[Hashable] = []
    try:
        deque(itertools.islice(_search(system, states), _CHECKED_STATES * system.num_actions), 0)
    except TooLargeError:  # It can still be stepped.
        from eh_aoi_env.systems.trajectory import Trajectory

        return Trajectory(system, 0).state
    return states[0]


def tables_of(system: System) -> Tables:
    """The tables of `system`.

    Raises:
        TooLargeError: If it is beyond the limits above. It can still be stepped.
    """
    tables = _tables_or_reason(system)
    if isinstance(tables, str):
        raise TooLargeError(tables)
    return tables


@cached_few
def _tables_or_reason(system: System) -> Tables | str:
    states: list[Hashable] = []
    rows, counts, roots = array("q"), array("q"), array("i")
    targets, costs, probabilities = array("i"), array("d"), array("d")
    root_of: dict[Hashable, int] = {}
    nodes: list[tuple[float, int, int, int]] = []
    try:
        for number, action, outcomes, tree in _search(system, states):
            if tree not in root_of:
                root_of[tree] = _planted(iter(tree), nodes, itertools.count())  # type: ignore[call-overload]
            rows.append(number * system.num_actions + action if number >= 0 else 2**62)
            counts.append(len(outcomes))
            roots.append(root_of[tree])
            for column, values in zip(
                (targets, costs, probabilities), zip(*outcomes, strict=True), strict=True
            ):
                column.extend(values)
            if len(targets) > MAX_OUTCOMES:
                checks.size("outcomes of all states", len(targets), MAX_OUTCOMES, _REMEDY)
    except TooLargeError as error:
        return str(error)

    order, sizes = np.argsort(rows), np.array(counts, np.int64)
    firsts = np.append(0, sizes[order].cumsum())
    places = np.repeat((sizes.cumsum() - sizes)[order] - firsts[:-1], sizes[order])
    places += np.arange(len(places))
    by_outcome = (np.asarray(column)[places] for column in (targets, costs, probabilities))
    return Tables(
        system, states, firsts, *by_outcome, np.asarray(roots)[order], np.array(nodes, NODE)
    )  # type: ignore[call-arg]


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
