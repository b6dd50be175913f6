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
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from eh_aoi_env import checks
from eh_aoi_env.caching import cached, cached_few
from eh_aoi_env.checks import TooLargeError
from eh_aoi_env.fingerprint import Fingerprint
from eh_aoi_env.systems.system import (
    ELSEWHERE,
    Branches,
    ModelError,
    Rng,
    System,
    at_fault,
    fields_of,
    played,
    shown_of,
)
from eh_aoi_env.systems.trajectory import Trajectory

MAX_STATES = 2_000_000
MAX_OUTCOMES = 40_000_000  # Of all states and actions together.
MAX_FIELD_VALUES = 100_000
MAX_BRANCHES = 4_096  # Outcomes of one call of `step`.
MAX_DRAWS = 256
_MAX_FIELD_LENGTH = 1_000  # Of a field that is itself a tuple, or the like.
_CHECKED_STATES = 32
_REMEDY = "cap its fields lower"
# A draw below `below` leads to the node `low`, and any other to `high`. Node ~i is outcome i.
NODE = np.dtype([("below", "f8"), ("draw", "u8"), ("low", "i4"), ("high", "i4")])
Ints = NDArray[np.int64]
Floats = NDArray[np.float64]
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

    def __deepcopy__(self, memo: object) -> Self:
        return self

    @cached_property
    def observed(self) -> NDArray[np.float32]:
        """What `observe` shows of each state, shaped (states, values)."""
        return self._shown(whole=False)

    @cached_property
    def whole(self) -> NDArray[np.float32]:
        """Each state's own numbers, shaped (states, values)."""
        return self._shown(whole=True)

    def seen(self, whole: bool) -> NDArray[np.float32]:
        """One of the two above."""
        return self.whole if whole else self.observed

    def _shown(self, whole: bool) -> NDArray[np.float32]:
        width, values = len(shown_of(self.system, self.states[0], whole)), array("f")
        for state in self.states:
            values.extend(shown_of(self.system, state, whole, width))
        return np.array(values, np.float32).reshape(-1, width)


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
                raise ModelError(at_fault(self._system, state, action, ELSEWHERE))
            while path and path[-1][0] == len(path[-1][1]) - 1:
                path.pop()
            if not path:
                return found, tuple(self._tree)
            path[-1][0] += 1
        cause = f"it has over {MAX_BRANCHES:,} outcomes: draw less in a slot"
        raise TooLargeError(at_fault(self._system, state, action, cause))

    def _draw(self, branches: Branches) -> Any:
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
            raise ModelError(ELSEWHERE)
        value, probability, _ = branches[taken]
        self._depth, self._probability = self._depth + 1, self._probability * probability
        return value

    def generator_states(self) -> bytes:
        """Changes whenever a global generator is used, or one that the system's code names."""
        return pickle.dumps((random.getstate(), np.random.get_state(), self._generators))  # noqa: NPY002

    def check_repeats(self, state: Hashable, action: int | None) -> None:
        """Refuse a call that depends on anything but its arguments."""
        before, first = self.generator_states(), self.outcomes(state, action)
        if self.outcomes(state, action) != first or self.generator_states() != before:
            raise ModelError(at_fault(self._system, state, action, ELSEWHERE))


def _search(system: System, states: list[Hashable]) -> Iterator[tuple[int, Any, Hashable]]:
    """Yield (row, numbered outcomes, tree), and fill `states`. Row −1 is the start's."""
    walker, numbers, waiting = _Walker(system), dict[Hashable, int](), deque[int]()
    met = defaultdict[int, set[Hashable]](set)  # The values that each field has taken.

    def number_of(state: Hashable) -> int:
        numbers[state] = number = len(states)
        states.append(state)
        is_new = False
        for field, value in enumerate(
            state if isinstance(state, tuple) else fields_of(state).values()
        ):
            if value not in met[field]:
                met[field].add(value)
                is_new = True
                if len(met[field]) > MAX_FIELD_VALUES or _is_huge(value):
                    name = list(fields_of(state))[field]
                    raise TooLargeError(
                        f"the field {name} of {type(system).__name__}'s state seems to grow "
                        f"without end, as it reached {reprlib.repr(value)}: cap it"
                    )
        (waiting.appendleft if is_new else waiting.append)(number)
        return number

    def expanded(state: Hashable, action: int | None) -> tuple[Any, Hashable]:
        found, tree = walker.outcomes(state, action)
        return [(numbers[s] if s in numbers else number_of(s), c, p) for s, c, p in found], tree

    walker.check_repeats(None, None)
    yield -1, *expanded(None, None)
    actions = range(system.num_actions)
    while waiting:  # In batches, after each of which one state is tried twice, or all if need be.
        batch, before = list[int](), walker.generator_states()
        while waiting and len(batch) < (
            1 if len(states) - len(waiting) <= _CHECKED_STATES else 256
        ):
            batch.append(number := waiting.popleft())
            for action in actions:
                yield number * len(actions) + action, *expanded(states[number], action)
        suspects = batch if walker.generator_states() != before else batch[-1:]
        for number, action in itertools.product(suspects, actions):
            walker.check_repeats(states[number], action)
        checks.size(f"states of {type(system).__name__}", len(states), MAX_STATES, _REMEDY)


def _is_huge(value: object) -> bool:
    if isinstance(value, Sized):
        return len(value) > _MAX_FIELD_LENGTH
    return isinstance(value, int) and value.bit_length() > _MAX_FIELD_LENGTH


@cached
def first_state(system: System) -> Hashable:
    """A state in which `system` can start. The first few are searched too, for any mistake."""
    with suppress(TooLargeError):  # It can still be stepped.
        deque(itertools.islice(_search(system, []), _CHECKED_STATES * system.num_actions), 0)
    return Trajectory(system, 0).state


_IN_USE = WeakValueDictionary[
    Hashable, Tables
]()  # A network can have more kinds than a cache holds.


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
    states: list[Hashable] = []
    rows, counts, roots = array("q"), array("q"), array("i")
    columns: list[array[Any]] = [array(code) for code in "idd"]  # Targets, costs, probabilities.
    root_of: dict[Any, int] = {}
    nodes: list[tuple[float, int, int, int]] = []
    try:
        for row, outcomes, tree in _search(system, states):
            if tree not in root_of:
                root_of[tree] = _planted(iter(tree), nodes, itertools.count())  # type: ignore[call-overload]
            rows.append(row)
            counts.append(len(outcomes))
            roots.append(root_of[tree])
            for column, values in zip(columns, zip(*outcomes, strict=True), strict=True):
                column.extend(values)
            checks.size("outcomes of all states", len(columns[0]), MAX_OUTCOMES, _REMEDY)
    except TooLargeError as error:
        return str(error)
    except ModelError as error:
        if not isinstance(error.__cause__, OverflowError):
            raise
        return f"{error}: if a field grows without end, cap it"

    order, sizes = np.roll(np.argsort(rows), -1), np.array(counts, np.int64)
    firsts = np.append(0, sizes[order].cumsum())
    places = np.repeat((sizes.cumsum() - sizes)[order] - firsts[:-1], sizes[order])
    places += np.arange(len(places))
    targets, costs, probabilities = (np.asarray(column)[places] for column in columns)
    trees = np.asarray(roots)[order], np.array(nodes, NODE)
    return Tables(system, states, firsts, targets, costs, probabilities, *trees)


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
